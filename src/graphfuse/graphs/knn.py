"""The k-nearest-neighbour graph and its weights."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.components import label_components
from graphfuse.graphs.graph import Graph, adopt, arrays_of
from graphfuse.graphs.weights import WEIGHTINGS, edge_lengths, typical_length, weigh
from graphfuse.kernels.threads import note_request, resolve_threads
from graphfuse.neighbors.lists import NeighborLists
from graphfuse.neighbors.pairwise import edges_of_incomplete_rows, edges_of_sparse_rows
from graphfuse.neighbors.search import nearest_others
from graphfuse.preprocessing.coordinates import (
    METRICS,
    checked_rows,
    is_cheap_when_dense,
    missing_cells,
    require_observed_columns,
    require_observed_rows,
    to_euclidean,
    used_columns,
)
from graphfuse.preprocessing.imputation import Imputer
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.memory import require_memory
from graphfuse.support.progress import Report
from graphfuse.support.validation import as_count, check_choice, check_jobs, is_sparse

_SKETCH = 64  # columns, which keep a distance to about a tenth
_BYTES_A_NEIGHBOR = 56  # at the peak of building a graph


def undirected_edges(nearest: Indices) -> Indices:
    """Return each pair of neighbours once, lower index first, sorted."""
    from scipy.sparse import coo_array  # slow to import

    n = len(nearest)
    rows = np.arange(n, dtype=np.int32)[:, None]
    lower = np.minimum(rows, nearest, dtype=np.int32).ravel()
    higher = np.maximum(rows, nearest, dtype=np.int32).ravel()
    # Compressing the rows is a counting sort, which is faster than a sort of all pairs.
    pairs = coo_array((np.ones(nearest.size, bool), (lower, higher)), (n, n)).tocsr().tocoo()
    return np.stack([pairs.row, pairs.col], axis=1, dtype=np.int32)


def count_neighbors(n_neighbors: int, n_rows: int) -> int:
    """Return how many neighbours each row can have. Refuse a graph that cannot fit in memory."""
    k = min(as_count("n_neighbors", n_neighbors), n_rows - 1)
    purpose = f"a graph of {n_rows:,} rows with n_neighbors={k:,}"
    require_memory(_BYTES_A_NEIGHBOR * n_rows * k, purpose)
    return k


def neighbor_edges(
    rows: Any,
    k: int,
    n_jobs: int | None,
    method: str = "auto",
    seed: int = 0,
    report: Report | None = None,
) -> tuple[Indices, Floats]:
    """Return the edges from checked rows to their k nearest others, and the edges' lengths."""
    if k == 0:
        return np.empty((0, 2), np.int32), np.empty(0)
    if is_sparse(rows):
        return edges_of_sparse_rows(rows, k)
    nearest = nearest_others(rows, k, method, seed, resolve_threads(n_jobs), report)
    edges = undirected_edges(nearest)
    return edges, edge_lengths(edges, rows, n_threads=resolve_threads(n_jobs, rows.size))


def knn_graph(
    points: ArrayLike,
    n_neighbors: int = 10,
    weights: str = "inverse",
    connect: bool = False,
    method: str = "auto",
    random_state: int | np.random.Generator | np.random.RandomState | None = 0,
    n_jobs: int | None = None,
    *,
    metric: str = "euclidean",
) -> Graph:
    """Join two rows if either is among the other's nearest.

    Parameters
    ----------
    points : array_like or sparse matrix of shape (n, d) or (n,)
        The rows. A 1-D array is one column. Many wide, sparse rows are searched as they are.
    n_neighbors : int, default=10
        The neighbours of each row; with fewer other rows than this, all of them.
    weights : {"inverse", "gaussian", "uniform"}, default="inverse"
        With t an edge's length over the median length: ``1 / max(t, 0.001)``,
        ``max(exp(-t² / 2), 1e-8)``, or 1.
    connect : bool, default=False
        Whether to join the components by short edges, which come last in ``graph.edges``.
    method : {"auto", "exact", "approximate", "nndescent"}, default="auto"
        "approximate" compares each row with those of the nearest cells of a k-means, and aims to
        find 95% of the neighbours. Its time is almost linear in the rows, and its result depends
        on neither their order nor the threads. "nndescent" is pynndescent's search, whose result
        does. "auto" is exact, or "nndescent" if the data has both many rows and many features.
        Rows that stay sparse or have missing cells are always searched exactly.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None, default=0
        Seeds the approximate searches and `connect`.
    n_jobs : int, optional
        The most threads to use.
    metric : {"euclidean", "cosine", "haversine", "nan_euclidean"}, default="euclidean"
        "haversine" takes latitude and longitude in radians. With it and "cosine", an edge is as
        long as its chord through the unit sphere. "nan_euclidean" compares the columns that both
        rows have, for every pair of rows.

    Returns
    -------
    Graph

    See Also
    --------
    EvolvingGraph : Keeps such a graph current as rows change.
    Graph.from_distances : The same from distances of your own.

    References
    ----------
    J. H. Friedman, J. L. Bentley and R. A. Finkel (1977), "An algorithm for finding best matches in
    logarithmic expected time".

    W. Dong, M. Charikar and K. Li (2011), "Efficient k-nearest neighbor graph construction for
    generic similarity measures".

    Examples
    --------
    >>> import numpy as np
    >>> import graphfuse as gf
    >>> rows = np.random.default_rng(0).normal(size=(5000, 64)).astype(np.float32)
    >>> graph = gf.knn_graph(rows, method="approximate", metric="cosine")
    >>> graph.n_nodes
    5000
    """
    check_choice("metric", metric, METRICS)
    check_choice("method", method, ("auto", "exact", "approximate", "nndescent"))
    table = _searchable(points, metric, method)
    k = count_neighbors(n_neighbors, table.shape[0])
    check_choice("weights", weights, WEIGHTINGS)
    check_jobs(n_jobs)
    note_request(n_jobs)
    seed = _seed_of(random_state)
    if k == 0:
        return Graph([], n_nodes=1)

    n_threads = resolve_threads(n_jobs)
    if metric == "nan_euclidean" and missing_cells(table) is not None:
        edges, lengths = edges_of_incomplete_rows(table, k)
        if connect:
            table = Imputer.of(table).fill(table)
    else:
        edges, lengths = neighbor_edges(table, k, n_jobs, method, seed)
        if connect and is_sparse(table):
            table = _sketch(table, seed)
    if connect:
        return _connected(table, edges, lengths, weights, seed, n_threads)
    return adopt(edges, weigh(lengths, typical_length(lengths), weights), table.shape[0])


def _seed_of(random_state: Any) -> int:
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(4))
    return as_count("random_state", random_state, minimum=0) % 2**32


def _searchable(points: Any, metric: str, method: str) -> Any:
    """Return checked coordinates for a Euclidean search. They are dense, if that is cheap."""
    # The approximate search reads its rows in blocks, so it needs no float64 copy of them.
    in_place = method == "approximate"
    missing = metric == "nan_euclidean"
    try:
        rows = checked_rows(
            "points", points, metric, missing, keeps_float32=in_place, copy=not in_place
        )
    except ValueError as error:  # its advice names an option that `knn_graph` lacks
        message = str(error).replace("allow_missing=True", "metric='nan_euclidean'")
        raise type(error)(message) from None
    if is_sparse(rows):
        rows = rows[:, used_columns(rows)]
        if is_cheap_when_dense(rows.shape, rows.nnz):
            rows = rows.toarray(order="C")
    elif missing:
        require_observed_columns("points", rows)
        require_observed_rows("points", missing_cells(rows))
    return to_euclidean(rows, metric)


def _sketch(rows: Any, seed: int) -> Floats:
    """Project sparse rows at random, which keeps distances well enough to choose bridges by."""
    return rows @ np.random.default_rng(seed).normal(0, _SKETCH**-0.5, (rows.shape[1], _SKETCH))


def _connected(
    points: Floats, edges: Indices, lengths: Floats, weighting: str, seed: int, n_threads: int
) -> Graph:
    """Add bridges between the components. The other edges keep the weights that they would have."""
    from graphfuse.graphs.connect import connecting_edges  # SciPy's graphs are slow to import

    typical = typical_length(lengths)
    bridges = connecting_edges(points, edges, seed, n_threads)
    edges = np.concatenate([edges, bridges], dtype=np.int32)
    lengths = np.concatenate([lengths, edge_lengths(bridges, points)])
    return adopt(edges, weigh(lengths, typical or typical_length(lengths), weighting), len(points))


def connected_within(
    graph: Graph, points: Floats, most: int, weighting: str, n_jobs: int | None
) -> Graph:
    """Return a neighbour graph as ``connect=True`` gives it, if it has over `most` components."""
    edges = arrays_of(graph)[0]
    n_threads = resolve_threads(n_jobs, graph.weights.size)
    if label_components(edges, len(points), None, n_threads).max() < most:
        return graph
    return _connected(points, edges, edge_lengths(edges, points), weighting, 0, n_threads)


def graph_of_lists(neighbors: NeighborLists, typical: float, weighting: str) -> tuple[Graph, float]:
    """Return the graph of lists that are all in use, and the typical length in its weights.

    That is `typical`, unless it is 0; then it is measured.
    """
    edges = undirected_edges(neighbors.lists[:, : neighbors.k])
    lengths = edge_lengths(edges, neighbors.points)
    typical = typical or typical_length(lengths)
    return adopt(edges, weigh(lengths, typical, weighting), len(neighbors.points)), typical
