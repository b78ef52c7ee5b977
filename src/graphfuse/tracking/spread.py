"""The distance of changing rows from their mean."""

import math

import numpy as np

from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.tracking.tally import Tally

_LEAST_SHARE = 1e-6  # of the squares about the origin; a smaller scatter would drown in rounding


class Spread:
    """Follows a table that its owner changes in place, and of which only some rows are in use."""

    def __init__(self, points: Floats, is_used: Array) -> None:
        self._points, self._is_used = points, is_used
        self._start()

    def _start(self) -> None:
        rows = np.flatnonzero(self._is_used)
        self._origin = np.median(self._points[rows[:: max(1, len(rows) // 64)]], axis=0)
        self._tally = Tally(self._terms(np.arange(len(self._points))))

    def _terms(self, rows: Indices) -> list[Floats]:
        offsets = (self._points.take(rows, axis=0) - self._origin) * self._is_used[rows, None]
        return [*offsets.T, np.einsum("ij,ij->i", offsets, offsets)]

    def recount(self, rows: Indices) -> None:
        """Take note of changes to some rows."""
        self._tally.set(rows, self._terms(rows))

    def value(self, n_rows: int) -> float:
        """Return the Frobenius distance of the `n_rows` in use from their mean."""
        for _ in range(2):
            *sums, squares = self._tally.totals()
            if (scatter := squares - np.sum(np.square(sums) / n_rows)) >= _LEAST_SHARE * squares:
                break
            self._start()
        return math.sqrt(max(scatter, 0.0))
