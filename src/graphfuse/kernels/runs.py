"""Arrange a grid's edges in runs: vectors whose heads, and whose tails, are consecutive nodes.

Nodes are coloured like a chessboard, and all red ones are numbered before the black. Every edge
then leads from a red node to a black one. The red nodes are cut into *cells* of one vector each,
and a cell has one run for each direction of the grid. A run's lanes without an edge are empty.

A cell has ``2**shift`` nodes. A *stripe* is a range of cells, which one thread sweeps, and the
stripes of one *phase* share no node.
"""

from typing import Any

import numpy as np

from graphfuse.kernels.jit import allocates, inline, kernel
from graphfuse.kernels.simd import lowest_bit
from graphfuse.support.arrays import Floats, Indices


@inline
def _root_and_parity(links: Indices, node: Any) -> tuple[int, int]:
    """Return a node's root, and 1 if their colours differ. The path to it is halved.

    A node's link is twice its parent, plus 1 if their colours differ.
    """
    parity = 0
    while links[node] >> 1 != node:
        link = links[node]
        shortcut = links[link >> 1] ^ (link & 1)
        links[node] = shortcut
        parity ^= shortcut & 1
        node = np.int64(shortcut >> 1)
    return node, parity


@kernel
@allocates
def rank_by_colour(edges: Indices, order: Indices, rank: Indices) -> int:
    """Number the red nodes and then the black. Return how many are red, or 0 at an odd cycle."""
    n_nodes = len(order)
    links = np.empty(n_nodes, np.uint32)  # a union-find forest; see `_root_and_parity`
    for node in range(n_nodes):
        links[node] = 2 * node
    for edge in range(len(edges)):
        first, first_parity = _root_and_parity(links, np.int64(edges[edge, 0]))
        second, second_parity = _root_and_parity(links, np.int64(edges[edge, 1]))
        is_alike = first_parity == second_parity
        if first != second:
            links[max(first, second)] = 2 * min(first, second) + is_alike
        elif is_alike and edges[edge, 0] != edges[edge, 1]:
            return 0
    n_red = 0
    for node in range(n_nodes):
        links[node] ^= links[links[node] >> 1] & 1  # a parent comes before its children
        n_red += 1 - (links[node] & 1)
    next_red = 0
    next_black = n_red
    for node in range(n_nodes):
        is_black = links[node] & 1
        place = next_black if is_black else next_red
        order[place] = node
        rank[node] = place
        next_black += is_black
        next_red += 1 - is_black
    return n_red


@inline
def _ends(edges: Indices, rank: Indices, edge: int) -> tuple[Any, Any]:
    """Return an edge's ends in the new numbering, in which the lower one is red."""
    return np.int64(rank[np.uint32(edges[edge, 0])]), np.int64(rank[np.uint32(edges[edge, 1])])


@kernel
def collect_runs(
    edges: Indices, rank: Indices, shift: int, first_tails: Indices, counts: Indices
) -> bool:
    """List the first tail of each cell's runs, ascending. Tell whether its row had room for all.

    `counts` holds zeros on entry, and receives each cell's number of runs.
    """
    for edge in range(len(edges)):
        first, second = _ends(edges, rank, edge)
        if first == second:
            continue
        head = min(first, second)
        tail = max(first, second)
        cell = np.uint64(head >> shift)
        lane = head & ((1 << shift) - 1)
        first_tail = tail - lane
        count = counts[cell]
        place = 0
        while place < count and first_tails[cell, place] < first_tail:
            place += 1
        if place < count and first_tails[cell, place] == first_tail:
            continue
        if count == first_tails.shape[1]:
            return False
        for later in range(count, place, -1):
            first_tails[cell, later] = first_tails[cell, later - 1]
        first_tails[cell, place] = first_tail
        counts[cell] += 1
    return True


@kernel
def colour_stripes(
    first_tails: Indices,
    counts: Indices,
    shift: int,
    stripe_size: int,
    busy: Indices,
    phases: Indices,
) -> None:
    """Give each stripe the first phase in which no other writes to its nodes.

    A run writes to its empty lanes too. `busy` has a bit for each phase, for every ``2**shift``
    nodes, and holds zeros on entry.
    """
    for stripe in range(len(phases)):
        cells = range(stripe * stripe_size, min((stripe + 1) * stripe_size, len(counts)))
        taken = 0
        for cell in cells:
            taken |= busy[cell]
            for run in range(counts[cell]):
                touched = first_tails[cell, run] >> shift  # the tails may reach into the next too
                taken |= busy[touched] | busy[touched + 1]
        phases[stripe] = lowest_bit(~taken)
        phase_bit = 1 << phases[stripe]
        for cell in cells:
            busy[cell] |= phase_bit
            for run in range(counts[cell]):
                touched = first_tails[cell, run] >> shift
                busy[touched] |= phase_bit
                busy[touched + 1] |= phase_bit


@kernel
def number_runs(
    first_tails: Indices,
    counts: Indices,
    shift: int,
    stripe_size: int,
    chunk: int,
    stripes: Indices,
    numbers: Indices,
    firsts: Indices,
) -> None:
    """Number the runs of the `stripes` in turn, and write the first head and tail of each.

    A `chunk` of cells goes through one direction before the next, so that runs which follow each
    other share no node, and the CPU can overlap them.
    """
    number = 0
    for stripe in stripes:
        end = min((stripe + 1) * stripe_size, len(counts))
        for start in range(stripe * stripe_size, end, chunk):
            for run in range(first_tails.shape[1]):
                for cell in range(start, min(start + chunk, end)):
                    if run < counts[cell]:
                        numbers[cell, run] = number
                        firsts[0, number] = cell << shift
                        firsts[1, number] = first_tails[cell, run]
                        number += 1


@kernel
def fill_runs(
    edges: Indices,
    edge_weights: Floats,
    rank: Indices,
    shift: int,
    first_tails: Indices,
    numbers: Indices,
    heads: Indices,
    tails: Indices,
    weights: Floats,
    slots: Indices,
    signed_weights: Floats,
) -> None:
    """Write the ends and the weight of each slot that has an edge, and each edge's slot.

    Repeated edges share a slot. An edge's signed weight is that of its slot, and negative if the
    two point opposite ways. `weights` holds zeros on entry.
    """
    for edge in range(len(edges)):
        first, second = _ends(edges, rank, edge)
        if first == second or edge_weights[edge] == 0:
            slots[edge] = -1
            signed_weights[edge] = 0.0
            continue
        head = min(first, second)
        tail = max(first, second)
        cell = np.uint64(head >> shift)
        lane = head & ((1 << shift) - 1)
        run = 0
        while first_tails[cell, run] != tail - lane:
            run += 1
        slot = np.uint64((numbers[cell, run] << shift) + lane)
        heads[slot] = head
        tails[slot] = tail
        weights[slot] += edge_weights[edge]
        slots[edge] = slot
        signed_weights[edge] = -1.0 if first > second else 1.0
    for edge in range(len(edges)):
        signed_weights[edge] *= weights[max(slots[edge], 0)]
