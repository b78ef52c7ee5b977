"""Make a change of clusters need more evidence than staying as they are does.

The aim is that of Chakrabarti, Kumar and Tomkins (2006), "Evolutionary clustering"; the means are
ours. `former` always gives each group's cluster id at the last choice, or -1.
"""

import numpy as np

from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.support.arrays import Array, Indices, heaviest_label, pair_keys, sum_by_group

# Factors on the affinities between the present clusters, and on all others. They hold back merges
# and splits; stronger ones hide real changes.
_BETWEEN, _WITHIN = 0.4, 1.3
_FRINGE = 2  # times the spacing of a cluster's dense part
_FEW = 2  # times the root of the rows: so many stray rows that go one way are no chance


def favouring(graph: GroupGraph, former: Indices) -> GroupGraph:
    """Weaken the edges between clusters, and strengthen the others."""
    heads, tails = former.take(graph.edges.T)
    is_between = (heads != tails) & (np.minimum(heads, tails) >= 0)
    return graph._replace(affinities=graph.affinities * np.where(is_between, _BETWEEN, _WITHIN))


def _is_fringe(graph: GroupGraph, former: Indices) -> Array:
    """Mark the thin groups, which are so weakly tied that each choice would deal them out anew."""
    owners = np.unique(former, return_inverse=True)[1]
    totals = sum_by_group(owners, graph.volumes * graph.spacings)
    dense = totals / sum_by_group(owners, graph.volumes)
    return graph.spacings > dense[owners] + np.log(_FRINGE)


def steadied(
    graph: GroupGraph, former: Indices, ids: Indices, first_new: int, confirmed: Indices | None
) -> tuple[Indices, Indices]:
    """Hold back the moves from `former` to `ids` that a fringe makes, or `confirmed` does not list.

    Returns the ids, and the moves that were asked for. Ids from `first_new` are new clusters.
    """
    masses, moving = graph.masses, np.flatnonzero((ids != former) & (np.minimum(ids, former) >= 0))
    if not len(moving):
        return ids, moving
    sources, targets = former[moving], ids[moving]
    moves = pair_keys(sources, np.where(targets < first_new, targets + 1, 0))
    flows = np.unique(pair_keys(sources, targets), return_inverse=True)[1]
    is_few = sum_by_group(flows, masses[moving])[flows] < _FEW * masses.sum() / graph.n_rows**0.5
    is_stray = is_few & _is_fringe(graph, former)[moving] & np.isin(sources, ids)
    held = moving[is_stray | ~np.isin(moves, moves if confirmed is None else confirmed)]
    result = ids.copy()
    if len(held):
        # A cluster that would be mostly such groups is not made, and its others go with them.
        names, heirs = heaviest_label(ids[held], former[held], masses[held])
        lost, whole = (np.bincount(ids[s] + 1, masses[s])[names + 1] for s in (held, slice(None)))
        is_hollow, successors = (
            (2 * lost > whole) & (names >= first_new),
            np.arange(-1, ids.max() + 1),
        )
        successors[names[is_hollow] + 1] = heirs[is_hollow]
        result = successors[ids + 1]
        result[held] = former[held]
    return result, np.unique(moves[~is_stray])
