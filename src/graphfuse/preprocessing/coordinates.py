"""Turn any rows into complete coordinates, whose distances rank as the metric's do."""

from typing import Any, NamedTuple

import numpy as np

from graphfuse.preprocessing.imputation import Imputer
from graphfuse.support.arrays import Array, Floats, Indices, row_blocks
from graphfuse.support.validation import (
    LARGEST_VALUE,
    as_sparse,
    as_table,
    is_sparse,
    reject_where,
    require_dense_room,
)

COMPLETE_METRICS = ("euclidean", "cosine", "haversine")  # for rows with no missing cell
METRICS = (*COMPLETE_METRICS, "nan_euclidean")
_SPARSE_METRICS = ("euclidean", "cosine", "nan_euclidean")  # any other makes sparse rows dense
# The largest latitude and longitude, with room for float32's rounding.
_LARGEST_ANGLES = np.pi * np.array([0.5, 2]) * (1 + 1e-6)
_NARROW = 16  # columns; the solve takes so few in float64 anyway
_SMALL_WHEN_DENSE = 1 << 20  # values; sparse rows with no more than these are made dense
_DENSE_ENOUGH = 20  # values for each one that is stored; fuller rows are made dense too
_DENSE_AT_ONCE = 1 << 24  # values in a piece of sparse rows that is made dense
_TINIEST = 5e-324  # the least positive float64; as a divisor, it leaves a row of zeros as it is


def checked_rows(
    name: str,
    values: Any,
    metric: str,
    missing: bool | None,
    *,
    keeps_float32: bool = False,
    copy: bool = True,
) -> Any:
    """Return rows that the metric can measure, by default as a float64 copy.

    Sparse rows stay sparse, if the metric allows it. `missing` is the caller's ``allow_missing``,
    or None if it has no such option.

    The other two options save memory on wide, complete arrays of floats, such as embeddings. With
    `keeps_float32` those keep their precision, and with ``copy=False`` they may be a view.
    """
    rows: Any
    if is_sparse(values) and metric in _SPARSE_METRICS:
        rows = _checked_sparse(name, values, missing)
    elif _is_wide_array(values):
        dtype = values.dtype if keeps_float32 else np.float64
        rows = as_table(name, values, missing=missing, dtype=dtype, copy=copy)
    else:
        rows = as_table(name, values, missing=missing)
    if metric == "cosine":
        _require_directions(name, rows)
    elif metric == "haversine":
        _require_angles(name, rows)
    return rows


def _is_wide_array(values: Any) -> bool:
    """Tell whether something is a plain or mapped array of floats, with many columns."""
    if type(values) not in (np.ndarray, np.memmap):
        return False
    is_float = values.dtype in (np.float32, np.float64)
    return is_float and values.ndim == 2 and values.shape[1] > _NARROW


def _checked_sparse(name: str, values: Any, missing: bool | None) -> Any:
    rows = as_sparse(name, values)
    rows.eliminate_zeros()
    if (abs(rows.data) <= LARGEST_VALUE).all():
        return rows
    # Only dense rows can have missing cells. Any other bad value is refused there, with its place.
    return as_table(name, values, missing=missing)


def _require_directions(name: str, rows: Any) -> None:
    """Refuse a row whose observed cells are all zero."""
    if is_sparse(rows):
        has_direction = np.diff(rows.indptr) > 0
    else:
        has_direction = abs(rows[:, 0]) > 0  # which nearly always settles it
        for some in row_blocks(*rows.shape):
            if not has_direction[some].all():
                has_direction[some] = (abs(rows[some]) > 0).any(axis=1)
    if not has_direction.all():
        row = has_direction.argmin()
        raise ValueError(
            f"{name} is all zero in row {row}, which so has no direction for metric='cosine'; "
            "leave such rows out"
        )


def _require_angles(name: str, rows: Floats) -> None:
    """Refuse rows that are not a latitude and a longitude in radians."""
    if rows.shape[1] != 2:
        raise ValueError(
            f"with metric='haversine', {name} must have two columns, latitude and longitude, "
            f"not {rows.shape[1]}"
        )
    rule = "must hold latitude, then longitude, in radians (see numpy.radians)"
    reject_where(name, rows, ~(abs(rows) <= _LARGEST_ANGLES), rule)


def _dense_directions(rows: Array) -> Floats:
    if rows.dtype == np.float32:  # float64 holds their squares
        rows = rows.astype(np.float64)
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        rows /= np.maximum(lengths, _TINIEST)[:, None]
        return rows
    rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True), _TINIEST)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)


def _directions(rows: Any) -> Any:
    """Scale rows to length 1; first by their largest value, so that no square underflows."""
    if not is_sparse(rows):
        directions = np.empty(rows.shape, rows.dtype)
        for some in row_blocks(*rows.shape):
            directions[some] = _dense_directions(rows[some])
        return directions
    rows = rows.copy()
    starts = rows.indptr[:-1]
    counts = np.diff(rows.indptr)
    rows.data /= np.repeat(np.maximum.reduceat(abs(rows.data), starts), counts)
    rows.data /= np.repeat(np.sqrt(np.add.reduceat(rows.data**2, starts)), counts)
    return rows


def to_euclidean(rows: Any, metric: str) -> Any:
    """Put checked rows on the unit sphere, if the metric is an angle."""
    if metric == "haversine":
        cos_lat, cos_lon = np.cos(rows.T)
        sin_lat, sin_lon = np.sin(rows.T)
        return np.column_stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])
    return _directions(rows) if metric == "cosine" else rows


def used_columns(rows: Any) -> Indices:
    """Return the columns in which sparse rows are not all zero, or else the first."""
    return np.unique(rows.indices) if rows.nnz else np.zeros(1, np.int64)


def is_cheap_when_dense(shape: tuple[int, int], n_stored: int) -> bool:
    """Tell whether sparse rows are so few, or so full, that a dense copy serves better."""
    return shape[0] * shape[1] <= max(_SMALL_WHEN_DENSE, _DENSE_ENOUGH * n_stored)


class CoordinateMap(NamedTuple):
    """How the rows of one table, and any new rows like them, become coordinates."""

    metric: str = "euclidean"
    columns: Indices | None = None  # of sparse rows: those that are not all zero
    imputer: Imputer | None = None  # if cells may be missing
    stays_sparse: bool = False  # whether the coordinates are sparse too

    @classmethod
    def of(
        cls, name: str, rows: Any, metric: str, allow_missing: bool, *, may_be_sparse: bool = False
    ) -> "CoordinateMap":
        """Learn from checked rows. The coordinates are dense, unless they `may_be_sparse`."""
        mapping = cls(metric)
        if is_sparse(rows):
            columns = used_columns(rows)
            mapping = cls(metric, columns)
            dense_shape = (rows.shape[0], len(columns))
            if may_be_sparse and not is_cheap_when_dense(dense_shape, rows.nnz):
                return mapping._replace(stays_sparse=True)
        if not allow_missing:
            return mapping
        dense = mapping._dense(name, rows)
        require_observed_columns(name, dense)
        return mapping._replace(imputer=Imputer.of(mapping._comparable(dense)))

    def plain(self) -> dict[str, Any]:
        """Return the fields as built-in values and arrays."""
        imputer = None if self.imputer is None else self.imputer._asdict()
        return self._asdict() | {"imputer": imputer}

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> "CoordinateMap":
        """Undo `plain`."""
        imputer = None if fields["imputer"] is None else Imputer(**fields["imputer"])
        return cls(**fields)._replace(imputer=imputer)

    def _dense(self, name: str, rows: Any) -> Floats:
        rows = rows if self.columns is None else rows[:, self.columns]
        if not is_sparse(rows):
            return np.ascontiguousarray(rows)
        require_dense_room(name, rows.shape)
        return rows.toarray(order="C")

    def _comparable(self, rows: Floats) -> Floats:
        """Return incomplete rows as the imputer compares them: with no size, for the cosine."""
        return _rescaled(rows) if self.metric == "cosine" else rows

    def coordinates(self, name: str, rows: Any) -> Any:
        """Return the coordinates of checked rows."""
        if self.stays_sparse:
            sparse = as_sparse(name, rows) if is_sparse(rows) else _with_zeros_for_nan(rows)
            return to_euclidean(sparse, self.metric)[:, self.columns]
        dense = self._dense(name, rows)
        if self.imputer and np.isnan(dense).any():
            dense = self.imputer.fill(self._comparable(dense))
        return to_euclidean(dense, self.metric)

    def in_all_columns(self, rows: Any, distances: Floats) -> Floats:
        """Return the distances from checked rows to fitted ones, given those of their coordinates.

        Coordinates lack the columns that were empty in sparse fitted rows. New rows may use them.
        """
        if self.columns is None:
            return distances
        is_dropped = np.ones(rows.shape[1], bool)
        is_dropped[self.columns] = False
        sparse = rows if is_sparse(rows) else _with_zeros_for_nan(rows)
        dropped_squares = to_euclidean(sparse, self.metric).power(2) @ is_dropped
        if self.metric == "cosine" and not self.stays_sparse:
            # The columns that were kept had this length, before they were scaled to 1.
            kept_length = np.sqrt(np.maximum(1 - dropped_squares, 0))
            return np.sqrt(2 * (1 - kept_length) + kept_length * distances**2)
        return np.sqrt(distances**2 + dropped_squares)

    def pieces(self, rows: Any) -> list[slice]:
        """Cut checked rows into runs whose coordinates are small enough to hold at once."""
        if not is_sparse(rows) or self.stays_sparse:
            return [slice(None)]
        width = rows.shape[1] if self.columns is None else len(self.columns)
        return row_blocks(rows.shape[0], width, _DENSE_AT_ONCE)

    def restore(self, means: Floats, width: int) -> Floats:
        """Map means of coordinates back to rows like the caller's, which have `width` columns."""
        if self.metric == "haversine":
            x, y, z = means.T
            return np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        if self.metric == "cosine":
            means = _directions(means)
        if self.columns is None:
            return means
        require_dense_room("X", (len(means), width), copies=1)
        whole = np.zeros((len(means), width))
        whole[:, self.columns] = means
        return whole


def _with_zeros_for_nan(rows: Floats) -> Any:
    from scipy.sparse import csr_array  # slow to import

    return csr_array(np.nan_to_num(rows))  # 0 is the usual value of each column


def _rescaled(rows: Floats) -> Floats:
    """Give the observed cells of each row a mean square of 1."""
    missing = np.isnan(rows)
    scaled = _directions(np.nan_to_num(rows)) * np.sqrt((~missing).sum(axis=1, keepdims=True))
    return np.where(missing, np.nan, scaled)


def missing_cells(rows: Any) -> Array | None:
    """Return where checked rows are NaN, or None if nowhere."""
    if is_sparse(rows) or not np.isnan(rows.max(initial=0)):
        return None
    return np.isnan(rows)


def require_observed_rows(name: str, missing: Array | None) -> None:
    """Refuse a row that holds only NaN, given the rows' `missing_cells`."""
    if missing is None:
        return
    is_empty = missing.all(axis=1)
    if is_empty.any():
        row = is_empty.argmax()
        raise ValueError(f"{name} has nothing observed in row {row}; leave such rows out")


def require_observed_columns(name: str, rows: Floats) -> None:
    """Refuse a column that holds only NaN."""
    is_empty = np.isnan(rows).all(axis=0)
    if is_empty.any():
        column = is_empty.argmax()
        raise ValueError(f"{name} has nothing observed in column {column}: it is all NaN")
