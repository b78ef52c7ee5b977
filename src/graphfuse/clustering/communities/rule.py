"""The rule that chooses clusters among the unions of groups. It is ours, from known parts.

Groups gather into cores, cores into a tree, and the tree's cuts vote. Last, each group on a border
goes to the cluster that its surroundings favour. A fit, a stream and a Dask job all call
`choose_clusters`, which knows nothing of how its graph was made.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.communities.consensus import Cuts
from graphfuse.clustering.communities.cores import adjacency_of, find_cores
from graphfuse.clustering.communities.given_k import k_clusters
from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.clustering.communities.membership import (
    noise_fences,
    relative_densities,
    stray_clusters,
)
from graphfuse.clustering.communities.tree import Tree, absorb, attach_islands, heaviest
from graphfuse.clustering.request import Request
from graphfuse.graphs.components import is_cut
from graphfuse.kernels.communities import Adjacency, count_votes
from graphfuse.support.arrays import Array, Floats, Indices, pair_keys, renumber, sum_by_group

MOST_LEVELS = 6
_CORES_A_CLUSTER = 3  # with k given: fewer would leave no choice
# Affinities that make a tree finish each cluster, and join its islands, before it joins any two.
_WITHIN, _BETWEEN = 1e-100, 1e-200


class Choice(NamedTuple):
    """The clusters of a graph's nodes. Noise has the label -1."""

    labels: Indices
    levels: Indices  # nested labels from coarse to fine, among which are `labels`
    strengths: Floats  # how firmly each node belongs
    radii: Floats | None = None  # for each cluster: from how far off its rows a new row is noise

    @classmethod
    def of_labels(cls, labels: Indices) -> "Choice":
        """Return clusters about which there is no doubt."""
        return cls(labels, labels[None], (labels >= 0).astype(float))

    def renumbered(self, numbers: Indices) -> "Choice":
        """Give cluster i the number `numbers[i]`. The last entry is for noise."""
        labels = numbers[self.labels]
        is_main = (self.levels == self.labels).all(axis=1, keepdims=True)
        radii = None if self.radii is None else self.radii[np.argsort(numbers[:-1])]
        return Choice(labels, np.where(is_main, labels, self.levels), self.strengths, radii)

    def take(self, nodes: Indices) -> "Choice":
        """Return the choice for rows, given the node of each."""
        return Choice(
            self.labels[nodes], self.levels.take(nodes, axis=1), self.strengths[nodes], self.radii
        )


def _with_large_enough(
    graph: GroupGraph, labels: Indices, counted: Array, request: Request
) -> tuple[Indices, Array]:
    """Merge away the clusters that do not count or are too small. Also mark the nodes of strays."""
    is_stray = ~counted[labels]
    if request.least_mass:
        masses = sum_by_group(labels, graph.masses)
        is_stray |= (stray_clusters(graph, labels) & (masses < request.least_mass))[labels]
        merged = absorb(graph, labels, masses, request.least_mass)
        masses = sum_by_group(merged, graph.masses * counted[labels])
        labels, counted = merged, (masses >= request.least_mass) | (heaviest(masses, 1) > 0)
        is_stray = (is_stray | ~counted[labels]) & (is_stray.mean() < 1)
    return labels if request.are_connected else attach_islands(graph, labels, counted), is_stray


def _redraw_borders(
    graph: GroupGraph, adjacency: Adjacency, labels: Indices, request: Request
) -> tuple[Indices, Floats]:
    """Give each node the label that a short random walk favours, and return how strongly."""
    winners, shares = np.empty_like(labels), np.empty(len(labels))
    count_votes(adjacency, graph.volumes, labels, winners, shares)
    if request.are_connected:  # a move could cut a cluster in two
        return labels, np.where(winners == labels, shares, 1 - shares)
    masses = sum_by_group(labels, graph.masses)
    needed = np.clip(request.least_mass, masses / 2, masses) * (1 - 1e-9)
    while (is_short := np.bincount(winners, graph.masses, len(masses)) < needed).any():
        back = np.flatnonzero(is_short[labels] & (winners != labels))
        winners[back], shares[back] = labels[back], 1 - shares[back]
    return winners, shares


def _levels(graph: GroupGraph, cores: Indices, labels: Indices, least_mass: float) -> Indices:
    """Return steady cuts of a tree that passes through `labels`."""
    keys = pair_keys(labels, cores)
    _, firsts, parts = np.unique(keys, return_index=True, return_inverse=True)
    small, owners = graph.contract(parts), labels[firsts]
    chain = np.flatnonzero(owners[1:] == owners[:-1]).astype(np.int32)
    is_between = is_cut(small.edges, owners)
    small = small._replace(
        edges=np.concatenate([small.edges, np.column_stack([chain, chain + 1])]),
        affinities=np.append(
            small.affinities * np.where(is_between, _BETWEEN, 1), [_WITHIN] * len(chain)
        ),
    )
    leaves: Indices = np.arange(len(owners))
    if least_mass:  # an island of a map may be smaller, but has no edge to merge along
        leaves = absorb(small, leaves, small.masses, least_mass)
    tree = Tree.grow(small, leaves, by_entropy=True)
    first = tree.n_leaves - int(labels.max()) - 1
    tree.heights[first:] /= _BETWEEN
    cuts = Cuts.of(tree, small, first).spread(graph, first, MOST_LEVELS)
    return np.array([labels if cut == first else tree.cut(cut)[parts] for cut in cuts])


def choose_clusters(graph: GroupGraph, request: Request, *, with_levels: bool = True) -> Choice:
    """Return k clusters, or as many as the data suggests."""
    adjacency = adjacency_of(graph.edges, graph.affinities, len(graph.masses))
    cores = find_cores(graph, adjacency, _CORES_A_CLUSTER * (request.k or 1))
    small = graph.contract(cores)
    tree = Tree.grow(small, np.arange(len(small.masses)), by_entropy=True)
    labels = tree.cut((cuts := Cuts.of(tree, small)).winner(small))
    if not (request.k or cuts.has_a_split(small)):
        labels = tree.cut(len(tree.pairs))
    counted = np.ones(labels.max() + 1, bool)
    if request.k:
        wanted = request.k, request.least_mass, request.are_connected
        labels, counted = k_clusters(small, tree, labels, *wanted)
    labels, is_stray = _with_large_enough(small, labels, counted, request)
    labels, shares = _redraw_borders(graph, adjacency, labels[cores], request)
    levels = _levels(graph, cores, labels, request.least_mass) if with_levels else labels[None]
    choice = Choice(labels, levels, shares * relative_densities(graph, labels))
    if not request.marks_noise:
        return choice
    fences = noise_fences(graph, labels)
    return _with_noise(choice, is_stray[cores] | (graph.spacings > fences[labels]), fences)


def describe_clusters(graph: GroupGraph, labels: Indices, request: Request) -> Choice:
    """Return the levels and strengths that go with clusters which were chosen earlier."""
    adjacency = adjacency_of(graph.edges, graph.affinities, len(graph.masses))
    shares = _redraw_borders(graph, adjacency, labels, request._replace(are_connected=True))[1]
    levels = _levels(graph, find_cores(graph, adjacency, 1), labels, request.least_mass)
    return Choice(labels, levels, shares * relative_densities(graph, labels))


def _with_noise(choice: Choice, is_noise: Array, fences: Floats) -> Choice:
    def marked(labels: Indices) -> Indices:
        result = np.full(len(labels), -1)
        result[~is_noise] = renumber(labels[~is_noise])
        return result

    by_count = {(level := marked(labels)).max(): level for labels in choice.levels}
    radii = np.exp(fences[np.bincount(choice.labels, ~is_noise) > 0])
    levels = np.array(list(by_count.values()))
    labels = levels[list(by_count).index(len(radii) - 1)] = marked(choice.labels)
    return Choice(labels, levels, np.where(is_noise, 0.0, choice.strengths), radii)


def keep_large_groups(graph: GroupGraph, request: Request) -> Choice:
    """Take a solution's large groups as the clusters. Small ones join them, or are noise."""
    typical = float(graph.masses.sum()) / graph.n_rows
    least = request.least_mass or typical * max(graph.n_rows**0.5 / 2, min(5, graph.n_rows / 4), 2)
    seeds = heaviest(graph.masses, max(int(np.sum(graph.masses >= least)), 1))
    labels = absorb(graph, np.arange(len(seeds)), seeds, 1)
    if not request.are_connected:
        labels = attach_islands(graph, labels, sum_by_group(labels, seeds) > 0)
    if not request.marks_noise:
        return Choice.of_labels(labels)
    return _with_noise(Choice.of_labels(labels), graph.masses < least, noise_fences(graph, labels))
