"""Find repeated rows."""

from typing import NamedTuple

import numpy as np

from graphfuse.support.arrays import Array, Floats, Indices, row_blocks

_HASHED_COLUMNS = 8


def sort_rows(rows: Floats) -> tuple[Indices, Array]:
    """Return an order that depends on the values alone, and which of its rows start a new value.

    It runs along the first column, and keeps equal rows together in their own order.
    """
    order = np.argsort(rows[:, 0])
    column = rows[order, 0]
    is_new = np.append(True, column[1:] != column[:-1])
    is_alone = is_new & np.append(is_new[1:], True)
    tied = np.flatnonzero(~is_alone)
    if not tied.size:
        return order, is_new
    # Rows that tie in the first column are ordered by their bytes.
    members = np.sort(order[tied])
    values = rows.take(members, axis=0)
    values += 0.0  # turns -0.0 into 0.0, which has other bytes
    keys = values.view(f"V{values.strides[0]}").ravel()
    by_bytes = np.argsort(keys, kind="stable")
    ranked = by_bytes[np.argsort(values[by_bytes, 0], kind="stable")]
    order[tied] = members[ranked]
    later = ranked[1:]
    earlier = ranked[:-1]
    for some in row_blocks(len(later), rows.shape[1]):
        is_new[tied[1:][some]] = keys[later[some]] != keys[earlier[some]]
    return order, is_new


def number_distinct(rows: Floats) -> Indices:
    """Return each row's place among the distinct ones, in the order of `sort_rows`."""
    order, is_new = sort_rows(rows)
    places = np.empty(len(rows), np.int64)
    places[order] = np.cumsum(is_new) - 1
    return places


class Thinned(NamedTuple):
    """The rows that are left when each keeps only its first few copies."""

    kept: Indices
    stand_ins: Indices  # for every row, the place in `kept` of itself, or else of its first copy


def _thin(rows: Array, most: int, *, keeps_order: bool) -> Thinned:
    order, is_new = sort_rows(rows)
    positions = np.arange(len(rows))
    first_copies = np.maximum.accumulate(positions * is_new)
    is_surplus = positions - first_copies >= most
    kept = order[~is_surplus]
    if keeps_order:
        kept.sort()
    stand_ins = np.empty(len(rows), np.int64)
    stand_ins[kept] = positions[: len(kept)]
    stand_ins[order[is_surplus]] = stand_ins[order[first_copies[is_surplus]]]
    return Thinned(kept, stand_ins)


def thinned_order(rows: Array, most: int) -> Thinned:
    """Keep only the first `most` copies of each row, in the order of `sort_rows`."""
    return _thin(rows, most, keeps_order=False)


def _has_repeats(values: Array, most: int) -> bool:
    values = np.sort(values)
    return bool((values[most:] == values[:-most]).any())


def _may_repeat(rows: Array, most: int) -> bool:
    """Tell, much sooner than `sort_rows` would, whether a row may have over `most` copies."""
    if not _has_repeats(rows[:, 0], most):
        return False
    hashes = np.zeros(len(rows))
    for place, column in enumerate(rows.T[:_HASHED_COLUMNS]):
        hashes += column.astype(np.float64) * np.pi**place
    return _has_repeats(hashes, most)


def thin_copies(rows: Array, most: int) -> Thinned | None:
    """Keep only the first `most` copies of each row, in their order; or return None to keep all."""
    if not _may_repeat(rows, most):
        return None
    thinned = _thin(rows, most, keeps_order=True)
    return None if len(thinned.kept) == len(rows) else thinned
