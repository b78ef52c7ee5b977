"""Choose each alpha from the points so far and nothing else, so that a job can resume."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from graphfuse.graphs.components import edge_lengths
from graphfuse.paths.path import Point
from graphfuse.solvers.certificate import DUAL_NORM
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats

_JUMP = 1.5  # a step in which the count falls by more than this factor is halved,
_FINEST_STEP = 1.1  # down to this ratio of alphas
_LARGEST_ALPHA = 1e150


def fusion_thresholds(problem: Problem, most: int | None = None) -> Floats:
    """Return for each edge between unequal rows an alpha below which they cannot meet.

    With `most`, about that many edges stand for all.
    """
    form, edges, weights, p = problem[:4]
    degrees = sum(np.bincount(ends, weights, problem.n_nodes) for ends in edges.T)
    speeds = degrees / (2 * form.diagonal.min(axis=1))  # the fastest that a row moves with alpha
    lengths = edge_lengths(edges, form.center, DUAL_NORM[p])
    counted = np.flatnonzero((lengths > 0) & (weights > 0))
    counted = counted[:: max(1, len(counted) // most) if most else 1]
    return lengths[counted] / (speeds[edges[counted, 0]] + speeds[edges[counted, 1]])


class AutomaticGrid:
    """Rises from no fusion to full fusion, and goes back to split a step where the count jumps."""

    size = None

    def __init__(self, problem: Problem) -> None:
        thresholds = fusion_thresholds(problem)
        self._first = float(thresholds.min()) / 2 if len(thresholds) else 1.0
        self._fewest = int(problem.components().max()) + 1

    def next_alpha(self, points: Sequence[Point]) -> float | None:
        """Return the alpha to solve next, or None at the end."""
        if not points:
            return self._first
        counts = sorted((point.alpha, point.n_clusters) for point in points)
        for (low, more), (high, fewer) in itertools.pairwise(counts):
            if more > max(_JUMP * fewer, fewer + 1) and high > _FINEST_STEP * low:
                return math.sqrt(low) * math.sqrt(high)
        alpha, count = counts[-1]
        if count <= self._fewest or alpha > _LARGEST_ALPHA:
            return None
        little_change = len(counts) > 1 and counts[-2][1] < 1.02 * count
        return alpha * (4 if little_change else 2)

    def known_alphas(self, points: Sequence[Point]) -> list[float]:
        """Return the alphas that will follow whatever their solutions are: none."""
        return []


class GivenGrid:
    """The caller's values, ascending."""

    def __init__(self, alphas: Floats) -> None:
        self._alphas = np.sort(alphas)
        self.size = len(alphas)

    def next_alpha(self, points: Sequence[Point]) -> float | None:
        """Return the alpha to solve next, or None at the end."""
        return float(self._alphas[len(points)]) if len(points) < self.size else None

    def known_alphas(self, points: Sequence[Point]) -> list[float]:
        """Return the alphas that are still to solve."""
        return self._alphas[len(points) :].tolist()
