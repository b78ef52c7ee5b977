"""Weighted sums over the neighbours whose entries are known."""

import numpy as np

from graphfuse.kernels.jit import kernel
from graphfuse.support.arrays import Floats, Indices


@kernel
def add_known_neighbors(
    edges: Indices, weights: Floats, rows: Floats, known: Floats, sums: Floats, totals: Floats
) -> None:
    """Add up each entry's neighbours, and their weights. Both arrays hold 0 at an unknown entry."""
    for k in range(len(edges)):
        head, tail = np.uint32(edges[k, 0]), np.uint32(edges[k, 1])
        for column in range(rows.shape[1]):
            sums[head, column] += weights[k] * rows[tail, column]
            sums[tail, column] += weights[k] * rows[head, column]
            totals[head, column] += weights[k] * known[tail, column]
            totals[tail, column] += weights[k] * known[head, column]
