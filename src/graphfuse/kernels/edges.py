"""Passes over an edge list in the caller's order, in float64: Qᵀλ, QX, clusters and means."""

from typing import Any

import numpy as np
from numba import prange

from graphfuse.kernels import simd
from graphfuse.kernels.jit import Columns, ParallelKernel, count_columns, helper, inline, kernel
from graphfuse.kernels.simd import LANES, prefetch
from graphfuse.kernels.union_find import union
from graphfuse.support.arrays import Floats, Indices

_ONE_ROW = (0,) * LANES  # tells `simd` that all lanes of a vector belong to one row
_AHEAD = 16  # ends lie in no order, so each is fetched this many edges early
EDGE_CHUNK = 2048  # in one parallel job: enough to hide the cost of its call


@inline
def _prefetch_ends(columns: Columns, edges: Indices, k: int, table: Floats, column: int) -> None:
    """Start to fetch the rows of `table` at the ends of an edge that comes soon after edge k."""
    if len(columns) == 1:  # the CPU runs far ahead by itself, and this would double the time
        return
    coming = np.uint64(min(k + _AHEAD, len(edges) - 1))
    prefetch(table, edges[coming, 0] * table.shape[1] + column)
    prefetch(table, edges[coming, 1] * table.shape[1] + column)


@helper
def _scatter_columns(
    columns: Columns,
    edges: Indices,
    weights: Floats,
    alpha: float,
    dual: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    for k in range(len(edges)):
        _prefetch_ends(columns, edges, k, out, start)
        head = np.uint32(edges[k, 0])
        tail = np.uint32(edges[k, 1])
        radius = alpha * weights[k] if head != tail else 0.0
        for offset in range(count_columns(columns, stop - start)):
            column = np.uint64(start + offset)
            flow = radius * dual[k, column]
            out[head, column] += flow
            out[tail, column] -= flow


@ParallelKernel
def scatter_dual(
    columns: Columns,
    edges: Indices,
    weights: Floats,
    alpha: float,
    dual: Floats,
    out: Floats,
    n_blocks: int,
) -> None:
    """Add Qᵀλ to `out`, in `n_blocks` blocks of features. Narrow rows must be one block."""
    d = dual.shape[1]
    for job in prange(n_blocks):
        block = np.int64(job)
        start = block * d // n_blocks
        stop = (block + 1) * d // n_blocks
        _scatter_columns(columns, edges, weights, alpha, dual, out, start, stop)


@inline
def _measure_vectors(y: Floats, head: Any, tail: Any, dual: Floats, edge: int) -> tuple[float, ...]:
    """Return Σ|Δy|, ΣΔy², max|Δy| and λ · Δy of an edge, over the columns that fill vectors."""
    d = y.shape[1]
    magnitudes = squares = largest = dual_product = simd.widen(simd.splat(0, y))
    for column in range(0, d - LANES + 1, LANES):
        difference = simd.widen(simd.load(y, head * d + column))
        difference = difference - simd.widen(simd.load(y, tail * d + column))
        magnitude = simd.absolute(difference)
        magnitudes = magnitudes + magnitude
        squares = squares + magnitude * magnitude
        largest = simd.maximum(largest, magnitude)
        if len(dual):
            dual_product = dual_product + difference * simd.load(dual, edge * d + column)
    maximum = simd.total(simd.row_max(largest, _ONE_ROW)) / LANES  # every lane holds the maximum
    return simd.total(magnitudes), simd.total(squares), maximum, simd.total(dual_product)


@helper
def _measure_chunk(
    columns: Columns,
    edges: Indices,
    y: Floats,
    dual: Floats,
    p: float,
    lengths: Floats,
    gaps: Floats,
    chunk: int,
) -> None:
    for index in range(chunk * EDGE_CHUNK, min((chunk + 1) * EDGE_CHUNK, len(edges))):
        _prefetch_ends(columns, edges, index, y, np.int64(0))  # a literal would compile it again
        k = np.uint64(index)
        head = np.uint32(edges[k, 0])
        tail = np.uint32(edges[k, 1])
        magnitudes = squares = largest = dual_product = 0.0
        d = count_columns(columns, y.shape[1])
        if d >= LANES:
            magnitudes, squares, largest, dual_product = _measure_vectors(
                y, head, tail, dual, index
            )
        for column in range(d - d % LANES, d):
            difference = np.float64(y[head, column]) - y[tail, column]
            magnitudes += abs(difference)
            squares += difference * difference
            largest = max(largest, abs(difference))
            if len(dual):
                dual_product += difference * dual[k, column]
        if p == 1:
            lengths[k] = magnitudes
        elif p == 2:  # the largest entry keeps a length from being zero when its squares underflow
            lengths[k] = max(np.sqrt(squares), largest)
        else:
            lengths[k] = largest
        if len(dual):
            gaps[k] = max(lengths[k] - dual_product, 0.0)


@ParallelKernel
def measure_edges(
    columns: Columns,
    edges: Indices,
    y: Floats,
    dual: Floats,
    p: float,
    lengths: Floats,
    gaps: Floats,
) -> None:
    """Gather QY, unweighted: each edge's length in the p norm, and its excess over ``λ · Δy``.

    With an empty `dual`, only the lengths are written.
    """
    for chunk in prange((len(edges) + EDGE_CHUNK - 1) // EDGE_CHUNK):
        _measure_chunk(columns, edges, y, dual, p, lengths, gaps, np.int64(chunk))


@ParallelKernel
def join_closed_edges(edges: Indices, lengths: Floats, parents: Indices) -> None:
    """Join the ends of every edge of length zero."""
    for k in prange(len(edges)):
        head = np.uint32(edges[k, 0])
        tail = np.uint32(edges[k, 1])
        if (lengths[k] == 0) & (parents[head, 0] != parents[tail, 0]):
            union(parents, head, tail, 0)


@kernel
def add_known_neighbors(
    edges: Indices, weights: Floats, rows: Floats, is_present: Floats, sums: Floats, totals: Floats
) -> None:
    """Add each entry's weighted neighbours to `sums`, and the weights of those to `totals`.

    Missing entries do not count: both `rows` and `is_present` hold 0 there.
    """
    for k in range(len(edges)):
        head = np.uint32(edges[k, 0])
        tail = np.uint32(edges[k, 1])
        for column in range(rows.shape[1]):
            sums[head, column] += weights[k] * rows[tail, column]
            sums[tail, column] += weights[k] * rows[head, column]
            totals[head, column] += weights[k] * is_present[tail, column]
            totals[tail, column] += weights[k] * is_present[head, column]


@kernel
def add_at_ends(edges: Indices, values: Floats, sums: Floats) -> None:
    """Add each edge's value to `sums` at both its ends."""
    for k in range(len(edges)):
        sums[np.uint32(edges[k, 0])] += values[k]
        sums[np.uint32(edges[k, 1])] += values[k]


@kernel
def add_moments_at_ends(edges: Indices, values: Floats, ranks: Floats, sums: Floats) -> None:
    """Add 1, each edge's value and its square to the three columns of `sums` at both its ends.

    An end leaves the edge out if the other end's rank is over 1 above its own.
    """
    for k in range(len(edges)):
        for side in range(2):
            node = np.uint32(edges[k, side])
            other = np.uint32(edges[k, 1 - side])
            included = 1.0 * (ranks[other] <= ranks[node] + 1)  # a factor, which spares a branch
            sums[node, 0] += included
            sums[node, 1] += included * values[k]
            sums[node, 2] += included * values[k] * values[k]
