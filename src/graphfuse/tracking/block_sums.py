"""Totals that follow changes to a few of their terms."""

import math
from collections.abc import Sequence

import numpy as np

from graphfuse.kernels.regions import BLOCK, add_up_blocks
from graphfuse.support.arrays import Array, Floats, Indices, sample_rows

_LEAST_SHARE = 1e-6  # of the squares about the origin; a smaller scatter would drown in rounding


class BlockSums:
    """Columns of terms, summed by block.

    A block is added up afresh when one of its terms changes. So rounding never builds up, and the
    totals depend on the terms alone, not on their history.
    """

    def __init__(self, columns: Sequence[Floats], weights: Floats | float = 1.0) -> None:
        n_blocks = math.ceil(len(columns[0]) / BLOCK)
        self._terms = np.empty((len(columns), n_blocks * BLOCK))
        for terms, column in zip(self._terms, columns, strict=True):
            np.multiply(column, weights, out=terms[: len(column)])
            terms[len(column) :] = 0
        self._sums = np.empty((len(columns), n_blocks))
        add_up_blocks(self._terms, np.arange(n_blocks) * BLOCK, self._sums)

    def set(self, rows: Indices, columns: Sequence[Floats]) -> None:
        """Replace the terms of some rows."""
        rows = rows.astype(np.int64, copy=False)
        for terms, column in zip(self._terms, columns, strict=True):
            terms[rows] = column
        add_up_blocks(self._terms, rows, self._sums)

    def totals(self) -> Floats:
        """Return the sum of each column."""
        return self._sums.sum(axis=1)

    def above(self, level: float) -> tuple[Indices, Floats]:
        """Return the rows whose last term passes `level`, and those terms. None is negative."""
        blocks = np.flatnonzero(self._sums[-1] > level)
        terms = self._terms[-1].reshape(-1, BLOCK).take(blocks, axis=0).ravel()
        found = np.flatnonzero(terms > level)
        return blocks[found // BLOCK] * BLOCK + found % BLOCK, terms[found]


class Scatter:
    """The spread of the rows in use of a table that its owner changes in place."""

    def __init__(self, points: Floats, is_used: Array) -> None:
        self._points = points
        self._is_used = is_used
        self._start()

    def _start(self) -> None:
        rows = np.flatnonzero(self._is_used)
        sample = sample_rows(rows, 64)
        self._origin = np.median(self._points[sample], axis=0)
        self._sums_of_terms = BlockSums(self._terms(np.arange(len(self._points))))

    def _terms(self, rows: Indices) -> list[Floats]:
        offsets = (self._points.take(rows, axis=0) - self._origin) * self._is_used[rows, None]
        return [*offsets.T, np.einsum("ij,ij->i", offsets, offsets)]

    def recount(self, rows: Indices) -> None:
        """Take note of changes to some rows."""
        self._sums_of_terms.set(rows, self._terms(rows))

    def value(self, n_rows: int) -> float:
        """Return the Frobenius distance of the `n_rows` in use from their mean."""
        for _ in range(2):
            *sums, squares = self._sums_of_terms.totals()
            scatter = squares - np.sum(np.square(sums) / n_rows)
            if scatter >= _LEAST_SHARE * squares:
                break
            self._start()  # the rows have drifted far from the origin, so take a new one
        return math.sqrt(max(scatter, 0.0))
