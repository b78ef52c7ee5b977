"""An index of wide rows that takes and loses rows. It compares a query with all, by BLAS.

It serves as `DynamicTree` does, whose boxes rule little out in so many columns.

The search in `products.py` cannot take its place. That one rounds and transposes all points on each
call, which costs more than comparing them with the few rows of an update. And its lists have a
fixed length, so it cannot find all the rows whose own lists reach a query.
"""

import functools
import math

import numpy as np

from graphfuse.kernels.scan import Scanned, scan
from graphfuse.neighbors.dynamic_tree import Probe, squared_reaches
from graphfuse.neighbors.products import SAFE_SIZES, product_error, whole_vectors
from graphfuse.support.arrays import Array, Floats, Indices, median_row, row_blocks, sample_rows
from graphfuse.support.thread_pools import blas_threads

_EXTENT_BITS = 30  # the first rows are scaled to this size
_FARTHEST = 2.0**50  # in the frame; beyond, a sum of squares could overflow float32
_PRODUCTS_AT_ONCE = 1 << 21


class FlatIndex:
    """An index of some rows of a table, which stays its owner's.

    It keeps them in float32, in a frame: less an origin, and times a scale.
    """

    def __init__(self, points: Floats, origin: Floats, extent: float) -> None:
        size = whole_vectors(len(points))
        self._origin = origin
        self._rounded = np.zeros((size, points.shape[1]), np.float32)
        self._end = 0  # no row from here on has been in use
        low_squares = np.full(size, np.inf, np.float32)
        limits = np.full(size, -np.inf, np.float32)
        scale = math.ldexp(1.0, _EXTENT_BITS - math.frexp(extent)[1])
        self._table = Scanned(points, low_squares, limits, np.full(size, -1.0), scale)

    @classmethod
    def of(cls, points: Floats, rows: Indices, reaches: Floats) -> "FlatIndex | None":
        """Return an index of some rows, or None if their size is extreme."""
        values = points.take(rows, axis=0)
        origin = median_row(sample_rows(values, 32))
        above = (values.max(axis=0) - origin).max()
        below = (origin - values.min(axis=0)).max()
        extent = float(max(above, below))
        if not SAFE_SIZES[0] < extent < SAFE_SIZES[1]:
            return None
        index = cls(points, origin, extent)
        index.add(rows, values)
        index.set_reaches(rows, reaches[rows])
        return index

    def _in_frame(self, values: Floats) -> tuple[Array, Array] | None:
        """Return rounded rows and lower bounds on their squares, or None if they are too far."""
        rounded = np.empty(values.shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(values - self._origin, self._table.scale, out=rounded, casting="same_kind")
            squares = np.einsum("ij,ij->i", rounded, rounded)
        if not (squares < _FARTHEST**2).all():
            return None
        return rounded, squares * (1 - product_error(values.shape[1]))

    def add(self, rows: Indices, values: Floats) -> bool:
        """Take in rows that have no lists yet, unless they lie too far out."""
        framed = self._in_frame(values)
        if framed is None:
            return False
        rounded, low_squares = framed
        self._rounded[rows] = rounded
        self._table.low_squares[rows] = low_squares
        self._end = max(self._end, int(rows.max(initial=-1)) + 1)
        self.set_reaches(rows, np.full(len(rows), -1.0))
        return True

    def remove(self, rows: Indices) -> None:
        """Drop rows."""
        self._table.low_squares[rows] = np.inf

    def set_reaches(self, rows: Indices, reaches: Floats) -> None:
        """Note how far the lists of some rows reach."""
        table = self._table
        table.reaches[rows] = squared_reaches(reaches)
        # The same in the frame: rounded well up, and within the range of float32.
        limits = np.minimum((reaches * table.scale) ** 2 * 1.0001 + 1e-30, 1e38)
        table.limits[rows] = np.where(reaches < 0, -np.inf, limits)

    def nearest(self, values: Floats) -> Indices | None:
        """Return the row nearest to each of some values, or None if those lie too far out."""
        framed = self._in_frame(values)
        if framed is None:
            return None
        rounded, low_squares = framed
        outside = np.full(len(values), -1)
        return self._search(values, rounded, low_squares, outside, 1).lists[:, 0]

    def probe(self, rows: Indices, k: int) -> Probe:
        """Find some rows' k nearest others, and the lists that reach those rows."""
        table = self._table
        rows = rows.astype(np.int64)
        values = table.exact.take(rows, axis=0)
        rounded = self._rounded.take(rows, axis=0)
        return self._search(values, rounded, table.low_squares[rows], rows, k)

    def _search(
        self, values: Floats, rounded: Array, low_squares: Array, own_rows: Indices, k: int
    ) -> Probe:
        """Search a block of queries at a time. `own_rows` has -1 for a query from outside."""
        in_use = self._rounded[: whole_vectors(self._end)]
        parts = []
        for some in row_blocks(len(values), len(in_use), _PRODUCTS_AT_ONCE):
            with blas_threads(1):  # idle threads of BLAS would slow the kernels that follow
                products = (-2 * rounded[some]) @ in_use.T
            search = functools.partial(
                scan, self._table, products, values[some], low_squares[some], own_rows[some]
            )
            parts.append(Probe.run(search, own_rows[some], k, scale=1.0))
        return Probe.joined(parts, k)
