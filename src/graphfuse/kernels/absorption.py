"""Give the small groups of a graph to their neighbours.

A group's volume is the weight of its rows' edges, counting twice those inside it. A neighbour's
attraction is the weight of the edges to it, over the square root of its volume: by weight alone,
the largest neighbour would win all. The group that absorbs another is its *host*.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels.jit import allocates, inline, kernel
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


class _Runs(NamedTuple):
    """Each group's edges lie in one run of entries. A group that joins a host hands its run on."""

    starts: Indices
    stops: Indices  # of the entries that are still in use
    next_runs: Indices  # in the same group's chain, or -1
    neighbors: Indices  # for each entry; it may have been absorbed since
    links: Floats  # for each entry, the weight to that neighbour


@inline
def _fill_runs(edges: Indices, weights: Floats, runs: _Runs) -> None:
    """Sort the edges into one run for each group, by counting."""
    starts, stops, next_runs, neighbors, links = runs
    for group in range(len(starts)):
        stops[group] = 0
        next_runs[group] = -1
    for k in range(len(edges)):
        stops[np.uint32(edges[k, 0])] += 1
        stops[np.uint32(edges[k, 1])] += 1
    total = 0
    for group in range(len(starts)):
        starts[group] = total
        total += stops[group]
        stops[group] = starts[group]
    for k in range(len(edges)):
        for side in range(2):
            end = np.uint32(edges[k, side])
            neighbors[stops[end]] = edges[k, 1 - side]
            links[stops[end]] = weights[k]
            stops[end] += 1


@inline
def _sum_links(runs: _Runs, group: int, hosts: Indices, sums: Floats, met: Indices) -> int:
    """List a group's neighbours in `met`, add up the weight to each, and return their count.

    `sums` holds -1 for a group that has not been met. `hosts` is a union-find forest.
    """
    count = 0
    run = group
    while run >= 0:
        for entry in range(runs.starts[run], runs.stops[run]):
            other = runs.neighbors[np.uint32(entry)]
            host = hosts[other]
            while hosts[host] != host:
                hosts[host] = hosts[hosts[host]]
                host = hosts[host]
            hosts[other] = host
            met[np.uint32(count)] = host
            is_new = (sums[host] < 0) & (host != group)
            count += is_new  # without a branch, which could not be predicted
            sums[host] = max(sums[host], 0.0) + runs.links[np.uint32(entry)]
        run = runs.next_runs[run]
    sums[group] = -1.0
    return count


@inline
def _rewrite_runs(runs: _Runs, group: int, sums: Floats, met: Indices) -> int:
    """Leave a group one entry for each neighbour, and reset `sums`. Return its last run."""
    run = group
    entry = runs.starts[run]
    for other in met:
        while entry == runs.stops[run]:
            run = runs.next_runs[run]
            entry = runs.starts[run]
        runs.neighbors[entry] = other
        runs.links[entry] = sums[other]
        sums[other] = -1.0
        entry += np.uint32(1)
    runs.stops[run] = entry
    runs.next_runs[run] = -1
    return run


@kernel
@allocates
def absorb_in_turn(
    edges: Indices,
    weights: Floats,
    turns: Indices,
    resolutions: Floats,
    volumes: Floats,
    pairs: Indices,
    losses: Floats,
) -> int:
    """Merge each group of `turns`, with all that it has taken, into its most attractive neighbour.

    A group stays if it has no neighbour, or if the weight between the two is less than its turn's
    resolution times the entropy that they would lose. Each merge writes the group and its host to
    `pairs`, writes that weight and that entropy to `losses`, and adds up `volumes` in place.
    Returns the number of merges.
    """
    n = len(volumes)
    runs = _Runs(
        starts=np.empty(n, np.uint32),
        stops=np.empty(n, np.uint32),
        next_runs=np.empty(n, np.int32),
        neighbors=np.empty(2 * len(edges), np.uint32),
        links=np.empty(2 * len(edges)),
    )
    _fill_runs(edges, weights, runs)
    hosts = np.empty(n, np.uint32)
    sums = np.empty(n)  # of the weights to the group whose turn it is, or -1
    met = np.empty(n + 1, np.uint32)
    for group in range(n):
        hosts[group] = group
        sums[group] = -1.0
    n_merges = 0
    for turn, group in enumerate(turns):
        n_neighbors = _sum_links(runs, group, hosts, sums, met)
        if not n_neighbors:
            continue
        neighbors = met[:n_neighbors]
        host = neighbors[0]
        strongest = 0.0
        for other in neighbors:
            attraction = sums[other] / np.sqrt(volumes[other])
            if attraction > strongest:
                host = other
                strongest = attraction
        link = sums[host]
        last_run = _rewrite_runs(runs, group, sums, neighbors)
        volume = volumes[group]
        host_volume = volumes[host]
        entropy = volume * np.log1p(host_volume / volume)
        entropy += host_volume * np.log1p(volume / host_volume)
        if link < resolutions[turn] * entropy:
            continue
        pairs[n_merges, 0] = group
        pairs[n_merges, 1] = host
        losses[n_merges, 0] = link
        losses[n_merges, 1] = entropy
        n_merges += 1
        hosts[group] = host
        volumes[host] += volume
        runs.next_runs[last_run] = runs.next_runs[host]  # splice the group's runs into the host's
        runs.next_runs[host] = group
    return n_merges


@kernel
@allocates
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
    links = np.empty(len(totals))  # the weight from the group in hand to each cluster
    for label in range(len(totals)):
        links[label] = 0.0
    _chain_edges(edges, firsts, following)
    for _ in range(n_passes):
        for group in range(len(labels)):
            if is_fixed[group]:
                continue
            entry = firsts[group]
            while entry >= 0:
                edge = entry >> 1
                neighbor = edges[edge, 1 - (entry & 1)]
                links[labels[neighbor]] += weights[edge]
                entry = following[entry]
            best = labels[group]
            totals[best] = max(totals[best] - volumes[group], 0.0)
            strongest = 0.0
            entry = firsts[group]
            while entry >= 0:
                neighbor = edges[entry >> 1, 1 - (entry & 1)]
                label = labels[neighbor]
                attraction = links[label] / np.sqrt(totals[label] + volumes[group])
                if attraction > strongest:
                    best = label
                    strongest = attraction
                links[label] = 0.0
                entry = following[entry]
            labels[group] = best
            totals[best] += volumes[group]
