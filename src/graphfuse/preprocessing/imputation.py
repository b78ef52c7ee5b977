"""Guess missing cells: from the most similar rows, or from a row's neighbours in a graph.

The first is the nearest-neighbour imputation of Troyanskaya and others (2001), with a median. The
rows that it consults are called donors.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels.edges import add_known_neighbors
from graphfuse.support.arrays import Array, Floats, Indices, row_blocks

_ROUNDS = 4  # few entries are further from an observed one, and each round reads every edge
_MOST_DONORS = 2000  # each incomplete row is compared with all of them
_CONSULTED = 7  # donors for one row: few enough to lie in its cluster
_BLOCK = 1 << 21  # values that are worked on at once


class Imputer(NamedTuple):
    """A sample of the rows, which serve as donors."""

    offsets: Floats  # the donors less the medians, with NaN where a cell is missing
    medians: Floats  # of each column

    @classmethod
    def of(cls, rows: Floats) -> "Imputer":
        """Sample rows in which every column has something observed."""
        chosen = np.random.default_rng(0).permutation(len(rows))[:_MOST_DONORS]
        medians = np.nanmedian(rows, axis=0)
        return cls(rows[np.sort(chosen)] - medians, medians)

    def fill(self, rows: Floats) -> Floats:
        """Return a copy in which each NaN is the median of the nearest donors that have it."""
        is_observed = ~np.isnan(self.offsets)
        donors = np.nan_to_num(self.offsets)
        # A donor's own gap counts as a typical value would, so that it is not near by default.
        mean_squares = np.square(donors).sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
        squares = np.where(is_observed, donors**2, mean_squares)
        count = min(_CONSULTED, len(donors))
        filled = rows.copy()
        incomplete = np.flatnonzero(np.isnan(rows).any(axis=1))
        values_a_row = max(len(donors), count * rows.shape[1])
        for block in row_blocks(len(incomplete), values_a_row, _BLOCK):
            some = incomplete[block]
            part = rows[some]
            missing = np.isnan(part)
            # The squared distances in a row's observed columns, less the row's own square.
            ranks = ~missing @ squares.T - 2 * np.nan_to_num(part - self.medians) @ donors.T
            guesses = self._guesses(np.argpartition(ranks, count - 1)[:, :count])
            filled[some] = np.where(missing, guesses, part)
        return filled

    def _guesses(self, nearest: Indices) -> Floats:
        """Return each column's median among a row's donors or, if they all lack it, all rows."""
        values = np.sort(self.offsets[nearest], axis=1)  # NaN comes last
        n_observed = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
        # The lower of two middle values: their mean may lie between two clusters.
        middle = np.take_along_axis(values, (n_observed - 1) // 2, axis=1)[:, 0]
        return np.nan_to_num(middle) + self.medians


def fill_from_neighbors(rows: Floats, is_known: Array, edges: Indices, weights: Floats) -> Floats:
    """Return a copy in which an unknown entry has its neighbours' mean, or else its column's."""
    rows = np.where(is_known, rows, 0.0)
    has_value = np.array(is_known, np.float64, order="C")  # 1 or 0, as the kernel takes it
    for _ in range(_ROUNDS):
        sums = np.zeros(rows.shape)
        total_weights = np.zeros(rows.shape)
        add_known_neighbors(edges, weights, rows, has_value, sums, total_weights)
        is_reached = (has_value == 0) & (total_weights > 0)
        np.divide(sums, total_weights, out=rows, where=is_reached)
        has_value[is_reached] = 1
        if has_value.all():
            return rows
    column_means = rows.sum(axis=0) / np.maximum(has_value.sum(axis=0), 1)
    return np.where(has_value == 0, column_means, rows)
