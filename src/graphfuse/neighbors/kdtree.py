"""Exact neighbour search in a k-d tree (Friedman, Bentley and Finkel, 1977).

The tree is built along the data's principal axes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from graphfuse.kernels import kdtree, neighbors
from graphfuse.kernels.kdtree import LEAF, KdTree
from graphfuse.kernels.threads import resolve_threads
from graphfuse.support.arrays import Floats, Indices, row_blocks, sample_rows
from graphfuse.support.thread_pools import blas_threads

_BOX_COLUMNS = 24  # further axes tighten a box less than they cost
_FEWEST_TO_ROTATE = 5  # features
_MOST_TO_ROTATE = 1024  # the rotation costs d³ + n d²
_QUERIES_A_FEATURE = 10  # fewer do not repay the rotation
_EXTENT_BITS = 40  # rows are scaled to this size, at which float32 holds any sum of squares
# float32 cannot tell the rows of a leaf apart, if it is narrower than this share of their size.
_FINEST_LEAF = 1e-5
_BLURRED_SHARE = 0.01  # with more leaves like that, float64 is the faster
_PAIRS_PER_CALL = 2e10  # times features, at worst; Python sees Ctrl-C only between kernel calls
_RUN = 8  # consecutive leaves visit the same rows, so a thread takes them in runs


class TreeFrame(NamedTuple):
    """How rows are centred, scaled and rotated for the tree. The scale is a power of two."""

    origin: Floats
    scale: float
    axes: Floats | None

    def apply(self, rows: Floats) -> Floats:
        """Return the rows in the frame."""
        moved = rows - self.origin
        moved *= self.scale
        return moved if self.axes is None else moved @ self.axes


def _principal_axes(offsets: Floats) -> Floats:
    """Return all axes of centred rows, as orthonormal columns, widest first.

    All rows count alike, so that no outlier decides.
    """
    directions = offsets / np.maximum(abs(offsets).max(axis=1, keepdims=True), 1e-300)
    return np.ascontiguousarray(np.linalg.eigh(directions.T @ directions)[1][:, ::-1])


def _frame(tables: list[Floats], n_threads: int) -> tuple[TreeFrame, list[Floats]]:
    """Choose a frame for the points and the queries, and put them in it."""
    points = tables[0]
    n_queries = len(tables[-1])
    d = points.shape[1]
    origin = np.median(sample_rows(points, 256), axis=0)
    moved = [table - origin for table in tables]
    extent = max(max(rows.max(), -rows.min()) for rows in moved)
    # The tree also keeps scaled rows that are not centred. They and the scale must stay finite.
    largest = max(extent, abs(origin).max() / 2**400, 1e-250)
    scale = math.ldexp(1.0, _EXTENT_BITS - math.frexp(largest)[1])
    axes = None
    for rows in moved:
        rows *= scale
    if _FEWEST_TO_ROTATE <= d <= min(_MOST_TO_ROTATE, n_queries / _QUERIES_A_FEATURE):
        with blas_threads(1):  # LAPACK's threads gain nothing here, and stall on busy cores
            axes = _principal_axes(sample_rows(moved[0], 1000 + 4 * d))
        with blas_threads(n_threads):
            moved = [rows @ axes for rows in moved]
    return TreeFrame(origin, scale, axes), moved


def _build(rows: Floats, moved: Floats, scale: float, dtype: Any, n_threads: int) -> KdTree:
    """Build the tree of some rows, which are `moved` when in the frame, a level at a time."""
    n, d = moved.shape
    n_leaves = math.ceil(n / LEAF)
    depth = (n_leaves - 1).bit_length()
    n_axes = min(d, _BOX_COLUMNS)
    order = np.arange(n, dtype=np.uint32)
    keys = np.empty(n)
    axes = np.zeros(1 << depth, np.int64)
    cuts = np.zeros(1 << depth)
    n_threads = resolve_threads(n_threads, 4 * n)
    for level in range(depth):
        kdtree.split_level(n_threads, moved, order, keys, 1 << level, n_axes, axes, cuts)
    blocks = np.empty((n_leaves, d, LEAF), dtype)
    boxes = np.empty((2 << depth, n_axes, 2), dtype)
    kdtree.fill_leaves(moved, order, blocks, boxes)
    exact = rows.take(order, axis=0)
    exact *= scale
    return KdTree(order, exact, blocks, boxes, axes, cuts)


def _is_blurred(tree: KdTree, margin: neighbors.Margin) -> bool:
    """Tell whether too many leaves are so narrow that the rounding hides their rows' order."""
    leaves = tree.boxes[len(tree.boxes) // 2 :]
    leaves = leaves[np.isfinite(leaves[:, 0, 0])]  # the others are empty
    widths = (leaves[..., 1] - leaves[..., 0]).max(axis=1)
    finest = _FINEST_LEAF * abs(leaves[..., 0]).max(axis=1) + 100 * margin.floor
    return bool(np.mean(widths < finest) > _BLURRED_SHARE)


def _margin(dtype: Any, d: int) -> neighbors.Margin:
    """Bound the error of rounding both rows, of rotating them, and of summing d squares."""
    info = np.finfo(dtype)
    rotation = 8 * d * float(np.finfo(np.float64).eps)
    eps = float(info.eps)
    floor = 2 * math.sqrt(d * float(info.tiny))
    stretch = 1 + (d + 8) * eps + rotation
    share = 2 * eps + rotation
    return neighbors.Margin(stretch, share, floor)


def build_trees(
    tables: list[Floats], n_threads: int
) -> tuple[list[KdTree], TreeFrame, neighbors.Margin]:
    """Build a tree for each table, in one frame and in a precision that suits the first."""
    frame, moved = _frame(tables, n_threads)
    for dtype in (np.float32, np.float64):
        trees = [
            _build(table, rows, frame.scale, dtype, n_threads)
            for table, rows in zip(tables, moved, strict=True)
        ]
        margin = _margin(dtype, tables[0].shape[1])
        if not _is_blurred(trees[0], margin):
            break
    return trees, frame, margin


def search_tree(points: Floats, queries: Floats, k: int, n_threads: int) -> Indices:
    """Return each query's `k` nearest points, closest first; of tied points, the first."""
    tables = [points] if queries is points else [points, queries]
    trees, _, margin = build_trees(tables, n_threads)
    point_tree = trees[0]
    query_tree = trees[-1]
    nearest = np.empty((len(queries), k), np.int32)
    leaves = np.arange(len(query_tree.blocks))
    n_threads = resolve_threads(n_threads, 10 * queries.size)
    per_call = max(int(_PAIRS_PER_CALL / (LEAF * points.size)), _RUN) * n_threads
    for block in row_blocks(len(leaves), 1, per_call):
        some = leaves[block]
        # Dealt out in turn: one part of the data can be far slower to search than another.
        some = some[np.argsort(some // _RUN % n_threads, kind="stable")]
        neighbors.search_leaves(n_threads, point_tree, query_tree, margin, some, nearest)
    return nearest
