"""Speed-up against the number of features, for p = 1 at a gap of 1e-6."""

import time

import graphfuse as gf

from . import reference
from .workloads import best_times, wide_problem

N_ROWS, ALPHA = 5000, 0.1


class SpeedUp:
    params = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024]
    param_names = ["d"]
    unit = "times"

    def setup(self, d):
        self.loss, self.graph = wide_problem(N_ROWS, d)

    def solve(self, n_jobs=None):
        gf.solve(self.loss, self.graph, ALPHA, n_jobs=n_jobs)

    def track_all_threads_over_one(self, d):
        one, every = best_times(lambda: self.solve(1), self.solve)
        return one / every

    def track_over_numpy(self, d):
        started = time.perf_counter()
        reference.solve(self.loss.A, self.graph, ALPHA)
        return (time.perf_counter() - started) / best_times(self.solve, seconds=0.5)[0]
