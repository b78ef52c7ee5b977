"""An index of wide rows that takes and loses rows. It compares a query with all, by BLAS.

It serves as `DynamicTree` does, whose boxes rule little out in so many columns.
"""

import math

import numpy as np

from graphfuse.kernels.scan import Scanned, scan
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.support.thread_pools import blas_threads

_EXTENT_BITS = 30  # the first rows are scaled to this size
_FARTHEST = 2.0**50  # in the frame; beyond, a sum of squares could overflow float32
_SAFE_SIZES = 1e-100, 1e100  # of the rows: their exact squares neither underflow nor overflow
_ROUNDING = 1 + 1e-12  # the square of a root is nearer than this to where it began
_BLOCK = 1 << 21  # products in hand at once


def _origin_and_extent(rows: Floats) -> tuple[Floats, float]:
    origin = np.sort(rows[:: max(1, len(rows) // 32)], axis=0)
    origin = origin[len(origin) // 2]
    return origin, float(max((rows.max(axis=0) - origin).max(), (origin - rows.min(axis=0)).max()))


class FlatIndex:
    """Holds some of the rows of a table, which stays its owner's."""

    def __init__(self, points: Floats, origin: Floats, extent: float) -> None:
        size = -(-len(points) // LANES) * LANES
        self._origin = origin
        self._rounded = np.zeros((size, points.shape[1]), np.float32)
        self._end = 0  # of the rows that have been in use
        low_squares = np.full(size, np.inf, np.float32)
        limits = np.full(size, -np.inf, np.float32)
        scale = math.ldexp(1.0, _EXTENT_BITS - math.frexp(extent)[1])
        self._table = Scanned(points, low_squares, limits, np.full(size, -1.0), scale)

    @classmethod
    def of(cls, points: Floats, rows: Indices, reaches: Floats) -> "FlatIndex | None":
        """Return an index of some rows, or None if their size is extreme."""
        values = points.take(rows, axis=0)
        origin, extent = _origin_and_extent(values)
        if not _SAFE_SIZES[0] < extent < _SAFE_SIZES[1]:
            return None
        index = cls(points, origin, extent)
        index.add(rows, values)
        index.set_reaches(rows, reaches[rows])
        return index

    def _in_frame(self, values: Floats) -> tuple[Array, Array] | None:
        """Return rounded rows, and their squares less the most error that they bring to a sum."""
        rounded = np.empty(values.shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(values - self._origin, self._table.scale, out=rounded, casting="same_kind")
            squares = np.einsum("ij,ij->i", rounded, rounded)
        if not (squares < _FARTHEST**2).all():
            return None
        share = 2 * (values.shape[1] + 8) * np.finfo(np.float32).eps
        return rounded, squares * (1 - share)

    def add(self, rows: Indices, values: Floats) -> bool:
        """Take in rows that have no lists yet, unless they lie too far out."""
        framed = self._in_frame(values)
        if framed is None:
            return False
        self._rounded[rows], self._table.low_squares[rows] = framed
        self._end = max(self._end, int(rows.max(initial=-1)) + 1)
        self.set_reaches(rows, np.full(len(rows), -1.0))
        return True

    def remove(self, rows: Indices) -> None:
        """Drop rows."""
        self._table.low_squares[rows] = np.inf

    def set_reaches(self, rows: Indices, reaches: Floats) -> None:
        """Note how far the lists of some rows reach."""
        table = self._table
        table.reaches[rows] = np.copysign(reaches**2 * _ROUNDING, reaches)
        limits = np.minimum((reaches * table.scale) ** 2 * 1.0001 + 1e-30, 1e38)
        table.limits[rows] = np.where(reaches < 0, -np.inf, limits)

    def nearest(self, values: Floats) -> Indices | None:
        """Return the row nearest to each of some values, or None if those lie too far out."""
        framed = self._in_frame(values)
        if framed is None:
            return None
        rounded, low_squares = framed
        outside = np.full(len(values), -1)
        return self._search(values, rounded, low_squares, outside, 1)[0][:, 0]

    def probe(self, rows: Indices, k: int) -> tuple[Indices, Floats, Indices, Floats]:
        """Return what `DynamicTree.probe` does."""
        table = self._table
        rows = rows.astype(np.int64)
        values = table.exact.take(rows, axis=0)
        rounded = self._rounded.take(rows, axis=0)
        return self._search(values, rounded, table.low_squares[rows], rows, k)

    def _search(
        self, values: Floats, rounded: Array, low_squares: Array, own_rows: Indices, k: int
    ) -> tuple[Indices, Floats, Indices, Floats]:
        lists = np.empty((len(values), k + 1), np.int32)
        squares = np.empty(lists.shape)
        all_hits = [np.empty((0, 2), np.int64)]
        all_squares = [np.empty(0)]
        in_use = self._rounded[: -(-self._end // LANES) * LANES]
        step = max(_BLOCK // len(in_use), 1)
        for start in range(0, len(values), step):
            some = slice(start, start + step)
            with blas_threads(1):  # idle threads of BLAS would slow the kernels that follow
                products = (-2 * rounded[some]) @ in_use.T
            room = -1
            count = 64 * len(products)
            while count > room:
                room = count
                lists[some] = -1
                squares[some] = np.inf
                hits = np.empty((room, 2), np.int64)
                hit_squares = np.empty(room)
                count = scan(
                    self._table,
                    products,
                    values[some],
                    low_squares[some],
                    own_rows[some],
                    squares[some],
                    lists[some],
                    hits,
                    hit_squares,
                )
            all_hits.append(hits[:count])
            all_squares.append(hit_squares[:count])
        lists[:, -1] = -1
        squares[:, -1] = np.inf
        return lists, np.sqrt(squares), np.vstack(all_hits), np.sqrt(np.concatenate(all_squares))
