"""Find the edges whose ends have all but met, which a loose solve of a path counts as fused."""

import numpy as np
from numba import prange

from graphfuse.kernels import simd
from graphfuse.kernels.jit import ParallelKernel, helper
from graphfuse.kernels.network import Lanes, Network, row_width
from graphfuse.kernels.simd import LANES
from graphfuse.kernels.snap import SLOT_CHUNK, difference_at
from graphfuse.kernels.union_find import union
from graphfuse.support.arrays import Array, Indices


@helper
def _join_chunk(
    net: Network, lanes: Lanes, x: Array, target: Array, share: float, parents: Indices, chunk: int
) -> None:
    edges_per_vector = LANES // len(lanes)
    first_lanes = 0  # a bit for the first lane of each edge in a vector
    for edge in range(edges_per_vector):
        first_lanes |= 1 << (edge * len(lanes))
    for slot in range(
        chunk * SLOT_CHUNK, min((chunk + 1) * SLOT_CHUNK, len(net.heads)), edges_per_vector
    ):
        length = target_length = simd.splat(0, x)  # lengths in the maximum norm
        for block in range(len(x)):
            for column in range(0, row_width(x[block], lanes), LANES):
                difference = difference_at(net, lanes, x[block], slot, column)
                length = simd.maximum(length, simd.absolute(difference))
                difference = difference_at(net, lanes, target[block], slot, column)
                target_length = simd.maximum(target_length, simd.absolute(difference))
        limit = simd.splat(share, x) * simd.row_max(target_length, lanes)
        met = first_lanes & ~simd.greater_bits(simd.row_max(length, lanes), limit)
        while met:
            edge_slot = np.uint64(slot + simd.lowest_bit(met) // len(lanes))
            met &= met - 1
            union(parents, net.heads[edge_slot], net.tails[edge_slot], 0)


@ParallelKernel
def join_met_ends(
    net: Network, lanes: Lanes, x: Array, target: Array, share: float, parents: Indices
) -> None:
    """Join the ends of each edge that at `x` has at most a `share` of its length at `target`."""
    for chunk in prange((len(net.heads) + SLOT_CHUNK - 1) // SLOT_CHUNK):
        _join_chunk(net, lanes, x, target, share, parents, np.int64(chunk))
