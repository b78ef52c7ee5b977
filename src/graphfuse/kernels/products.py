"""Compare queries with points by their float32 products, and offer the near pairs to the lists.

It is a matrix product in the manner of Goto and van de Geijn (2008), "Anatomy of high-performance
matrix multiplication", whose results never leave the registers unless a list wants them.
A *panel* is one vector's worth of points, stored by column, and a *tile* is a few queries.
"""

from typing import Any, NamedTuple

import numpy as np

from graphfuse.kernels import simd
from graphfuse.kernels.jit import helper, inline, kernel
from graphfuse.kernels.shortlists import UNDERFLOW, Shortlists, limit_of, offer
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices

TILE = 6  # queries at once: their sums fill the registers of AVX2 and of NEON
_FARTHEST = 1e14  # in a frame; float32 holds any sum of such squares, and clipping only shortens
_LINE = 64  # bytes in a cache line


class GatheredRows(NamedTuple):
    """Row i is ``values[order[indices[i]]]``, and is listed as ``indices[i]``."""

    values: Array
    order: Indices
    indices: Indices


class LocalFrame(NamedTuple):
    """How rows are centred and scaled, and the share of their squares that allows for rounding."""

    origin: Floats
    scale: float
    error: float


class Scratch(NamedTuple):
    """The points in panels of one vector's worth, and a tile of queries."""

    panels: Array  # [panel][column][lane]
    point_squares: Array  # squared norms, rounded down
    point_limits: Array  # the squared distance from which a point's own list takes no query
    tile: Array  # [query][column]
    query_squares: Array
    found: Array  # squared distances, as [panel][query][lane] for up to two panels


@helper
def _put_in_frame(rows: GatheredRows, place: int, frame: LocalFrame, out: Array) -> float:
    """Write one row to `out`, and return its squared norm less its share of the rounding error."""
    row = rows.values[rows.order[rows.indices[place]]]
    d = len(row)
    for column in range(d):
        value = (row[column] - frame.origin[column]) * frame.scale
        value = value if value < _FARTHEST else _FARTHEST
        out[column] = value if value > -_FARTHEST else -_FARTHEST
    sums = simd.splat(0, out)
    for column in range(0, d - LANES + 1, LANES):
        values = simd.load(out, column)
        sums = simd.multiply_add(values, values, sums)
    square = simd.total(sums)
    for column in range(d - d % LANES, d):
        square += out[column] * out[column]
    return square * (1 - frame.error) - UNDERFLOW


@inline
def _prefetch_row(rows: GatheredRows, place: int) -> None:
    """Start to fetch a whole row, or the last one if `place` is beyond it."""
    d = rows.values.shape[1]
    row = rows.order[rows.indices[min(place, len(rows.indices) - 1)]]
    for column in range(0, d, _LINE // rows.values.itemsize):
        simd.prefetch(rows.values, row * d + column)


@inline
def _add_products(sums: Any, tile: Array, column: Any, points: Any) -> Any:
    """Add one column's products of a panel with each query of the tile."""
    return (
        simd.multiply_add(points, simd.splat(tile[0, column], tile), sums[0]),
        simd.multiply_add(points, simd.splat(tile[1, column], tile), sums[1]),
        simd.multiply_add(points, simd.splat(tile[2, column], tile), sums[2]),
        simd.multiply_add(points, simd.splat(tile[3, column], tile), sums[3]),
        simd.multiply_add(points, simd.splat(tile[4, column], tile), sums[4]),
        simd.multiply_add(points, simd.splat(tile[5, column], tile), sums[5]),
    )


@inline
def _store_squares(sums: Any, scratch: Scratch, panel: int, offset: int) -> None:
    """Turn a panel's products into squared distances: ``|q|² + |p|² - 2 q·p``."""
    point_squares = simd.load(scratch.point_squares, panel * LANES)
    for query in range(TILE):
        squared_norms = point_squares + simd.splat(scratch.query_squares[query], scratch.tile)
        square = squared_norms - (sums[query] + sums[query])
        simd.store(scratch.found, offset + query * LANES, square)


@inline
def _multiply(scratch: Scratch, panel: int, n_panels: int) -> None:
    """Write the squared distances of the tile to one panel or two."""
    panels = scratch.panels
    tile = scratch.tile
    d = tile.shape[1]
    zero = simd.splat(0, tile)
    first = second = zero, zero, zero, zero, zero, zero
    start = panel * d * LANES
    if n_panels == 1:
        for column in range(d):
            points = simd.load(panels, start + column * LANES)
            first = _add_products(first, tile, np.uint64(column), points)
    else:
        for column in range(d):
            points = simd.load(panels, start + column * LANES)
            next_points = simd.load(panels, start + (d + column) * LANES)
            first = _add_products(first, tile, np.uint64(column), points)
            second = _add_products(second, tile, np.uint64(column), next_points)
        _store_squares(second, scratch, panel + 1, TILE * LANES)
    _store_squares(first, scratch, panel, 0)


@inline
def _offer_vector(
    lists: Shortlists, query: Any, points: GatheredRows, scratch: Scratch, panel: int, offset: int
) -> None:
    """Offer a query and a panel's points to each other's lists, where they are near enough."""
    found = scratch.found
    limits = scratch.point_limits
    squares = simd.load(found, offset)
    for_query = simd.greater_bits(simd.splat(limit_of(lists, query), found), squares)
    for_points = simd.greater_bits(simd.load(limits, panel * LANES), squares)
    while for_query:
        lane = simd.lowest_bit(for_query)
        for_query &= for_query - 1
        point = points.indices[np.uint64(panel * LANES + lane)]
        square = max(found[np.uint64(offset + lane)], np.float32(0))
        offer(lists, np.int64(query), point, square)
    while for_points:
        lane = simd.lowest_bit(for_points)
        for_points &= for_points - 1
        point = points.indices[np.uint64(panel * LANES + lane)]
        square = max(found[np.uint64(offset + lane)], np.float32(0))
        offer(lists, np.int64(point), query, square)
        limits[np.uint64(panel * LANES + lane)] = limit_of(lists, point)


@inline
def _load_points(
    points: GatheredRows, frame: LocalFrame, lists: Shortlists, is_mutual: bool, scratch: Scratch
) -> None:
    """Fill the panels. The places beyond the last point are infinitely far from every query."""
    row = scratch.tile[0]  # borrowed, as no query is in it yet
    for place in range(len(scratch.point_squares)):
        _prefetch_row(points, place + 1)
        scratch.point_squares[place] = np.inf
        scratch.point_limits[place] = -np.inf
        if place < len(points.indices):
            scratch.point_squares[place] = _put_in_frame(points, place, frame, row)
            if is_mutual:
                scratch.point_limits[place] = limit_of(lists, points.indices[place])
        panel = scratch.panels[place // LANES]
        for column in range(len(row)):
            panel[column, np.uint64(place % LANES)] = row[column]


@kernel
def compare(
    queries: GatheredRows,
    points: GatheredRows,
    frame: LocalFrame,
    lists: Shortlists,
    is_mutual: bool,
    panels_at_once: int,
    scratch: Scratch,
) -> None:
    """Offer each point to each query's list and, if `is_mutual`, each query to each point's."""
    _load_points(points, frame, lists, is_mutual, scratch)
    n_queries = len(queries.indices)
    for first in range(0, n_queries, TILE):
        # Load a tile, and start to fetch the next one's rows and lists.
        count = min(TILE, n_queries - first)
        for query in range(count):
            square = _put_in_frame(queries, first + query, frame, scratch.tile[query])
            scratch.query_squares[query] = square
            _prefetch_row(queries, first + TILE + query)
            coming = queries.indices[min(first + TILE + query, n_queries - 1)]
            simd.prefetch(lists.squares, coming * lists.squares.shape[1])
            simd.prefetch(lists.points, coming * lists.squares.shape[1])
            simd.prefetch(lists.locks, coming)
        for panel in range(0, len(scratch.panels), panels_at_once):
            n_panels = min(panels_at_once, len(scratch.panels) - panel)
            _multiply(scratch, panel, n_panels)
            for nth_panel in range(n_panels):
                for query in range(count):
                    offset = (nth_panel * TILE + query) * LANES
                    query_index = queries.indices[np.uint64(first + query)]
                    _offer_vector(lists, query_index, points, scratch, panel + nth_panel, offset)
