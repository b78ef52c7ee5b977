"""Array types for annotations, and typed NumPy helpers."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]

_LINE = 64  # bytes in a cache line


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Allocate items of 4 bytes or more from a cache line on, so that no vector straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + _LINE // 4, dtype)
    address = buffer.__array_interface__["data"][0]
    skip = (-address % _LINE) // buffer.itemsize
    return buffer[skip : skip + size].reshape(shape)


def row_blocks(n_rows: int, width: int, n_values: int = 1 << 17) -> list[slice]:
    """Cut a table into runs of rows with about so many values; by default, what stays in cache."""
    step = max(1, n_values // max(width, 1))
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def sample_rows(rows: Array, count: int) -> Array:
    """Return a view of evenly spaced rows: at least `count` or all, and under twice as many."""
    return rows[:: max(1, len(rows) // count)]


def median_row(sample: Array) -> Array:
    """Return each column's upper median: an origin among the rows, which no outlier moves."""
    return np.sort(sample, axis=0)[len(sample) // 2]


def positive_median(sizes: Floats) -> float:
    """Return the median of the sizes that are not zero, or 1 if all are."""
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def sum_by_group(groups: Indices, values: Floats) -> Floats:
    """Add up the values of each group."""
    return np.bincount(groups, values).astype(np.float64, copy=False)


def renumber(labels: Indices) -> Indices:
    """Close the holes in the numbering of some labels, and keep their order."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def put_rows(array: Array, rows: Indices, values: Any) -> None:
    """Do ``array[rows] = values`` for a C-ordered array."""
    if array.ndim == 1 or np.ndim(values) < 2:
        array[rows] = values
    elif len(rows):
        # As one item a row: NumPy scatters short rows several times faster that way.
        item = np.dtype((np.void, array.itemsize * array.shape[1]))
        items = np.ascontiguousarray(values, array.dtype).view(item).ravel()
        array.view(item).ravel()[rows] = items


def padded(array: Array, length: int, filler: Any = 0) -> Array:
    """Return a copy with room for `length` rows."""
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    result[len(array) :] = filler
    return result


def sort_distinct(values: Array) -> Array:
    """Sort in place, and return each value once. `np.unique` hashes, which takes far longer."""
    values.sort()
    is_new = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    return values.compress(is_new)


def union(*parts: Indices) -> Indices:
    """Return the distinct values of some arrays, ascending."""
    return sort_distinct(np.concatenate(parts, axis=None))


def pair_keys(firsts: Indices, seconds: Indices) -> Indices:
    """Return one integer for each pair of indices, which sorts as the pair does."""
    return firsts.astype(np.int64) << 32 | seconds  # the default integer may have 32 bits


def split_keys(keys: Indices) -> tuple[Indices, Indices]:
    """Undo `pair_keys`."""
    return keys >> 32, keys & np.int64(0xFFFFFFFF)


def dot(first: Floats, second: Floats) -> float:
    """Sum the products of all entries, without BLAS, whose idle threads would slow the kernels."""
    return float(np.einsum("i,i->", first.ravel(), second.ravel()))


def heaviest_label(groups: Indices, labels: Indices, amounts: Floats) -> tuple[Indices, Indices]:
    """Return the groups that occur, and for each the label with the largest total amount."""
    pairs, members = np.unique(pair_keys(groups, labels), return_inverse=True)
    group, label = split_keys(pairs)
    ranked = np.lexsort((-np.bincount(members, amounts, len(pairs)), group))
    firsts = ranked[np.diff(group[ranked], prepend=-1) != 0]
    return group[firsts], label[firsts]


def next_rows(previous: Indices, n_old: int) -> Indices:
    """Return each old row's new index or -1, given each new row's old index or -1.

    One more -1 at the end makes -1 map to itself.
    """
    following = np.full(n_old + 1, -1)
    following[previous] = np.arange(len(previous))
    following[-1] = -1
    return following


def squared_distance(first: Array, second: Array) -> float:
    """Return the sum of the squared differences between two arrays."""
    difference = first - second
    return dot(difference, difference)
