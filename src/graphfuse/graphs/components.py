"""The connected components of an edge list."""

import numpy as np

from graphfuse.graphs.weights import edge_lengths
from graphfuse.kernels.edges import join_closed_edges
from graphfuse.kernels.union_find import number_sets, singletons
from graphfuse.support.arrays import Array, Floats, Indices


def label_components(
    edges: Indices, n_nodes: int, cut: Array | None = None, n_threads: int = 1
) -> Indices:
    """Number the components by their first node, ignoring the edges where `cut` is not zero."""
    parents = singletons(n_nodes)
    lengths = np.zeros(len(edges)) if cut is None else cut.astype(np.float64, copy=False)
    join_closed_edges(n_threads, np.ascontiguousarray(edges, dtype=np.int32), lengths, parents)
    labels = np.empty(n_nodes, np.int64)
    number_sets(parents, labels)
    return labels


def fused_labels(edges: Indices, centers: Floats) -> Indices:
    """Number the components of the edges whose two centres are equal."""
    return label_components(edges, len(centers), edge_lengths(edges, centers, np.inf))


def is_cut(edges: Indices, labels: Indices) -> Array:
    """Mark the edges whose ends have different labels."""
    ends = labels.astype(np.int32).take(edges)
    return np.not_equal(ends[:, 0], ends[:, 1])


def count_by_component(components: Indices, marks: Array) -> Floats:
    """Return how many entries of each column are marked in each component."""
    return np.column_stack([np.bincount(components, column) for column in marks.T])
