"""Choose among a path's clusterings with k clusters. The method is ours.

The winner cuts least for how evenly it divides the rows, and is near the clusters found without k.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphfuse.clustering import tuned
from graphfuse.clustering.candidates import Candidate, GraphSummary, Hierarchy
from graphfuse.clustering.cores import lightest_first
from graphfuse.clustering.islands import attach_islands, join_islands
from graphfuse.clustering.request import Request
from graphfuse.clustering.votes import agreement, first_well_fused, tie_break
from graphfuse.graphs.contraction import entropy_of
from graphfuse.support.arrays import Array, Floats

_SMALL_ISLAND = 0.25  # of the lightest cluster: a lighter component is no reason to merge two


class _Option(NamedTuple):
    """At least k clusters, of which k are kept. The others touch none, and join their nearest."""

    candidate: Candidate
    is_kept: Array
    n_merges: int  # in its hierarchy


def _options(hierarchy: Hierarchy, k: int, are_connected: bool) -> Iterator[_Option]:
    """Yield the one or two ways in which a level gives k clusters."""
    graph = hierarchy.graph
    n_possible = len(hierarchy.absorption.pairs)
    n_for_k = graph.n_groups - k  # the merges that leave k clusters
    if 0 <= n_for_k <= n_possible:
        yield _Option(Candidate.after(hierarchy, n_for_k), np.ones(k, bool), n_for_k)
    is_one_component = n_possible == graph.n_groups - 1
    if n_for_k < 0 or are_connected or is_one_component:
        return
    # A component need not have a cluster of its own: keep the k heaviest groups apart instead.
    cores = lightest_first(graph.masses, graph.volumes)[-k:]
    n_merges = n_possible - int(np.isin(hierarchy.absorption.absorbed, cores).sum())
    if n_merges == n_for_k:
        return
    candidate = Candidate.after(hierarchy, n_merges)
    masses = candidate.masses()
    is_kept = np.zeros(len(masses), bool)
    is_kept[candidate.labels[cores]] = True
    if n_merges < n_possible or masses[~is_kept].max() <= _SMALL_ISLAND * masses[is_kept].min():
        yield _Option(candidate, is_kept, n_merges)


def _joined_components(hierarchies: list[Hierarchy], k: int) -> Iterator[_Option]:
    """Yield the graph's components, joined by distance, if they are more than k."""
    last = hierarchies[-1]
    n_components = last.graph.n_groups - len(last.absorption.pairs)
    if n_components <= k:
        return
    hierarchy = first_well_fused(hierarchies)
    labels = join_islands(hierarchy.graph, hierarchy.absorption.labels(), k)
    yield _Option(Candidate(hierarchy, labels), np.ones(k, bool), n_merges=-1)


def cost_of_split(cut: float, masses: Floats, summary: GraphSummary) -> float:
    """Return what clusters of these masses cost if they cut this share of all weight."""
    counted = cut + 1 / summary.n_nodes  # less than one row's edges is as good as nothing
    entropy = abs(entropy_of(masses)) + 1e-9
    return float(np.log(counted) - tuned.EVENNESS * np.log(entropy))


def k_clusters(
    hierarchies: list[Hierarchy], summary: GraphSummary, request: Request, without_k: Candidate
) -> Candidate:
    """Return the best clustering with `request.k` clusters, given the one found without k."""
    k = min(request.k or 1, hierarchies[0].graph.n_groups)
    reference = without_k.of_subsample()

    def rank(option: _Option) -> tuple[int, bool, float]:
        hierarchy = option.candidate.hierarchy
        masses = option.candidate.masses()[option.is_kept]
        cost = cost_of_split(hierarchy.cuts[option.n_merges], masses, summary)
        cost -= tuned.AGREEMENT * agreement(option.candidate.of_subsample(), reference)
        cost -= tie_break(hierarchy, option.n_merges)
        n_too_small = int(np.sum(masses < request.least_mass))
        is_unfused = hierarchy.fused[option.n_merges] < tuned.LEAST_FUSED
        return n_too_small, is_unfused, cost

    options: list[_Option] = []
    for hierarchy in hierarchies:
        options.extend(_options(hierarchy, k, request.are_connected))
    options.extend(_joined_components(hierarchies, k))
    best = min(options, key=rank)
    hierarchy, labels = best.candidate
    return Candidate(hierarchy, attach_islands(hierarchy.graph, labels, best.is_kept))
