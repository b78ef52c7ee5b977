"""Choose each alpha from the points so far and nothing else, so that a job can resume."""

import bisect
import itertools
import math
from collections.abc import Sequence

import numpy as np

from graphfuse.engine.flows import DUAL_NORM
from graphfuse.graphs.contraction import ContractedGraph
from graphfuse.graphs.weights import edge_lengths
from graphfuse.paths.path import PathPoint
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Floats, Indices, sample_rows

SAMPLED_EDGES = 2000  # they stand for all in finding where fusion starts
_JUMP = 1.5  # a step in which the number of clusters falls by more than this factor is halved
_FINEST_STEP = 1.1  # the ratio of alphas at which that halving stops
LAST_MERGES = 20  # the merges at the top of the tree, which a dendrogram shows
_LAST_STEP = 1.01  # the ratio of alphas to which those merges are found
_GUESS_STEP = 1.001  # the ratio to which they are guessed, well within the one above
_STEPS_BEYOND = 20  # guessing steps past an interval, since a loose solve shows a merge early
_WORTH_GUESSING = 50_000  # values in the dual; a smaller problem is as quick to solve itself
_LARGEST_ALPHA = 1e150  # its square is still finite


def _thinned(indices: Indices, most: int | None) -> Indices:
    """Return about `most` evenly spaced indices, or all."""
    return sample_rows(indices, most) if most else indices


def fusion_thresholds(problem: Problem, most: int | None = None) -> Floats:
    """Return for each edge between unequal rows an alpha below which they cannot meet.

    With `most`, about that many edges stand for all.
    """
    form = problem.form
    edges = problem.edges
    weights = problem.weights
    norm = DUAL_NORM[problem.p]
    counted = np.flatnonzero((edges[:, 0] != edges[:, 1]) & (weights > 0))
    sample = _thinned(counted, most)
    lengths = edge_lengths(edges.take(sample, axis=0), form.center, norm)
    if len(sample) < len(counted) and 2 * np.count_nonzero(lengths) < len(sample):
        # Where many rows are equal, a sample has too few of the other edges.
        sample = counted
        lengths = edge_lengths(edges.take(sample, axis=0), form.center, norm)
    kept = _thinned(np.flatnonzero(lengths), most)
    ends = edges[sample[kept]]
    closing_speeds = problem.top_speeds()[ends].sum(axis=1)
    return lengths[kept] / closing_speeds


class AutomaticGrid:
    """Rises from no fusion to full fusion, and goes back to split a step where the count jumps."""

    size = None

    def __init__(self, problem: Problem, first: float = 0.0) -> None:
        if not first:
            thresholds = fusion_thresholds(problem)
            first = float(thresholds.min()) / 2 if len(thresholds) else 1.0
        self._first = first
        self._problem = problem
        self._n_components = int(problem.components().max()) + 1

    def _beside_next_merge(self, low: PathPoint, high: PathPoint) -> float | None:
        """Guess from the contracted graph where the next merge is, to close in from both sides."""
        problem = self._problem
        if (
            not problem.is_plain
            or problem.size < _WORTH_GUESSING
            or low.n_clusters > self._n_components + LAST_MERGES
        ):
            return None
        form = problem.form
        groups = low.labels.astype(np.int64)
        contracted = ContractedGraph.of(
            form.center, form.mean_curvatures, problem.edges, problem.weights, groups
        )
        options = Options(problem.p, tol=1e-9, max_iter=2000, n_jobs=1)
        solver = Solver(Problem.of_contracted(contracted, problem.p), options)

        def has_merged(alpha: float) -> bool:
            return solver.solve(alpha).n_clusters < low.n_clusters

        n_steps = math.ceil(math.log(high.alpha / low.alpha) / math.log(_GUESS_STEP))
        alphas = (low.alpha * _GUESS_STEP ** np.arange(n_steps + _STEPS_BEYOND)).tolist()
        first_merged = bisect.bisect_left(alphas, True, key=has_merged)
        if not 0 < first_merged < len(alphas):
            return None
        # A solve to the usual tolerance shows a merge a little early, so the bracket lies low.
        bracket = 1 + 0.9 * (_LAST_STEP - 1)
        below = min(alphas[first_merged], high.alpha) / bracket
        return below if below > low.alpha * _GUESS_STEP**2 else low.alpha * bracket

    def _within_step(self, low: PathPoint, high: PathPoint) -> float | None:
        """Return an alpha between two neighbouring points, if too much happens between them."""
        ratio = high.alpha / low.alpha
        middle = math.sqrt(low.alpha) * math.sqrt(high.alpha)
        is_near_the_top = high.n_clusters < self._n_components + LAST_MERGES
        if is_near_the_top and high.n_clusters < low.n_clusters and ratio > _LAST_STEP:
            return self._beside_next_merge(low, high) or middle
        is_jump = low.n_clusters > max(_JUMP * high.n_clusters, high.n_clusters + 1)
        if is_jump and ratio > _FINEST_STEP:
            return middle
        return None

    def next_alpha(self, points: Sequence[PathPoint]) -> float | None:
        """Return the alpha to solve next, or None at the end."""
        if not points:
            return self._first
        ordered = sorted(points, key=lambda point: point.alpha)
        for low, high in itertools.pairwise(ordered):
            alpha = self._within_step(low, high)
            if alpha is not None:
                return alpha
        last = ordered[-1]
        if last.n_clusters <= self._n_components or last.alpha > _LARGEST_ALPHA:
            return None
        little_change = len(ordered) > 1 and ordered[-2].n_clusters < 1.02 * last.n_clusters
        return last.alpha * (4 if little_change else 2)

    def upcoming_alphas(self, points: Sequence[PathPoint]) -> list[float]:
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

    def upcoming_alphas(self, points: Sequence[PathPoint]) -> list[float]:
        """Return the alphas that are still to solve."""
        return self._alphas[len(points) :].tolist()
