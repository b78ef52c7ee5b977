"""Choose a clustering on a problem's path, and then find its cores in a certified solution."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from graphfuse.clustering.candidates import Candidate, GraphSummary, Hierarchy, mass_of_share
from graphfuse.clustering.cores import clusters_around, cores_like
from graphfuse.clustering.floors import grow_to_floor, merge_small
from graphfuse.clustering.given_k import k_clusters
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.request import Request
from graphfuse.clustering.votes import WELL_FUSED, Election, first_well_fused, top_resolution
from graphfuse.support.arrays import Floats, Indices, heaviest_label, sum_by_group

Found = TypeVar("Found")

# The solve's alpha is this factor below that at which the path fuses two cores. The path may see
# that late by its widest step, and a little more.
_MARGIN_BEFORE_MERGE = 5
_LONG_CORE_DIMENSIONS = 6  # in more dimensions no core is long: a few edges lead across any
_LARGEST_ALPHA_RISE = 256  # over the chosen level's alpha; edges then carry their flows with ease
_LOST_MASS = 0.03  # clusters of so small a share are not worth another solve if they have fused
_ALPHA_DIVISORS = (1.25, 1.5, 2, 4, 8, 64, 4096)  # one for each further try of a solve


def _without_k(
    hierarchies: list[Hierarchy], summary: GraphSummary, present: Indices | None
) -> tuple[Candidate, float]:
    """Return the clustering that the data suggests, and a resolution at which it profits most."""
    if summary.least_repeat_share:  # each row that has many copies is a cluster
        unfused = hierarchies[0]
        least_mass = mass_of_share(summary.least_repeat_share, unfused.graph.masses)
        return Candidate.after(unfused, unfused.merges_below(least_mass)), np.inf
    election = Election.of(hierarchies, summary)
    if election is not None and election.has_a_cheap_split(summary):
        winner = election.winner(summary, present)
        return election.candidates[winner], election.resolutions[winner]
    return Candidate.after(first_well_fused(hierarchies)), top_resolution(summary) / 2


def _alpha_where_cores_merge(chosen: Candidate, hierarchies: list[Hierarchy]) -> float:
    """Return the first alpha at which two of a clustering's cores have fused."""
    level = chosen.hierarchy.level
    n_groups = len(level.masses)
    _, cores = heaviest_label(chosen.labels, np.arange(n_groups), level.masses)
    node_of_group = np.empty(n_groups, np.int64)
    node_of_group[level.of_nodes()] = np.arange(len(level.stage.parents))
    core_nodes = node_of_group[cores]
    for hierarchy in hierarchies:
        later = hierarchy.level
        if later.alpha <= level.alpha:
            continue
        later_groups = later.groups[later.stage.parents[core_nodes]]
        if np.bincount(later_groups).max() > 1:
            return later.alpha
    return np.inf


def _alpha_where_cores_form(chosen: Candidate, hierarchies: list[Hierarchy]) -> float:
    """Return the first alpha at which a clustering's cores are apart, and hold most of the rows."""
    wanted = chosen.of_subsample()
    n_clusters = len(np.unique(wanted))
    for hierarchy in hierarchies:
        if hierarchy.level.alpha >= chosen.alpha:
            break
        _, cores = cores_like(hierarchy.subsampled, wanted, np.ones(len(wanted)))
        if len(cores) == n_clusters and np.isin(hierarchy.subsampled, cores).mean() >= WELL_FUSED:
            return hierarchy.level.alpha
    return chosen.alpha


class Choice(NamedTuple):
    """The cluster of each node that a path suggests, and an alpha at which they all have cores."""

    wanted: Indices
    alpha: float
    resolution: float  # one that votes for the clusters which are found without k


def choose(
    hierarchies: list[Hierarchy],
    summary: GraphSummary,
    request: Request,
    present: Indices | None = None,
) -> Choice:
    """Return the clustering of a path that best meets a request.

    A stream passes the `present` cluster of each subsampled node, or -1, to favour those.

    A long core that has only just fused is slow to certify, since its edges can barely carry their
    flows. So alpha is raised for as long as the cores stay apart. If outliers are to be noise, it
    is lowered instead, so that they have not yet fused with a core.
    """
    chosen, resolution = _without_k(hierarchies, summary, present)
    masses = chosen.masses()
    if request.k and (len(masses) != request.k or masses.min() < request.least_mass):
        chosen = k_clusters(hierarchies, summary, request, chosen)
    alpha = chosen.alpha
    if request.marks_noise:
        alpha = _alpha_where_cores_form(chosen, hierarchies)
    elif summary.dimension <= _LONG_CORE_DIMENSIONS:
        before_merge = _alpha_where_cores_merge(chosen, hierarchies) / _MARGIN_BEFORE_MERGE
        alpha = float(np.clip(before_merge, alpha, _LARGEST_ALPHA_RISE * alpha))
    return Choice(chosen.of_nodes(), alpha, resolution)


class Clusters(NamedTuple):
    """The clusters of a solution's groups."""

    labels: Indices
    cores: Indices  # the group of each cluster
    is_as_wanted: bool  # if not, a smaller alpha may do better


def clusters_of(
    graph: GroupGraph, cores: Indices, request: Request, *, is_complete: bool = True
) -> Clusters:
    """Give a graph's other groups to some cores. `is_complete` is False if a core is lacking."""
    k = request.k
    if k and len(cores) < k:  # the heaviest of the other groups make up the number
        by_mass = np.argsort(-graph.masses, kind="stable")
        others = by_mass[~np.isin(by_mass, cores)]
        cores = np.append(cores, others[: k - len(cores)])
        is_complete &= len(cores) == k
    labels = clusters_around(graph, cores, are_connected=request.are_connected)
    if sum_by_group(labels, graph.masses).min() < request.least_mass:
        if k:
            labels = grow_to_floor(graph, labels, request)
        labels = merge_small(graph, labels, request)
        if k:
            is_complete &= labels.max() + 1 == k
    elif labels.max() < len(cores):  # no further component became a cluster, so the cores stand
        return Clusters(labels, cores, is_complete)
    _, cores = heaviest_label(labels, np.arange(len(labels)), graph.masses)
    return Clusters(labels, cores, is_complete)


def clusters_like(
    wanted: Indices, groups: Indices, masses: Floats, graph: GroupGraph, request: Request
) -> Clusters:
    """Return the clusters of a `graph` of groups, around the cores of some `wanted` clusters.

    The first three arguments have an entry for each node.
    """
    with_a_core, cores = cores_like(groups, wanted, masses)
    kept_share = sum_by_group(wanted, masses)[with_a_core].sum() / masses.sum()
    return clusters_of(graph, cores, request, is_complete=kept_share >= 1 - _LOST_MASS)


class Attempt(NamedTuple, Generic[Found]):
    """A solution, and whether its groups give the wanted clusters."""

    found: Found
    is_as_wanted: bool


def solve_until_wanted(attempt: Callable[[float], Attempt[Found]], alpha: float) -> Found:
    """Solve at `alpha`; or at a smaller one, in the rare case that two cores have fused there."""
    result = attempt(alpha)
    # Equal rows on a given graph fuse at any alpha, so all tries may fail.
    for divisor in _ALPHA_DIVISORS:
        if result.is_as_wanted:
            break
        alpha /= divisor
        result = attempt(alpha)
    return result.found
