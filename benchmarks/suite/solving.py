"""Time to a relative gap of 1e-6, with the memory and the iterations that it takes."""

import os
import subprocess
import sys
import timeit

import numpy as np

import graphfuse as gf

from .workloads import best_times, problem, wide_problem

CASES = {
    "iris": ("iris", {"alpha": 0.1}),
    "digits p=1": ("digits", {"alpha": 0.2}),
    "digits p=2": ("digits", {"alpha": 1, "p": 2}),
    "moons p=1": ("moons-20000", {"alpha": 5}),
    "moons p=2": ("moons-20000", {"alpha": 0.3, "p": 2}),
    "moons beta": ("moons-20000", {"alpha": 0.3, "beta": 0.02}),
    "moons beta, light edges": ("moons-20000", {"alpha": 0.01, "beta": 0.02}),
    "moons admm": ("moons-20000", {"alpha": 0.3, "beta": 0.02, "solver": "admm"}),
    "200,000 moons": ("moons-200000", {"alpha": 10}),
    "200,000 moons, small groups": ("moons-200000", {"alpha": 0.0005}),
}


class Solve:
    params = list(CASES)
    param_names = ["case"]

    def setup(self, case):
        name, self.options = CASES[case]
        self.problem = problem(name)
        self.solution = gf.solve(*self.problem, **self.options)
        assert self.solution.converged

    def time_to_gap(self, case):
        gf.solve(*self.problem, **self.options)

    def peakmem_to_gap(self, case):
        gf.solve(*self.problem, **self.options)

    def track_iterations(self, case):
        return self.solution.n_iter

    track_iterations.unit = "iterations"


class Path:
    def setup(self):
        self.problem = problem("moons-20000")
        self.time_50_alphas()

    def time_50_alphas(self):
        gf.solve_path(*self.problem, np.geomspace(1e-3, 100, 50), p=2, tol=1e-4)


class PathOverColdSolves:
    params = [1, 2]
    param_names = ["p"]
    unit = "ratio"
    timeout = 300

    def track_30_alphas(self, p):
        data = problem("moons-60000")
        alphas = np.geomspace(0.002, 50, 30)
        options = {"p": p, "tol": 1e-4, "n_jobs": 1}
        path, cold = best_times(
            lambda: gf.solve_path(*data, alphas, **options),
            lambda: [gf.solve(*data, alpha, **options).gap for alpha in alphas],
        )
        return path / cold


class Threads:
    """The time with all threads over that with one."""

    params = ["tall", "wide"]
    param_names = ["shape"]
    unit = "ratio"
    timeout = 300

    def setup(self, shape):
        data = problem("moons-200000") if shape == "tall" else wide_problem(8000, 256)
        p = 2 if shape == "tall" else 1
        self.solves = [lambda j=j: gf.solve(*data, 0.1, p, n_jobs=j) for j in (-1, 1)]
        self.solves[0]()

    def track_on_free_cores(self, shape):
        every, one = best_times(*self.solves, seconds=5)
        return every / one

    def track_on_busy_cores(self, shape):
        spin = "import time\nend = time.time() + 300\nwhile time.time() < end: pass"
        others = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(2 * os.cpu_count())]
        try:
            times = [[timeit.timeit(solve, number=1) for solve in self.solves] for _ in range(4)]
        finally:
            for other in others:
                other.kill()
                other.wait()
        every, one = np.mean(times, axis=0)
        return every / one
