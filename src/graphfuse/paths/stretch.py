"""Stretches of a path in which nothing merges.

The flows ``alpha * λ`` at two alphas can be mixed, and the mix is feasible at the alpha between.
Inside clusters that both ends share, no edge adds to its gap. So the full problem's certificate
takes only the rows and the edges between clusters.
"""

import bisect
import dataclasses
from collections.abc import Sequence

import numpy as np

from graphfuse.engine.walk import Stage
from graphfuse.kernels.projections import make_feasible
from graphfuse.losses.quadratic import Quadratic
from graphfuse.solvers.certificate import Candidate, Certified, certify, offset_within_reach
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.solver import Solver

_LEAST_SHRINKAGE = 10  # looking ahead takes a few solves of the contracted graph


class Stretch:
    """Starts at a certified solution, and ends at a later one with the same clusters."""

    def __init__(self, problem: Problem, options: Options, start: Certified) -> None:
        self._problem, self._options, self._labels = problem, options, start.solution.labels
        self._open = np.flatnonzero(np.not_equal(*(self._labels[e] for e in problem.edges.T)))
        self.is_cheap = len(self._open) * _LEAST_SHRINKAGE <= len(problem.edges)
        self._ends = [self._end(start)] if self.is_cheap else []

    def _end(self, result: Certified) -> tuple[float, Candidate]:
        solution, dual = result.solution, result.dual[self._open]
        return solution.alpha, Candidate(solution.x, solution.centers, dual, result.V)

    def reach(self, alphas: Sequence[float]) -> int:
        """Return for how many of these ascending alphas the contracted problem merges nothing."""
        form, edges, weights, p, *_ = self._problem
        if not len(self._open):
            return len(alphas)
        # Any other loss is stood in for by its mean curvature: this is only a guess.
        masses = form.diagonal.mean(axis=1) + np.zeros(len(form.center))
        if len(form.vectors):
            masses += np.square(form.vectors).mean(axis=1)
        _, centers, _, V = self._ends[0][1]
        targets = centers + V / (2 * masses[:, None])
        stage = Stage.of(targets, masses, edges[self._open], weights[self._open], self._labels)
        contracted = Problem(Quadratic(stage.means, stage.masses[:, None]), *stage[3:], p)
        solver = Solver(contracted, Options(p, n_jobs=self._options.n_jobs, max_iter=2000))
        return bisect.bisect_left(
            alphas, True, key=lambda alpha: solver.solve(alpha).n_clusters < len(stage.masses)
        )

    def close(self, end: Certified) -> bool:
        """Take the solution at the far end, and tell whether its clusters are the same."""
        self._ends.append(self._end(end))
        return np.array_equal(end.solution.labels, self._labels)

    def between(self, alpha: float) -> Solution | None:
        """Return the mix of the two ends, if its certificate meets the tolerance."""
        (low, first), (high, last), problem = *self._ends, self._problem
        if not 0 < low < high:
            return None
        share = (alpha - low) / (high - low)
        centers = x = first.centers + share * (last.centers - first.centers)
        if problem.beta:
            offset = (1 - share) * (first.x - first.centers) + share * (last.x - last.centers)
            x = offset_within_reach(centers, offset, problem.beta, problem.s)
        dual = first.dual[:] + share * high / alpha * (last.dual[:] - first.dual[:])
        make_feasible(1, dual, problem.p)
        point = Candidate(x, centers, dual, first.V + share * (last.V - first.V))
        edges, weights = problem.edges[self._open], problem.weights[self._open]
        outer = problem._replace(edges=edges, weights=weights)
        found = certify(outer, alpha, point, self._options.tol, 0, 1).solution
        if not found.converged or found.n_clusters < len(x):  # two centres may cross on the way
            return None
        return dataclasses.replace(found, labels=self._labels)
