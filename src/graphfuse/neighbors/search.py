"""Nearest-neighbour search: exact, in cells, or by NN-descent (Dong, Charikar and Li, 2011)."""

import contextlib
import importlib
import warnings

import numpy as np

from graphfuse.kernels.threads import pool_is_inherited, thread_team
from graphfuse.neighbors.cells import search_cells
from graphfuse.neighbors.costs import (
    SearchMethod,
    SearchPlan,
    is_small,
    needs_descent,
    quickest_compiled_search,
    quickest_search,
)
from graphfuse.neighbors.kdtree import search_tree
from graphfuse.neighbors.products import WIDE_SPARE, search_products
from graphfuse.preprocessing.duplicates import thin_copies
from graphfuse.support.arrays import (
    Array,
    Floats,
    Indices,
    positive_median,
    row_blocks,
    sample_rows,
)
from graphfuse.support.progress import Report

_COPIES_WHEN_SMALL = 200  # of a row; comparing so few with each other is quicker than thinning
_QUERIES_FOR_THREADS = 2000  # SciPy's threads are not worth starting for fewer
_DIFFERENCES_AT_ONCE = 1 << 18

_RECALL = 0.95  # that the cells aim for; hardly a cluster changes beside the exact graph
_RECALL_OF_NEAREST = 0.98  # for a query that has only one

# NN-descent works in float32.
_FARTHEST = 1e12  # times a typical row's size; float32 still holds the squares
_RESOLVED = 1e-5  # of a row's size: float32 cannot rank neighbours that are nearer


def distances_to(queries: Floats, points: Floats, candidates: Indices) -> Floats:
    """Return the distance from each query to each of its candidates, from their differences."""
    distances = np.empty(candidates.shape)
    values_a_query = candidates.shape[1] * points.shape[1]
    for rows in row_blocks(len(queries), values_a_query, _DIFFERENCES_AT_ONCE):
        differences = np.subtract(
            points.take(candidates[rows], axis=0), queries[rows, None], dtype=np.float64
        )
        distances[rows] = np.einsum("ijk,ijk->ij", differences, differences)
    return np.sqrt(distances, out=distances)


def _search_by_scipy(points: Floats, queries: Floats, k: int, n_threads: int) -> Indices:
    from scipy.spatial import KDTree

    tree = KDTree(points, leafsize=16, balanced_tree=False)
    # In the tree's own order, consecutive queries visit the same leaves.
    order = tree.indices if queries is points else slice(None)
    nearest = np.empty((len(queries), k), np.int64)
    workers = n_threads if len(queries) > _QUERIES_FOR_THREADS else 1
    nearest[order] = tree.query(queries[order], k, workers=workers)[1].reshape(-1, k)
    return nearest


def _search_by_tree(points: Array, queries: Array, k: int, n_threads: int) -> Indices:
    """Search our own tree, which takes float64 rows."""
    is_mutual = queries is points
    points = np.asarray(points, np.float64)
    queries = points if is_mutual else np.asarray(queries, np.float64)
    return search_tree(points, queries, k, n_threads)


def _search_by_products(
    points: Array, queries: Array, k: int, n_threads: int, scale: float | None
) -> Indices:
    """Where rounding leaves a list in doubt, try more candidates, and then the tree."""
    nearest, is_sure = search_products(points, queries, k, n_threads, scale=scale)
    unsure = np.flatnonzero(~is_sure)
    if len(unsure):
        again = search_products(
            points, queries[unsure], k, n_threads, spare=WIDE_SPARE, scale=scale
        )
        nearest[unsure] = again.nearest
        unsure = unsure[~again.is_sure]
    if len(unsure):
        nearest[unsure] = _search_by_tree(points, queries[unsure], k, n_threads)
    return nearest


def _search_by(plan: SearchPlan, points: Array, queries: Array, k: int, n_threads: int) -> Indices:
    if plan.method is SearchMethod.SCIPY:
        return _search_by_scipy(points, queries, k, n_threads)
    if plan.method is SearchMethod.TREE:
        return _search_by_tree(points, queries, k, n_threads)
    return _search_by_products(points, queries, k, n_threads, plan.scale)


def exact_search(
    points: Array, queries: Array, k: int, n_threads: int, plan: SearchPlan | None = None
) -> Indices:
    """Return each query's `k` nearest points, closest first. Rows are float32 or float64.

    A caller that has already chosen an exact search passes its `plan`.
    """
    # Every search would compare all copies of a row with each other, though a list takes only k.
    thinned = thin_copies(points, max(k, _COPIES_WHEN_SMALL) if is_small(points) else k)
    if thinned is None:
        plan = plan or quickest_search(points, queries, k, is_exact=True)
        return _search_by(plan, points, queries, k, n_threads)

    kept_points = points.take(thinned.kept, axis=0)
    kept_queries = kept_points if queries is points else queries
    if is_small(points):
        plan = plan or quickest_search(points, queries, k, is_exact=True)
    else:  # the rows that are left may suit another search, but ties must still go by index
        plan = quickest_compiled_search(kept_points, kept_queries, k, is_exact=True)
    found = _search_by(plan, kept_points, kept_queries, k, n_threads)
    nearest = thinned.kept.astype(found.dtype).take(found)
    return nearest.take(thinned.stand_ins, axis=0) if queries is points else nearest


def quick_search(
    points: Array, queries: Array, k: int, n_threads: int, report: Report | None = None
) -> Indices:
    """Return `k` near points for each query: the nearest, unless cells are clearly quicker."""
    plan = quickest_search(points, queries, k, is_exact=False)
    if plan.method is not SearchMethod.CELLS:
        return exact_search(points, queries, k, n_threads, plan)
    recall = _RECALL_OF_NEAREST if k == 1 else _RECALL
    return search_cells(points, queries, k, recall, 0, n_threads, report)


def _in_float32(points: Floats) -> tuple[Array, Floats]:
    """Return centred and scaled rows, and each one's size before the scaling.

    The typical row sets the origin and the unit, so that an outlier rounds no other row away.
    """
    offsets = points - np.median(sample_rows(points, 1000), axis=0)
    sizes = abs(offsets).max(axis=1)
    unit = positive_median(sizes)
    offsets.clip(-_FARTHEST * unit, _FARTHEST * unit, out=offsets)
    offsets /= unit
    return offsets.astype(np.float32), sizes


def _search_by_descent(points: Floats, k: int, seed: int, n_threads: int) -> Indices:
    """Rank NN-descent's candidates in float64, and search exactly where it has failed."""
    from pynndescent import NNDescent

    rounded, sizes = _in_float32(points)
    with thread_team(n_threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to correctly find")  # such rows are redone below
        wider = min(max(2 * k, 30), len(points) - 1)  # its recall is poor with short lists
        index = NNDescent(rounded, n_neighbors=wider, random_state=seed, n_jobs=n_threads)
    candidates = np.sort(index.neighbor_graph[0], axis=1).astype(np.int64)
    distances = distances_to(points, points, candidates)
    is_void = np.diff(candidates, axis=1, prepend=-1) == 0  # a repeat, or the -1 of a failure
    distances[is_void] = np.inf
    best = np.argsort(distances, axis=1, kind="stable")[:, :k]
    nearest = np.take_along_axis(candidates, best, axis=1)
    to_last = distances[np.arange(len(points)), best[:, -1]]
    is_unresolved = (to_last > 0) & (to_last < _RESOLVED * sizes)
    has_failed = np.isinf(to_last) | is_unresolved
    if has_failed.any():
        nearest[has_failed] = exact_search(points, points[has_failed], k, n_threads)
    return nearest


def drop_self(nearest: Indices, rows: Indices) -> Indices:
    """Remove each row from its own list, by index: among repeated rows it need not be first."""
    others = nearest[:, 1:]
    misplaced = np.flatnonzero(nearest[:, 0] != rows)
    if len(misplaced):
        lists = nearest.take(misplaced, axis=0)
        # Entries after the row itself move up. A list that lacks the row loses its last.
        moves_up = np.logical_or.accumulate(lists[:, :-1] == rows[misplaced, None], axis=1)
        others = others.copy()
        others[misplaced] = np.where(moves_up, lists[:, 1:], lists[:, :-1])
    return others


def nearest_others(
    points: Array, k: int, method: str, seed: int, n_threads: int, report: Report | None = None
) -> Indices:
    """Return each row's `k` nearest other rows, for ``0 < k < n``.

    The methods are those of `knn_graph`, and "quick" for `quick_search`.
    """
    n = len(points)
    if method == "auto" and needs_descent(points):
        with contextlib.suppress(RuntimeError):  # it will not import without a writable cache
            importlib.import_module("pynndescent")
            method = "nndescent"
    # NN-descent needs room to search in, and has no serial build for a forked child.
    if method == "nndescent" and n > 4 * (k + 1) and not pool_is_inherited():
        nearest = _search_by_descent(points, k + 1, seed, n_threads)
    elif method == "approximate":
        nearest = search_cells(points, points, k + 1, _RECALL, seed, n_threads, report)
    elif method == "quick":
        nearest = quick_search(points, points, k + 1, n_threads, report)
    else:
        nearest = exact_search(points, points, k + 1, n_threads)
    return drop_self(nearest, np.arange(n))
