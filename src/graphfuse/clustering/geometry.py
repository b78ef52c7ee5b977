"""What the lengths of a graph's edges say about its rows: their spacing and their dimension."""

import numpy as np

from graphfuse.graphs.weights import typical_length
from graphfuse.kernels.edges import add_moments_at_ends
from graphfuse.support.arrays import Floats, Indices, sample_rows

_SAMPLE = 20_000  # values whose median stands for that of all
_SHORTEST = 1e-6  # of the typical length: equal rows have a spacing too


def unit_of(lengths: Floats) -> float:
    """Return a typical length, which is positive."""
    return typical_length(sample_rows(lengths, _SAMPLE)) or typical_length(lengths) or 1.0


def _moments(edges: Indices, values: Floats, ranks: Floats) -> Floats:
    sums = np.zeros((len(ranks), 3))
    add_moments_at_ends(edges, values, ranks, sums)
    return sums.T


def local_geometry(edges: Indices, lengths: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """Return the mean and the deviation of the log lengths at each row, in typical units.

    In d dimensions, the log distances to a row's neighbours have a deviation of 1 / d, as in Levina
    and Bickel (2004), "Maximum likelihood estimation of intrinsic dimension".
    """
    logs = np.log(np.maximum(lengths, _SHORTEST))
    counts, totals, _ = _moments(edges, logs, np.zeros(n_rows))
    first_means = totals / np.maximum(counts, 1)
    # Edges from rows with over twice the spacing are left out, or an outlier would raise the
    # spacing of its neighbours.
    counts, totals, squares = _moments(edges, logs, first_means / np.log(2))
    counts = np.maximum(counts, 1)
    means = totals / counts
    variances = np.maximum(squares / counts - means * means, 0)
    return means, np.sqrt(variances)


def dimension_of(deviations: Floats, n_features: int) -> float:
    """Return the intrinsic dimension, from the deviations that `local_geometry` gives."""
    return 1 / max(float(np.median(sample_rows(deviations, _SAMPLE))), 1 / n_features)


def spacings_and_dimension(
    edges: Indices, lengths: Floats, n_rows: int, n_features: int
) -> tuple[Floats, float]:
    """Return the log of the usual length of each row's edges, and the intrinsic dimension."""
    unit = unit_of(lengths)
    spacings, deviations = local_geometry(edges, lengths / unit, n_rows)
    return spacings + np.log(unit), dimension_of(deviations, n_features)
