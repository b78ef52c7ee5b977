"""Read a table of any supported format, and choose its columns."""

import contextlib
import io
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from graphfuse.files import numbers
from graphfuse.files.delimited import Grid, read_grid
from graphfuse.files.text import read_text
from graphfuse.support.arrays import Array, Floats
from graphfuse.support.memory import require_memory
from graphfuse.support.validation import as_real_array, reject_where

_LIBSVM_LINE = re.compile(r"\s*[-+.\deE]+(\s+\d+:\S+)*\s*(#.*)?")


class Format(NamedTuple):
    """What the user has said about a text file; None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None


@contextlib.contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name before any complaint about its contents."""
    try:
        yield
    except (ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{file}: {error}") from None


class Table:
    """Columns, which are converted to numbers only once they are chosen."""

    def __init__(self, file: Path, names: list[str]) -> None:
        self.file, self.names = file, names
        self.label_column: int | None = None  # LIBSVM's first field, which is no feature

    def find(self, keys: Sequence[str]) -> list[int]:
        """Return the positions of columns given by name, or by position from 0 or from the end."""
        positions = []
        for key in keys:
            if self.names.count(key) > 1:
                raise ValueError(f"{self.file}: several columns are named {key!r}; give a position")
            if key in self.names:
                positions.append(self.names.index(key))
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
            rest = [k for k in range(len(self.names)) if k not in (*excluded, self.label_column)]
            positions = self._holding_data(rest)
        if not positions:
            raise ValueError(f"{self.file}: no column of numbers is left to use")
        return positions

    def _holding_data(self, positions: list[int]) -> list[int]:
        return positions

    def numbers(self, positions: list[int]) -> Array:
        """Return some columns as a finite array."""
        raise NotImplementedError

    def text(self, position: int) -> list[str]:
        """Return a column as it is written."""
        raise NotImplementedError


class _ArrayTable(Table):
    def __init__(self, file: Path, array: Array) -> None:
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(f"the array must be a non-empty table, but has shape {array.shape}")
        self._array = as_real_array("the array", array).reshape(len(array), -1)
        super().__init__(file, [str(k) for k in range(self._array.shape[1])])

    def numbers(self, positions: list[int]) -> Array:
        every = positions == list(range(len(self.names)))
        values = self._array if every else self._array[:, positions]
        with naming(self.file):
            reject_where("data", values, ~np.isfinite(values), "must be finite")
        return values

    def text(self, position: int) -> list[str]:
        return [str(value).removesuffix(".0") for value in self._array[:, position].tolist()]


class _TextTable(Table):
    def __init__(
        self, file: Path, grid: Grid, decimal: str | None, guessed_code_page: bool
    ) -> None:
        self._lines = [row.line for row in grid.rows]
        self._columns = list(zip(*(row.cells for row in grid.rows), strict=False))
        self._header, self._delimiter = grid.names, grid.delimiter
        self._decimal, self._guessed_code_page = decimal, guessed_code_page
        names = grid.names or [""] * len(self._columns)
        super().__init__(file, [name or str(k) for k, name in enumerate(names)])

    def _holding_data(self, positions: list[int]) -> list[int]:
        kept: list[int] = []
        left_out: list[int] = []
        for k in positions:
            cells, named = self._columns[k], bool(self._header and self._header[k])
            # pandas and R leave their index unnamed; a delimiter at the end makes an empty column.
            is_filler = not named and ((k == 0 and bool(self._header)) or not any(cells))
            # One number among words, or words among numbers, is for the user to look at.
            is_text = not all(map(numbers.is_missing, cells)) and not (
                any(map(numbers.is_number, cells))
                or 2 * sum(map(numbers.is_quantity, cells)) > len(cells)
            )
            (left_out if is_filler or is_text else kept).append(k)
        if left_out and kept:
            names = ", ".join(self.names[k] for k in left_out)
            print(
                f"graphfuse: {self.file}: unused (text, index or empty): {names}",
                file=sys.stderr,
            )
        return kept

    def numbers(self, positions: list[int]) -> Floats:
        columns, lines = [self._columns[k] for k in positions], self._lines
        with naming(self.file):
            decimal, grouping = (
                (self._decimal, True)
                if self._decimal
                else numbers.detect_decimal(columns, lines, self._delimiter)
            )
            parsed = [
                numbers.parse_column(cells, lines, self.names[k], decimal, grouping)
                for k, cells in zip(positions, columns, strict=True)
            ]
        return np.column_stack(parsed)

    def text(self, position: int) -> list[str]:
        for line, cell in zip(self._lines, self._columns[position], strict=True):
            if self._guessed_code_page and not cell.isascii():
                raise ValueError(f"{self.file}: line {line} is not UTF-8; give its --encoding")
        return list(self._columns[position])


def _is_libsvm(lines: list[str]) -> bool:
    sample = [line for line in lines[:200] if line.strip() and not line.startswith("#")]
    matches = [line for line in sample if _LIBSVM_LINE.fullmatch(line)]
    return 2 * len(matches) > len(sample) and any(":" in line.partition("#")[0] for line in matches)


def _read_libsvm(file: Path, lines: list[str]) -> Table:
    from sklearn.datasets import load_svmlight_file

    def parse(some: list[str]) -> tuple[Array, Array]:
        features, labels = load_svmlight_file(io.BytesIO("\n".join(some).encode()))
        if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
            raise ValueError("a value is not finite")
        return features, labels

    try:
        features, labels = parse(lines)
    except (ValueError, OverflowError):
        for number, line in enumerate(lines, 1):  # the reader does not say where
            try:
                parse([line])
            except (ValueError, OverflowError) as error:
                raise ValueError(f"line {number} is not valid LIBSVM: {error}") from None
        raise
    require_memory(16 * features.shape[0] * features.shape[1], "the dense table")
    table = _ArrayTable(file, np.column_stack([labels, features.toarray()]))  # type: ignore[attr-defined]
    table.names[0], table.label_column = "label", 0
    return table


def read_table(file: Path, given: Format) -> Table:
    """Read .npy, LIBSVM, or a table with any common delimiter."""
    with naming(file):
        if file.suffix.lower() == ".npy":
            return _ArrayTable(file, np.lib.format.open_memmap(file, mode="r"))
        lines, guessed = read_text(file, given.encoding)
        if given.delimiter is None and _is_libsvm(lines):
            return _read_libsvm(file, lines)
        grid = read_grid(lines, given.delimiter, given.header, given.decimal)
        return _TextTable(file, grid, given.decimal, guessed)
