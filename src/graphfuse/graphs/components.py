"""Edge lengths and connected components of an edge list."""

import numpy as np

from graphfuse.kernels.columns import columns_of
from graphfuse.kernels.edges import join_closed_edges, measure_edges
from graphfuse.kernels.union_find import number_sets, singletons
from graphfuse.support.arrays import Array, Floats, Indices


def edge_lengths(edges: Indices, points: Floats, p: float = 2.0, n_threads: int = 1) -> Floats:
    """Return the distance between the ends of each edge, in float64."""
    lengths = np.empty(len(edges))
    edges = np.ascontiguousarray(edges, dtype=np.int32)
    measure_edges(
        n_threads,
        columns_of(points.shape[1]),
        edges,
        points,
        np.empty((0, 0)),
        p,
        lengths,
        lengths[:0],
    )
    return lengths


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


def count_by_component(components: Indices, marks: Array) -> Floats:
    """Return how many entries of each column are marked in each component."""
    return np.column_stack([np.bincount(components, column) for column in marks.T])
