"""Join the components of a graph by short edges, in the manner of Borůvka's algorithm."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from graphfuse.graphs.components import label_components
from graphfuse.graphs.weights import edge_lengths
from graphfuse.neighbors.search import nearest_others
from graphfuse.support.arrays import Floats, Indices

_SAMPLE = 2000  # rows of all components together
_FEWEST_SAMPLED = 4  # of one component
_MOST_SAMPLED = 200


def _sample_each(components: Indices, most: int, seed: int) -> Indices:
    """Return at most so many random rows of each component."""
    sizes = np.bincount(components)
    shuffled = np.random.default_rng(seed).permutation(len(components))
    by_component = shuffled[np.argsort(components[shuffled], kind="stable")]
    starts = np.cumsum(sizes) - sizes
    places = np.arange(len(components)) - np.repeat(starts, sizes)
    return by_component[places < most]


def _propose(points: Floats, components: Indices, seed: int, n_threads: int) -> Indices:
    """Return for each component an edge to a near one, found among a sample of every component."""
    n_components = int(components.max()) + 1
    per_component = int(np.clip(_SAMPLE // n_components, _FEWEST_SAMPLED, _MOST_SAMPLED))
    sample = _sample_each(components, per_component, seed)
    homes = components[sample]
    # A list longer than a component's sample must hold a row of another component.
    k = min(per_component, len(sample) - 1)
    nearest = sample[nearest_others(points[sample], k, "auto", seed, n_threads)]
    first_foreign = (components[nearest] != homes[:, None]).argmax(axis=1)
    edges = np.column_stack([sample, nearest[np.arange(len(sample)), first_foreign]])
    ranked = np.lexsort((edge_lengths(edges, points), homes))
    shortest = np.unique(homes[ranked], return_index=True)[1]
    return edges[ranked[shortest]]


def _shorten(points: Floats, components: Indices, edges: Indices) -> None:
    """Move each end in turn to the row of its component that is nearest to the other end."""
    # An extra coordinate sets the components so far apart that one tree can search each alone.
    diameter = np.linalg.norm(np.ptp(points, axis=0))
    apart = components * (4 * diameter if diameter else 1.0)
    tree = KDTree(np.column_stack([points, apart]), balanced_tree=False)
    for side in (0, 1, 0, 1):
        queries = np.column_stack([points[edges[:, 1 - side]], apart[edges[:, side]]])
        edges[:, side] = tree.query(queries)[1]


def connecting_edges(points: Floats, edges: Indices, seed: int, n_threads: int) -> Indices:
    """Return the fewest edges that make the graph connected. Each round halves the components."""
    components = label_components(edges, len(points))
    added = [np.empty((0, 2), np.int64)]
    while components.any():
        count = int(components.max()) + 1
        proposals = _propose(points, components, seed, n_threads)
        _shorten(points, components, proposals)
        proposals = proposals[np.argsort(edge_lengths(proposals, points), kind="stable")]
        # Ranks stand for lengths: they are never zero, and they name their edge.
        ranks = np.arange(1.0, count + 1)
        ends = components[proposals].T.astype(np.int32)
        forest = minimum_spanning_tree(scipy.sparse.csr_array((ranks, ends), (count, count)))
        chosen = proposals[forest.data.astype(int) - 1]
        added.append(np.sort(chosen, axis=1))
        components = label_components(components[chosen], count)[components]
    return np.concatenate(added)
