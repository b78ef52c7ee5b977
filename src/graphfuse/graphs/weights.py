"""The lengths of edges, and the weights that they give."""

import numpy as np

from graphfuse.kernels.edges import measure_edges
from graphfuse.kernels.jit import columns_of
from graphfuse.support.arrays import Floats, Indices, row_blocks

WEIGHTINGS = ("inverse", "gaussian", "uniform")
_SHORTEST = 1e-3  # of the median length: repeated rows get a finite weight
_VALUES_A_CALL = 1 << 27  # Python sees Ctrl-C only between kernel calls
_LIGHTEST = 1e-8  # a Gaussian weight that underflowed would cut an outlier off


def _median(values: Floats) -> float:
    """Return `np.median`, but sooner: that selects two ranks, with no vector instructions."""
    half = values.size // 2
    ranked = np.partition(values, half, axis=None)
    if values.size % 2:
        return float(ranked[half])
    return float((ranked[:half].max() + ranked[half]) / 2)


def typical_length(lengths: Floats) -> float:
    """Return the median length or, if that is zero, the median of the positive ones."""
    if not lengths.any():
        return 0.0
    return _median(lengths) or _median(lengths[lengths > 0])


def weigh(lengths: Floats, typical: float, weighting: str) -> Floats:
    """Turn edge lengths into weights that do not depend on the data's unit."""
    if weighting == "uniform" or not typical:
        return np.ones(len(lengths))
    if weighting == "inverse":
        weights = np.maximum(lengths, _SHORTEST * typical)
        return np.divide(typical, weights, out=weights)
    weights = np.exp(-0.5 * np.minimum(lengths / typical, 10) ** 2)  # the square must not overflow
    return np.maximum(weights, _LIGHTEST, out=weights)


def edge_lengths(edges: Indices, points: Floats, p: float = 2.0, n_threads: int = 1) -> Floats:
    """Return the distance between the ends of each edge, in float64."""
    lengths = np.empty(len(edges))
    edges = np.ascontiguousarray(edges, dtype=np.int32)
    columns = columns_of(points.shape[1])
    no_dual = np.empty((0, 0))  # with a dual, the kernel would also write each edge's gap
    no_gaps = np.empty(0)
    for some in row_blocks(len(edges), points.shape[1], _VALUES_A_CALL):
        measure_edges(n_threads, columns, edges[some], points, no_dual, p, lengths[some], no_gaps)
    return lengths
