"""Passes over an edge list in the caller's order, in float64: Qᵀλ, QX and the clusters."""

import numpy as np
from numba import prange

from graphfuse.arrays import Floats, Indices
from graphfuse.kernels.jit import ParallelKernel, kernel
from graphfuse.kernels.union_find import union

EDGE_CHUNK = 2048


@kernel
def _scatter_columns(
    edges: Indices, weights: Floats, alpha: float, dual: Floats, out: Floats, start: int, stop: int
) -> None:
    for k in range(len(edges)):
        head, tail = np.uint32(edges[k, 0]), np.uint32(edges[k, 1])
        radius = alpha * weights[k] if head != tail else 0.0
        for column in range(np.uint64(start), np.uint64(stop)):
            flow = radius * dual[k, column]
            out[head, column] += flow
            out[tail, column] -= flow


@ParallelKernel
def scatter_dual(
    edges: Indices, weights: Floats, alpha: float, dual: Floats, out: Floats, n_blocks: int
) -> None:
    """Add Qᵀλ to `out`, in `n_blocks` blocks of features."""
    d = dual.shape[1]
    for job in prange(n_blocks):
        block = np.int64(job)
        start, stop = block * d // n_blocks, (block + 1) * d // n_blocks
        _scatter_columns(edges, weights, alpha, dual, out, start, stop)


@kernel
def _measure_chunk(
    edges: Indices, y: Floats, dual: Floats, p: float, lengths: Floats, gaps: Floats, chunk: int
) -> None:
    start, stop = chunk * EDGE_CHUNK, min((chunk + 1) * EDGE_CHUNK, len(edges))
    for k in range(np.uint64(start), np.uint64(stop)):
        head, tail = np.uint32(edges[k, 0]), np.uint32(edges[k, 1])
        sizes = squares = largest = work = 0.0
        for column in range(y.shape[1]):
            difference = y[head, column] - y[tail, column]
            sizes += abs(difference)
            squares += difference * difference
            largest = max(largest, abs(difference))
            if len(dual):
                work += difference * dual[k, column]
        lengths[k] = sizes if p == 1 else max(np.sqrt(squares), largest) if p == 2 else largest
        if len(dual):
            gaps[k] = max(lengths[k] - work, 0.0)


@ParallelKernel
def measure_edges(
    edges: Indices, y: Floats, dual: Floats, p: float, lengths: Floats, gaps: Floats
) -> None:
    """Gather QY, unweighted: each edge's length in the p norm, and its excess over ``λ · Δy``.

    With an empty `dual`, only the lengths are written.
    """
    for chunk in prange((len(edges) + EDGE_CHUNK - 1) // EDGE_CHUNK):
        _measure_chunk(edges, y, dual, p, lengths, gaps, np.int64(chunk))


@kernel
def _join_chunk(edges: Indices, lengths: Floats, parents: Indices, chunk: int) -> None:
    for k in range(chunk * EDGE_CHUNK, min((chunk + 1) * EDGE_CHUNK, len(edges))):
        if lengths[k] == 0:
            union(parents, edges[k, 0], edges[k, 1], 0)


@ParallelKernel
def join_closed_edges(edges: Indices, lengths: Floats, parents: Indices) -> None:
    """Join the ends of every edge of length zero."""
    for chunk in prange((len(edges) + EDGE_CHUNK - 1) // EDGE_CHUNK):
        _join_chunk(edges, lengths, parents, np.int64(chunk))
