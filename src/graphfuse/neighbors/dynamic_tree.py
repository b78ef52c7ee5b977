"""A k-d tree that takes and loses rows, for nearest and for reverse nearest neighbours.

A row's reach is the distance within which its list of neighbours is complete. Each branch knows the
longest reach under it, so one search finds a row's neighbours and the lists that it belongs in.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphfuse.kernels import probes
from graphfuse.kernels.kdtree import LEAF
from graphfuse.neighbors.kdtree import build_trees
from graphfuse.support.arrays import Floats, Indices, padded

# New rows wait in leaves outside the tree, which every search reads. This many for each root of n
# balances that reading against building the tree again.
_WAITING_PER_ROOT = 32
_FARTHEST = 2.0**55  # in the frame; beyond, a sum of squares could overflow float32
_ROUNDING = 1 + 1e-12  # the square of a root is nearer than this to where it began
_USUAL_HITS = 64  # for a row; more need a second call of the kernel


class Probe(NamedTuple):
    """What an index finds for some queries: their nearest rows, and their reverse neighbours."""

    lists: Indices  # each query's nearest others, and -1 in a last place to spare
    distances: Floats
    hits: Indices  # the pairs of a row whose list reaches a query, and that query's row
    hit_distances: Floats

    @classmethod
    def run(cls, search: Callable[..., int], places: Indices, k: int, scale: float) -> "Probe":
        """Call a kernel that fills lists and hits, and counts the hits even if they do not fit.

        `places` has each query's own place in the index, or -1. The kernel's distances are squared,
        and are those of rows that were multiplied by `scale`.
        """
        room = _USUAL_HITS * int(np.count_nonzero(places >= 0))  # other queries enter no list
        while True:
            lists = np.full((len(places), k + 1), -1, np.int32)
            squares = np.full(lists.shape, np.inf)
            hits = np.empty((room, 2), np.int64)
            hit_squares = np.empty(room)
            n_hits = search(squares, lists, hits, hit_squares)
            if n_hits <= room:
                break
            room = n_hits
        lists[:, -1] = -1
        squares[:, -1] = np.inf
        hit_distances = np.sqrt(hit_squares[:n_hits]) / scale
        return cls(lists, np.sqrt(squares) / scale, hits[:n_hits], hit_distances)

    @classmethod
    def joined(cls, parts: list["Probe"], k: int) -> "Probe":
        """Put together what was found for consecutive queries, of which there may be none."""
        lists = np.empty((0, k + 1), np.int32)
        nothing = cls(lists, np.empty(lists.shape), np.empty((0, 2), np.int64), np.empty(0))
        fields = zip(nothing, *parts, strict=True)
        return cls._make(np.concatenate(field) for field in fields)


def squared_reaches(reaches: Floats) -> Floats:
    """Return the squares, rounded up. The negative reach of a row with no list stays negative."""
    return np.copysign(reaches**2 * _ROUNDING, reaches)


class DynamicTree:
    """An index of some rows of a table, each of which has a place in a leaf.

    An empty place holds NaN, which is near to nothing.
    """

    def __init__(self, points: Floats, rows: Indices, reaches: Floats, n_threads: int) -> None:
        trees, self._frame, self._margin = build_trees([points.take(rows, axis=0)], n_threads)
        tree = trees[0]
        self._n_sorted = len(tree.blocks)  # the leaves in the tree proper
        n_leaves = self._n_sorted + 1 + _WAITING_PER_ROOT * math.isqrt(len(rows)) // LEAF
        size = n_leaves * LEAF
        self._used = self._n_sorted * LEAF  # the places that have been given out
        order = rows[tree.order]
        self._tree = tree._replace(
            order=padded(order.astype(np.uint32), size),
            exact=padded(tree.exact, size),
            blocks=padded(tree.blocks, n_leaves, np.nan),
        )
        self._places = np.empty(len(points), np.int64)
        self._places[order] = np.arange(len(order))
        limits = np.full(size, -1, tree.blocks.dtype)
        self._reaches = probes.Reaches(np.full(size, -1.0), limits, np.zeros(len(tree.boxes)))
        self.set_reaches(order, reaches[order])

    def add(self, rows: Indices, values: Floats) -> bool:
        """Take in rows that have no lists yet, if there is room for them."""
        places = self._used + np.arange(len(rows))
        tree = self._tree
        moved = self._in_frame(values)
        if moved is None or self._used + len(rows) > len(tree.order):
            return False
        tree.order[places] = rows
        tree.exact[places] = values * self._frame.scale
        tree.blocks[places // LEAF, :, places % LEAF] = moved
        self._places[rows] = places
        self._used += len(rows)
        return True

    def remove(self, rows: Indices) -> None:
        """Drop rows."""
        places = self._places[rows]
        self._tree.blocks[places // LEAF, 0, places % LEAF] = np.nan

    def set_reaches(self, rows: Indices, reaches: Floats) -> None:
        """Note how far the lists of some rows reach."""
        squares = squared_reaches(reaches * self._frame.scale)
        probes.set_reaches(
            self._tree, self._reaches, self._margin, self._n_sorted, self._places[rows], squares
        )

    def _in_frame(self, values: Floats) -> Floats | None:
        """Return values in the tree's frame, or None if they lie too far out."""
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self._frame.apply(values)
        return moved if (abs(moved) < _FARTHEST).all() else None

    def nearest(self, values: Floats) -> Indices | None:
        """Return the row nearest to each of some values, or None if those lie too far out."""
        moved = self._in_frame(values)
        if moved is None:
            return None
        rounded = moved.astype(self._tree.blocks.dtype)
        outside = np.full(len(values), -1, np.int64)
        queries = probes.Queries(rounded, values * self._frame.scale, outside)
        return self._probe(queries, 1).lists[:, 0]

    def probe(self, rows: Indices, k: int) -> Probe:
        """Find some rows' k nearest others, and the lists that reach those rows."""
        places = self._places[rows]
        tree = self._tree
        rounded = np.ascontiguousarray(tree.blocks[places // LEAF, :, places % LEAF])
        return self._probe(probes.Queries(rounded, tree.exact.take(places, axis=0), places), k)

    def _probe(self, queries: probes.Queries, k: int) -> Probe:
        n_leaves = math.ceil(self._used / LEAF)
        search = functools.partial(
            probes.probe, self._tree, self._reaches, self._margin, self._n_sorted, n_leaves, queries
        )
        return Probe.run(search, queries.places, k, self._frame.scale)
