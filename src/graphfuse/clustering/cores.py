"""Clusters around cores: each is one large group, with the small groups that are nearest to it."""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.islands import attach_islands
from graphfuse.graphs.components import label_components
from graphfuse.kernels.absorption import absorb_in_turn, redraw_borders
from graphfuse.support.arrays import Floats, Indices, heaviest_label, sum_by_group

_BORDER_PASSES = 3  # hardly any group moves in a further one


def lightest_first(masses: Floats, volumes: Floats) -> Indices:
    """Sort groups by mass. Volumes break the ties, so that the groups' numbers hardly matter."""
    nudges = volumes * (1e-10 / volumes.max())
    return np.argsort(masses * (1 + nudges), kind="stable")


class Absorption(NamedTuple):
    """The merges in which groups join a neighbour, from the lightest group on."""

    n_groups: int
    pairs: Indices  # a group, and its host
    links: Floats  # the weight between each pair
    entropy_losses: Floats  # of each merge, times the total volume
    volumes: Floats  # of each group, with all that it has taken

    @classmethod
    def of(cls, graph: GroupGraph, cores: Indices | None = None) -> "Absorption":
        """Merge until each component is one cluster, but let none of the `cores` be absorbed."""
        turns = lightest_first(graph.masses, graph.volumes)
        if cores is not None:
            turns = turns[~np.isin(turns, cores, kind="table")]
        return cls._in_turn(graph, turns, np.zeros(len(turns)))

    @classmethod
    def at_resolution(
        cls, graph: GroupGraph, sizes: Floats, least: float, resolution: float
    ) -> "Absorption":
        """Merge by size, but keep each group of the `least` size that profits at a resolution."""
        turns = lightest_first(sizes, graph.volumes)
        # A resolution is for shares of all weight, and volumes count each edge twice.
        resolutions = np.where(sizes[turns] < least, 0, resolution / 2)
        return cls._in_turn(graph, turns, resolutions)

    @classmethod
    def _in_turn(cls, graph: GroupGraph, turns: Indices, resolutions: Floats) -> "Absorption":
        pairs = np.empty((len(turns), 2), np.int32)
        losses = np.empty((len(turns), 2))
        volumes = graph.volumes.copy()
        count = absorb_in_turn(
            graph.edges, graph.weights, turns, resolutions, volumes, pairs, losses
        )
        links, entropy_losses = losses[:count].T
        return cls(graph.n_groups, pairs[:count], links, entropy_losses, volumes)

    @property
    def absorbed(self) -> Indices:
        """The group that each merge gives to a host."""
        return self.pairs[:, 0]

    def labels(self, n_merges: int | None = None) -> Indices:
        """Return each group's cluster after some merges, or after all."""
        return label_components(self.pairs[:n_merges], self.n_groups)


def cores_like(groups: Indices, labels: Indices, masses: Floats) -> tuple[Indices, Indices]:
    """Return the clusters that hold most of some group, and the heaviest such group of each.

    The arguments have an entry for each node.
    """
    # A group's home is the cluster that holds most of it. Only divided groups need a count.
    homes = np.full(groups.max() + 1, labels[0], np.int64)  # a subsample may lack some groups
    homes[groups] = labels
    is_divided = np.zeros(len(homes), bool)
    is_divided[groups[homes[groups] != labels]] = True
    voters = np.flatnonzero(is_divided[groups])
    divided, winners = heaviest_label(groups[voters], labels[voters], masses[voters])
    homes[divided] = winners
    masses_at_home = sum_by_group(groups, masses * (homes[groups] == labels))
    return heaviest_label(homes, np.arange(len(homes)), masses_at_home)


def clusters_around(graph: GroupGraph, cores: Indices, *, are_connected: bool) -> Indices:
    """Return each group's cluster, numbered as `cores` is.

    If clusters `are_connected`, each component that has no core becomes a further one.
    """
    merged = Absorption.of(graph, cores).labels()
    numbers = np.full(merged.max() + 1, -1)
    numbers[merged[cores]] = np.arange(len(cores))
    numbers[numbers < 0] = np.arange(len(cores), len(numbers))
    labels = numbers[merged]
    if are_connected:  # redrawing a border could cut a cluster in two
        return labels
    is_core = np.zeros(graph.n_groups, bool)
    is_core[cores] = True
    totals = sum_by_group(labels, graph.volumes)
    redraw_borders(
        graph.edges, graph.weights, graph.volumes, is_core, labels, totals, _BORDER_PASSES
    )
    has_core = np.arange(len(numbers)) < len(cores)
    return attach_islands(graph, labels, has_core)
