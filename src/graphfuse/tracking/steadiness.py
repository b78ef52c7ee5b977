"""Read clusters off a solution so that a change needs more evidence than staying does.

The aim is that of Chakrabarti, Kumar and Tomkins (2006), "Evolutionary clustering"; the means are
ours. A large group is a core if it profits at the resolution of the last vote along a path. In
that sum, edges count more inside a present cluster, and less between two.

`former` always gives each node's cluster id at the last reading, or -1. `wanted` gives its cluster
by a fresh vote, or is None if no path was followed for this reading.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.candidates import mass_of_share
from graphfuse.clustering.choosing import Clusters, clusters_like, clusters_of
from graphfuse.clustering.cores import Absorption
from graphfuse.clustering.given_k import cost_of_split
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.islands import heaviest
from graphfuse.clustering.membership import noise_limits
from graphfuse.clustering.noise import with_noise
from graphfuse.graphs.components import is_cut
from graphfuse.support.arrays import (
    Array,
    Floats,
    Indices,
    heaviest_label,
    pair_keys,
    split_keys,
    sum_by_group,
)
from graphfuse.tracking.survey import Survey

# What an edge counts for when two cores are weighed. The few edges between two clusters come and go
# by chance, so a merge needs much more than the resolution, and a fresh vote that asks for it too.
_AGAINST_A_SPLIT = 6.0  # unless such a vote asks for it
_AGAINST_A_MERGE = 0.1
_AGAINST_A_MERGE_WITH_NO_VOTE = 1e-6
_LOYALTY = 8.0  # the factor by which a small group prefers the cluster that it has
_SCATTERED = np.log(2.5)  # rows whose log spacing is so far above the median are scattered
_MANY_SCATTERED = 0.05  # of all mass: so many such rows in one group are a cluster all the same
_CLEARLY_BETTER = 0.5  # in `cost_of_split`: what k other clusters must gain to replace the present
_NOISE_MARGIN = 0.15  # in log spacing: how far past the limit for noise a row changes sides


class Reading(NamedTuple):
    """The cluster of each node, with -1 for noise, and each cluster's reach if there is noise."""

    labels: Indices
    radii: Floats | None


class _Pieces(NamedTuple):
    """A solution's groups. Where large parts of two clusters have fused, each part is a piece."""

    of_nodes: Indices
    owners: Indices  # the cluster id that most of each piece had, or -1
    graph: GroupGraph
    spacings: Floats

    @classmethod
    def of(cls, survey: Survey, groups: Indices, former: Indices, least: float) -> "_Pieces":
        # A part is what one group and one former cluster share.
        nodes = np.flatnonzero(former >= 0)
        keys, parts = np.unique(pair_keys(groups[nodes], former[nodes]), return_inverse=True)
        part_groups, part_clusters = split_keys(keys)
        masses = sum_by_group(parts, survey.graph.masses[nodes])
        owned_groups, main_parts = heaviest_label(part_groups, np.arange(len(keys)), masses)
        owners = np.full(groups.max() + 1, -1)
        owners[owned_groups] = part_clusters[main_parts]

        # Any other part is a piece of its own if it is large, and at least half of its cluster.
        cluster_masses = np.bincount(part_clusters, masses)
        is_apart = (masses >= least) & (2 * masses >= cluster_masses[part_clusters])
        is_apart[main_parts] = False
        numbers = len(owners) + np.cumsum(is_apart) - 1
        pieces = groups.copy()
        pieces[nodes] = np.where(is_apart[parts], numbers[parts], groups[nodes])
        return cls(
            of_nodes=pieces,
            owners=np.append(owners, part_clusters[is_apart]),
            graph=survey.graph.contract(pieces),
            spacings=sum_by_group(pieces, survey.spacings) / np.bincount(pieces),
        )

    def loyal_graph(self) -> GroupGraph:
        """Return the graph in which pieces are drawn to the cluster that they have."""
        heads, tails = self.owners.take(self.graph.edges.T)
        factors = np.where(heads == tails, _LOYALTY, 1 / _LOYALTY)
        factors[np.minimum(heads, tails) < 0] = 1
        return self.graph._replace(weights=self.graph.weights * factors)

    def present_cores(self) -> tuple[Indices, Floats]:
        """Return the heaviest piece of each present cluster, and the mass of all its pieces."""
        owned = np.flatnonzero(self.owners >= 0)
        owners = self.owners[owned]
        masses = self.graph.masses[owned]
        clusters, cores = heaviest_label(owners, owned, masses)
        return cores, sum_by_group(owners, masses)[clusters]


def _is_scattered(spacings: Floats, survey: Survey) -> Array:
    return spacings > np.median(survey.spacings) + _SCATTERED


def _weighed_against_change(
    graph: GroupGraph, owners: Indices, votes: Indices | None
) -> GroupGraph:
    """Scale the edges among would-be cores. `votes` are their clusters by a fresh vote."""
    heads, tails = np.vstack([graph.edges, graph.edges[:, ::-1]]).T
    weights = np.tile(graph.weights, 2)
    # A core of new rows belongs to its nearest cluster for now, or it would bridge two.
    new_to_old = (owners[heads] < 0) & (owners[tails] >= 0)
    newcomers, hosts = heaviest_label(
        heads[new_to_old], owners[tails[new_to_old]], weights[new_to_old]
    )
    homes = owners.copy()
    homes[newcomers] = hosts
    is_between = is_cut(graph.edges, homes)
    is_voted_for = np.zeros(len(is_between), bool)  # whether the vote asks for a change there
    if votes is not None:
        is_voted_for = is_cut(graph.edges, votes) != is_between
    is_new = (owners[graph.edges] < 0).any(axis=1)
    inside = np.where(is_voted_for | is_new, 1.0, _AGAINST_A_SPLIT)
    between = np.where(is_voted_for, _AGAINST_A_MERGE, _AGAINST_A_MERGE_WITH_NO_VOTE)
    return graph._replace(weights=graph.weights * np.where(is_between, between, inside))


def _profitable_cores(
    survey: Survey, pieces: _Pieces, least: float, resolution: float, wanted: Indices | None
) -> Indices:
    """Return the large pieces that are worth a cluster of their own at this resolution."""
    masses = pieces.graph.masses
    is_stray = _is_scattered(pieces.spacings, survey) & (masses < _MANY_SCATTERED * masses.sum())
    sizes = np.where(is_stray, 0, masses)
    present, totals = pieces.present_cores()
    sizes[present] = totals  # a cluster that exists need not have fused enough to be born
    large = np.flatnonzero((sizes >= least) | heaviest(sizes, 1))

    # First the small pieces join the large ones. Then those merge that do not profit.
    around = Absorption.of(pieces.loyal_graph(), large).labels()
    _, cores = heaviest_label(around, np.arange(len(sizes)), sizes)
    votes = None
    if wanted is not None:
        _, votes_of_pieces = heaviest_label(pieces.of_nodes, wanted, survey.graph.masses)
        votes = votes_of_pieces[cores]
    graph = _weighed_against_change(pieces.graph.contract(around), pieces.owners[cores], votes)
    merged = Absorption.at_resolution(graph, sizes[cores], least, resolution).labels()
    _, remaining = heaviest_label(merged, cores, sizes[cores])
    return remaining


def _cost(survey: Survey, labels: Indices) -> float:
    graph = survey.graph
    cut = 2 * graph.weights[is_cut(graph.edges, labels)].sum() / graph.volumes.sum()
    return cost_of_split(cut, sum_by_group(labels, graph.masses), survey.summary)


def _k_clusters(survey: Survey, pieces: _Pieces, wanted: Indices | None) -> Clusters:
    """Keep the present k clusters, unless the `wanted` ones are clearly better."""
    request = survey.request
    graph = pieces.loyal_graph()
    cores, totals = pieces.present_cores()
    largest = np.argsort(-totals)[: request.k]
    present = clusters_of(graph, cores[largest], request)
    if wanted is None:
        return present
    fresh = clusters_like(wanted, pieces.of_nodes, survey.graph.masses, pieces.graph, request)
    if len(cores) != request.k:
        return fresh
    present_cost = _cost(survey, present.labels[pieces.of_nodes])
    fresh_cost = _cost(survey, fresh.labels[pieces.of_nodes])
    return fresh if fresh_cost < present_cost - _CLEARLY_BETTER else present


def _keep_scattered_rows(survey: Survey, labels: Indices, former: Indices) -> Indices:
    """Leave scattered rows in their cluster while it lasts. Each solve would deal them out anew."""
    is_scattered = _is_scattered(survey.spacings, survey)
    dense = np.flatnonzero((former >= 0) & ~is_scattered & (labels >= 0))
    # The heir of a former cluster is the label that most of its dense rows have now.
    clusters, heirs = heaviest_label(former[dense], labels[dense], survey.graph.masses[dense])
    heir_of = np.full(former.max() + 2, -1)  # the last entry is that of -1
    heir_of[clusters] = heirs
    has_dense_rows = np.bincount(labels + 1, ~is_scattered)[labels + 1] > 0
    stays = is_scattered & (heir_of[former] >= 0) & (labels >= 0) & has_dense_rows
    return np.where(stays, heir_of[former], labels)


def _mark_noise(survey: Survey, pieces: _Pieces, clusters: Clusters, margin: float) -> Reading:
    """Label the pieces. One must pass the limit for noise by `margin` to change sides."""
    labels = clusters.labels[pieces.of_nodes]
    limits = noise_limits(survey.spacings, labels, np.ones(len(labels)))
    spacings = pieces.spacings + np.where(pieces.owners < 0, margin, -margin)
    labels, radii = with_noise(pieces.graph, clusters, spacings, limits, survey.request.least_mass)
    return Reading(labels, radii)


def read_clusters(
    survey: Survey, groups: Indices, former: Indices, resolution: float, wanted: Indices | None
) -> Reading:
    """Return the clusters of the nodes, given the group of each in a solution."""
    masses = survey.graph.masses
    request = survey.request
    least = mass_of_share(survey.summary.least_repeat_share or survey.summary.least_core, masses)
    is_first = former.max() < 0
    if is_first and wanted is not None:  # there is nothing to keep, so the vote decides alone
        pieces = _Pieces.of(survey, groups, wanted, least)
        clusters = clusters_like(wanted, pieces.of_nodes, masses, pieces.graph, request)
    elif request.k:
        pieces = _Pieces.of(survey, groups, former, least)
        clusters = _k_clusters(survey, pieces, wanted)
    else:
        pieces = _Pieces.of(survey, groups, former, least)
        cores = _profitable_cores(survey, pieces, least, resolution, wanted)
        clusters = clusters_of(pieces.loyal_graph(), cores, request)

    of_pieces = Reading(clusters.labels, radii=None)
    if request.marks_noise:
        of_pieces = _mark_noise(survey, pieces, clusters, 0.0 if is_first else _NOISE_MARGIN)
    labels = of_pieces.labels[pieces.of_nodes]
    if not request.are_connected:
        steady = _keep_scattered_rows(survey, labels, former)
        cluster_masses = np.bincount(steady + 1, masses)[1:]
        if cluster_masses.min(initial=np.inf) >= request.least_mass:
            labels = steady
    return Reading(labels, of_pieces.radii)


def fused_share(groups: Indices, labels: Indices, masses: Floats) -> float:
    """Return the share of all mass that is fused with a heavier part of another cluster."""
    shifted = labels + 1  # so that noise is a label too
    _, main_labels = heaviest_label(groups, shifted, masses)
    return float(masses[main_labels[groups] != shifted].sum() / masses.sum())
