"""Join *islands*, which are clusters that no edge joins, by how far apart they lie."""

import numpy as np

from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.graphs.components import label_components
from graphfuse.graphs.contraction import pool_rows
from graphfuse.neighbors.search import exact_search
from graphfuse.support.arrays import Array, Floats, Indices, renumber, sum_by_group

_MOST_ISLANDS = 1000  # Ward's method is quadratic; lighter islands just join their nearest


def heaviest(masses: Floats, k: int) -> Array:
    """Mark the k heaviest."""
    marks = np.zeros(len(masses), bool)
    marks[np.argsort(-masses, kind="stable")[:k]] = True
    return marks


def _centres(graph: GroupGraph, labels: Indices) -> Floats:
    centres, _ = pool_rows(graph.means, graph.volumes, labels)  # by volume, outliers hardly count
    return centres


def attach_islands(graph: GroupGraph, labels: Indices, is_kept: Array) -> Indices:
    """Give each cluster that is not kept to the cluster of the group nearest to its centre."""
    if is_kept.all():
        return labels
    hosts = np.flatnonzero(is_kept[labels])
    centres = _centres(graph, labels)[~is_kept]
    nearest = exact_search(graph.means[hosts], centres, 1, 1)[:, 0]
    targets = np.arange(len(is_kept))
    targets[~is_kept] = labels[hosts[nearest]]
    return renumber(targets[labels])


def join_islands(graph: GroupGraph, labels: Indices, k: int) -> Indices:
    """Merge more than k clusters down to k, by Ward's (1963) criterion."""
    is_kept = heaviest(sum_by_group(labels, graph.masses), max(k, _MOST_ISLANDS))
    labels = attach_islands(graph, labels, is_kept)
    centres = _centres(graph, labels)
    masses = sum_by_group(labels, graph.masses)
    if len(masses) == k:
        return labels
    is_gone = np.zeros(len(masses), bool)

    def costs_of(a: int) -> Floats:
        squared_distances = np.square(centres - centres[a]).sum(axis=1)
        costs = squared_distances / (1 / masses + 1 / masses[a])
        costs[a] = np.inf
        costs[is_gone] = np.inf
        return costs

    table = np.array([costs_of(a) for a in range(len(masses))])
    pairs = np.empty((len(masses) - k, 2), np.int32)
    for merge in range(len(pairs)):
        a, b = divmod(int(table.argmin()), len(table))
        pairs[merge] = a, b
        masses[a] += masses[b]
        centres[a] += (centres[b] - centres[a]) * (masses[b] / masses[a])
        is_gone[b] = True
        table[b] = table[:, b] = np.inf
        table[a] = table[:, a] = costs_of(a)
    return label_components(pairs, len(masses))[labels]
