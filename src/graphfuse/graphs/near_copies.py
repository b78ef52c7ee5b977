"""Find rows that are equal but for rounding.

Like exact copies, they would use up each other's neighbours. They are told from close rows by a
break in scale: many edges are shorter than some length, and hardly any are up to ten times longer.
"""

import numpy as np

from graphfuse.graphs.components import label_components
from graphfuse.graphs.weights import edge_lengths
from graphfuse.support.arrays import Floats, Indices, median_row, sample_rows

_ROUNDINGS = (1e-4, 1e-5, 1e-6)  # of the data's radius: from four decimals to float32
_LEAST_SHARE = 0.001  # of the edges; fewer copies change no cluster, and are not worth a new search
_BREAK = 10  # the factor in length, and in the number of edges, that makes a break in scale
_SAMPLE = 10_000  # edges


def _radius(rows: Floats) -> float:
    """Return a distance from the middle that is past most rows, but not past an outlier."""
    sample = sample_rows(rows, 100).astype(np.float64)
    distances = np.sort(np.linalg.norm(sample - median_row(sample), axis=1))
    return float(distances[len(distances) * 9 // 10])


def find_near_copies(rows: Floats, edges: Indices, lengths: Floats | None = None) -> Indices | None:
    """Number the sets of near copies by their first row, or return None if there are none.

    A caller that has the edges' `lengths` saves measuring them.
    """
    if lengths is None:
        sampled = edge_lengths(sample_rows(edges, _SAMPLE), rows)
    else:
        sampled = sample_rows(lengths, _SAMPLE)
    for limit in _radius(rows) * np.array(_ROUNDINGS):
        n_short = np.count_nonzero(sampled <= limit)
        if n_short <= _LEAST_SHARE * len(sampled):
            return None
        n_just_longer = np.count_nonzero(sampled <= _BREAK * limit) - n_short
        if _BREAK * n_just_longer > n_short:
            continue
        if lengths is None:
            lengths = edge_lengths(edges, rows)
        copies = label_components(edges, len(rows), cut=lengths > limit)
        firsts = np.unique(copies, return_index=True)[1][copies]
        to_firsts = edge_lengths(np.column_stack([np.arange(len(rows)), firsts]), rows)
        if to_firsts.max() <= 2 * limit:  # otherwise short edges form a chain, and no clump
            return copies
    return None
