"""Cut space into regions with equally many rows: the top of a k-d tree on a sample."""

from typing import NamedTuple

import numpy as np

from graphfuse.support.arrays import Array, Floats, Indices, sample_rows

_AXES = 16  # further ones are seldom cut, and tighten a box little
_FEWEST_TO_ROTATE = 5  # columns
_ROWS_FOR_AXES = 2000


class Cut(NamedTuple):
    """Rows go left if they come before a value on an axis, and at that value by their tiebreak."""

    axis: int
    value: float
    tiebreak: float
    left: "Cut | int"  # a further cut, or a region's number
    right: "Cut | int"


def _goes_left(column: Floats, tiebreaks: Floats, value: float, tiebreak: float) -> Array:
    return (column < value) | ((column == value) & (tiebreaks < tiebreak))


def _grow(positions: Floats, tiebreaks: Floats, first: int, count: int) -> Cut | int:
    if count == 1 or not len(positions):
        return first
    spreads = np.ptp(np.quantile(positions, [0.1, 0.9], axis=0), axis=0)
    axis = int(spreads.argmax())
    half = count // 2
    middle = np.lexsort((tiebreaks, positions[:, axis]))[len(positions) * half // count]
    value = float(positions[middle, axis])
    tiebreak = float(tiebreaks[middle])
    is_left = _goes_left(positions[:, axis], tiebreaks, value, tiebreak)
    left = _grow(positions[is_left], tiebreaks[is_left], first, half)
    right = _grow(positions[~is_left], tiebreaks[~is_left], first + half, count - half)
    return Cut(axis, value, tiebreak, left, right)


class Regions(NamedTuple):
    """The cuts, and the orthonormal axes along which they run."""

    origin: Floats
    axes: Floats | None
    root: Cut | int = 0

    @classmethod
    def of(cls, sample: Floats, tiebreaks: Floats, count: int) -> "Regions":
        """Cut a sample into `count` regions."""
        origin = np.median(sample, axis=0)
        axes = None
        if sample.shape[1] >= _FEWEST_TO_ROTATE:
            offsets = sample_rows(sample, _ROWS_FOR_AXES) - origin
            # Each row gets the same size, so that outliers do not choose the axes.
            offsets /= np.maximum(abs(offsets).max(axis=1, keepdims=True), 1e-300)
            axes = np.linalg.svd(offsets, full_matrices=False).Vh[:_AXES].copy()
        frame = cls(origin, axes)
        return frame._replace(root=_grow(frame.project(sample), tiebreaks, 0, count))

    def project(self, rows: Floats) -> Floats:
        """Return positions along the axes, which are never further apart than the rows."""
        if self.axes is None:
            return rows
        # Not by BLAS, which may round equal rows differently.
        return np.einsum("ij,kj->ik", rows - self.origin, self.axes)

    def rounding(self, rows: Floats) -> Floats:
        """Return a bound on the error of each row's position."""
        if self.axes is None:
            return np.zeros(len(rows))
        return 1e-14 * rows.shape[1] * np.linalg.norm(rows - self.origin, axis=1)

    def locate(self, rows: Floats, tiebreaks: Floats) -> Indices:
        """Return the region of each row."""
        positions = self.project(rows)
        regions = np.empty(len(rows), np.int64)
        waiting: list[tuple[Cut | int, Indices]] = [(self.root, np.arange(len(rows)))]
        while waiting:
            cut, some = waiting.pop()
            if isinstance(cut, int):
                regions[some] = cut
            else:
                column = positions[some, cut.axis]
                is_left = _goes_left(column, tiebreaks[some], cut.value, cut.tiebreak)
                waiting += [(cut.left, some[is_left]), (cut.right, some[~is_left])]
        return regions
