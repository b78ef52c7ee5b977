"""Contract groups of nodes, and hand the contracted flows back to the fine edges.

A *slot* is an edge's place in the sweep's order. ``flows[block, current[block]]`` holds the latest
flows of a block of features, as ``[slot][lane]``.
"""

import numpy as np
from numba import prange

from graphfuse.kernels.jit import ParallelKernel, allocates, kernel
from graphfuse.kernels.union_find import union
from graphfuse.support.arrays import Array, Floats, Indices


@ParallelKernel
def join_equal_rows(heads: Indices, tails: Indices, centers: Array, parents: Indices) -> None:
    """Join the ends of each slot whose rows of `centers` agree in every block."""
    for slot in prange(len(heads)):
        head = heads[slot]
        tail = tails[slot]
        should_join = parents[head, 0] != parents[tail, 0]
        for block in range(len(centers)):
            for lane in range(centers.shape[2]):
                should_join &= centers[block, head, lane] == centers[block, tail, lane]
            if not should_join:
                break
        if should_join:
            union(parents, head, tail, 0)


@kernel
@allocates
def contract_edges(
    heads: Indices, tails: Indices, weights: Floats, groups: Indices, n_groups: int
) -> tuple[Indices, Floats, Indices, Indices, Array]:
    """Merge the slots between each two groups into one edge, from the lower group to the higher.

    Returns the edges, their summed weights, and the slots that cross, with the edge of each and
    whether it points along that edge.
    """
    crossing = np.empty(len(heads) + 1, np.int32)
    count = 0
    for slot in range(len(heads)):  # without a branch, which could not be predicted
        crossing[count] = slot
        count += groups[heads[slot]] != groups[tails[slot]]

    # Chain the crossing slots by their lower group: its `newest` one, and then each `older` one.
    older = np.empty(count, np.int32)
    higher = np.empty(count, np.int32)
    newest = np.empty(n_groups, np.int32)
    edge_to = np.empty(n_groups, np.int32)  # the last edge that was made to each higher group
    for group in range(n_groups):
        newest[group] = edge_to[group] = -1
    is_along = np.empty(count, np.bool_)
    for k in range(count):
        slot = crossing[k]
        first = groups[heads[slot]]
        second = groups[tails[slot]]
        higher[k] = max(first, second)
        is_along[k] = first < second
        older[k] = newest[min(first, second)]
        newest[min(first, second)] = k

    # Walk each group's chain, and make one edge for each higher group that it meets.
    edges = np.empty((count, 2), np.int32)
    sums = np.empty(count)
    merged_into = older  # each link is read once, and then gives up its place
    n_edges = 0
    for group in range(n_groups):
        first_edge = n_edges
        k = newest[group]
        while k >= 0:
            if edge_to[higher[k]] < first_edge:
                edge_to[higher[k]] = n_edges
                edges[n_edges, 0] = group
                edges[n_edges, 1] = higher[k]
                sums[n_edges] = 0.0
                n_edges += 1
            edge = edge_to[higher[k]]
            following = older[k]
            sums[edge] += weights[crossing[k]]
            merged_into[k] = edge
            k = following
    return edges[:n_edges], sums[:n_edges], crossing[:count], merged_into, is_along


@kernel
def restrict_flows(
    flows: Array, current: Indices, slots: Indices, shares: Floats, targets: Indices, coarse: Array
) -> None:
    """Add the flow in ``slots[k]``, with the sign of ``shares[k]``, to slot ``targets[k]``."""
    for block in range(len(flows)):
        fine = flows[block, current[block]]
        for k in range(len(slots)):
            slot = np.uint32(slots[k])
            target = np.uint32(targets[k])
            sign = np.sign(shares[k])
            for lane in range(fine.shape[1]):
                coarse[block, target, lane] += sign * fine[slot, lane]


@ParallelKernel
def share_flows(
    coarse: Array, sources: Indices, shares: Floats, slots: Indices, flows: Array, current: Indices
) -> None:
    """Add ``shares[k]`` times slot ``sources[k]`` of `coarse` to the flow in ``slots[k]``."""
    for block in range(len(flows)):
        fine = flows[block, current[block]]
        for k in prange(len(slots)):
            slot = np.uint32(slots[k])
            source = np.uint32(sources[k])
            for lane in range(fine.shape[1]):
                fine[slot, lane] += shares[k] * coarse[block, source, lane]


@ParallelKernel
def swap_slots(
    flows: Array, current: Indices, radii: Array, slots: Indices, saved: Array, saved_radii: Array
) -> None:
    """Exchange the flow and the radius in ``slots[k]`` with the k-th of the saved ones."""
    for block in range(len(flows)):
        fine = flows[block, current[block]]
        for k in prange(len(slots)):
            slot = np.uint32(slots[k])
            if block == 0:
                radii[slot], saved_radii[k] = saved_radii[k], radii[slot]
            for lane in range(fine.shape[1]):
                fine[slot, lane], saved[block, k, lane] = saved[block, k, lane], fine[slot, lane]


@kernel
def add_by_group(rows: Floats, masses: Floats, groups: Indices, sums: Floats) -> None:
    """Add each row, times its mass, to its group's row of `sums`."""
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[groups[row], column] += masses[row] * rows[row, column]
