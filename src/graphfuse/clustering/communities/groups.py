"""Groups: the sets of rows that one certified solve at a small alpha fuses."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from graphfuse.paths.grid import fusion_thresholds
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats

Found = TypeVar("Found")

# Alpha is this many times the lower quartile of the alphas below which an edge cannot close. Close
# pairs then fuse. In wide data whole cores do from about three times that, and a solve is slower.
_ALPHA_OVER_QUARTILE = 2
_RETREAT = 8  # by which alpha falls if the groups are too few
SAMPLED_EDGES = 2000


def alpha_for(thresholds: Floats) -> float:
    """Return the small alpha, given the fusion thresholds of a sample of the edges."""
    quartile = len(thresholds) // 4
    return (
        _ALPHA_OVER_QUARTILE * float(np.partition(thresholds, quartile)[quartile])
        if len(thresholds)
        else 1.0
    )


def small_alpha(problem: Problem) -> float:
    """Return a positive alpha at which groups are small."""
    return alpha_for(fusion_thresholds(problem, SAMPLED_EDGES))


def enough_groups(n_rows: int, k: int | None) -> int:
    """Return how many groups the rule needs to have a choice."""
    return min(n_rows, 4 * (k or 2))


def solve_for_groups(
    solve: Callable[[float], Found], alpha: float, is_enough: Callable[[Any], bool]
) -> Found:
    """Solve at `alpha`; or at a smaller one, in the rare case that it leaves too few groups."""
    for _ in range(6):  # equal rows on a given graph fuse at any alpha
        if is_enough(found := solve(alpha)):
            break
        alpha /= _RETREAT
    return found
