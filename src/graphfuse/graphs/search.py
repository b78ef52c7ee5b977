"""Nearest-neighbour search: a k-d tree, blocked brute force, or NN-descent."""

import contextlib
import importlib
import warnings

import numpy as np

from graphfuse.kernels.neighbors import keep_nearest
from graphfuse.kernels.threads import pool_is_inherited, thread_team
from graphfuse.support.arrays import Floats, Indices

# The switch points; docs/performance.md has the measurements behind them.
_TREE_FEATURES = 8
_TREE_VALUES = 50_000  # so little data does not repay loading a kernel
_BRUTE_FORCE_WORK = 1e12  # n² (d + 40)

_SPARE_CANDIDATES = 5  # inner products order near-ties wrongly, so exact distances decide
_QUERY_BLOCK, _POINT_BLOCK = 256, 1024


def distances_to(queries: Floats, points: Floats, candidates: Indices) -> Floats:
    """Return the distance from each query to each of its candidates, from their differences."""
    distances = np.empty(candidates.shape)
    step = max(1, 2**18 // (candidates.shape[1] * points.shape[1]))
    for start in range(0, len(queries), step):
        rows = slice(start, start + step)
        differences = points.take(candidates[rows], axis=0) - queries[rows, None]
        distances[rows] = np.einsum("ijk,ijk->ij", differences, differences)
    return np.sqrt(distances, out=distances)


def closest_first(candidates: Indices, distances: Floats, k: int) -> tuple[Indices, Floats]:
    """Keep each row's `k` closest candidates, in order."""
    order = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(candidates, order, 1), np.take_along_axis(distances, order, 1)


def tree_search(points: Floats, queries: Floats, k: int, n_threads: int) -> Indices:
    """Search with SciPy's k-d tree."""
    from scipy.spatial import KDTree

    tree = KDTree(points, leafsize=16, balanced_tree=False)
    # In the tree's own order, consecutive queries visit the same leaves.
    order = tree.indices if queries is points else slice(None)
    nearest = np.empty((len(queries), k), np.int64)
    workers = n_threads if len(queries) > 2000 else 1
    nearest[order] = tree.query(queries[order], k, workers=workers)[1].reshape(-1, k)
    return nearest


def brute_force_search(points: Floats, queries: Floats, k: int, n_threads: int) -> Indices:
    """Search by blocks of inner products."""
    from threadpoolctl import ThreadpoolController  # comes with scikit-learn

    origin = np.median(points[:: max(1, len(points) // 256)], axis=0)
    centred = points - origin
    half_squares = np.einsum("ij,ij->i", centred, centred) / 2
    candidates = np.zeros((len(queries), min(k + _SPARE_CANDIDATES, len(points))), np.int64)
    blas = ThreadpoolController().select(user_api="blas")
    too_many = any(library["num_threads"] > n_threads for library in blas.info())
    with blas.limit(limits=n_threads) if too_many else contextlib.nullcontext():
        for start in range(0, len(queries), _QUERY_BLOCK):
            block = queries[start : start + _QUERY_BLOCK] - origin
            best = candidates[start : start + _QUERY_BLOCK]
            scores = np.full(best.shape, np.inf)
            for first in range(0, len(points), _POINT_BLOCK):
                products = block @ centred[first : first + _POINT_BLOCK].T
                keep_nearest(products, half_squares, first, scores, best)
    nearest, distances = closest_first(candidates, distances_to(queries, points, candidates), k)
    # Far from the origin, rounding can swamp the distances between close rows.
    squares = np.einsum("ij,ij->i", queries - origin, queries - origin)
    unsure = (distances[:, -1] > 0) & (distances[:, -1] ** 2 < 1e-11 * squares)
    if unsure.any():
        nearest[unsure] = tree_search(points, queries[unsure], k, n_threads)
    return nearest


def exact_search(points: Floats, queries: Floats, k: int, n_threads: int) -> Indices:
    """Return each query's `k` nearest points, closest first."""
    use_tree = points.shape[1] <= _TREE_FEATURES or points.size <= _TREE_VALUES
    return (tree_search if use_tree else brute_force_search)(points, queries, k, n_threads)


def _descent_search(points: Floats, k: int, seed: int, n_threads: int) -> Indices:
    from pynndescent import NNDescent

    single = points - points.mean(axis=0)
    single = (single / (abs(single).max() or 1)).astype(np.float32)
    with thread_team(n_threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to correctly find")  # such rows are redone below
        wider = min(max(2 * k, 30), len(points) - 1)  # its recall is poor with short lists
        index = NNDescent(single, n_neighbors=wider, random_state=seed, n_jobs=n_threads)
    candidates = np.sort(index.neighbor_graph[0], axis=1).astype(np.int64)
    distances = distances_to(points, points, candidates)
    distances[np.diff(candidates, axis=1, prepend=-1) == 0] = np.inf  # failures and repeats
    nearest, distances = closest_first(candidates, distances, k)
    failed = np.isinf(distances[:, -1])
    if failed.any():
        nearest[failed] = exact_search(points, points[failed], k, n_threads)
    return nearest


def drop_self(nearest: Indices, rows: Indices) -> Indices:
    """Remove each row from its own list, by index: among repeated rows it need not be first."""
    own = nearest == rows[:, None]
    own[:, -1] |= ~own.any(axis=1)
    return nearest[~own].reshape(len(rows), -1)


def nearest_others(points: Floats, k: int, method: str, seed: int, n_threads: int) -> Indices:
    """Return each row's `k` nearest other rows, for ``0 < k < n``."""
    n, d = points.shape
    if method == "auto" and d > _TREE_FEATURES and n * n * (d + 40) > _BRUTE_FORCE_WORK:
        with contextlib.suppress(RuntimeError):  # it will not import without a writable cache
            importlib.import_module("pynndescent")
            method = "nndescent"
    # NN-descent needs room to search in, and has no serial build for a forked child.
    if method == "nndescent" and n > 4 * (k + 1) and not pool_is_inherited():
        nearest = _descent_search(points, k + 1, seed, n_threads)
    else:
        nearest = exact_search(points, points, k + 1, n_threads)
    return drop_self(nearest, np.arange(n))
