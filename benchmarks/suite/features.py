"""Speed-up against the number of features, for p = 1 at a gap of 1e-6.

The README shows this, so its data is of a kind that nothing was tuned on. Keep it so.
"""

import time

import numpy as np

import graphfuse as gf

from . import reference
from .workloads import best_times

N_ROWS = 5000
ALPHA = 0.1


def knot_problem(n_features):
    """Return noisy waves along a trefoil knot. Only their number varies: the graph is one."""
    rng = np.random.default_rng(4)
    angles = rng.uniform(0, 2 * np.pi, N_ROWS)
    radii = 2 + np.cos(3 * angles)
    knot = np.column_stack(
        [radii * np.cos(2 * angles), radii * np.sin(2 * angles), np.sin(3 * angles)]
    )
    places = knot + rng.normal(0, 0.2, knot.shape)
    waves = 3 * np.sin(places @ rng.normal(0, 0.5, (n_features, 3)).T)
    rows = waves + rng.laplace(0, 0.2, waves.shape)
    return gf.SquaredLoss(rows), gf.knn_graph(places)


class SpeedUp:
    params = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024]
    param_names = ["d"]
    unit = "times"
    timeout = 1800  # for NumPy on the widest rows

    def setup(self, d):
        self.loss, self.graph = knot_problem(d)

    def solve(self, n_jobs=-1):  # by default, threads would wait until their kernels are cached
        gf.solve(self.loss, self.graph, ALPHA, n_jobs=n_jobs)

    def track_all_threads_over_one(self, d):
        one, every = best_times(lambda: self.solve(1), self.solve, seconds=12, most=300)
        return one / every

    def track_over_numpy(self, d):
        started = time.perf_counter()
        reference.solve(self.loss.A, self.graph, ALPHA)
        return (time.perf_counter() - started) / best_times(self.solve, seconds=3, most=100)[0]
