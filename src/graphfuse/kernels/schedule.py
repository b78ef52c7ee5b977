"""Order nodes and edges for the cache, for threads and for vector lanes.

Nodes are cut into compact *tiles*. A *task* has the edges between two tiles or inside one, and the
tasks of a *phase* share no tile. Within a task, edges are packed in *groups* that share no node, so
that a vector can update several at once. An edge's final place is its *slot*.
"""

import numpy as np
from numba import prange

from graphfuse.kernels.jit import ParallelKernel, allocates, helper, kernel
from graphfuse.kernels.simd import lowest_bit, prefetch
from graphfuse.support.arrays import Array, Floats, Indices

_HEAD, _TAIL, _EDGE = range(3)  # the columns of `records`, which has a row for each edge
_BASE_GROUP, _GROUP_BITS = range(2)  # the columns of `seen`; see `_pack_task`
_OPEN_GROUPS = 62  # those that an edge may join: one bit each in an int64
_GROUPS_APART = 128  # more than a task can open beyond one for each of its edges
_LONGEST_STREAK = 32  # edges of one node in a row
_AHEAD = 24  # a task's edges lie in no order, so each is fetched this many early


@kernel
def fill_adjacency(edges: Indices, starts: Indices, neighbors: Indices) -> None:
    """Write each node's neighbours in compressed rows. `starts` holds n + 2 zeros on entry."""
    # Degrees are counted two places on. Then ``starts[node + 1]`` serves as the node's cursor, and
    # ends up as the start of the next node.
    for k in range(len(edges)):
        starts[edges[k, 0] + 2] += 1
        starts[edges[k, 1] + 2] += 1
    for node in range(2, len(starts)):
        starts[node] += starts[node - 1]
    for k in range(len(edges)):
        head = edges[k, 0]
        tail = edges[k, 1]
        neighbors[starts[head + 1]] = tail
        starts[head + 1] += 1
        neighbors[starts[tail + 1]] = head
        starts[tail + 1] += 1


@kernel
@allocates
def grow_tiles(
    starts: Indices, neighbors: Indices, tile_size: int, order: Indices, rank: Indices
) -> None:
    """Number the nodes so that each run of `tile_size` is a compact patch, breadth first.

    `rank` holds -1 on entry and becomes the inverse of `order`.
    """
    n = len(order)
    border = np.empty(n, np.int32)  # placed nodes whose tile was full before their turn came
    n_border = 0
    n_enclosed = 0  # border nodes with no neighbour left to place
    placed = 0
    visited = 0  # ``order[visited:placed]`` is the queue of the search
    unreached = 0  # no lower node is left to place
    while placed < n:
        if visited == placed:  # start a search next to the earlier tiles, or else anywhere
            seed = -1
            while seed < 0 and n_enclosed < n_border:
                for position in range(starts[border[n_enclosed]], starts[border[n_enclosed] + 1]):
                    if rank[neighbors[position]] < 0:
                        seed = neighbors[position]
                        break
                if seed < 0:
                    n_enclosed += 1
            if seed < 0:
                while rank[unreached] >= 0:
                    unreached += 1
                seed = unreached
            order[placed] = seed
            rank[seed] = placed
            placed += 1
        tile_end = min((visited // tile_size + 1) * tile_size, n)
        while visited < placed < tile_end:
            # A node's start is fetched first, and its neighbours once that has arrived.
            prefetch(neighbors, starts[order[min(visited + 4, placed - 1)]])
            prefetch(starts, order[min(visited + 8, placed - 1)])
            node = np.uint32(order[visited])
            for position in range(starts[node], starts[node + 1]):
                # No branch on whether the neighbour is new: it could not be predicted.
                other = neighbors[position]
                old_rank = rank[other]
                order[placed] = other
                rank[other] = placed if old_rank < 0 else old_rank
                placed += old_rank < 0
                if placed == tile_end:
                    break
            if placed < tile_end:
                visited += 1
        while visited < placed:
            border[n_border] = order[visited]
            n_border += 1
            visited += 1


@helper
def _deal_part(
    edges: Indices, rank: Indices, tiles: Indices, cursor: Indices, records: Indices, part: int
) -> None:
    for k in range(part * len(edges) // len(cursor), (part + 1) * len(edges) // len(cursor)):
        head = np.uint32(edges[k, 0])
        tail = np.uint32(edges[k, 1])
        low_tile = min(tiles[head], tiles[tail])
        high_tile = max(tiles[head], tiles[tail])
        place = cursor[part, low_tile, high_tile]
        cursor[part, low_tile, high_tile] = place + 1
        if len(records):
            records[place, _HEAD] = rank[head]
            records[place, _TAIL] = rank[tail]
            records[place, _EDGE] = k


@ParallelKernel
def deal_edges(
    edges: Indices, rank: Indices, tiles: Indices, cursor: Indices, records: Indices
) -> None:
    """Write ``(head, tail, edge)`` for each edge at the moving cursor of its pair of tiles.

    Each equal part of the edges has cursors of its own. With no `records`, they only count.
    """
    for part in prange(len(cursor)):
        _deal_part(edges, rank, tiles, cursor, records, np.int64(part))


@kernel
def color_tasks(tiles: Indices, busy: Array, phases: Indices) -> None:
    """Give each pair of tiles the first phase in which neither tile is busy."""
    for task in range(len(tiles)):
        first = tiles[task, 0]
        second = tiles[task, 1]
        phase = 0
        while busy[first, phase] or busy[second, phase]:
            phase += 1
        busy[first, phase] = busy[second, phase] = True
        phases[task] = phase


@helper
@allocates
def _visiting_order(records: Indices, tile_size: int) -> Indices:
    """Sort a task's edges by their lower end, but put off what makes a node's streak too long.

    Each edge of a streak needs a group of its own, so a long one leaves many groups nearly empty.
    """
    count = len(records)
    coarseness = 0  # a task with few edges needs few buckets
    while tile_size >> coarseness > 2 * count:
        coarseness += 1
    n_buckets = (tile_size >> coarseness) + 1
    first_node = min(records[0, _HEAD], records[0, _TAIL]) // tile_size * tile_size
    # Each bucket is a linked list: its `newest` edge, and from each edge to the next `older` one.
    newest = np.empty(n_buckets, np.int32)
    waiting = np.empty(n_buckets, np.int32)
    for bucket in range(n_buckets):
        newest[bucket] = -1
        waiting[bucket] = bucket
    older = np.empty(count, np.int32)
    for k in range(count):
        bucket = (min(records[k, _HEAD], records[k, _TAIL]) - first_node) >> coarseness
        older[k] = newest[bucket]
        newest[bucket] = k
    order = np.empty(count, np.int32)
    done = 0
    while n_buckets:  # a round takes one streak from each bucket that is still `waiting`
        unfinished = 0
        for position in range(n_buckets):
            bucket = waiting[position]
            k = newest[bucket]
            stop = done + _LONGEST_STREAK
            while k >= 0 and done < stop:
                order[done] = k
                k = older[k]
                done += 1
            if k >= 0:
                newest[bucket] = k
                waiting[unfinished] = bucket
                unfinished += 1
        n_buckets = unfinished
    return order


@helper
@allocates
def _pack_task(
    records: Indices,
    tile_size: int,
    per_vector: int,
    group_size: int,
    base: int,
    seen: Array,
    places: Indices,
) -> int:
    """Write each edge's place in its task, and return the number of slots that the task needs.

    Each edge takes the first open group that has room and holds neither of its ends. Groups are
    numbered from `base`. A node's row of `seen` has a group's number, and a bit for each group from
    that one on that holds the node.
    """
    filled = np.empty(len(records) + _OPEN_GROUPS, np.int32)
    for k in range(len(filled)):
        filled[k] = 0
    oldest = base  # of the open groups; bit 0 of each mask below stands for it
    full = 0
    n_groups = 0
    for k in _visiting_order(records, tile_size):
        head = np.uint32(records[k, _HEAD])
        tail = np.uint32(records[k, _TAIL])
        while True:  # close the oldest group while it is full, or no open one will do
            at_head = seen[head, _GROUP_BITS] >> min(oldest - seen[head, _BASE_GROUP], 63)
            at_tail = seen[tail, _GROUP_BITS] >> min(oldest - seen[tail, _BASE_GROUP], 63)
            position = lowest_bit(~(full | at_head | at_tail))
            if position < _OPEN_GROUPS and not full & 1:
                break
            oldest += 1
            full >>= 1
        seen[head, _BASE_GROUP] = oldest
        seen[head, _GROUP_BITS] = at_head | (1 << position)
        seen[tail, _BASE_GROUP] = oldest
        seen[tail, _GROUP_BITS] = at_tail | (1 << position)
        group = oldest - base + position
        places[k] = group
        filled[group] += 1
        full |= (filled[group] == group_size) << position
        n_groups = max(n_groups, group + 1)

    # Lay the groups end to end. `places` turns from each edge's group into its place.
    next_places = filled
    n_slots = 0
    for group in range(n_groups):
        # This rounds up to whole vectors, since `per_vector` is a power of two.
        padded_size = (filled[group] + per_vector - 1) & -per_vector
        next_places[group] = n_slots
        n_slots += padded_size
    for k in range(len(records)):
        group = places[k]
        places[k] = next_places[group]
        next_places[group] += 1
    return n_slots


@ParallelKernel
def pack_edges(
    records: Indices,
    record_starts: Indices,
    phase_starts: Indices,
    tile_size: int,
    per_vector: int,
    group_size: int,
    seen: Array,
    places: Indices,
    task_sizes: Indices,
) -> None:
    """Give each edge a place in its task, in groups of up to `group_size` that share no node.

    Groups are padded to whole vectors. `seen` holds n x 2 zeros.
    """
    for phase in range(len(phase_starts) - 1):
        for index in prange(phase_starts[phase + 1] - phase_starts[phase]):
            task = phase_starts[phase] + np.int64(index)
            start = record_starts[task]
            stop = record_starts[task + 1]
            base = start + _GROUPS_APART * task  # beyond all groups of the earlier tasks
            task_sizes[task] = _pack_task(
                records[start:stop],
                tile_size,
                per_vector,
                group_size,
                base,
                seen,
                places[start:stop],
            )


@ParallelKernel
def fill_slots(
    records: Indices,
    record_starts: Indices,
    places: Indices,
    task_starts: Indices,
    phase_starts: Indices,
    edge_weights: Floats,
    spare_node: int,
    heads: Indices,
    tails: Indices,
    weights: Floats,
    slots: Indices,
) -> None:
    """Write each slot's ends and weight, and each edge's slot."""
    for phase in range(len(phase_starts) - 1):  # only a phase's tasks are of a similar size
        for task in prange(phase_starts[phase], phase_starts[phase + 1]):
            for slot in range(task_starts[task], task_starts[task + 1]):
                heads[slot] = spare_node
                tails[slot] = spare_node
                weights[slot] = 0.0
            for k in range(record_starts[task], record_starts[task + 1]):
                coming_edge = records[min(k + _AHEAD, len(records) - 1), _EDGE]
                prefetch(edge_weights, coming_edge)
                prefetch(slots, coming_edge)
                slot = task_starts[task] + places[k]
                edge = records[k, _EDGE]
                heads[slot] = records[k, _HEAD]
                tails[slot] = records[k, _TAIL]
                weights[slot] = edge_weights[edge]
                slots[edge] = slot
