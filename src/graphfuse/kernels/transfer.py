"""Move values between the caller's order and the padded blocks of the sweep."""

import numpy as np
from numba import prange

from graphfuse.arrays import Array, Floats, Indices
from graphfuse.kernels.jit import ParallelKernel, kernel
from graphfuse.kernels.projections import pull_inside

EDGE_CHUNK = 1024


@ParallelKernel
def rows_to_blocks(rows: Floats, order: Indices, out: Array) -> None:
    """Copy ``rows[order]`` into node blocks."""
    d, width = rows.shape[1], out.shape[2]
    for node in prange(len(order)):
        row = np.uint32(order[node])
        for block in range(len(out)):
            for lane in range(min(width, d - block * width)):
                out[block, node, lane] = rows[row, np.uint64(block * width + lane)]


@ParallelKernel
def blocks_to_rows(blocks: Array, order: Indices, out: Floats) -> None:
    """Undo `rows_to_blocks`."""
    d, width = out.shape[1], blocks.shape[2]
    for node in prange(len(order)):
        row = np.uint32(order[node])
        for block in range(len(blocks)):
            for lane in range(min(width, d - block * width)):
                out[row, np.uint64(block * width + lane)] = blocks[block, node, lane]


@ParallelKernel
def load_flows(dual: Floats, slots: Indices, weights: Floats, factor: float, flows: Array) -> None:
    """Write ``factor * weight * dual`` to each edge's slot in the first of the two flows."""
    d, width = dual.shape[1], flows.shape[3]
    for edge in prange(len(dual)):
        slot = slots[edge]
        if slot >= 0:
            for block in range(len(flows)):
                for lane in range(min(width, d - block * width)):
                    value = dual[edge, np.uint64(block * width + lane)]
                    flows[block, 0, slot, lane] = value * weights[slot] * factor


@kernel
def _export_chunk(
    flows: Array,
    current: Indices,
    slots: Indices,
    weights: Floats,
    factor: float,
    largest: float,
    p: float,
    dual: Floats,
    chunk: int,
) -> None:
    d, width = dual.shape[1], flows.shape[3]
    edges = range(
        np.uint64(chunk * EDGE_CHUNK), np.uint64(min((chunk + 1) * EDGE_CHUNK, len(dual)))
    )
    for edge in edges:
        radius = weights[edge] * factor
        # Dividing by the radius as the sweep rounded it puts a saturated edge on the boundary.
        radius = np.float64(flows.dtype.type(radius)) if radius < largest else radius
        scale = 1 / radius if radius > 1e-300 and slots[edge] >= 0 else 0.0
        slot = np.uint32(max(slots[edge], 0))
        for block in range(len(flows)):
            latest = np.uint64(current[block])
            for lane in range(min(width, d - block * width)):
                value = flows[block, latest, slot, lane] * scale
                dual[edge, np.uint64(block * width + lane)] = value
    # A loop of its own, so that the cache misses above overlap.
    for edge in edges:
        pull_inside(dual, edge, p)


@ParallelKernel
def export_dual(
    flows: Array,
    current: Indices,
    slots: Indices,
    weights: Floats,
    factor: float,
    largest: float,
    p: float,
    dual: Floats,
) -> None:
    """Write the feasible float64 dual, one row to each of the caller's edges.

    An edge's radius is ``factor * weights[edge]``; the sweep capped it at `largest`.
    """
    for chunk in prange((len(dual) + EDGE_CHUNK - 1) // EDGE_CHUNK):
        _export_chunk(flows, current, slots, weights, factor, largest, p, dual, np.int64(chunk))
