"""Time to a relative gap of 1e-6, with the memory and the iterations that it takes."""

import numpy as np

import graphfuse as gf

from .workloads import problem

CASES = {
    "iris": ("iris", {"alpha": 0.1}),
    "digits p=1": ("digits", {"alpha": 0.2}),
    "digits p=2": ("digits", {"alpha": 1, "p": 2}),
    "moons p=1": ("moons-20000", {"alpha": 5}),
    "moons p=2": ("moons-20000", {"alpha": 0.3, "p": 2}),
    "moons beta": ("moons-20000", {"alpha": 0.3, "beta": 0.02}),
    "moons admm": ("moons-20000", {"alpha": 0.3, "beta": 0.02, "solver": "admm"}),
    "200,000 moons": ("moons-200000", {"alpha": 10}),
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
