"""Community detection on a weighted graph: local moves, agglomeration and votes.

A node's volume is the weight of its edges, counting twice those that were contracted into it.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels.jit import helper, inline, kernel
from graphfuse.support.arrays import Floats, Indices

_BLOCK = 64  # clusters whose best score is kept together, so that no step reads them all


class Adjacency(NamedTuple):
    """Each node's neighbours and the weights of the edges to them, in compressed rows."""

    starts: Indices
    neighbors: Indices
    weights: Floats


@kernel
def fill_adjacency(edges: Indices, weights: Floats, out: Adjacency) -> None:
    """Write each edge at both its ends. ``out.starts`` holds n + 2 zeros."""
    starts = out.starts
    for k in range(len(edges)):
        for side in range(2):
            starts[np.uint32(edges[k, side] + 2)] += 1
    for node in range(2, len(starts)):
        starts[node] += starts[node - 1]
    for k in range(len(edges)):
        for side in range(2):
            at = np.uint64(starts[np.uint32(edges[k, side] + 1)])
            starts[np.uint32(edges[k, side] + 1)] += 1
            out.neighbors[at], out.weights[at] = edges[k, 1 - side], weights[k]


@inline
def _add_links(
    graph: Adjacency,
    node: int,
    labels: Indices,
    scale: float,
    links: Floats,
    met: Indices,
    count: int,
) -> int:
    """Add a node's edges to `links` by label, list the new labels in `met`, and count them all."""
    for at in range(graph.starts[node], graph.starts[node + 1]):
        label = np.uint32(labels[graph.neighbors[np.uint64(at)]])
        met[np.uint64(count)] = label
        count += links[label] == 0
        links[label] += scale * graph.weights[np.uint64(at)] + 1e-300
    return count


@kernel
def move_nodes(
    graph: Adjacency, volumes: Floats, price: float, labels: Indices, totals: Floats, rounds: int
) -> None:
    """Move each node to the neighbouring cluster where ``links - price * volume * total`` is most.

    `totals` holds the clusters' volumes. A node is visited again only if a neighbour has moved.
    """
    n = len(volumes)
    links, met, is_due = np.empty(n), np.empty(n + 1, np.uint32), np.empty(n, np.bool_)
    for node in range(n):
        links[node], is_due[node] = 0.0, True
    for _ in range(rounds):
        for node in range(n):
            if not is_due[node]:
                continue
            own, cost = np.uint32(labels[node]), price * volumes[node]
            count = _add_links(graph, node, labels, 1.0, links, met, np.int64(0))
            totals[own] -= volumes[node]
            best, most = own, links[own] - cost * totals[own] + 1e-12 * volumes[node]
            for k in range(count):
                gain, links[met[k]] = links[met[k]] - cost * totals[met[k]], 0.0
                if gain > most:
                    best, most = met[k], gain
            totals[best] += volumes[node]
            labels[node], is_due[node] = best, False
            for at in range(graph.starts[node], graph.starts[node + 1] * (best != own)):
                other = graph.neighbors[np.uint64(at)]
                is_due[other] |= labels[other] != best


@kernel
def count_votes(
    graph: Adjacency, volumes: Floats, labels: Indices, winners: Indices, shares: Floats
) -> None:
    """Write the label on which two steps of a random walk most likely end, and that likelihood."""
    n = len(volumes)
    links, met = np.empty(n), np.empty(n + 1, np.uint32)
    inner, is_border = np.empty(n), np.empty(n, np.bool_)
    for node in range(n):
        links[node], inner[node], is_border[node] = 0.0, volumes[node], False
        for at in range(graph.starts[node], graph.starts[node + 1]):
            inner[node] -= graph.weights[np.uint64(at)]
            is_border[node] |= labels[graph.neighbors[np.uint64(at)]] != labels[node]
    for node in range(n):
        count, start, stop = np.int64(0), graph.starts[node], graph.starts[node + 1]
        for at in range(start, stop + 1):  # the last turn is the step that stays in the node
            other = np.int64(graph.neighbors[np.uint64(at)]) if at < stop else node
            weight = graph.weights[np.uint64(at)] if at < stop else max(inner[node], 0.0)
            if is_border[other]:
                scale = weight / volumes[other]
                count = _add_links(graph, other, labels, scale, links, met, count)
                weight = scale * max(inner[other], 0.0)
            met[count] = labels[other]
            count += links[labels[other]] == 0
            links[labels[other]] += weight + 1e-300
        best, most, total = labels[node], links[labels[node]], 0.0
        for k in range(count):
            votes, links[met[k]] = links[met[k]], 0.0
            total += votes
            if votes > most:
                best, most = np.int64(met[k]), votes
        winners[node], shares[node] = best, most / total


class _Clusters(NamedTuple):
    """The clusters of an agglomeration, each with a linked list of its edges."""

    roots: Indices  # a forest that leads from each part to its cluster
    first: Indices
    following: Indices
    ends: Indices
    weights: Floats
    seen: Indices  # scratch: the entry at which the list in hand has a cluster, or -1
    scores: Floats  # of each cluster's best merge; too high, if its partner has merged since
    partners: Indices


@helper
def _find_partner(
    state: _Clusters, a: int, volumes: Floats, sizes: Floats, enough: float, by_entropy: bool
) -> np.int64:
    """Sum a cluster's edges by neighbour, and note its best merge. Return its last entry, or -1."""
    roots, first, following, ends, weights, seen, scores, partners = state
    entry, last = first[a], np.int64(-1)
    first[a], scores[a] = -1, 0.0
    while entry >= 0:
        b = ends[entry]
        while roots[b] != b:
            roots[b] = b = roots[roots[b]]
        if b != a and seen[b] >= 0:
            weights[seen[b]] += weights[entry]
        elif b != a:
            if last < 0:
                first[a] = entry
            else:
                following[last] = entry
            ends[entry], seen[b], last = b, entry, entry
        entry = following[entry]
    if last >= 0:
        following[last] = -1
    entry = first[a]
    while entry >= 0:
        b = ends[entry]
        u, v, seen[b] = volumes[a], volumes[b], -1
        cost = (u * np.log1p(v / u) + v * np.log1p(u / v)) / 2 if by_entropy else u * v
        if weights[entry] / cost > scores[a] and min(sizes[a], sizes[b]) < enough:
            scores[a], partners[a] = weights[entry] / cost, b
        entry = following[entry]
    return last


@kernel
def agglomerate(
    edges: Indices,
    weights: Floats,
    parts: Indices,
    volumes: Floats,
    sizes: Floats,
    enough: float,
    by_entropy: bool,
    pairs: Indices,
    heights: Floats,
) -> int:
    """Merge the parts of a graph two at a time, and return the number of merges.

    The next pair has the most weight between them for what their merge costs: the product of their
    volumes, or the entropy that it loses. Two parts whose `sizes` are both `enough` stay apart.
    The merged part keeps the first one's number, and `volumes` and `sizes` are added up in place.
    """
    n, m = len(volumes), 2 * len(edges)
    whole, half = np.empty((6, n), np.int64), np.empty((2, m), np.int64)
    roots, first, following, ends = whole[0], whole[1], half[0], half[1]
    lasts, ages = whole[4], whole[5]
    state = _Clusters(roots, first, following, ends, np.empty(m), whole[2], np.empty(n), whole[3])
    noted, tops = np.empty(n, np.int64), np.empty(n // _BLOCK + 1)
    for a in range(n):
        roots[a], first[a], state.seen[a], ages[a], noted[a], tops[a // _BLOCK] = (
            a,
            -1,
            -1,
            0,
            -1,
            0,
        )
    for entry in range(m):
        a, b = parts[edges[entry >> 1, entry & 1]], parts[edges[entry >> 1, 1 - (entry & 1)]]
        if a != b:
            ends[entry], state.weights[entry] = b, weights[entry >> 1]
            following[entry], first[a] = first[a], entry
    scores, count = state.scores, 0
    for a in range(n):
        lasts[a] = _find_partner(state, a, volumes, sizes, enough, by_entropy)
        noted[a], tops[a // _BLOCK] = 0, max(tops[a // _BLOCK], scores[a])
    while True:
        block = 0
        for k in range((n + _BLOCK - 1) // _BLOCK):
            block = k if tops[k] > tops[block] else block
        a = block * _BLOCK
        for k in range(a, min(a + _BLOCK, n)):
            a = k if scores[k] > scores[a] else a
        if scores[a] < tops[block]:
            tops[block] = scores[a]
            continue
        if scores[a] == 0:
            return count
        b = state.partners[a]
        if ages[b] <= noted[a]:  # the partner is as it was when the score was noted
            pairs[count, 0], pairs[count, 1], heights[count] = a, b, scores[a]
            count += 1
            volumes[a], sizes[a] = volumes[a] + volumes[b], sizes[a] + sizes[b]
            following[lasts[a]], roots[b], scores[b], ages[a], ages[b] = (
                first[b],
                a,
                0,
                count,
                count,
            )
        lasts[a], noted[a] = _find_partner(state, a, volumes, sizes, enough, by_entropy), count
        tops[block] = max(tops[block], scores[a])


@kernel
def follow_merges(pairs: Indices, shares: Floats, squares: Floats, entropies: Floats) -> None:
    """Write how each merge changes the sum of the squared `shares`, and their entropy."""
    for k in range(len(pairs)):
        u, v = shares[pairs[k, 0]], shares[pairs[k, 1]]
        squares[k], entropies[k] = 2 * u * v, -u * np.log1p(v / u) - v * np.log1p(u / v)
        shares[pairs[k, 0]] = u + v


@kernel
def pool_violators(values: Floats, weights: Floats) -> None:
    """Replace the values by the nearest descending ones, in weighted least squares."""
    ends, depth = np.empty(len(values) + 1, np.int64), 0
    for k in range(len(values)):
        value, weight = values[k], weights[k]
        while depth and values[depth - 1] < value:
            depth -= 1
            weight += weights[depth]
            value += (values[depth] - value) * (weights[depth] / weight)
        values[depth], weights[depth], ends[depth + 1] = value, weight, k + 1
        depth += 1
    ends[0] = 0
    for block in range(depth - 1, -1, -1):
        for k in range(ends[block + 1] - 1, ends[block] - 1, -1):
            values[k] = values[block]
