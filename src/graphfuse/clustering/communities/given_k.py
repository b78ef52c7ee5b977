"""Find exactly k clusters. The method is ours.

The cut of a tree at k often spends clusters on specks. So finer cuts are tried too, of which the k
heaviest clusters absorb the rest. The result that cuts least for how evenly it divides the rows,
and that is nearest to the clusters found without k, wins.
"""

from collections.abc import Iterator

import numpy as np

from graphfuse.clustering.communities.consensus import rand_index
from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.clustering.communities.tree import Tree, absorb, heaviest, join_islands
from graphfuse.graphs.components import is_cut
from graphfuse.graphs.contraction import entropy_of
from graphfuse.graphs.weights import edge_lengths, typical_length
from graphfuse.support.arrays import Array, Floats, Indices, dot, sum_by_group

_FINER = 1.25 ** np.arange(11)  # the cuts to try, in multiples of k
# What a result's log entropy is worth beside its log cut. With less, splitting off a speck wins.
# With more dimensions a cut grows more slowly with a cluster, so it rises with their root.
_EVENNESS = 5
_AGREEMENT = 2  # what the agreement with the clusters found without k is worth beside the log cut
_DENSE_PAIRS = 16  # for each node; a table of so many is filled faster than the nodes are sorted
_SPECK = 0.25  # of the lightest cluster: lighter islands are no reason to merge two clusters

Candidate = tuple[Indices, Array]  # clusters, and which of them count: the others are islands


def _agreement(first: Indices, second: Indices, shares: Floats) -> float:
    both = first * (second.max() + 1) + second
    if both.max() > _DENSE_PAIRS * len(both):
        both = np.unique(both, return_inverse=True)[1]
    parts = (sum_by_group(labels, shares) for labels in (both, first, second))
    return float(rand_index(*(dot(part, part) for part in parts)))


def _one_on_each_island(labels: Indices, islands: Indices, masses: Floats) -> Indices:
    """Return the heaviest cluster of each island."""
    owners, found = np.empty(len(masses), np.int64), np.empty(islands.max() + 1, np.int64)
    owners[labels], order = islands, np.argsort(masses, kind="stable")
    found[owners[order]] = order
    return found


def _trees(graph: GroupGraph, tree: Tree) -> Iterator[tuple[GroupGraph, Tree]]:
    """Yield trees by both linkages: of the graph, and of one that also heeds how far cores are."""
    lengths = edge_lengths(graph.edges, graph.means)
    stretch = (lengths / (typical_length(lengths) or 1.0)).clip(1e-6, 1e6)
    near = graph._replace(affinities=graph.affinities / stretch**2)
    yield graph, tree
    for linked, by_entropy in ((graph, False), (near, True), (near, False)):
        yield linked, Tree.grow(linked, tree.leaves, by_entropy=by_entropy)


def _candidates(graph: GroupGraph, tree: Tree, k: int, are_connected: bool) -> Iterator[Candidate]:
    islands = tree.cut()
    if has_spare_islands := islands.max() >= k and not are_connected:
        yield join_islands(graph, islands, k), np.ones(k, bool)
    counts = np.unique(np.minimum((k * _FINER).round().astype(np.int64), tree.n_leaves))
    for linked, source in _trees(graph, tree):
        for count in counts.tolist():
            labels = source.cut(tree.n_leaves - count)
            masses = sum_by_group(labels, graph.masses)
            if are_connected:
                masses[_one_on_each_island(labels, islands, masses)] = np.inf
            merged = absorb(linked, labels, seeds := heaviest(masses, k), 1)
            counted = sum_by_group(merged, seeds[labels]) > 0
            if has_spare_islands and merged.max() == islands.max():  # only sizes chose these
                masses = sum_by_group(merged, graph.masses)
                if masses[~counted].max() > _SPECK * masses[counted].min():
                    continue
            yield merged, counted


def k_clusters(
    graph: GroupGraph, tree: Tree, natural: Indices, k: int, least_mass: float, are_connected: bool
) -> Candidate:
    """Return k clusters, given the tree by entropy and the clusters that are found without k."""
    masses = sum_by_group(natural, graph.masses)
    if len(masses) == k and masses.min() >= least_mass:
        return natural, np.ones(k, bool)
    shares, total = graph.masses / graph.masses.sum(), graph.volumes.sum() / 2

    def cost(candidate: Candidate) -> tuple[int, float]:
        labels, counted = candidate
        masses = sum_by_group(labels, graph.masses)[counted]
        cut = graph.affinities.compress(is_cut(graph.edges, labels)).sum() / total
        value = np.log(cut + 1 / graph.n_rows)  # less than one row's edges is as good as nothing
        value -= _EVENNESS * graph.relative_dimension**0.5 * np.log(abs(entropy_of(masses)) + 1e-9)
        value -= _AGREEMENT * _agreement(labels, natural, shares)
        return -int(np.sum(masses >= least_mass)), value

    return min(_candidates(graph, tree, k, are_connected), key=cost)
