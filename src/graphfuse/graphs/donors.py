"""Guess the missing cells of a row from the rows that are most like it."""

from typing import NamedTuple

import numpy as np

from graphfuse.support.arrays import Floats

_MOST_DONORS = 2000  # each incomplete row is compared with all of them
_CONSULTED = 7  # donors for one row: few enough to lie in its cluster
_BLOCK = 1 << 21  # values that are worked on at once


class Donors(NamedTuple):
    """A sample of the rows, less each column's median."""

    offsets: Floats
    medians: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Donors":
        """Sample rows in which every column has something observed."""
        chosen = np.random.default_rng(0).permutation(len(rows))[:_MOST_DONORS]
        medians = np.nanmedian(rows, axis=0)
        return cls(rows[np.sort(chosen)] - medians, medians)

    def fill(self, rows: Floats) -> Floats:
        """Return a copy in which each NaN is the median of the nearest donors that have it."""
        is_known, known = ~np.isnan(self.offsets), np.nan_to_num(self.offsets)
        # A donor's own gap counts as a typical value would, so that it is not near by default.
        spreads = np.square(known).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        squares, count = np.where(is_known, known**2, spreads), min(_CONSULTED, len(known))
        filled, incomplete = rows.copy(), np.flatnonzero(np.isnan(rows).any(axis=1))
        step = max(1, _BLOCK // max(len(known), count * rows.shape[1]))
        for start in range(0, len(incomplete), step):
            part = rows[some := incomplete[start : start + step]]
            gaps = np.isnan(part)
            ranks = ~gaps @ squares.T - 2 * np.nan_to_num(part - self.medians) @ known.T
            offers = np.sort(self.offsets[np.argpartition(ranks, count - 1)[:, :count]], axis=1)
            # The lower of two middle values: their mean may lie between two clusters.
            middle = (np.count_nonzero(~np.isnan(offers), axis=1, keepdims=True) - 1) // 2
            guesses = np.nan_to_num(np.take_along_axis(offers, middle, axis=1)[:, 0])
            filled[some] = np.where(gaps, guesses + self.medians, part)
        return filled
