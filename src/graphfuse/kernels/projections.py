"""Projections on the box, the ball and the l1 ball.

`norm` is the p or s of the problem; the set is the ball of its dual norm. The l1 ball uses Michelot
(1986), "A finite algorithm for finding the projection of a point onto the canonical simplex".
"""

import numpy as np
from numba import prange

from graphfuse.kernels.jit import ParallelKernel, helper, inline, kernel
from graphfuse.support.arrays import Floats

_ROUNDING = 2.3e-16  # a little more than float64's epsilon


@helper
def projection_limit(values: Floats, radius: float, norm: float) -> float:
    """Return the number that `project_value` needs to project a vector."""
    if norm == 1:
        return radius
    if norm == 2:
        squares = 0.0
        for value in values:
            squares += value * value
        return radius / np.sqrt(squares) if squares > radius * radius else 1.0
    threshold = 0.0
    while True:  # Michelot's iteration: the threshold rises to its exact value
        excess = -radius
        count = 0
        for value in values:
            above = abs(value) > threshold
            excess += abs(value) * above
            count += above
        if not excess / max(count, 1) > threshold:
            return threshold
        threshold = excess / count


@inline
def project_value(value: float, limit: float, norm: float) -> float:
    """Clip at `limit` (box), scale by it (ball) or shrink by it (l1 ball)."""
    if norm == 2:
        return value * limit
    clipped = max(-limit, min(value, limit))
    return clipped if norm == 1 else value - clipped


@ParallelKernel
def project(values: Floats, radius: float, norm: float) -> None:
    """Project a flat vector in place."""
    limit = projection_limit(values, radius, norm)
    for k in prange(len(values)):
        values[k] = project_value(values[k], limit, norm)


@inline
def pull_inside(dual: Floats, edge: int, d: int, p: float) -> None:
    """Bring one row of a dual into the unit ball, with room for the rounding of its norm."""
    if p == 1:
        for column in range(d):
            dual[edge, column] = max(-1.0, min(dual[edge, column], 1.0))
        return
    size = 0.0
    for column in range(d):
        entry = abs(dual[edge, column])
        size += entry * entry if p == 2 else entry  # a power would be one more function to compile
    margin = 1 + (d + 4) * _ROUNDING
    dual_norm = np.sqrt(size) if p == 2 else size
    factor = min(1 / (margin * dual_norm), 1.0)
    for column in range(d):
        dual[edge, column] *= factor


@ParallelKernel
def make_feasible(dual: Floats, p: float) -> None:
    """Bring every row of a dual into the unit ball."""
    for edge in prange(len(dual)):
        pull_inside(dual, edge, dual.shape[1], p)


@kernel
def project_rows(rows: Floats, radii: Floats, p: float) -> None:
    """Project each row in place on the ball of its own radius."""
    for k in range(len(rows)):
        limit = projection_limit(rows[k], radii[k], p)
        for column in range(rows.shape[1]):
            rows[k, column] = project_value(rows[k, column], limit, p)
