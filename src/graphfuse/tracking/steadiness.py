"""Read clusters off a solution so that a change needs more evidence than staying does.

The aim is that of Chakrabarti, Kumar and Tomkins (2006), "Evolutionary clustering"; the means are
ours. A large group is a core if it profits at the price that the last path's vote gave. In that
sum, edges inside a present cluster count more, and edges between two count less.

`former` always gives each node's cluster id at the last reading, or -1.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.choosing import Clusters, clusters_like, clusters_of
from graphfuse.clustering.cores import Absorption, cores_like
from graphfuse.clustering.given_k import cost_of_split
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.membership import noise_fences
from graphfuse.clustering.noise import with_noise
from graphfuse.graphs.components import is_cut
from graphfuse.support.arrays import (
    Floats,
    Indices,
    heaviest_label,
    pair_keys,
    renumber,
    split_keys,
    sum_by_group,
)
from graphfuse.tracking.survey import Survey

FAVOUR = 2.0  # the factor by which those edges count more, or less
_CLEARLY_BETTER = 0.5  # in `cost_of_split`: what k other clusters must gain to replace the present
_NOISE_MARGIN = 0.15  # in log spacing: how far past a fence a row must be to change sides


class Reading(NamedTuple):
    """The cluster of each node, with -1 for noise, and each cluster's reach if there is noise."""

    labels: Indices
    radii: Floats | None


def _pieces(
    groups: Indices, former: Indices, masses: Floats, least: float
) -> tuple[Indices, Indices]:
    """Return each node's piece, and each piece's cluster id or -1.

    A piece is a group. Only where large parts of two clusters have fused is it each of those parts.
    """
    known = np.flatnonzero(former >= 0)
    keys, parts = np.unique(pair_keys(groups[known], former[known]), return_inverse=True)
    part_groups, part_ids = split_keys(keys)
    part_masses = np.bincount(parts, masses[known], len(keys))
    claimed, mains = heaviest_label(part_groups, np.arange(len(keys)), part_masses)
    owners = np.full(groups.max() + 1, -1)
    owners[claimed] = part_ids[mains]
    totals = np.bincount(part_ids, part_masses)[part_ids]
    is_apart = (part_masses >= least) & (2 * part_masses >= totals)
    is_apart[mains] = False
    pieces = groups.copy()
    numbers = len(owners) + np.cumsum(is_apart) - 1
    pieces[known] = np.where(is_apart[parts], numbers[parts], groups[known])
    return pieces, np.append(owners, part_ids[is_apart])


def _favouring(graph: GroupGraph, owners: Indices) -> GroupGraph:
    heads, tails = owners.take(graph.edges.T)
    factors = np.where(heads == tails, FAVOUR, 1 / FAVOUR)
    factors[np.minimum(heads, tails) < 0] = 1
    return graph._replace(weights=graph.weights * factors)


def _present_cores(graph: GroupGraph, owners: Indices) -> tuple[Indices, Floats]:
    """Return the heaviest piece of each present cluster, and the mass of all its pieces."""
    owned = np.flatnonzero(owners >= 0)
    names, cores = heaviest_label(owners[owned], owned, graph.masses[owned])
    return cores, np.bincount(owners[owned], graph.masses[owned])[names]


def _profitable_cores(graph: GroupGraph, owners: Indices, least: float, price: float) -> Indices:
    sizes = graph.masses.copy()
    cores, totals = _present_cores(graph, owners)
    sizes[cores] = totals  # a present cluster need not have fused enough to be born
    return Absorption.at_price(graph, sizes, least, price).cores()


def _cost(survey: Survey, labels: Indices) -> float:
    graph = survey.graph
    cut = 2 * graph.weights[is_cut(graph.edges, labels)].sum() / graph.volumes.sum()
    return cost_of_split(cut, sum_by_group(labels, graph.masses), survey.census)


def _k_clusters(
    survey: Survey, graph: GroupGraph, pieces: Indices, owners: Indices, wanted: Indices | None
) -> Clusters:
    """Keep the present k clusters, unless the `wanted` ones are clearly better."""
    request = survey.request
    cores, totals = _present_cores(graph, owners)
    present = clusters_of(graph, cores[np.argsort(-totals)[: request.k]], request)
    if wanted is None:
        return present
    fresh = clusters_of(graph, cores_like(pieces, wanted, survey.graph.masses)[1], request)
    gain = _cost(survey, present.labels[pieces]) - _cost(survey, fresh.labels[pieces])
    return fresh if gain > _CLEARLY_BETTER or len(cores) != request.k else present


def read_clusters(
    survey: Survey, groups: Indices, former: Indices, price: float, wanted: Indices | None
) -> Reading:
    """Return the clusters of a solution's groups. A path that was just followed gives `wanted`."""
    nodes, request, census = survey.graph, survey.request, survey.census
    least = (census.least_pile or census.least_core) * nodes.masses.sum() * (1 - 1e-9)
    pieces, owners = _pieces(groups, former, nodes.masses, least)
    graph = _favouring(nodes.contract(pieces), owners)
    if wanted is not None and former.max() < 0:
        clusters = clusters_like(wanted, pieces, nodes.masses, graph, request)
    elif request.k:
        clusters = _k_clusters(survey, graph, pieces, owners, wanted)
    else:
        clusters = clusters_of(graph, _profitable_cores(graph, owners, least, price), request)
    if not request.marks_noise:
        return Reading(renumber(clusters.labels)[pieces], None)
    spacings = sum_by_group(pieces, survey.spacings) / np.bincount(pieces)
    if former.max() >= 0:
        spacings += np.where(owners < 0, _NOISE_MARGIN, -_NOISE_MARGIN)
    fences = noise_fences(survey.spacings, clusters.labels[pieces], np.ones(len(pieces)))
    labels, radii = with_noise(graph, clusters, spacings, fences, request.least_mass)
    return Reading(labels[pieces], radii)
