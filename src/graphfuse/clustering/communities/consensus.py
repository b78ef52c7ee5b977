"""Choose among the cuts of a tree by letting them vote. The method is ours.

A cut votes with its lifetime: the range of heights over which it is the tree's answer. The cut that
agrees best with all votes wins. So a cut that lasts far longer than the others wins outright, and
where none does, the winner is a typical one and not the one that chance made last the longest.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.clustering.communities.tree import Tree
from graphfuse.kernels.communities import follow_merges, pool_violators
from graphfuse.support.arrays import Floats, Indices, dot, sum_by_group

# A height is the share of all affinity that a merge stops cutting, for each nat of entropy that it
# loses. Above this height a split cuts too much to be real. The second term is for small data,
# where a row's neighbours span much of its cluster. With more dimensions, more rows lie on a
# border, so the top rises by a power of the dimension over 2.
_TOP, _TOP_PER_EDGE, _TOP_POWER = 0.034, 0.25, 0.1
# Below this share of the top, a split is as good as a gap, and a lower one earns no more votes.
_FLOOR = 1e-4
# In a plane, the clearest gaps are what people call clusters. With more dimensions, the clearest
# only part families of clusters. So the floor rises, and finer cuts get more votes, each by a power
# of the dimension over 2.
_FLOOR_POWER, _FINENESS = 4, 1.7
_CLEAR = 0.7  # of the top; halving a Gaussian cloud of eight or more dimensions costs more
_SHARPNESS = 32  # the power of the agreement: a cut gets the votes of those very like it
_LEVELS_TOP = 1.5  # times the top: levels also offer splits that are a little too weak to choose
_MOST_CUTS = 200  # they are compared in pairs


def rand_index(both: Floats | float, first: Floats | float, second: Floats | float) -> Floats:
    """Return the adjusted Rand index from the chances that a pair of rows shares a cluster."""
    chance = np.multiply(first, second)
    return (both - chance) / np.maximum(np.add(first, second) / 2 - chance, 1e-300)


def _top(graph: GroupGraph) -> float:
    top = _TOP + _TOP_PER_EDGE * graph.n_edges / graph.n_rows / graph.n_rows**0.5
    return float(top * graph.relative_dimension**_TOP_POWER)


def _descending_heights(tree: Tree, graph: GroupGraph) -> Floats:
    """Give a run of merges its mean height if later ones are higher.

    In a cluster with no structure, two small parts are hardly linked, but its halves are.
    """
    heights, changes = tree.heights.copy(), np.empty((2, len(tree.pairs)))
    follow_merges(tree.pairs, sum_by_group(tree.leaves, graph.volumes), *changes)
    pool_violators(heights, -changes[1])
    return heights


class Cuts(NamedTuple):
    """Cuts of a tree, from fine to coarse."""

    n_merges: Indices
    heights: Floats  # each cut lasts from one of these down to the next
    entropies: Floats
    agreements: Floats  # between each two, sharpened

    @classmethod
    def of(cls, tree: Tree, graph: GroupGraph, include: int = 0) -> "Cuts":
        """List the cuts that leave several clusters; if they are many, a spread of them."""
        shares = sum_by_group(tree.leaves, graph.masses) / graph.masses.sum() + 1e-100
        n_merges = np.arange(max(min(len(tree.pairs) + 1, len(shares) - 1), include + 1))
        if len(n_merges) > _MOST_CUTS:
            back = np.geomspace(1, len(n_merges), _MOST_CUTS).round().astype(np.int64)
            n_merges = np.union1d(len(n_merges) - back, include)
        changes = np.empty((2, len(tree.pairs) + 1))
        changes[:, 0] = dot(shares, shares), -dot(shares, np.log(shares))
        follow_merges(tree.pairs, shares, changes[0, 1:], changes[1, 1:])
        squares, entropies = changes.cumsum(axis=1)[:, n_merges]
        heights = np.concatenate([[np.inf], _descending_heights(tree, graph), [0.0]])
        agreements = rand_index(np.minimum.outer(squares, squares), squares[:, None], squares)
        ends = np.append(n_merges, n_merges[-1] + 1)
        return cls(
            n_merges,
            heights[ends],
            np.maximum(entropies, 1e-9),
            agreements.clip(0, 1) ** _SHARPNESS,
        )

    def _lifetimes(self, graph: GroupGraph, top: float) -> Floats:
        floor = top * _FLOOR * graph.relative_dimension**_FLOOR_POWER
        return -np.diff(np.log(np.minimum(self.heights, top) + floor))

    def has_a_split(self, graph: GroupGraph) -> bool:
        """Tell whether even the clearest split is more than any cloud of rows would show."""
        return bool(self.heights[-1] < _CLEAR * _top(graph))

    def winner(self, graph: GroupGraph) -> int:
        """Return the merges of the cut that agrees best with the votes."""
        votes = self._lifetimes(graph, _top(graph))
        votes *= (self.entropies / self.entropies[0]) ** (
            _FINENESS * np.log(graph.relative_dimension)
        )
        return int(self.n_merges[(self.agreements * votes).sum(axis=1).argmax()])

    def spread(self, graph: GroupGraph, first: int, count: int) -> Indices:
        """Return the merges of the `first` cut and of others, from coarse to fine.

        Each further one is the cut that best stands for the votes that none stands for yet. Coarse
        cuts count more, or the many ways to cut a cluster into patches would take all places.
        """
        votes = self._lifetimes(graph, _LEVELS_TOP * _top(graph)) / self.entropies
        chosen = [int(np.searchsorted(self.n_merges, first))]
        for _ in range(count - 1):
            covered = self.agreements[chosen].max(axis=0)
            gains = (np.maximum(self.agreements - covered, 0) * votes).sum(axis=1)
            if gains.max() > 0:
                chosen.append(int(gains.argmax()))
        return np.unique(self.n_merges[chosen])[::-1]
