"""Totals that follow changes to a few of their terms."""

from collections.abc import Sequence

import numpy as np

from graphfuse.kernels.tally import BLOCK, add_up_blocks
from graphfuse.support.arrays import Floats, Indices


class Tally:
    """Columns of terms, summed by block.

    A block is added up afresh when one of its terms changes. So rounding never builds up, and the
    totals depend on the terms alone, not on their history.
    """

    def __init__(self, columns: Sequence[Floats], weights: Floats | float = 1.0) -> None:
        n_blocks = -(-len(columns[0]) // BLOCK)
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
