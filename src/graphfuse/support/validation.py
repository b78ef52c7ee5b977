"""Checks on what callers pass in. Each error names the argument and the cause."""

import contextlib
import math
import numbers
import re
import sys
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from graphfuse.support.arrays import Array, Floats, Indices, row_blocks
from graphfuse.support.memory import require_memory

LARGEST_VALUE = 1e140  # sums of squares must stay finite

# Control codes but the line break, marks that turn the line's direction, and non-characters.
_UNPRINTABLE = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def is_sparse(values: Any) -> bool:
    """Tell whether something is one of SciPy's sparse matrices."""
    return hasattr(values, "tocsr")


def check_sparse_indices(name: str, values: Any) -> None:
    """Refuse indices that point outside a matrix. SciPy follows them without looking."""
    layout = getattr(values, "format", None)
    if layout not in ("csr", "csc", "bsr") or values.ndim != 2:
        return
    n_lines, length = values.shape[::-1] if layout == "csc" else values.shape
    if layout == "bsr":
        n_lines = n_lines // values.blocksize[0]
        length = length // values.blocksize[1]
    starts = values.indptr
    n_stored = min(len(values.indices), len(values.data))
    is_in_order = len(starts) == n_lines + 1 and starts[0] == 0 and (np.diff(starts) >= 0).all()
    if not is_in_order or starts[-1] > n_stored:
        raise ValueError(f"{name} is a damaged sparse matrix: its indptr does not fit its entries")
    indices = values.indices[: starts[-1]]
    if len(indices) and not 0 <= indices.min() <= indices.max() < length:
        raise ValueError(
            f"{name} is a damaged sparse matrix: an index lies outside its shape {values.shape}"
        )


def as_sparse(name: str, values: Any) -> Any:
    """Return a float64 CSR copy, with repeated entries summed and stored zeros kept."""
    import scipy.sparse

    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not values of type {values.dtype}")
    if values.ndim != 2 or not min(values.shape):
        raise ValueError(f"{name} must be a non-empty table, but has shape {values.shape}")
    check_sparse_indices(name, values)
    copy = scipy.sparse.csr_array(values, dtype=np.float64, copy=True)
    copy.sum_duplicates()
    return copy


def require_dense_room(name: str, shape: tuple[int, ...], copies: float = 2) -> None:
    """Refuse a sparse table whose dense copies cannot fit."""
    require_memory(
        8.0 * copies * math.prod(shape),
        f"a solve is dense, so the sparse {name} with {shape[0]:,} x {shape[-1]:,} values",
        "reduce its columns first, as with sklearn.decomposition.TruncatedSVD(100)",
    )


def _computed(name: str, lazy: Any) -> Any:
    """Return a Dask array's values. Dask takes the shape that each chunk declares on trust."""
    values = lazy.compute()
    shape = np.shape(values)
    is_as_declared = len(shape) == lazy.ndim and all(
        math.isnan(declared) or declared == size  # an unknown size is declared as NaN
        for declared, size in zip(lazy.shape, shape, strict=True)
    )
    if not is_as_declared:
        raise ValueError(f"{name} declares the shape {lazy.shape}, but its chunks make {shape}")
    return values


def unmasked(name: str, values: Any, *, missing: bool | None = None) -> Any:
    """Return `values` as they are, but with NaN for masked entries if those may be `missing`.

    NumPy and scikit-learn drop a mask, and so read the fill value that lies under it.
    """
    if isinstance(values, list | tuple):
        if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))):
            values = np.ma.stack(values)
    elif hasattr(values, "__dask_graph__") and hasattr(values, "rechunk"):  # a Dask array
        values = _computed(name, values)
    elif hasattr(values, "set_auto_mask"):  # a netCDF variable
        values = values[...]
    if not np.ma.isMaskedArray(values):
        return values
    if not np.ma.is_masked(values):
        return np.ma.getdata(values)
    if missing:
        return np.ma.filled(values.astype(np.float64), np.nan)
    place = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(values))[0]))
    advice = "" if missing is None else ", or pass allow_missing=True"
    raise ValueError(f"{name} has masked entries, as {name}[{place}]; fill or drop them{advice}")


def _is_nullable_frame(values: Any) -> bool:
    """Tell whether a DataFrame of numbers has a nullable, Arrow-backed or sparse column."""
    if not (hasattr(values, "iloc") and hasattr(values, "columns")):
        return False
    kinds = set(values.dtypes)
    is_plain = all(isinstance(kind, np.dtype) for kind in kinds)
    return not is_plain and all(kind.kind in "biuf" for kind in kinds)


def _from_objects(array: Array) -> Array:
    """Convert an array of Python objects to float64, with NaN for the nulls of pandas."""
    if array.ndim == 1 and len(array) and np.ndim(array[0]):  # a column of embeddings
        return np.array(array.tolist(), np.float64)
    pandas = sys.modules.get("pandas")
    if pandas:
        array = np.where(pandas.isna(array), np.nan, array)
    return array.astype(np.float64)


def _bad_column(frame: Any) -> tuple[Any, Array] | None:
    """Return the name and the cells of a DataFrame's first column that does not hold numbers."""
    labels = getattr(frame, "column_names", None) or getattr(frame, "columns", [])
    for k, label in enumerate(labels):
        cells = np.asarray(frame.iloc[:, k] if hasattr(frame, "iloc") else frame[label])
        try:
            converted = _from_objects(cells) if cells.dtype.kind == "O" else cells
        except (TypeError, ValueError):
            return label, cells
        if converted.ndim > 1 or converted.dtype.kind not in "biuf":
            return label, cells
    return None


@contextlib.contextmanager
def naming_bad_column(name: str, values: Any) -> Iterator[None]:
    """If a DataFrame does not convert to numbers, say which column is the cause."""
    try:
        yield
    except (TypeError, ValueError) as error:
        is_frame = hasattr(values, "shape") and hasattr(values, "columns")
        found = _bad_column(values) if is_frame else None
        if found is None:
            raise
        label, cells = found
        if not len(cells):
            raise
        if np.ndim(cells[0]):
            cause = f"holds lists; for embeddings of one length, pass {name}[{label!r}]"
        else:
            cause = "does not; drop or encode it"
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{name} must hold real numbers, but its column {label!r} {cause}") from error


def as_real_array(name: str, values: Any, *, missing: bool | None = None) -> Array:
    """View `values` as an array of real numbers, without a copy where possible.

    Every array that a caller passes comes through here. A null becomes NaN, and so does a masked
    entry if `missing` is true. That is the caller's ``allow_missing``, if it has that option.
    """
    if is_sparse(values):
        raise TypeError(f"{name} is a sparse matrix; pass a dense array, such as {name}.toarray()")
    if values is None:
        raise TypeError(f"{name} must hold real numbers, not None")
    values = unmasked(name, values, missing=missing)
    if _is_nullable_frame(values):
        return values.to_numpy(np.float64, na_value=np.nan)
    with naming_bad_column(name, values):
        return _real_array(name, values)


def _real_array(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind == "O":
        try:
            array = _from_objects(array)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers only: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not values of type {array.dtype}")
    return array


def reject_where(name: str, values: Array, bad: Array, rule: str) -> None:
    """Raise a ValueError that gives the first entry of `values` at which `bad` holds."""
    if bad.any():
        index = tuple(int(k) for k in np.unravel_index(np.argmax(bad), bad.shape))
        place = ", ".join(map(str, index))
        value = "NaN" if np.isnan(values[index]) else values[index]
        where = f" (row {index[0]}, column {index[1]})" if len(index) == 2 else ""
        raise ValueError(f"{name} {rule}, but {name}[{place}] is {value}{where}")


def _is_in_range(values: Array) -> bool:
    """Tell whether no value is NaN or beyond `LARGEST_VALUE`."""
    return -LARGEST_VALUE <= float(values.min()) <= float(values.max()) <= LARGEST_VALUE


def _reject_out_of_range(name: str, values: Array) -> None:
    reject_where(name, values, ~np.isfinite(values), "must be finite")
    reject_where(name, values, abs(values) > LARGEST_VALUE, "must stay below 1e140 in size")


def finite_copy(name: str, array: Array) -> Floats:
    """Return a C-ordered float64 copy, all of whose values are finite."""
    require_memory(8 * array.size, f"a float64 copy of {name}")
    copy = np.array(array, dtype=np.float64, order="C")
    if copy.size and not _is_in_range(copy):
        _reject_out_of_range(name, copy)
    return copy


def _finite_table(name: str, array: Array, dtype: np.dtype, copy: bool) -> Array:
    """Check and convert rows in blocks, between which Ctrl-C is seen, however slow a file is."""
    if copy or array.dtype != dtype or not array.flags.c_contiguous:
        require_memory(dtype.itemsize * array.size, f"a float{8 * dtype.itemsize} copy of {name}")
        table = np.empty(array.shape, dtype)
    else:
        table = array
    for rows in row_blocks(len(array), array.size // len(array)):
        if table is not array:
            table[rows] = array[rows]
        if not _is_in_range(table[rows]):
            _reject_out_of_range(name, table[: rows.stop])
    return table.reshape(len(array), -1)


def as_table(
    name: str,
    values: Any,
    *,
    missing: bool | None = None,
    dtype: DTypeLike = np.float64,
    copy: bool = True,
) -> Floats:
    """Return a finite, dense, C-ordered n x d array; a 1-D array is one column.

    `missing` is the caller's ``allow_missing``, if it has that option. A table with missing cells
    is always a float64 copy. Any other has the `dtype`, and with ``copy=False`` may be a view.
    """
    if is_sparse(values):
        check_sparse_indices(name, values)
        require_dense_room(name, values.shape)
        values = values.toarray()
    array = as_real_array(name, values, missing=missing)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have 1 or 2 dimensions, but has shape {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    if missing and np.isnan(array.max()):
        is_missing = np.isnan(array)
        table = finite_copy(name, np.where(is_missing, 0, array))
        table[is_missing] = np.nan
        return table.reshape(len(array), -1)
    try:
        return _finite_table(name, array, np.dtype(dtype), copy)
    except ValueError as error:
        if missing is None or isinstance(error, MemoryError) or not np.isnan(array.max()):
            raise
        raise ValueError(
            f"{error}; if NaN marks missing entries, pass allow_missing=True"
        ) from None


def as_indices(name: str, values: Any, low: int, stop: int) -> Array:
    """Return whole numbers in ``range(low, stop)`` as an int32 copy."""
    array = as_real_array(name, values)
    if array.dtype.kind == "b":
        raise TypeError(f"{name} must hold integer indices, not booleans")
    if array.dtype.kind == "f":
        reject_where(name, array, array != np.floor(array), "must hold integers, not fractions")
    if array.size and not low <= array.min().item() <= array.max().item() < stop:
        rule = f"has an index out of range: indices run from {low} to {stop - 1}"
        reject_where(name, array, (array < low) | (array >= stop), rule)
    return np.array(array, dtype=np.int32, order="C")


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite float that is at least 0, or above 0 if it must be `positive`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {'NaN' if math.isnan(number) else number}")
    if number < 0 or (positive and number == 0):
        raise ValueError(f"{name} must be {'positive' if positive else 'non-negative'}: {value}")
    return number


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return an integer that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    """Return True or False."""
    check_type(name, value, bool | np.bool_, "True or False")
    return bool(value)


def as_norm(name: str, value: Any) -> float:
    """Return 1, 2 or inf."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or value not in (1, 2, np.inf):
        raise ValueError(f"{name} must be 1, 2 or numpy.inf, but is {value!r}")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")


def check_type(name: str, value: Any, kind: Any, description: str) -> None:
    """Require an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {description}, not {type(value).__name__}")


def check_jobs(n_jobs: Any) -> None:
    """Require None or a non-zero integer."""
    if n_jobs is not None and as_count("n_jobs", n_jobs, minimum=-(2**31)) == 0:
        raise ValueError("n_jobs must not be 0: use None or -1 for all allowed threads")


def printable(text: str) -> str:
    """Escape the control codes in text from outside, so no terminal obeys it and XML holds it."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def read_only(array: Array) -> Array:
    """Return a view that cannot be written through."""
    view = array.view()
    view.flags.writeable = False
    return view


def check_previous_rows(previous_rows: ArrayLike | None, n_old: int, n_new: int) -> Indices | None:
    """Return each new row's old index or -1; or None if every row keeps its place."""
    if previous_rows is None:
        if n_new != n_old:
            raise ValueError(
                f"the data has {n_new} rows where it had {n_old}: with a change of shape, pass "
                "previous_rows, the old index of each row or -1"
            )
        return None
    previous = as_indices("previous_rows", previous_rows, -1, n_old)
    if previous.shape != (n_new,):
        raise ValueError(
            f"previous_rows must have shape ({n_new},), one entry a row, not {previous.shape}"
        )
    uses = np.bincount(previous[previous >= 0], minlength=1)
    if uses.max() > 1:
        raise ValueError(f"previous_rows names old row {uses.argmax()} more than once")
    return None if np.array_equal(previous, np.arange(n_old)) else previous
