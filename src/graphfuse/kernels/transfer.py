"""Move values between the caller's order and the padded blocks of the sweep.

Node blocks are ``[block][node][lane]``, and `order` has the caller's row for each node. Flows are
``[block][which of two][slot][lane]``, and `slots` has each edge's slot, or -1 if it has none.
"""

import numpy as np
from numba import prange

from graphfuse.kernels import simd
from graphfuse.kernels.jit import Columns, ParallelKernel, count_columns, helper
from graphfuse.kernels.projections import pull_inside
from graphfuse.kernels.simd import LANES, prefetch
from graphfuse.support.arrays import Array, Floats, Indices

EDGE_CHUNK = 1024  # in one parallel job: enough to hide the cost of its call
_AHEAD = 16  # slots lie in no order, so each is fetched this many edges early


@ParallelKernel
def rows_to_blocks(columns: Columns, rows: Floats, order: Indices, out: Array) -> None:
    """Copy ``rows[order]`` into node blocks."""
    d = count_columns(columns, rows.shape[1])
    width = count_columns(columns, out.shape[2])
    for node in prange(len(order)):
        row = np.uint32(order[node])
        for block in range((d + width - 1) // width):
            for lane in range(min(width, d - block * width)):
                out[block, node, lane] = rows[row, np.uint64(block * width + lane)]


@ParallelKernel
def mix_to_rows(
    columns: Columns,
    a: float,
    first: Array,
    b: float,
    second: Array,
    order: Indices,
    origin: Floats,
    out: Floats,
) -> None:
    """Write ``origin + a * first + b * second`` from node blocks to the caller's rows."""
    d = count_columns(columns, out.shape[1])
    width = count_columns(columns, first.shape[2])
    for node in prange(len(order)):
        row = np.uint32(order[node])
        for block in range((d + width - 1) // width):
            for lane in range(min(width, d - block * width)):
                column = np.uint64(block * width + lane)
                mixed = a * first[block, node, lane] + b * second[block, node, lane]
                out[row, column] = origin[column] + mixed


@helper
def _load_chunk(
    columns: Columns,
    dual: Floats,
    slots: Indices,
    weights: Floats,
    factor: float,
    flows: Array,
    chunk: int,
) -> None:
    d = count_columns(columns, dual.shape[1])
    width = count_columns(columns, flows.shape[3])
    for index in range(chunk * EDGE_CHUNK, min((chunk + 1) * EDGE_CHUNK, len(dual))):
        edge = np.uint32(index)  # which spares the tests for a negative index
        if len(columns) > 1:  # with one column, the CPU runs far ahead by itself
            prefetch(flows, slots[min(index + _AHEAD, len(slots) - 1)] * flows.shape[3])
        if slots[edge] >= 0:
            slot = np.uint32(slots[edge])
            for block in range((d + width - 1) // width):
                for lane in range(min(width, d - block * width)):
                    value = dual[edge, np.uint64(block * width + lane)]
                    flows[block, 0, slot, lane] = value * weights[edge] * factor


@ParallelKernel
def load_flows(
    columns: Columns, dual: Floats, slots: Indices, weights: Floats, factor: float, flows: Array
) -> None:
    """Write ``factor * weight * dual`` to each edge's slot in the first of the two flows."""
    for chunk in prange((len(dual) + EDGE_CHUNK - 1) // EDGE_CHUNK):
        _load_chunk(columns, dual, slots, weights, factor, flows, np.int64(chunk))


@helper
def _export_chunk(
    columns: Columns,
    flows: Array,
    current: Indices,
    slots: Indices,
    weights: Floats,
    factor: float,
    largest_radius: float,
    p: float,
    dual: Floats,
    chunk: int,
) -> None:
    d = count_columns(columns, dual.shape[1])
    width = count_columns(columns, flows.shape[3])
    n_slots, padded_width = flows.shape[2:]
    for index in range(chunk * EDGE_CHUNK, min((chunk + 1) * EDGE_CHUNK, len(dual))):
        edge = np.uint32(index)  # which spares the tests for a negative index
        radius = weights[edge] * factor
        # Dividing by the radius as the sweep rounded it puts a saturated edge on the boundary.
        radius = np.float64(flows.dtype.type(radius)) if abs(radius) < largest_radius else radius
        scale = 1 / radius if abs(radius) > 1e-300 and slots[edge] >= 0 else 0.0
        slot = np.uint32(max(slots[edge], 0))
        coming_slot = slots[min(index + _AHEAD, len(slots) - 1)]
        for block in range((d + width - 1) // width):
            latest = np.uint32(current[block])
            first_row = (2 * block + latest) * n_slots
            dual_offset = index * d + block * width
            if len(columns) > 1:  # with one column, the CPU runs far ahead by itself
                prefetch(flows, (first_row + coming_slot) * padded_width)
            count = min(width, d - block * width)  # whole vectors first, and then the rest
            for lane in range(0, count - LANES + 1, LANES):
                values = simd.widen(simd.load(flows, (first_row + slot) * padded_width + lane))
                simd.store(dual, dual_offset + lane, values * simd.splat(scale, dual))
            for lane in range(count - count % LANES, count):
                value = flows[block, latest, slot, lane] * scale
                dual[edge, np.uint64(block * width + lane)] = value
        pull_inside(dual, edge, d, p)


@ParallelKernel
def export_dual(
    columns: Columns,
    flows: Array,
    current: Indices,
    slots: Indices,
    weights: Floats,
    factor: float,
    largest_radius: float,
    p: float,
    dual: Floats,
) -> None:
    """Write the feasible float64 dual, one row to each of the caller's edges.

    An edge's radius is ``factor * abs(weights[edge])``; the sweep capped it at `largest_radius`.
    """
    for job in prange((len(dual) + EDGE_CHUNK - 1) // EDGE_CHUNK):
        chunk = np.int64(job)
        _export_chunk(
            columns, flows, current, slots, weights, factor, largest_radius, p, dual, chunk
        )


@ParallelKernel
def take_rows(columns: Columns, rows: Floats, order: Indices, out: Floats) -> None:
    """Write ``rows[order]``."""
    for k in prange(len(order)):
        coming_row = order[min(int(np.int64(k)) + _AHEAD, len(order) - 1)]
        prefetch(rows, coming_row * rows.shape[1])
        for column in range(count_columns(columns, rows.shape[1])):
            out[k, column] = rows[np.uint64(order[k]), column]
