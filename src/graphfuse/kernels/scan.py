"""Pick exact nearest neighbours from rounded products of rows.

The products only rule rows out, with a margin for their error. Every row that is left is ranked by
its float64 distance, and a tie goes to the lower index.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels import simd
from graphfuse.kernels.jit import kernel
from graphfuse.kernels.neighbors import insert, squared_distance
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices

_ROUND_UP = 1.0001  # keeps a limit above its exact value in float32
_UNDERFLOW = 1e-30  # does so for a limit that is too small for that


class Scanned(NamedTuple):
    """Rows to search, padded to whole vectors. Rounded figures are of centred and scaled rows."""

    exact: Floats
    low_squares: Array  # each row's squared norm, less its share of the error; inf if not in use
    limits: Array  # the square of how far its list of neighbours reaches, rounded up
    reaches: Floats  # the same, exactly
    scale: float  # from exact lengths to rounded ones


@kernel
def scan(
    table: Scanned,
    products: Array,
    queries: Floats,
    low_squares: Array,
    own_rows: Indices,
    squares: Floats,
    rows: Indices,
    hits: Indices,
    hit_squares: Floats,
) -> int:
    """For each query, find the nearest others, and the rows whose lists reach it.

    `products` has -2 times each query's product with each row. `squares` and `rows` have k + 1
    columns for k neighbours, and k may be 0. A row of `hits` is a row whose list reaches a query,
    and that query's own row. A query from outside has the own row -1, and no hits.
    Returns the number of hits, of which only those that fit are kept.
    """
    k = rows.shape[1] - 1
    width = products.shape[1]
    n_hits = 0
    for job, own_row in enumerate(own_rows):
        limit = np.inf if k else -np.inf
        query_square = simd.splat(low_squares[job], products)
        for start in range(0, width, LANES):
            # |q|² + |r|² - 2 q·r, from below
            lower_bounds = query_square + simd.load(table.low_squares, start)
            lower_bounds = lower_bounds + simd.load(products, job * width + start)
            waiting = simd.greater_bits(simd.splat(limit, products), lower_bounds)
            if own_row >= 0:
                waiting |= simd.greater_bits(simd.load(table.limits, start), lower_bounds)
            while waiting:
                row = start + simd.lowest_bit(waiting)
                waiting &= waiting - 1
                if row == own_row:
                    continue
                square = squared_distance(queries, job, table.exact, row)
                if k:
                    insert(squares, rows, np.uint64(job), square, row)
                    limit = squares[job, k - 1] * table.scale * table.scale * _ROUND_UP + _UNDERFLOW
                if own_row >= 0 and square <= table.reaches[row]:
                    if n_hits < len(hits):
                        hits[n_hits, 0] = row
                        hits[n_hits, 1] = own_row
                        hit_squares[n_hits] = square
                    n_hits += 1
    return n_hits
