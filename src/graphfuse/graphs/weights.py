"""From the lengths of edges to their weights."""

import numpy as np

from graphfuse.support.arrays import Floats

WEIGHTINGS = ("inverse", "gaussian", "uniform")
_SHORTEST = 1e-3  # of the median length: repeated rows get a finite weight
_LIGHTEST = 1e-8  # a Gaussian weight that underflowed would cut an outlier off


def typical_length(lengths: Floats) -> float:
    """Return the median length or, if that is zero, the median of the positive ones."""
    if not lengths.any():
        return 0.0
    return float(np.median(lengths) or np.median(lengths[lengths > 0]))


def weigh(lengths: Floats, typical: float, weighting: str) -> Floats:
    """Turn edge lengths into weights that do not depend on the data's unit."""
    if weighting == "uniform" or not typical:
        return np.ones(len(lengths))
    if weighting == "inverse":
        weights = np.maximum(lengths, _SHORTEST * typical)
        return np.divide(typical, weights, out=weights)
    return np.maximum(np.exp(-0.5 * np.minimum(lengths / typical, 10) ** 2), _LIGHTEST)
