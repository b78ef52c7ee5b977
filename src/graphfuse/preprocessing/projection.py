"""The leading principal components of wide rows, dense or sparse.

They are found by subspace iteration, as in Halko, Martinsson and Tropp (2011), "Finding structure
with randomness".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Floats, median_row, positive_median, row_blocks, sample_rows
from graphfuse.support.thread_pools import blas_threads
from graphfuse.support.validation import is_sparse

N_COMPONENTS = LANES  # they fill one vector; twice as many gave the same clusters
_ITERATIONS = 8  # on twice as many directions as are kept
_WIDEST_SCATTER = 1024  # columns; with more, products with the rows are cheaper than their scatter
_FAR = 8  # times the median distance from the middle: a row beyond counts as if it lay there
_SAMPLE_FOR_MIDDLE = 256  # rows that place the middle
_BLOCK = 1 << 20  # values for each product that adds to the scatter
_SAMPLE_FOR_AXES = 10_000  # rows that place the axes


def _leading_directions(times_scatter: Callable[[Floats], Floats], width: int) -> Floats:
    """Return the top eigenvectors, as columns, of the matrix by which a function multiplies."""
    basis = np.random.default_rng(0).normal(size=(width, min(2 * N_COMPONENTS, width)))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(times_scatter(basis))[0]
    rotation = np.linalg.eigh(basis.T @ times_scatter(basis))[1]
    largest_first = rotation[:, ::-1]
    return basis @ largest_first[:, :N_COMPONENTS]


def _outlier_radius(distances: Floats) -> float:
    """Return the distance from the middle beyond which a row is an outlier."""
    return _FAR * positive_median(distances) if distances.any() else 1.0


class Middle(NamedTuple):
    """A point among the rows, and the distance from it beyond which a row is an outlier.

    An outlier is weighted to count as if it lay at that distance, so that it decides no axis.
    """

    point: Floats
    radius: float

    @classmethod
    def of(cls, rows: Floats) -> "Middle":
        """Measure a sample of dense rows."""
        sample = sample_rows(rows, _SAMPLE_FOR_MIDDLE).astype(np.float64)
        point = median_row(sample)
        return cls(point, _outlier_radius(np.linalg.norm(sample - point, axis=1)))

    def moments(self, rows: Floats) -> Floats:
        """Return the weighted Gram matrix of the rows' offsets, extended by a column of ones.

        So its last row holds the weighted sum of the offsets, and then the total weight.
        """
        width = rows.shape[1] + 1
        total = np.zeros((width, width))
        for some in row_blocks(len(rows), rows.shape[1], _BLOCK):
            block = rows[some]
            terms = np.ones((len(block), width))
            offsets = np.subtract(block, self.point, out=terms[:, :-1])
            offsets /= self.radius
            squares = np.einsum("ij,ij->i", offsets, offsets)
            terms /= np.sqrt(np.maximum(squares, 1))[:, None]
            total += terms.T @ terms
        return total


class Axes(NamedTuple):
    """An origin, and orthonormal directions as columns."""

    origin: Floats
    directions: Floats

    @classmethod
    def of(cls, rows: Any) -> "Axes | None":
        """Return the leading axes, or None if the rows have no more columns than that."""
        if rows.shape[1] <= N_COMPONENTS:
            return None
        with blas_threads(1):  # the rounding would depend on the number of threads
            if is_sparse(rows):
                return cls._by_products(rows, np.zeros(rows.shape[1]), rows.power(2).sum(axis=1))
            rows = sample_rows(rows, _SAMPLE_FOR_AXES)
            middle = Middle.of(rows)
            if rows.shape[1] <= _WIDEST_SCATTER:
                return cls.of_moments(middle, middle.moments(rows))
            offsets = rows - middle.point
            return cls._by_products(offsets, middle.point, np.einsum("ij,ij->i", offsets, offsets))

    @classmethod
    def of_moments(cls, middle: Middle, moments: Floats) -> "Axes":
        """Return the axes of rows, given the sum of their `Middle.moments`."""
        mean = moments[-1, :-1] / moments[-1, -1]
        scatter = moments[:-1, :-1] - np.outer(moments[-1, :-1], mean)
        directions = _leading_directions(lambda basis: scatter @ basis, len(scatter))
        return cls(middle.point + middle.radius * mean, directions)

    @classmethod
    def _by_products(cls, offsets: Any, middle: Floats, squares: Floats) -> "Axes":
        """Find the axes with no scatter matrix, from offsets and their squared lengths."""
        distances = np.sqrt(squares)
        radius = _outlier_radius(distances)
        weights = np.square(radius / np.maximum(distances, radius))
        mean = offsets.T @ weights / weights.sum()

        def times_scatter(basis: Floats) -> Floats:
            scores = (offsets @ basis - mean @ basis) * (weights / radius)[:, None]
            return offsets.T @ scores / radius  # the scores sum to 0, so this side needs no mean

        return cls(middle + mean, _leading_directions(times_scatter, len(mean)))

    def project(self, rows: Any) -> Floats:
        """Return the rows' components."""
        with blas_threads(1):
            if is_sparse(rows):
                return rows @ self.directions - self.origin @ self.directions
            parts = [
                (rows[some] - self.origin) @ self.directions for some in row_blocks(*rows.shape)
            ]
        return np.concatenate([np.empty((0, N_COMPONENTS)), *parts])


def leading_components(rows: Any) -> Floats:
    """Return the rows, densely, or their leading components if those are fewer."""
    axes = Axes.of(rows)
    if axes is not None:
        return axes.project(rows)
    return rows.toarray(order="C") if is_sparse(rows) else rows
