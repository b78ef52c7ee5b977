"""Named columns, and how a user chooses among them."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from graphfuse.support.arrays import Array
from graphfuse.support.validation import as_real_array, reject_where


class Format(NamedTuple):
    """What the user has said about a file; None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    allow_missing: bool | None = None  # None if the command has no such flag
    n_threads: int = 1
    indices: tuple[int, int] | None = None  # the least and the largest in a LIBSVM file


@contextlib.contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name before any complaint about its contents."""
    try:
        yield
    except (ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{file}: {error}") from None


class Table:
    """Columns, which are converted to numbers only once they are chosen."""

    def __init__(self, file: Path, names: list[str], given: Format) -> None:
        self.file, self.names, self._given = file, names, given
        self.label_column: int | None = None  # the default target
        self.not_features: set[int] = set()

    def find(self, keys: Sequence[str]) -> list[int]:
        """Return the positions of columns given by name, or by position from 0 or from the end."""
        positions = []
        for key in keys:
            if self.names.count(key) > 1:
                raise ValueError(f"{self.file}: several columns are named {key!r}; give a position")
            if key in self.names:
                positions.append(self.names.index(key))
            elif key.startswith("# ") and key[2:] == self.names[0]:  # a header read as a comment
                positions.append(0)
            elif re.fullmatch(r"-?\d+", key) and -len(self.names) <= int(key) < len(self.names):
                positions.append(int(key) % len(self.names))
            else:
                known = ", ".join(self.names[:20]) + (", ..." if len(self.names) > 20 else "")
                raise ValueError(
                    f"{self.file}: there is no column {key!r}; the columns are {known}"
                )
        return positions

    def features(self, chosen: Sequence[str] | None, excluded: Sequence[int]) -> list[int]:
        """Return the chosen columns, by default those that hold data, less the excluded ones."""
        if chosen:
            positions = [k for k in self.find(chosen) if k not in excluded]
        else:
            skipped = {*excluded, *self.not_features}
            rest = [k for k in range(len(self.names)) if k not in skipped]
            positions = self._holding_data(rest)
        if not positions:
            raise ValueError(f"{self.file}: no column of numbers is left to use")
        return positions

    def _holding_data(self, positions: list[int]) -> list[int]:
        return positions

    def numbers(self, positions: list[int]) -> Array:
        """Return some columns as an array that is finite, but for missing cells if those may be."""
        raise NotImplementedError

    def text(self, position: int) -> list[str]:
        """Return a column as it is written."""
        raise NotImplementedError

    def _is_refused(self, values: Array) -> Array:
        return np.isinf(values) if self._given.allow_missing else ~np.isfinite(values)

    def remedy(self, refused: float) -> str:
        """Say what to do about a value that is not finite."""
        has_flag = np.isnan(refused) and self._given.allow_missing is not None
        return f"fix it, {'pass --allow-missing, ' * bool(has_flag)}or --drop the column"


class ArrayTable(Table):
    """A table whose columns are named by their positions."""

    def __init__(self, file: Path, array: Array, given: Format) -> None:
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(f"the array must be a non-empty table, but has shape {array.shape}")
        self._array = as_real_array("the array", array).reshape(len(array), -1)
        super().__init__(file, [str(k) for k in range(self._array.shape[1])], given)

    def numbers(self, positions: list[int]) -> Array:
        """Return some columns as an array."""
        every = positions == list(range(len(self.names)))
        values = self._array if every else self._array[:, positions]
        with naming(self.file):
            is_refused = self._is_refused(values)
            try:
                reject_where("data", values, is_refused, "must be finite")
            except ValueError as error:
                raise ValueError(f"{error}; {self.remedy(values[is_refused][0])}") from None
        return values

    def text(self, position: int) -> list[str]:
        """Return a column with whole numbers written as such."""
        return [str(value).removesuffix(".0") for value in self._array[:, position].tolist()]
