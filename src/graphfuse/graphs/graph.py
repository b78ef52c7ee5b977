"""The weighted, undirected graph along whose edges rows fuse."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.weights import WEIGHTINGS, typical_length, weigh
from graphfuse.neighbors.pairwise import edges_of_matrix
from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.support.memory import HoldsArrays, require_memory
from graphfuse.support.pickling import Versioned, from_state
from graphfuse.support.validation import (
    as_count,
    as_indices,
    as_real_array,
    check_choice,
    check_sparse_indices,
    finite_copy,
    read_only,
    reject_where,
)

LARGEST_COUNT = 2**31 - 64  # kernels index nodes and slots with 32 bits


class Graph(Versioned, HoldsArrays):
    """A weighted, undirected graph. It copies its arrays and never changes.

    Edges stay exactly as given, and each adds its own term to the penalty. So a self-loop has no
    effect, and repeated edges, in either direction, act as one with the sum of their weights.

    Parameters
    ----------
    edges : array_like of shape (m, 2)
        The two node indices of each edge.
    weights : array_like of shape (m,), optional
        Non-negative weights. The default is 1.
    n_nodes : int, optional
        The number of nodes. The default is one more than the largest index.

    See Also
    --------
    knn_graph : The graph of each row's nearest neighbours.
    grid_graph : The graph of an image, a volume or a chain.

    Examples
    --------
    >>> import graphfuse as gf
    >>> graph = gf.Graph([[0, 1], [1, 2]], weights=[1.0, 0.5])
    >>> graph
    Graph(3 nodes, 2 edges)
    >>> graph.to_sparse().toarray()[1]
    array([1. , 0. , 0.5])
    """

    def __init__(
        self, edges: ArrayLike, weights: ArrayLike | None = None, n_nodes: int | None = None
    ) -> None:
        pairs = as_real_array("edges", edges)
        if pairs.shape == (0,):
            pairs = pairs.reshape(0, 2)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"edges must have shape (m, 2), not {pairs.shape}")
        require_memory(16 * len(pairs), f"a graph of {len(pairs):,} edges")
        stop = LARGEST_COUNT if n_nodes is None else as_count("n_nodes", n_nodes)
        if stop > LARGEST_COUNT:
            raise ValueError(f"n_nodes must be at most {LARGEST_COUNT}, but is {n_nodes}")
        self._edges = as_indices("edges", pairs, 0, stop)
        self._n_nodes = int(self._edges.max(initial=0)) + 1 if n_nodes is None else stop

        given = np.ones(len(pairs)) if weights is None else as_real_array("weights", weights)
        if given.shape != (len(pairs),):
            raise ValueError(
                f"weights must have shape ({len(pairs)},) to match edges, not {given.shape}"
            )
        self._weights = finite_copy("weights", given)
        reject_where("weights", given, self._weights < 0, "must be non-negative")

    @property
    def edges(self) -> Indices:
        """The m x 2 node indices, read-only."""
        return read_only(self._edges)

    @property
    def weights(self) -> Floats:
        """The m weights, read-only."""
        return read_only(self._weights)

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return self._n_nodes

    @classmethod
    def from_sparse(cls, S: Any) -> "Graph":
        """Build a graph from an adjacency matrix.

        Parameters
        ----------
        S : sparse matrix or array_like of shape (n, n)
            The weights. A pair gets one edge, with the larger of ``S[i, j]`` and ``S[j, i]``.
            Zeros and the diagonal are left out.

        Returns
        -------
        Graph

        Examples
        --------
        >>> import graphfuse as gf
        >>> gf.Graph.from_sparse([[0, 2], [0, 0]]).weights
        array([2.])
        """
        import scipy.sparse

        matrix = S if scipy.sparse.issparse(S) else as_real_array("S", S)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"S must be a square matrix, but has shape {matrix.shape}")
        if matrix.dtype.kind not in "biuf":
            raise TypeError(f"S must hold real numbers, not values of type {matrix.dtype}")
        check_sparse_indices("S", matrix)
        entries = scipy.sparse.coo_array(matrix, dtype=np.float64)
        is_bad = ~np.isfinite(entries.data) | (entries.data < 0)
        if is_bad.any():
            first = is_bad.argmax()
            raise ValueError(
                "S must hold finite, non-negative weights, "
                f"but S[{entries.row[first]}, {entries.col[first]}] is {entries.data[first]}"
            )
        rows = entries.tocsr()
        upper = scipy.sparse.triu(rows.maximum(rows.T), k=1, format="csr").tocoo()
        upper.eliminate_zeros()
        return cls(np.column_stack([upper.row, upper.col]), upper.data, matrix.shape[0])

    @classmethod
    def from_distances(
        cls, D: Any, *, n_neighbors: int | None = None, weights: str = "inverse"
    ) -> "Graph":
        """Build a graph from distances, in which nearer rows pull harder.

        Parameters
        ----------
        D : sparse matrix or array_like of shape (n, n)
            The distances. Each stored entry of a sparse matrix is an edge, even a zero. A pair gets
            one edge, with the lesser of its distances. Infinity and the diagonal are left out.
            What rounding has taken below 0 counts as 0.
        n_neighbors : int, optional
            The nearest others to keep for each row. The default is all that a sparse matrix
            stores, and 10 from a dense one.
        weights : {"inverse", "gaussian", "uniform"}, default="inverse"
            As for `knn_graph`.

        Returns
        -------
        Graph

        Examples
        --------
        >>> import graphfuse as gf
        >>> gf.Graph.from_distances([[0, 1, 5], [1, 0, 4], [5, 4, 0]], n_neighbors=1).edges.tolist()
        [[0, 1], [1, 2]]
        """
        check_choice("weights", weights, WEIGHTINGS)
        k = None if n_neighbors is None else as_count("n_neighbors", n_neighbors)
        edges, lengths, n = edges_of_matrix(D, k, default=10)
        return cls(edges, weigh(lengths, typical_length(lengths), weights), n)

    def to_sparse(self) -> Any:
        """Return the symmetric adjacency matrix, with repeats summed and self-loops left out.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)
        """
        import scipy.sparse

        proper = self._edges[:, 0] != self._edges[:, 1]
        shape = (self._n_nodes, self._n_nodes)
        half = scipy.sparse.csr_array((self._weights[proper], self._edges[proper].T), shape=shape)
        return half + half.T

    def __repr__(self) -> str:
        return f"Graph({self._n_nodes} nodes, {len(self._edges)} edges)"


def adopt(edges: Indices, weights: Floats, n_nodes: int) -> Graph:
    """Make a graph of int32 edges and weights that the library built, with no check or copy."""
    return from_state(Graph, {"_edges": edges, "_weights": weights, "_n_nodes": n_nodes})


def arrays_of(graph: Graph) -> tuple[Indices, Floats]:
    """Return the edges and weights for kernels, which would compile again for read-only views."""
    return graph._edges, graph._weights


def incidence_matrix(edges: Indices, n_nodes: int) -> Any:
    """Return the sparse matrix that gives each edge its head's row less its tail's."""
    from scipy.sparse import csr_array  # slow to import

    signs = np.tile([1.0, -1.0], len(edges))
    row_starts = 2 * np.arange(len(edges) + 1)
    return csr_array((signs, edges.ravel(), row_starts), shape=(len(edges), n_nodes))


def grid_graph(shape: int | Sequence[int]) -> Graph:
    """Join each cell of a grid to the next along every axis, with weight 1.

    Parameters
    ----------
    shape : int or sequence of int
        The grid's size along each axis; an integer gives a chain. Cells are numbered in C order.

    Returns
    -------
    Graph

    See Also
    --------
    Graph : Any other graph.
    knn_graph : The graph of each row's nearest neighbours.

    Examples
    --------
    >>> import graphfuse as gf
    >>> gf.grid_graph((2, 2)).edges.tolist()
    [[0, 2], [1, 3], [0, 1], [2, 3]]
    """
    sizes = [as_count("shape", size) for size in np.atleast_1d(np.array(shape, dtype=object))]
    if not sizes:
        raise ValueError("shape must have at least one axis")
    n_nodes = math.prod(sizes)
    require_memory(48 * n_nodes * len(sizes), f"a grid of shape {tuple(sizes)}")
    cells = np.arange(n_nodes).reshape(sizes)
    along_axes = [_edges_along(cells, axis) for axis in range(len(sizes))]
    return Graph(np.concatenate(along_axes), n_nodes=n_nodes)


def _edges_along(cells: Indices, axis: int) -> Indices:
    all_but_last = np.delete(cells, -1, axis)
    all_but_first = np.delete(cells, 0, axis)
    return np.column_stack([all_but_last.ravel(), all_but_first.ravel()])


def given_graph(connectivity: Any, rows: Any) -> Graph | None:
    """Return the graph that a Graph, an adjacency matrix or a function of the rows stands for."""
    given = connectivity(rows) if callable(connectivity) else connectivity
    if given is None:
        return None
    try:
        graph = given if isinstance(given, Graph) else Graph.from_sparse(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"connectivity is not a valid adjacency matrix S: {error}") from None
    if graph.n_nodes != rows.shape[0]:
        raise ValueError(f"connectivity has {graph.n_nodes} nodes, but X has {rows.shape[0]} rows")
    return graph


def subgraph(graph: Graph, kept: Array) -> Graph:
    """Return the edges among some nodes."""
    return graph if kept.all() else Graph.from_sparse(graph.to_sparse()[kept][:, kept])
