"""Choose each alpha from the points so far and nothing else, so that a job can resume."""

import bisect
import itertools
import math
from collections.abc import Sequence

import numpy as np

from graphfuse.graphs.contraction import ContractedGraph
from graphfuse.graphs.weights import edge_lengths
from graphfuse.paths.path import PathPoint
from graphfuse.solvers.certificate import DUAL_NORM
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Floats, Indices

_JUMP = 1.5  # a step in which the number of clusters falls by more than this factor is halved
_FINEST_STEP = 1.1  # the ratio of alphas at which that halving stops
LAST_MERGES = 20  # the merges at the top of the tree, which a dendrogram shows
_LAST_STEP = 1.01  # the ratio of alphas to which those merges are found
_GUESS_STEP = 1.001  # the ratio to which they are guessed, well within the one above
_BEYOND = 20  # guessing steps past an interval, since a loose solve shows a merge early
_WORTH_GUESSING = 50_000  # values in the dual; a smaller problem is as quick to solve itself
_LARGEST_ALPHA = 1e150  # its square is still finite


def _spread(indices: Indices, most: int | None) -> Indices:
    return indices[:: max(1, len(indices) // most) if most else 1]


def fusion_thresholds(problem: Problem, most: int | None = None) -> Floats:
    """Return for each edge between unequal rows an alpha below which they cannot meet.

    With `most`, about that many edges stand for all.
    """
    form, edges, weights, p = problem.form, problem.edges, problem.weights, problem.p
    degrees = sum(np.bincount(ends, weights, problem.n_nodes) for ends in edges.T)
    speeds = degrees / (2 * form.diagonal.min(axis=1))  # the fastest that a row moves with alpha
    counted = np.flatnonzero((edges[:, 0] != edges[:, 1]) & (weights > 0))
    for pool in (_spread(counted, most), counted):
        lengths = edge_lengths(edges.take(pool, axis=0), form.center, DUAL_NORM[p])
        # Where many rows are equal, a sample has too few of the other edges.
        if 2 * np.count_nonzero(lengths) >= len(pool) or len(pool) == len(counted):
            break
    kept = _spread(np.flatnonzero(lengths), most)
    return lengths[kept] / speeds[edges[pool[kept]]].sum(axis=1)


class AutomaticGrid:
    """Rises from no fusion to full fusion, and goes back to split a step where the count jumps."""

    size = None

    def __init__(self, problem: Problem, first: float = 0.0) -> None:
        thresholds = fusion_thresholds(problem)
        self._first = first or (float(thresholds.min()) / 2 if len(thresholds) else 1.0)
        self._problem, self._fewest = problem, int(problem.components().max()) + 1

    def _beside_next_merge(self, low: PathPoint, high: PathPoint) -> float | None:
        """Guess from the contracted graph where the next merge is, to close in from both sides."""
        problem, form, p = self._problem, self._problem.form, self._problem.p
        if (
            not problem.is_plain
            or problem.size < _WORTH_GUESSING
            or low.n_clusters > self._fewest + LAST_MERGES
        ):
            return None
        graph = problem.edges, problem.weights, low.labels.astype(np.int64)
        stage = ContractedGraph.of(form.center, form.mean_curvatures, *graph)
        solver = Solver(
            Problem.of_contracted(stage, p), Options(p, tol=1e-9, max_iter=2000, n_jobs=1)
        )
        count = math.ceil(math.log(high.alpha / low.alpha) / math.log(_GUESS_STEP)) + _BEYOND
        alphas = (low.alpha * _GUESS_STEP ** np.arange(count)).tolist()
        at = bisect.bisect(alphas, False, key=lambda a: solver.solve(a).n_clusters < low.n_clusters)
        if not 0 < at < count:
            return None
        # A solve to the usual tolerance shows a merge a little early, so the bracket lies low.
        bracket = 1 + 0.9 * (_LAST_STEP - 1)
        below = min(alphas[at], high.alpha) / bracket
        return below if below > low.alpha * _GUESS_STEP**2 else low.alpha * bracket

    def next_alpha(self, points: Sequence[PathPoint]) -> float | None:
        """Return the alpha to solve next, or None at the end."""
        if not points:
            return self._first
        ordered = sorted(points, key=lambda point: point.alpha)
        for low, high in itertools.pairwise(ordered):
            more, fewer, ratio = low.n_clusters, high.n_clusters, high.alpha / low.alpha
            middle = math.sqrt(low.alpha) * math.sqrt(high.alpha)
            if fewer < min(more, self._fewest + LAST_MERGES) and ratio > _LAST_STEP:
                return self._beside_next_merge(low, high) or middle
            if more > max(_JUMP * fewer, fewer + 1) and ratio > _FINEST_STEP:
                return middle
        counts = [(point.alpha, point.n_clusters) for point in ordered]
        alpha, count = counts[-1]
        if count <= self._fewest or alpha > _LARGEST_ALPHA:
            return None
        little_change = len(counts) > 1 and counts[-2][1] < 1.02 * count
        return alpha * (4 if little_change else 2)

    def known_alphas(self, points: Sequence[PathPoint]) -> list[float]:
        """Return the alphas that will follow whatever their solutions are: none."""
        return []


class GivenGrid:
    """The caller's values, ascending."""

    def __init__(self, alphas: Floats) -> None:
        self._alphas = np.sort(alphas)
        self.size = len(alphas)

    def next_alpha(self, points: Sequence[PathPoint]) -> float | None:
        """Return the alpha to solve next, or None at the end."""
        return float(self._alphas[len(points)]) if len(points) < self.size else None

    def known_alphas(self, points: Sequence[PathPoint]) -> list[float]:
        """Return the alphas that are still to solve."""
        return self._alphas[len(points) :].tolist()
