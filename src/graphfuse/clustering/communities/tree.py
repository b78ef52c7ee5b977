"""Trees of merges over the nodes of a graph, and the merging of clusters that are too small.

The linkage by volume is that of Bonald, Charpentier, Galland and Hollocou (2018), "Hierarchical
graph clustering using node pair sampling"; it favours clusters of even size. The linkage by entropy
is ours, and lets large clusters stand beside small ones.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.graphs.components import label_components
from graphfuse.graphs.contraction import pool_rows
from graphfuse.kernels.communities import agglomerate
from graphfuse.neighbors.search import exact_search
from graphfuse.support.arrays import Array, Floats, Indices, renumber, sum_by_group

_MOST_ISLANDS = 1000  # Ward's method is quadratic; lighter islands just join their nearest


class Tree(NamedTuple):
    """Merges in their order. Each merged cluster keeps the number of the first of its pair."""

    leaves: Indices  # of each node
    pairs: Indices
    heights: Floats  # the weight between each pair, over the cost of its merge

    @classmethod
    def grow(
        cls,
        graph: GroupGraph,
        leaves: Indices,
        *,
        by_entropy: bool,
        sizes: Floats | None = None,
        enough: float = np.inf,
    ) -> "Tree":
        """Merge along the edges, but no two clusters whose `sizes` are both `enough`."""
        volumes = sum_by_group(leaves, graph.volumes)
        pairs, heights = np.empty((len(volumes), 2), np.int32), np.empty(len(volumes))
        sizes = np.zeros(len(volumes)) if sizes is None else sizes.astype(np.float64)
        known = graph.edges, graph.affinities, leaves, volumes, sizes, float(enough), by_entropy
        count = agglomerate(*known, pairs, heights)
        return cls(leaves, pairs[:count], heights[:count])

    @property
    def n_leaves(self) -> int:
        """The number of clusters before any merge."""
        return int(self.leaves.max()) + 1

    def cut(self, n_merges: int | None = None) -> Indices:
        """Return each node's cluster after some merges, or after all."""
        return label_components(self.pairs[:n_merges], self.n_leaves)[self.leaves]


def heaviest(masses: Floats, k: int) -> Floats:
    """Mark the k heaviest with 1."""
    marks = np.zeros(len(masses))
    marks[np.argsort(-masses, kind="stable")[:k]] = 1
    return marks


def absorb(graph: GroupGraph, labels: Indices, sizes: Floats, enough: float) -> Indices:
    """Merge each cluster whose size is not enough with its neighbours, until it is or has none."""
    return Tree.grow(graph, labels, by_entropy=False, sizes=sizes, enough=enough).cut()


def attach_islands(graph: GroupGraph, labels: Indices, is_kept: Array) -> Indices:
    """Give each cluster that is not kept to the cluster of the node nearest to its mean."""
    if is_kept.all():
        return labels
    targets, nodes = np.arange(len(is_kept)), is_kept[labels]
    means = pool_rows(graph.means, graph.volumes, labels)[0][~is_kept]
    targets[~is_kept] = labels[nodes][exact_search(graph.means[nodes], means, 1, 1)[:, 0]]
    return renumber(targets[labels])


def join_islands(graph: GroupGraph, labels: Indices, k: int) -> Indices:
    """Merge clusters that no edge joins, down to k, by Ward's (1963) criterion."""
    masses = sum_by_group(labels, graph.masses)
    labels = attach_islands(graph, labels, heaviest(masses, max(k, _MOST_ISLANDS)) > 0)
    # Weighted by volume, a mean ignores wild rows.
    means, masses = (
        pool_rows(graph.means, graph.volumes, labels)[0],
        sum_by_group(labels, graph.masses),
    )
    pairs, is_left = np.empty((max(len(means) - k, 0), 2), np.int32), np.ones(len(means), bool)

    def costs_of(a: int) -> Floats:
        costs = np.square(means - means[a]).sum(axis=1) / (1 / masses + 1 / masses[a])
        costs[a] = costs[~is_left] = np.inf
        return costs

    table = np.array([costs_of(a) for a in range(len(means) * bool(len(pairs)))])
    for pair in pairs:
        a, b = pair[:] = divmod(int(table.argmin()), len(table))
        masses[a] += masses[b]
        means[a] += (means[b] - means[a]) * (masses[b] / masses[a])
        is_left[b], table[b], table[:, b] = False, np.inf, np.inf
        table[a] = table[:, a] = costs_of(a)
    return label_components(pairs, len(means))[labels]
