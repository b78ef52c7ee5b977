"""Choose among a path's clusterings, with no k, by letting resolutions vote. The method is ours.

At a resolution r, a clustering's profit is r times its entropy, less the share of all weight that
it cuts. Each of many resolutions votes for the clustering that profits most at it, and the one that
agrees best with all votes wins. So a clustering that is best over a long range of resolutions wins
outright, and where none is, a typical one does.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from graphfuse.clustering import tuned
from graphfuse.clustering.candidates import Candidate, GraphSummary, Hierarchy, mass_of_share
from graphfuse.graphs.contraction import entropy_of
from graphfuse.support.arrays import Array, Floats, Indices, dot, renumber

_RESOLUTIONS = np.geomspace(1e-5, 1, 100)  # in units of the top one
WELL_FUSED = 0.8  # of equal clusterings, the first with this share of all mass in its cores wins
# Added to the share of pairs that a clustering separates, so that a far, very small cluster still
# gets more votes than any division of data with no structure.
_BASE_SEPARATION = 0.2
# In a stream, the extra votes for staying like the present clusters. With fewer, two clusters merge
# and split by turns while they pass each other; with more, real changes are hidden.
_STAYING_BONUS = 0.5
_LOPSIDED = 0.8  # of all mass: beside a cluster with more, the others hardly count
# From this dimension on, halving data with no structure costs the top resolution or more.
_HIGH_DIMENSION = 8
_TIE = 1e-8  # a profit that only breaks ties
_DENSE_PAIRS = 64  # for each node; a table of so many is filled faster than the nodes are sorted


def _share_together(labels: Indices, n_labels: int) -> float:
    """Return the share of all ordered pairs of nodes that have one label."""
    if n_labels > _DENSE_PAIRS * len(labels):
        sizes = np.unique(labels, return_counts=True)[1]
    else:
        sizes = np.bincount(labels)
    return int(sizes @ sizes) / len(labels) ** 2


def agreements_of(clusterings: list[Indices]) -> Floats:
    """Return the adjusted Rand index of each two clusterings (Hubert and Arabie, 1985).

    Each node also counts as a pair with itself, which matters only for very small clusters.
    """
    labels = np.array(clusterings, np.int64)
    counts = (labels.max(axis=1) + 1).tolist()
    together = np.empty((len(labels), len(labels)))
    for a, count in enumerate(counts):
        together[a, a] = _share_together(labels[a], count)
    for a, b in itertools.combinations(range(len(labels)), 2):
        both = labels[a] * counts[b] + labels[b]
        together[a, b] = together[b, a] = _share_together(both, counts[a] * counts[b])
    alone = together.diagonal()
    chance = alone[:, None] * alone
    most = (alone[:, None] + alone) / 2
    return (together - chance) / np.maximum(most - chance, 1e-300)


def agreement(first: Indices, second: Indices) -> float:
    """Return the adjusted Rand index of two clusterings."""
    return float(agreements_of([first, second])[0, 1])


def tie_break(hierarchy: Hierarchy, n_merges: Any) -> Any:
    """Return a tiny gain that favours the first level with enough mass in its cores."""
    fused = np.minimum(hierarchy.fused[n_merges], WELL_FUSED)
    lateness = 1e-3 * np.log(hierarchy.level.alpha)
    return _TIE * (fused - lateness)


def first_well_fused(hierarchies: list[Hierarchy]) -> Hierarchy:
    """Return the first that, once wholly merged, has enough mass in its cores; else the fullest."""
    return max(hierarchies, key=lambda hierarchy: tie_break(hierarchy, -1))


def top_resolution(summary: GraphSummary) -> float:
    """Return the resolution above which a split cuts too much to be real."""
    for_small_graphs = tuned.TOP_RESOLUTION_PER_EDGE * summary.n_edges / summary.n_nodes**1.5
    smallest_patch = summary.least_core * summary.n_nodes
    cuts_patches = tuned.PATCH_RESOLUTION * smallest_patch ** (-2 / max(summary.dimension, 1))
    return min(tuned.TOP_RESOLUTION + for_small_graphs, cuts_patches)


def _eligible_merge_counts(hierarchy: Hierarchy, summary: GraphSummary) -> Indices:
    """Return the counts of merges that leave several clusters, whose cores are large enough."""
    least_mass = mass_of_share(summary.least_core, hierarchy.graph.masses)
    first = hierarchy.merges_below(least_mass)
    n_fused_enough = int(np.sum(hierarchy.fused >= tuned.LEAST_FUSED))
    return np.arange(first, min(n_fused_enough, hierarchy.graph.n_groups - 1))


def _vote_weights(cluster_masses: list[Floats], has_gap: Array) -> tuple[Floats, Floats]:
    """Return two factors on each candidate's votes: for the pairs it separates, and for balance.

    Splitting off a few rows cuts little weight, so it counts only if a real gap lies between.
    """
    separated = np.array([1 - dot(each, each) / each.sum() ** 2 for each in cluster_masses])
    is_lopsided = np.array([each.max() > _LOPSIDED * each.sum() for each in cluster_masses])
    return separated + _BASE_SEPARATION, np.where(is_lopsided & ~has_gap, _BASE_SEPARATION**2, 1)


class Election(NamedTuple):
    """The clusterings that some resolution prefers."""

    candidates: list[Candidate]
    votes: Floats
    resolutions: Floats  # the geometric mean of those that vote for each
    mass_entropies: Floats  # of their clusters' masses, where a profit has that of the volumes
    agreements: Floats  # between each two, to the power `tuned.SHARPNESS`
    cheapest: float  # the lowest resolution at which any of them profits, in units of the top one

    @classmethod
    def of(
        cls, hierarchies: list[Hierarchy], summary: GraphSummary, stretch: float = 1.0
    ) -> "Election | None":
        """Vote at `stretch` times the usual resolutions, or return None if no split is eligible."""
        # One entry for each eligible clustering: its hierarchy, its merges there, and its figures.
        eligible = [_eligible_merge_counts(hierarchy, summary) for hierarchy in hierarchies]
        n_merges = np.concatenate(eligible)
        if not len(n_merges):
            return None
        levels = np.repeat(np.arange(len(hierarchies)), [len(counts) for counts in eligible])
        figures = [
            (hierarchy.cuts[counts], hierarchy.entropies[counts], tie_break(hierarchy, counts))
            for hierarchy, counts in zip(hierarchies, eligible, strict=True)
        ]
        cuts, gains, tie_breaks = np.concatenate(figures, axis=1)

        top = stretch * top_resolution(summary)
        profits = np.multiply.outer(top * _RESOLUTIONS, gains) - (cuts - tie_breaks)
        preferred, choices = np.unique(profits.argmax(axis=1), return_inverse=True)
        candidates = [
            Candidate.after(hierarchies[levels[at]], int(n_merges[at])) for at in preferred.tolist()
        ]

        # Resolutions far below the lowest have hardly a vote.
        shares = _RESOLUTIONS / (_RESOLUTIONS + tuned.LOWEST_RESOLUTION)
        counted = np.bincount(choices, shares)
        mean_logs = np.bincount(choices, shares * np.log(_RESOLUTIONS)) / counted
        masses = [candidate.masses() for candidate in candidates]
        has_gap = cuts[preferred] < tuned.LOWEST_RESOLUTION * top * gains[preferred]
        separation, balance = _vote_weights(masses, has_gap)

        agreements = agreements_of([each.of_subsample() for each in candidates]).clip(0)
        np.fill_diagonal(agreements, 1)
        return cls(
            candidates=candidates,
            votes=counted * separation * balance,
            resolutions=top * np.exp(mean_logs),
            mass_entropies=np.array([entropy_of(each) for each in masses]).clip(1e-9),
            agreements=agreements**tuned.SHARPNESS,
            cheapest=float(np.min(cuts / gains.clip(1e-9))) / top,
        )

    def has_a_cheap_split(self, summary: GraphSummary) -> bool:
        """Tell whether some split is cheaper than data with no structure would offer."""
        return self.cheapest < max(summary.dimension / _HIGH_DIMENSION, 1) ** 0.5

    def winner(self, summary: GraphSummary, present: Indices | None = None) -> int:
        """Return the index of the candidate that agrees best with the votes.

        A stream passes the `present` cluster of each subsampled node, or -1. A clustering like
        those then gets more votes.
        """
        power = tuned.FINENESS * np.log(max(summary.dimension / 3, 1))
        votes = self.votes * (self.mass_entropies / self.mass_entropies.max()) ** power
        support = (self.agreements * votes).sum(axis=1)
        if present is not None and present.max() >= 0:
            labelled = np.flatnonzero(present >= 0)
            labels = renumber(present[labelled])
            likeness = [
                agreement(each.of_subsample()[labelled], labels) for each in self.candidates
            ]
            support *= 1 + _STAYING_BONUS * np.clip(likeness, 0, 1) ** tuned.SHARPNESS
        return int(support.argmax())
