"""Merge the light parts of a weighted graph with their neighbours, the most closely tied first.

The linkage is that of Bonald, Charpentier, Galland and Hollocou (2018), "Hierarchical graph
clustering using node pair sampling".
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels.jit import allocates, helper, kernel
from graphfuse.support.arrays import Floats, Indices

_BLOCK = 64  # clusters whose best score is kept together, so that no step reads them all


class _LinkedClusters(NamedTuple):
    """The clusters of an agglomeration, each with a linked list of its edges."""

    roots: Indices  # a forest that leads from each part to its cluster
    first: Indices  # each cluster's first entry, or -1; entry ``2 * k + side`` is an end of edge k
    following: Indices  # the next entry of the same list, or -1
    ends: Indices  # for each entry, the cluster at the other end; it may have merged since
    weights: Floats  # for each entry
    seen: Indices  # scratch: the entry at which the list in hand has a cluster, or -1
    scores: Floats  # of each cluster's best merge; too high, if its partner has merged since
    partners: Indices  # in that merge


@helper
def _find_partner(
    state: _LinkedClusters, cluster: int, volumes: Floats, sizes: Floats, enough: float
) -> np.int64:
    """Sum a cluster's edges by neighbour, and note its best merge. Return its last entry, or -1."""
    roots, first, following, ends, weights, seen, scores, partners = state

    # Rebuild the list with one entry for each neighbour, and none for the cluster itself.
    entry = first[cluster]
    last = np.int64(-1)
    first[cluster] = -1
    scores[cluster] = 0.0
    while entry >= 0:
        other = ends[entry]
        while roots[other] != other:
            roots[other] = roots[roots[other]]
            other = roots[other]
        if other != cluster and seen[other] >= 0:
            weights[seen[other]] += weights[entry]
        elif other != cluster:
            if last < 0:
                first[cluster] = entry
            else:
                following[last] = entry
            ends[entry] = other
            seen[other] = entry
            last = entry
        entry = following[entry]
    if last >= 0:
        following[last] = -1

    entry = first[cluster]
    while entry >= 0:
        other = ends[entry]
        seen[other] = -1
        score = weights[entry] / (volumes[cluster] * volumes[other])
        if score > scores[cluster] and min(sizes[cluster], sizes[other]) < enough:
            scores[cluster] = score
            partners[cluster] = other
        entry = following[entry]
    return last


@kernel
@allocates
def merge_light_parts(
    edges: Indices,
    weights: Floats,
    parts: Indices,
    volumes: Floats,
    sizes: Floats,
    enough: float,
    pairs: Indices,
) -> int:
    """Merge the parts of a graph two at a time, and return the number of merges.

    The next pair has the most weight between them for the product of their volumes. Two parts
    whose `sizes` are both `enough` stay apart. The merged part keeps the first one's number, and
    `volumes` and `sizes` are added up in place.
    """
    n = len(volumes)
    n_entries = 2 * len(edges)
    state = _LinkedClusters(
        roots=np.empty(n, np.int64),
        first=np.empty(n, np.int64),
        following=np.empty(n_entries, np.int64),
        ends=np.empty(n_entries, np.int64),
        weights=np.empty(n_entries),
        seen=np.empty(n, np.int64),
        scores=np.empty(n),
        partners=np.empty(n, np.int64),
    )
    roots, first, following, ends, entry_weights, seen, scores, partners = state
    lasts = np.empty(n, np.int64)  # each cluster's last entry
    merged_at = np.empty(n, np.int64)  # the number of merges when a cluster last changed
    scored_at = np.empty(n, np.int64)  # and when its score was worked out
    tops = np.empty(n // _BLOCK + 1)  # no score in a block is higher
    for cluster in range(n):
        roots[cluster] = cluster
        first[cluster] = -1
        seen[cluster] = -1
        merged_at[cluster] = 0
        scored_at[cluster] = 0
        tops[cluster // _BLOCK] = 0
    for entry in range(n_entries):
        edge = entry >> 1
        side = entry & 1
        cluster = parts[edges[edge, side]]
        other = parts[edges[edge, 1 - side]]
        if cluster != other:
            ends[entry] = other
            entry_weights[entry] = weights[edge]
            following[entry] = first[cluster]
            first[cluster] = entry
    for cluster in range(n):
        lasts[cluster] = _find_partner(state, cluster, volumes, sizes, enough)
        tops[cluster // _BLOCK] = max(tops[cluster // _BLOCK], scores[cluster])

    n_merges = 0
    while True:
        # Find the highest score, by way of its block. A top that proves too high is corrected.
        block = 0
        for k in range((n + _BLOCK - 1) // _BLOCK):
            block = k if tops[k] > tops[block] else block
        cluster = block * _BLOCK
        for k in range(cluster, min(cluster + _BLOCK, n)):
            cluster = k if scores[k] > scores[cluster] else cluster
        if scores[cluster] < tops[block]:
            tops[block] = scores[cluster]
            continue
        if scores[cluster] == 0:
            return n_merges

        # Merge, unless the score is out of date. Either way, the cluster needs a new one.
        other = partners[cluster]
        if merged_at[other] <= scored_at[cluster]:
            pairs[n_merges, 0] = cluster
            pairs[n_merges, 1] = other
            n_merges += 1
            volumes[cluster] += volumes[other]
            sizes[cluster] += sizes[other]
            following[lasts[cluster]] = first[other]
            roots[other] = cluster
            scores[other] = 0
            merged_at[cluster] = n_merges
            merged_at[other] = n_merges
        lasts[cluster] = _find_partner(state, cluster, volumes, sizes, enough)
        scored_at[cluster] = n_merges
        tops[block] = max(tops[block], scores[cluster])
