"""Choose clusters from a hierarchy: k of them, or as many as the data suggests.

The first alpha with k groups is a poor choice: outliers count as groups while real ones merge. So
only groups of some size count, the last stage with k of them is taken, and the fragments are
attached. That is done for a few minimum sizes, and the result with the least loss is kept.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from graphfuse.engine.contraction import pool_rows
from graphfuse.engine.walk import Stage
from graphfuse.graphs.search import exact_search
from graphfuse.paths.hierarchy import Hierarchy
from graphfuse.support.arrays import Floats, Indices

_SHARES_OF_MEAN_SIZE = (1 / 3, 1 / 6, 1 / 12, 1 / 24, 1 / 48)
# With no k given, a group counts from this share of the data, and the groups must hold most of it.
_NOTABLE_SHARE, _COVERAGE = 0.02, 0.8
_LIFETIME_AT_END = 8.0  # the components of the graph would otherwise last for ever
_FORMED = 0.99  # of its last mass: from then on a cluster only picks up outliers
_CLEARANCE = 5  # until then flows only just fit through a cluster, and a solve is slow


class Choice(NamedTuple):
    """Each row's cluster, an alpha that gives it, and the least mass that counted as a group."""

    labels: Indices
    alpha: float
    min_size: float


def _heaviest(stage: Stage, k: int) -> Indices:
    return np.sort(np.argsort(-stage.masses, kind="stable")[:k])


def attach_fragments(stage: Stage, k: int) -> Indices:
    """Keep the k heaviest groups. Each other joins the one that it has most edge weight to.

    Fragments next to a cluster go first. Those with no path to one join the nearest mean.
    """
    owners, kept = np.full(len(stage.masses), -1), _heaviest(stage, k)
    owners[kept] = np.arange(len(kept))
    if len(kept) == len(owners):
        return owners
    links = scipy.sparse.csr_array((stage.weights, stage.edges.T), (len(owners),) * 2)
    links = links + links.T
    newest = kept
    while len(newest):
        reached = np.unique(links[newest].indices)
        newest = reached[owners[reached] < 0]
        near = links[newest].tocoo()
        owned = owners[near.col] >= 0
        pulls = near.data[owned], (near.row[owned], owners[near.col[owned]])
        if len(newest):
            owners[newest] = scipy.sparse.csr_array(pulls, (len(newest), len(kept))).argmax(axis=1)
    if (stranded := owners < 0).any():
        owners[stranded] = exact_search(stage.means[kept], stage.means[stranded], 1, 1)[:, 0]
    return owners


def _scatter_between(stage: Stage, owners: Indices, origin: Floats) -> float:
    """Return the sum of squares between clusters: the more, the less is left within them."""
    means, masses = pool_rows(stage.means - origin, stage.masses, owners)
    return float(np.einsum("i,ij->", masses, means**2))


def _alpha_for(tree: Hierarchy, index: int, k: int) -> float:
    """Return an alpha well past the first at which a stage's k heaviest groups have formed."""
    cores = _heaviest(tree.stages[index], k)
    owners = np.full(len(tree.stages[index].masses), -1)
    owners[cores] = np.arange(len(cores))
    needed, first = _FORMED * tree.stages[index].masses[cores], index
    while first:
        owners, largest = owners[tree.stages[first].parents], np.zeros(len(cores) + 1)
        np.maximum.at(largest, owners, tree.stages[first - 1].masses)
        if (largest[:-1] < needed).any():
            break
        first -= 1
    low, high = tree.alphas[first], [*tree.alphas, math.inf][index + 1]
    return min(_CLEARANCE * low, math.sqrt(low) * math.sqrt(high)) if low else 0.0


def _choice(tree: Hierarchy, index: int, owners: Indices, min_size: float) -> Choice:
    alpha = _alpha_for(tree, index, int(owners.max()) + 1)
    return Choice(tree.to_rows(index, owners), alpha, min_size)


def _last_with(tree: Hierarchy, k: int, min_size: float) -> int | None:
    """Return the last stage with k or more groups of this size."""
    for index in reversed(range(len(tree.stages))):
        if np.count_nonzero(tree.stages[index].masses >= min_size) >= k:
            return index
    return None


def find_clusters(tree: Hierarchy, k: int) -> Choice:
    """Return k clusters, or every row on its own if there are fewer."""
    sizes = np.multiply(_SHARES_OF_MEAN_SIZE[::-1], tree.stages[-1].masses.sum() / k)
    found = {index: size for size in sizes if (index := _last_with(tree, k, size)) is not None}
    found = found or {_last_with(tree, k, 0.0) or 0: 0.0}
    owners = {index: attach_fragments(tree.stages[index], k) for index in sorted(found)}
    origin = tree.stages[-1].means[0]
    best = max(
        owners, key=lambda index: _scatter_between(tree.stages[index], owners[index], origin)
    )
    return _choice(tree, best, owners[best], float(found[best]))


def suggest_clusters(tree: Hierarchy) -> Choice:
    """Return the clusters that last over a wide range of alpha and divide the data evenly."""
    stages, total = tree.stages, tree.stages[0].masses.sum()
    min_size = max(_NOTABLE_SHARE * total, 2 * stages[0].masses.min())
    shares = [stage.masses[stage.masses >= min_size] / total for stage in stages]
    counts = [len(share) if share.sum() >= _COVERAGE else 0 for share in shares]
    ends = [*tree.alphas[1:], _LIFETIME_AT_END * tree.alphas[-1]]
    groups = itertools.groupby(range(1, len(stages)), counts.__getitem__)
    runs = [(k, list(run)) for k, run in groups if k > 1]

    def score(run: list[int]) -> float:
        # The entropy keeps one small group beside all the rest from winning by lasting long.
        entropy = -float(np.sum(shares[run[-1]] * np.log(shares[run[-1]])))
        return entropy * math.log(ends[run[-1]] / tree.alphas[run[0]])

    k, run = max(runs, key=lambda item: score(item[1]), default=(1, [len(stages) - 1]))
    return _choice(tree, run[-1], attach_fragments(stages[run[-1]], k), min_size)


def choose_clusters(tree: Hierarchy, k: int | None) -> Choice:
    """Return k clusters, or as many as the data suggests."""
    return suggest_clusters(tree) if k is None else find_clusters(tree, k)
