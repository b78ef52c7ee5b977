"""Each query's nearest points so far, in sorted lists that threads share.

A list holds the least squares that it was offered, and a tie goes to the lower index. So it does
not depend on the order of the offers, and threads may make them in any order.
"""

from typing import Any, NamedTuple

import numpy as np

from graphfuse.kernels import simd
from graphfuse.kernels.atomics import try_lock, unlock
from graphfuse.kernels.jit import helper, inline, kernel
from graphfuse.kernels.neighbors import insert, squared_distance
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices

UNDERFLOW = 1e-30  # more than a float32 sum of squares can lose to underflow
_ALL_LANES = (1 << LANES) - 1


class Shortlists(NamedTuple):
    """A row of whole vectors for each query. An empty place has the point -1 at infinity."""

    squares: Array  # squared distances of scaled rows, rounded down
    points: Indices
    locks: Indices
    width: int  # the places in use


@inline
def limit_of(lists: Shortlists, query: Any) -> Any:
    """Return a value just above the last square of a list. It never rises, so it needs no lock."""
    last = lists.squares[np.uint64(query), np.uint64(lists.width - 1)]
    return last * np.float32(1.000001) + np.float32(UNDERFLOW)


@helper
def offer(lists: Shortlists, query: int, point: Any, square: Any) -> None:
    """Put a point in a query's list, if it is near enough."""
    squares, points, locks, width = lists
    while not try_lock(locks, query):
        pass
    row = query * points.shape[1]
    place = 0  # where the point belongs
    vacated = width - 1  # the entry that drops out: the last, or the point's own if it is listed
    for start in range(0, width, LANES):
        listed = simd.load(squares, row + start)
        place += simd.count_bits(simd.greater_bits(simd.splat(square, squares), listed))
        listed_points = simd.load(points, row + start)
        others = simd.unequal_integer_bits(simd.splat(point, points), listed_points)
        if others != _ALL_LANES:
            vacated = start + simd.lowest_bit(~others)
    while place < width and squares[query, place] == square and points[query, place] < point:
        place += 1
    # Move the entries between those two up by one, a vector at a time from the last.
    start = vacated - vacated % LANES
    while start + LANES > place and place <= vacated:
        before = row + max(start - LANES, 0)
        simd.shift_in(squares, row + start, before, place - start, vacated - start, square)
        simd.shift_in(points, row + start, before, place - start, vacated - start, point)
        start -= LANES
    unlock(locks, query)


@kernel
def rank_exactly(
    points: Array,
    queries: Array,
    asked: Indices,
    lists: Shortlists,
    scale: float,
    squares: Floats,
    nearest: Indices,
    is_sure: Array,
) -> None:
    """Rank some queries' candidates by their float64 distances; a tie goes to the lower index.

    `squares` and `nearest` have a row for each of the `asked`, and a place to spare. A query
    `is_sure` if its list shows that no other point can be among its nearest.
    """
    k = nearest.shape[1] - 1
    for job, query in enumerate(asked):
        for place in range(k + 1):
            squares[job, place] = np.inf
            nearest[job, place] = -1
        is_sure[job] = lists.width == len(points)
        for place in range(lists.width):
            if lists.squares[query, place] > squares[job, k - 1] * scale * scale:
                is_sure[job] = True
                break
            point = lists.points[query, place]
            square = squared_distance(queries, np.int64(query), points, np.int64(point))
            insert(squares, nearest, np.uint64(job), square, point)
