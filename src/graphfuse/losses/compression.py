"""Shorten the empty stretches between a column's values, and stretch a solution back.

Where features fuse one by one, the rows above a level t solve a minimum cut that depends only on
the loss's slopes at t. Across a wide enough stretch without data that cut stays the same, so the
stretch may have any length.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.support.arrays import Floats, sample_rows

_SAMPLE = 64  # rows


def bulk_spread(rows: Floats) -> float:
    """Return the least range that holds a quarter of a column's values, for the widest column.

    Equal values do not count, so it is 0 only if nearly all rows are the same.
    """
    sample = np.sort(sample_rows(rows, _SAMPLE), axis=0)
    step = max(1, len(sample) // 4)
    widths = sample[step:] - sample[:-step]
    least = widths.min(axis=0, initial=np.inf, where=widths > 0)
    return float(least.max(initial=0, where=least < np.inf))


class _Column(NamedTuple):
    """The runs of a column's values: the least of each, before and after, and their borders."""

    position: int
    starts: Floats
    new_starts: Floats
    borders: Floats
    new_borders: Floats


class Compression:
    """A rising map of each column, which only shifts each run of values."""

    def __init__(self, rows: Floats, longest: float, kept: float) -> None:
        """Shorten each stretch that is more than `longest` to `kept`."""
        self._columns = []
        for position in np.flatnonzero(np.ptp(rows, axis=0) > longest).tolist():
            values = np.sort(rows[:, position])
            cuts = np.flatnonzero(np.diff(values) > longest)
            if not len(cuts):
                continue
            starts = values[np.append(0, cuts + 1)]
            ends = values[np.append(cuts, -1)]
            new_starts = np.append(0, np.cumsum(ends - starts + kept)[:-1])
            run_sizes = np.diff(np.concatenate([[-1], cuts, [len(values) - 1]]))
            new_starts -= new_starts[np.argmax(run_sizes)]  # the bulk starts at 0
            borders = (ends[:-1] + starts[1:]) / 2
            new_borders = new_starts[1:] - kept / 2
            self._columns.append(_Column(position, starts, new_starts, borders, new_borders))

    def __bool__(self) -> bool:
        return bool(self._columns)

    def shorten(self, rows: Floats) -> Floats:
        """Map positions near the data."""
        out = rows.copy()
        for column in self._columns:
            values = rows[:, column.position]
            runs = np.searchsorted(column.borders, values)
            out[:, column.position] = values - column.starts[runs] + column.new_starts[runs]
        return out

    def stretch(self, rows: Floats) -> Floats:
        """Map positions back."""
        out = rows.copy()
        for column in self._columns:
            values = rows[:, column.position]
            runs = np.searchsorted(column.new_borders, values)
            out[:, column.position] = values - column.new_starts[runs] + column.starts[runs]
        return out
