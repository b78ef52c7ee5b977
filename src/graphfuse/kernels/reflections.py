"""The passes over the nodes that join a loss, in the caller's order, to the sweeps."""

import numpy as np
from numba import prange

from graphfuse.kernels.columns import Columns, count_columns
from graphfuse.kernels.jit import ParallelKernel, helper
from graphfuse.support.arrays import Array, Floats, Indices

NODE_CHUNK = 1024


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
    d, width = count_columns(columns, out.shape[1]), count_columns(columns, first.shape[2])
    for node in prange(len(order)):
        row = np.uint32(order[node])
        for block in range((d + width - 1) // width):
            for lane in range(min(width, d - block * width)):
                column = np.uint64(block * width + lane)
                mixed = a * first[block, node, lane] + b * second[block, node, lane]
                out[row, column] = origin[column] + mixed


@helper
def _follow_chunk(
    columns: Columns,
    rows: Floats,
    order: Indices,
    origin: Floats,
    scale: float,
    share: float,
    mobility: Array,
    state: tuple[Array, Array, Array],
    chunk: int,
) -> float:
    x, last_x, target = state
    d, width = count_columns(columns, rows.shape[1]), count_columns(columns, x.shape[2])
    energy = 0.0
    for index in range(chunk * NODE_CHUNK, min((chunk + 1) * NODE_CHUNK, len(order))):
        node = np.uint64(index)
        row, squares = np.uint32(order[node]), 0.0
        for block in range((d + width - 1) // width):
            for lane in range(min(width, d - block * width)):
                column = np.uint64(block * width + lane)
                way = (rows[row, column] - origin[column]) * scale - x[block, node, lane]
                # x moves by exactly what the target keeps after rounding, or the two would drift.
                before = target[block, node, lane]
                target[block, node, lane] = before + share * way
                move = target[block, node, lane] - before
                x[block, node, lane] += move
                last_x[block, node, lane] += move
                squares += way * way
        energy += squares / mobility[node]
    return energy


@ParallelKernel
def follow_rows(
    columns: Columns,
    rows: Floats,
    order: Indices,
    origin: Floats,
    scale: float,
    share: float,
    mobility: Array,
    x: Array,
    last_x: Array,
    target: Array,
    energies: Floats,
) -> None:
    """Move x, its last value and the target by a share of the way from x to the caller's rows.

    `energies` receives each chunk's weighted squares of the whole way.
    """
    for job in prange(len(energies)):
        state, chunk = (x, last_x, target), np.int64(job)
        energies[job] = _follow_chunk(
            columns, rows, order, origin, scale, share, mobility, state, chunk
        )
