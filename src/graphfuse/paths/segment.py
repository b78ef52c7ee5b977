"""Segments of a path in which nothing merges. The method is ours.

The flows ``alpha * λ`` at two alphas can be interpolated, and stay feasible at an alpha between.
Inside clusters that both ends share, no edge adds to the gap. So the full problem's certificate
takes only the rows and the edges between clusters.
"""

import bisect
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphfuse.graphs.components import is_cut
from graphfuse.graphs.contraction import ContractedGraph
from graphfuse.kernels.projections import make_feasible
from graphfuse.solvers.certificate import Certified, PrimalDual, certify, offset_within_reach
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Progress, Solution
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Floats

_GUESSING_ITERATIONS = 2000  # a wrong guess costs only time
_LEAST_SHRINKAGE = 10  # looking ahead takes a few solves of the contracted graph


class _End(NamedTuple):
    """A solution, with the dual of the edges between the segment's clusters."""

    solution: Solution
    dual: Floats
    V: Floats


class Segment:
    """Goes on from a certified solution, for as long as its clusters last."""

    def __init__(self, solver: Solver, start: Certified) -> None:
        self._solver = solver
        self._start = start
        self._labels = start.solution.labels
        problem = solver.work.problem
        edges = problem.edges
        self._open = np.flatnonzero(is_cut(edges, self._labels))
        # The problem with only the edges between clusters.
        self._outer = dataclasses.replace(
            problem, edges=edges.take(self._open, axis=0), weights=problem.weights[self._open]
        )

    def cross(self, alphas: list[float]) -> Iterator[Solution]:
        """Yield the solutions at the first of these ascending alphas, if there is a segment."""
        if len(self._open) * _LEAST_SHRINKAGE > len(self._solver.work.problem.edges):
            return
        count = self._count_unmerged(alphas)
        if count > 1:
            first = self._end(self._start)
            last = self._end(self._solver.solve_in_detail(alphas[count - 1]))
            yield from self._fill(first, last, alphas[: count - 1])
            yield last.solution

    def _end(self, result: Certified) -> _End:
        return _End(result.solution, result.dual[self._open], result.V)

    def _count_unmerged(self, alphas: list[float]) -> int:
        """Return for how many of the alphas the contracted problem merges nothing."""
        outer = self._outer
        if not len(outer.edges):
            return len(alphas)
        # Any other loss is stood in for by its mean curvature: this is only a guess.
        masses = outer.form.mean_curvatures
        targets = self._start.solution.centers + self._start.V / (2 * masses[:, None])
        contracted = ContractedGraph.of(targets, masses, outer.edges, outer.weights, self._labels)
        n_jobs = self._solver.work.options.n_jobs
        options = Options(outer.p, max_iter=_GUESSING_ITERATIONS, n_jobs=n_jobs)
        solver = Solver(Problem.of_contracted(contracted, outer.p), options)

        def has_merged(alpha: float) -> bool:
            return solver.solve(alpha).n_clusters < len(contracted.masses)

        return bisect.bisect_left(alphas, True, key=has_merged)

    def _fill(self, first: _End, last: _End, alphas: list[float]) -> Iterator[Solution]:
        """Interpolate what the certificate accepts. Where the path bends, solve and split."""
        for n_done, alpha in enumerate(alphas):
            solution = self._interpolate(first, last, alpha)
            if solution is not None:
                yield solution
                continue
            half = (n_done + len(alphas)) // 2
            middle = self._end(self._solver.solve_in_detail(alphas[half]))
            yield from self._fill(first, middle, alphas[n_done:half])
            yield middle.solution
            yield from self._fill(middle, last, alphas[half + 1 :])
            return

    def _interpolate(self, first: _End, last: _End, alpha: float) -> Solution | None:
        """Return the solution on the line between two ends, if its certificate holds."""
        low = first.solution
        high = last.solution
        problem = self._outer
        if not 0 < low.alpha < high.alpha:
            return None
        if not all(np.array_equal(end.labels, self._labels) for end in (low, high)):
            return None
        share = (alpha - low.alpha) / (high.alpha - low.alpha)
        centers = low.centers + share * (high.centers - low.centers)
        x = centers
        if problem.beta:
            offset = (1 - share) * (low.x - low.centers) + share * (high.x - high.centers)
            x = offset_within_reach(centers, offset, problem.beta, problem.s)
        dual = first.dual + share * high.alpha / alpha * (last.dual - first.dual)
        make_feasible(1, dual, problem.p)
        point = PrimalDual(x, centers, dual, first.V + share * (last.V - first.V))
        options = self._solver.work.options
        found = certify(
            problem, alpha, point, options.tol, n_iter=0, n_threads=1, method="interpolation"
        ).solution
        # `problem` has only open edges, so any fused row means that two centres have met.
        if not found.converged or found.n_clusters < len(x):
            return None
        if options.callback is not None:
            options.callback(Progress(0, found.objective, found.gap))
        return dataclasses.replace(found, labels=self._labels)
