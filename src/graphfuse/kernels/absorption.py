"""Give the small groups of a graph to their neighbours.

A group's volume is the weight of its rows' edges, counting twice those inside it. A neighbour
draws by the weight of the edges to it over the root of its volume, or the largest would win all.
"""

import numpy as np

from graphfuse.kernels.jit import inline, kernel
from graphfuse.support.arrays import Array, Floats, Indices


@inline
def _chain_edges(edges: Indices, firsts: Indices, following: Indices) -> None:
    """Link each node's edges in a list. Entry ``2 * k + side`` is edge k, seen from that end."""
    for node in range(len(firsts)):
        firsts[node] = -1
    for entry in range(2 * len(edges)):
        node = edges[entry >> 1, entry & 1]
        following[entry] = firsts[node]
        firsts[node] = entry


@kernel
def absorb_in_turn(
    edges: Indices,
    weights: Floats,
    turns: Indices,
    prices: Floats,
    volumes: Floats,
    pairs: Indices,
    losses: Floats,
) -> int:
    """Merge each group of `turns`, with all that it has taken, into its most attractive neighbour.

    A group stays if it has no neighbour, or if the weight between the two is less than its turn's
    price times the entropy that they would lose. Each merge writes the group and its host to
    `pairs`, writes that weight and that entropy to `losses`, and adds up `volumes` in place.
    Returns the number of merges.
    """
    n = len(volumes)
    hosts = np.empty(n, np.int32)
    firsts = np.empty(n, np.int32)
    following = np.empty(2 * len(edges), np.int32)
    neighbors = np.empty(2 * len(edges), np.int32)
    links = np.empty(2 * len(edges))
    entry_to = np.empty(n, np.int32)  # in the list in hand, or -1
    for group in range(n):
        hosts[group] = group
        entry_to[group] = -1
    for end in range(2 * len(edges)):
        neighbors[end] = edges[end >> 1, 1 - (end & 1)]
        links[end] = weights[end >> 1]
    _chain_edges(edges, firsts, following)
    count = 0
    for turn in range(len(turns)):
        group = turns[turn]
        # Shorten the list to one entry for each neighbour.
        entry = firsts[group]
        first = last = np.int32(-1)
        while entry >= 0:
            other = neighbors[entry]
            while hosts[other] != other:
                hosts[other] = hosts[hosts[other]]
                other = hosts[other]
            next_entry = following[entry]
            if entry_to[other] >= 0:
                links[entry_to[other]] += links[entry]
            elif other != group:
                entry_to[other] = entry
                neighbors[entry] = other
                following[entry] = first
                last = entry if first < 0 else last
                first = entry
            entry = next_entry
        if first < 0:
            continue
        best = first
        entry = first
        strongest = 0.0
        while entry >= 0:
            entry_to[neighbors[entry]] = -1
            attraction = links[entry] / np.sqrt(volumes[neighbors[entry]])
            if attraction > strongest:
                best, strongest = entry, attraction
            entry = following[entry]
        host = neighbors[best]
        own, theirs = volumes[group], volumes[host]
        entropy = own * np.log1p(theirs / own) + theirs * np.log1p(own / theirs)
        if links[best] < prices[turn] * entropy:
            continue
        pairs[count, 0], pairs[count, 1] = group, host
        losses[count, 0], losses[count, 1] = links[best], entropy
        count += 1
        hosts[group] = host
        volumes[host] += own
        following[last] = firsts[host]
        firsts[host] = first
    return count


@kernel
def redraw_borders(
    edges: Indices,
    weights: Floats,
    volumes: Floats,
    is_fixed: Array,
    labels: Indices,
    totals: Floats,
    n_passes: int,
) -> None:
    """Move each group to its most attractive cluster. `totals` holds the clusters' volumes."""
    firsts = np.empty(len(labels), np.int32)
    following = np.empty(2 * len(edges), np.int32)
    links = np.empty(len(totals))
    for label in range(len(totals)):
        links[label] = 0.0
    _chain_edges(edges, firsts, following)
    for _ in range(n_passes):
        for group in range(len(labels)):
            if is_fixed[group]:
                continue
            entry = firsts[group]
            while entry >= 0:
                links[labels[edges[entry >> 1, 1 - (entry & 1)]]] += weights[entry >> 1]
                entry = following[entry]
            best = labels[group]
            totals[best] = max(totals[best] - volumes[group], 0.0)
            strongest = 0.0
            entry = firsts[group]
            while entry >= 0:
                label = labels[edges[entry >> 1, 1 - (entry & 1)]]
                attraction = links[label] / np.sqrt(totals[label] + volumes[group])
                if attraction > strongest:
                    best, strongest = label, attraction
                links[label] = 0.0
                entry = following[entry]
            labels[group] = best
            totals[best] += volumes[group]
