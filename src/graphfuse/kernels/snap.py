"""Snapping: round a nearly fused point to exact clusters, and measure the edges' gap there.

The rule is ours. Sweeps leave the rows of a cluster slightly apart, and the gap is of first order
in those distances. Averaging the rows removes that part at a cost of second order.

`parents` holds the clusters as union-find forests: one for each feature if p = 1, and else one.
"""

from typing import Any

import numpy as np
from numba import prange

from graphfuse.kernels import simd
from graphfuse.kernels.jit import ParallelKernel, allocates, helper, inline, kernel
from graphfuse.kernels.network import Lanes, Network, ends_at, row_width, split_job
from graphfuse.kernels.simd import LANES
from graphfuse.kernels.union_find import union
from graphfuse.support.arrays import Array, Floats, Indices

SLOT_CHUNK = 4096  # slots in one job; tasks differ too much in size to be dealt out evenly


@inline
def _slots(net: Network, lanes: Lanes, chunk: int) -> tuple[int, int, int]:
    """Return where a chunk's slots start and stop, and how many share a vector."""
    return chunk * SLOT_CHUNK, min((chunk + 1) * SLOT_CHUNK, len(net.heads)), LANES // len(lanes)


@inline
def difference_at(net: Network, lanes: Lanes, x: Array, slot: int, column: int) -> Any:
    """Return head minus tail for the edges of one vector, from `column` on."""
    head_rows, tail_rows = ends_at(net, lanes, slot, row_width(x, lanes))
    return simd.gather(x, head_rows, column) - simd.gather(x, tail_rows, column)


@inline
def _row_terms(net: Network, lanes: Lanes, x: Array, flow: Array, slot: int) -> tuple[Any, Any]:
    """Return each edge's gap and its squared length, for p = 2 or inf."""
    width = row_width(x, lanes)
    squares = largest = work = simd.splat(0, x)
    for column in range(0, width, LANES):
        difference = difference_at(net, lanes, x, slot, column)
        squares = simd.multiply_add(difference, difference, squares)
        largest = simd.maximum(largest, simd.absolute(difference))
        work = simd.multiply_add(difference, simd.load(flow, slot * width + column), work)
    squares = simd.row_sum(squares, lanes)
    length = simd.sqrt(squares) if net.p == 2 else simd.row_max(largest, lanes)
    penalty = simd.spread(net.radius, slot, lanes) * length
    return penalty - simd.row_sum(work, lanes), squares


@inline
def _lane_terms(
    net: Network, lanes: Lanes, x: Array, flow: Array, slot: int, column: int
) -> tuple[Any, Any]:
    """Return the same terms for p = 1, where every feature has its own."""
    difference = difference_at(net, lanes, x, slot, column)
    penalty = simd.spread(net.radius, slot, lanes) * simd.absolute(difference)
    work = difference * simd.load(flow, slot * row_width(x, lanes) + column)
    return penalty - work, difference * difference


@helper
def _link_chunk(
    net: Network, lanes: Lanes, x: Array, flow: Array, ratio: float, parents: Indices, chunk: int
) -> None:
    """Do as `link` for one chunk of slots."""
    heads = net.heads
    tails = net.tails
    width = row_width(x, lanes)
    # An edge is closed if its gap is at least this times its squared length.
    threshold = simd.splat(ratio, x)
    start, stop, edges_per_vector = _slots(net, lanes, chunk)
    for slot in range(start, stop, edges_per_vector):
        if len(net.head_mobility):
            mobility = simd.spread(net.head_mobility, slot, lanes)
            mobility = mobility + simd.spread(net.tail_mobility, slot, lanes)
            threshold = simd.splat(2 * ratio, x) / mobility
        n_forests = width if net.p == 1 else 1
        for column in range(0, n_forests, LANES):
            # `to_join` gets a bit for each lane whose ends are still in different sets.
            if net.p == 1:
                gap, squares = _lane_terms(net, lanes, x, flow, slot, column)
                head_rows, tail_rows = ends_at(net, lanes, slot, width)
                to_join = simd.unequal_integer_bits(
                    simd.gather(parents, head_rows, column), simd.gather(parents, tail_rows, column)
                )
            else:
                gap, squares = _row_terms(net, lanes, x, flow, slot)
                to_join = 0
                for row in range(edges_per_vector):  # with no branch, which could not be predicted
                    row_slot = np.uint64(slot + row)
                    is_apart = parents[heads[row_slot], 0] != parents[tails[row_slot], 0]
                    to_join |= np.int64(is_apart) << (row * len(lanes))
            to_join &= ~simd.greater_bits(threshold * squares, gap)
            while to_join:
                lane = simd.lowest_bit(to_join)
                to_join &= to_join - 1
                edge_slot = np.uint64(slot + lane // len(lanes))
                union(parents, heads[edge_slot], tails[edge_slot], column + lane % len(lanes))


@helper
def _reset_forest(parents: Indices) -> None:
    for node in range(len(parents)):
        for column in range(parents.shape[1]):
            parents[node, column] = node


@ParallelKernel
def link(
    net: Network,
    lanes: Lanes,
    blocks: Indices,
    x: Array,
    flows: Array,
    current: Indices,
    ratio: float,
    parents: Indices,
) -> None:
    """Join the ends of each edge whose gap is at least `ratio` times the cost of closing it.

    A saturated edge that points along its flow has no gap and stays open. An edge inside a cluster
    has a gap of first order in its length, and closing it costs only second order.
    """
    n_chunks = (len(net.heads) + SLOT_CHUNK - 1) // SLOT_CHUNK
    for block_to_reset in blocks:
        _reset_forest(parents[block_to_reset])
    for job in prange(len(blocks) * n_chunks):
        block, chunk = split_job(np.int64(job), blocks, n_chunks)
        flow = flows[block, current[block]]
        _link_chunk(net, lanes, x[block], flow, ratio, parents[block], chunk)


@helper
@allocates
def _average_lanes(lanes: Lanes, x: Array, masses: Floats, parents: Indices, out: Array) -> float:
    """Average each feature over its own sets."""
    n = len(x)
    width = row_width(x, lanes)
    # Offsets from the root are averaged, so equal values and lone nodes keep their bits.
    offsets = np.empty((n, width))
    set_masses = np.empty((n, width))
    for node in range(n):
        mass = masses[node]
        for lane in range(width):
            root = parents[parents[node, lane], lane]  # the parent came earlier, and knows its root
            parents[node, lane] = root
            offsets[node, lane] = set_masses[node, lane] = 0.0
            set_masses[root, lane] += mass
            offsets[root, lane] += mass * (x[node, lane] - x[root, lane])
    moved = 0.0
    for node in range(n):
        squares = 0.0
        for lane in range(width):
            root = parents[node, lane]
            out[node, lane] = x[root, lane] + offsets[root, lane] / set_masses[root, lane]
            move = out[node, lane] - x[node, lane]
            squares += move * move
        moved += squares * masses[node]
    return moved / 2


@kernel
@allocates
def average_rows(lanes: Lanes, x: Array, masses: Floats, parents: Indices, out: Array) -> float:
    """Write each set's weighted mean row to `out`, and return half the weighted squared move."""
    n = len(x)
    width = row_width(x, lanes)
    # Only the rows of roots with children are ever written, since each fresh page costs a fault.
    offsets = np.empty((n, width))
    child_masses = np.zeros(n)
    for node in range(n):
        root = parents[parents[node, 0], 0]  # the parent came earlier, and knows its root
        parents[node, 0] = root
        if root != node:
            mass = masses[node]
            is_first = child_masses[root] == 0
            child_masses[root] += mass
            for lane in range(width):
                so_far = 0.0 if is_first else offsets[root, lane]
                offsets[root, lane] = so_far + mass * (x[node, lane] - x[root, lane])
    moved = 0.0
    for node in range(n):
        root = parents[node, 0]
        squares = 0.0
        if child_masses[root] == 0:
            for lane in range(width):
                out[node, lane] = x[node, lane]
            continue
        inverse_mass = 1 / (child_masses[root] + masses[root])
        for lane in range(width):
            out[node, lane] = x[root, lane] + offsets[root, lane] * inverse_mass
            move = out[node, lane] - x[node, lane]
            squares += move * move
        moved += squares * masses[node]
    return moved / 2


@ParallelKernel
def average_lanes(
    lanes: Lanes,
    blocks: Indices,
    x: Array,
    masses: Floats,
    parents: Indices,
    out: Array,
    moves: Floats,
) -> None:
    """Write each set's weighted mean to `out`, and half the weighted squared move to `moves`."""
    for job in prange(len(blocks)):
        block = blocks[job]
        moves[job] = _average_lanes(lanes, x[block], masses, parents[block], out[block])


@helper
def _gap_chunk(net: Network, lanes: Lanes, y: Array, flow: Array, chunk: int) -> float:
    result = 0.0
    start, stop, edges_per_vector = _slots(net, lanes, chunk)
    for slot in range(start, stop, edges_per_vector):
        if net.p == 1:
            for column in range(0, row_width(y, lanes), LANES):
                gaps, _ = _lane_terms(net, lanes, y, flow, slot, column)
                result += simd.total(gaps)
        else:
            gaps, _ = _row_terms(net, lanes, y, flow, slot)
            result += simd.total(gaps) / len(lanes)  # each of an edge's lanes has its whole gap
    return result


@ParallelKernel
def edge_gaps(
    net: Network,
    lanes: Lanes,
    blocks: Indices,
    y: Array,
    flows: Array,
    current: Indices,
    sums: Floats,
) -> None:
    """Write ``Σ radius |y_i - y_j|_p - flow · (y_i - y_j)`` for each block and chunk."""
    n_chunks = (len(net.heads) + SLOT_CHUNK - 1) // SLOT_CHUNK
    for job in prange(len(blocks) * n_chunks):
        block, chunk = split_job(np.int64(job), blocks, n_chunks)
        sums[job] = _gap_chunk(net, lanes, y[block], flows[block, current[block]], chunk)
