"""Guess unknown entries from their neighbours in a graph."""

import numpy as np

from graphfuse.kernels.filling import add_known_neighbors
from graphfuse.support.arrays import Array, Floats, Indices

_ROUNDS = 4  # few entries are further from a known one, and each round reads every edge


def fill_from_neighbors(rows: Floats, is_known: Array, edges: Indices, weights: Floats) -> Floats:
    """Return a copy in which an unknown entry has its neighbours' mean, or else its column's."""
    rows, known = np.where(is_known, rows, 0.0), np.array(is_known, np.float64, order="C")
    for _ in range(_ROUNDS):
        sums, totals = np.zeros((2, *rows.shape))
        add_known_neighbors(edges, weights, rows, known, sums, totals)
        found = (known == 0) & (totals > 0)
        np.divide(sums, totals, out=rows, where=found)
        known += found
        if known.all():
            return rows
    return np.where(known == 0, rows.sum(axis=0) / np.maximum(known.sum(axis=0), 1), rows)
