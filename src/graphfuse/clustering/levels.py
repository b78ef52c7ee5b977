"""A few nested clusterings from a path, among which are the chosen clusters."""

import numpy as np

from graphfuse.clustering import tuned
from graphfuse.clustering.candidates import Candidate
from graphfuse.clustering.cores import Absorption
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.votes import Election, agreement
from graphfuse.graphs.components import is_cut
from graphfuse.support.arrays import Indices, heaviest_label, pair_keys, renumber

MOST_LEVELS = 6
RESOLUTION_STRETCH = 2.0  # levels also offer splits that cut a little too much to be chosen


def _diverse_candidates(election: Election, chosen: Indices) -> list[Candidate]:
    """Pick, one after another, the candidate that best stands for votes that none stands for yet.

    `chosen` are the clusters of the subsample. Coarse clusterings count more, or the many ways
    to cut a cluster into patches would take all places.
    """
    votes = election.votes / election.mass_entropies
    like_chosen = np.array([agreement(each.of_subsample(), chosen) for each in election.candidates])
    covered = like_chosen.clip(0) ** tuned.SHARPNESS
    picked = []
    for _ in range(MOST_LEVELS - 1):
        newly_covered = np.maximum(election.agreements - covered, 0)
        gains = (newly_covered * votes).sum(axis=1)
        if gains.max() <= 1e-9:
            break
        best = int(gains.argmax())
        picked.append(election.candidates[best])
        covered = np.maximum(covered, election.agreements[best])
    return picked


def _coarser(graph: GroupGraph, labels: Indices, like: Indices) -> Indices:
    """Join the clusters that lie mostly in one cluster of `like`."""
    _, homes = heaviest_label(labels, like, graph.masses)
    return renumber(homes)[labels]


def _finer(graph: GroupGraph, labels: Indices, like: Indices, least_mass: float) -> Indices:
    """Divide the clusters as `like` does, but leave no slivers where their borders differ."""
    # A piece is what a cluster of `labels` and one of `like` share.
    _, firsts, pieces = np.unique(pair_keys(labels, like), return_index=True, return_inverse=True)
    all_pieces = np.arange(len(firsts))
    cluster_of_piece = labels[firsts]
    is_inside = ~is_cut(graph.edges, labels)
    inner = graph._replace(edges=graph.edges[is_inside], weights=graph.weights[is_inside])
    piece_graph = inner.contract(pieces)
    masses = piece_graph.masses

    # The heaviest piece of each cluster stays. That of each cluster of `like` splits off, if both
    # are heavy enough.
    _, main_pieces = heaviest_label(cluster_of_piece, all_pieces, masses)
    _, split_off = heaviest_label(like[firsts], all_pieces, masses)
    main_of_piece = main_pieces[cluster_of_piece]
    lighter_side = np.minimum(masses[split_off], masses[main_of_piece[split_off]])
    cores = np.union1d(main_pieces, split_off[lighter_side >= least_mass])

    # Any other piece joins a core next to it, or else its cluster's heaviest piece.
    merged = Absorption.of(piece_graph, cores).labels()
    has_core = np.isin(merged, merged[cores])
    return renumber(np.where(has_core, merged, merged[main_of_piece]))[pieces]


def nested_levels(
    graph: GroupGraph,
    labels: Indices,
    election: Election | None,
    subsample: Indices,
    least_mass: float,
) -> list[Indices]:
    """Return clusterings of a graph's nodes from coarse to fine. `subsample` is the election's."""
    if election is None:
        return [labels]
    others = [each.of_nodes() for each in _diverse_candidates(election, labels[subsample])]
    others.sort(key=np.max)
    with_fewer = [other for other in others if other.max() < labels.max()]
    with_more = [other for other in others if other.max() >= labels.max()]
    levels = [labels]
    for other in reversed(with_fewer):
        level = _coarser(graph, levels[0], other)
        if level.max() < levels[0].max():
            levels.insert(0, level)
    for other in with_more:
        level = _finer(graph, levels[-1], other, least_mass)
        if level.max() > levels[-1].max():
            levels.append(level)
    return levels
