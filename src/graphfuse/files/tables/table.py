"""Named columns, and how a user chooses among them."""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from graphfuse.support.arrays import Array
from graphfuse.support.memory import require_memory

NOTES = logging.getLogger("graphfuse.notes")
NOTES.addHandler(logging.NullHandler())  # or each Dask worker would print the command's notes again
_MOST_NAMED = 20  # in one message


class Format(NamedTuple):
    """What the user has said about a file; None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    allow_missing: bool | None = None  # None if the command has no such flag
    n_threads: int = 1
    indices: tuple[int, int] | None = None  # the least and the largest in a LIBSVM file
    skip_lines: frozenset[int] = frozenset()
    no_totals: bool = False
    table: str | None = None  # a sheet of a workbook, or an array of an archive
    is_edge_list: bool = False  # in which 0,1 is a likely first row, and so no header
    max_wait: float | None = None  # seconds for which piped text waits for its batch to fill
    may_grow: bool = False  # so that a last line with no line break may be half written
    partition_keys: dict[str, Any] | None = None  # columns that its folders give, as in year=2020


class NoRowsError(ValueError):
    """The file is sound, but holds no data."""

    def __init__(self, message: str = "it has no rows of data") -> None:
        super().__init__(message)
        self.finding = message  # without the file's name


@contextlib.contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name before any complaint about its contents."""
    try:
        yield
    except NoRowsError as error:
        error.args = (f"{file}: {error}",)
        raise
    except (ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{file}: {error}") from None


def note(file: Path, message: str) -> None:
    """Tell the user what a reader has left out or assumed."""
    NOTES.warning("%s: %s", file, message)


def listed(items: Sequence[Any]) -> str:
    """Name the first few items, and count the rest."""
    rest = f" and {len(items) - _MOST_NAMED:,} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(map(str, items[:_MOST_NAMED])) + rest


def note_lines(file: Path, lines: Sequence[int], kind: str) -> None:
    """Name the lines that were left out, if there are any."""
    if lines:
        noun = "lines" if len(lines) > 1 else "line"
        note(file, f"unused ({kind}): {noun} {listed(lines)}")


def note_open_line(file: Path, line: int) -> None:
    """Name a last line that has to wait for its end."""
    note(file, f"unused for now (no line break, and not a whole row): line {line}")


def require_room(n_rows: int, n_columns: int, rows: str = "its") -> None:
    """Refuse a table that cannot fit in memory, beside the copy that every command makes."""
    require_memory(
        2 * 8 * n_rows * n_columns,
        f"a table of {rows} {n_rows:,} rows x {n_columns:,} columns",
        "choose fewer --columns, or use --workers on Zarr or on smaller Parquet files",
    )


class TypedText(list[str]):
    """A column as text, which keeps its original values for an output format that has types."""

    def __init__(
        self,
        cells: list[str],
        original: Any,
        extension: dict[bytes, bytes] | None = None,
        fault: str | None = None,
    ) -> None:
        super().__init__(cells)
        self.original = original
        self.extension = extension  # the metadata of an Arrow type that is unknown here
        self.fault = fault  # why the cells tell rows apart, but are not fit for a text file

    def first(self, count: int) -> "TypedText":
        """Return the first cells, with their type."""
        return TypedText(self[:count], self.original[:count], self.extension, self.fault)

    def as_in_format_3(self) -> list[str]:
        """Return the cells as checkpoints up to format 3 hold them: as Python prints the values.

        That differs for bytes, lists, pandas Periods and categories of floats.
        """
        if isinstance(self.original, np.ndarray):
            return self
        return ["" if value is None else str(value) for value in self.original.to_pylist()]


class Table:
    """Columns, which are converted to numbers only once they are chosen.

    A batch is a shallow copy of its table, so whatever is kept in a mutable attribute is decided
    once for all batches.
    """

    def __init__(self, file: Path, names: list[str], given: Format) -> None:
        self.file = file
        self.names = names
        self._given = given
        self.label_column: int | None = None  # the default target
        self.not_features: set[int] = set()
        self.blocks: dict[str, list[int]] = {}  # names that stand for several columns
        self.first_row = 0  # of a batch, in its file
        self.open_line: int | None = None  # a batch's last line, if it may be half written
        self._defaults: dict[frozenset[int], list[int]] = {}

    def find(self, keys: Sequence[str]) -> list[int]:
        """Return the positions of columns given by name, or by position from 0 or from the end."""
        positions = []
        for key in keys:
            if self.names.count(key) > 1:
                raise ValueError(f"{self.file}: several columns are named {key!r}; give a position")
            if key in self.blocks:
                positions += self.blocks[key]
            elif key in self.names:
                positions.append(self.names.index(key))
            elif key.startswith("# ") and key[2:] == self.names[0]:  # a header read as a comment
                positions.append(0)
            elif re.fullmatch(r"-?\d+", key) and -len(self.names) <= int(key) < len(self.names):
                positions.append(int(key) % len(self.names))
            else:
                names = listed(self._grouped(range(len(self.names))))
                raise ValueError(
                    f"{self.file}: there is no column {key!r}; the columns are {names}"
                )
        return positions

    def find_one(self, key: str) -> int:
        """Return the position of a single column."""
        positions = self.find([key])
        if len(positions) > 1:
            raise ValueError(f"{self.file}: {key} has {len(positions)} columns, and one is needed")
        return positions[0]

    def _grouped(self, positions: Sequence[int]) -> list[str]:
        """Return the names of some columns, with one name for a block."""
        block_of = {k: name for name, block in self.blocks.items() for k in block}
        return list(dict.fromkeys(block_of.get(k, self.names[k]) for k in positions))

    def features(self, chosen: Sequence[str] | None, excluded: Sequence[int]) -> list[int]:
        """Return the chosen columns, by default those that hold data, less the excluded ones."""
        skipped = frozenset(excluded)
        if chosen:
            positions = [k for k in self.find(chosen) if k not in skipped]
        else:
            positions = self._default_features(skipped)
        if not positions:
            others = self._described([k for k in range(len(self.names)) if k not in skipped])
            cause = f"; unused are {listed(others)}" if others and not chosen else ""
            raise ValueError(f"{self.file}: no column of numbers is left to use{cause}")
        return list(positions)

    def _default_features(self, skipped: frozenset[int]) -> list[int]:
        """Return the columns that hold data, and name the others. All batches share the choice."""
        if self._defaults.get(skipped):
            return self._defaults[skipped]
        rest = [k for k in range(len(self.names)) if k not in skipped]
        positions = self._holding_data([k for k in rest if k not in self.not_features])
        self._defaults[skipped] = positions
        unused = sorted(set(rest) - set(positions))
        if positions and unused:
            names = ", ".join(self._grouped(unused))
            note(self.file, f"unused (text, label, index or empty): {names}")
        return positions

    def _described(self, positions: list[int]) -> list[str]:
        """Name some columns for an error, with their types if the format has any."""
        return self._grouped(positions)

    def _holding_data(self, positions: list[int]) -> list[int]:
        """Leave out the columns whose cells show that they are no features."""
        return positions

    def numbers(self, positions: list[int]) -> Array:
        """Return some columns as an array that is finite, but for missing cells if those may be."""
        raise NotImplementedError

    def text(self, position: int) -> list[str]:
        """Return a column as it is written."""
        raise NotImplementedError

    def batches(self, size: int) -> Iterator["Table"]:
        """Yield the rows as tables of at most `size` each."""
        raise NotImplementedError

    def without_open_line(self) -> "Table | None":
        """Return the rows of a batch above its `open_line`, if there are any."""
        raise NotImplementedError

    def _is_refused(self, values: Array) -> Array:
        return np.isinf(values) if self._given.allow_missing else ~np.isfinite(values)

    def _remedy(self, refused: float, *others: str) -> str:
        remedies = ["fix it"]
        if np.isnan(refused) and self._given.allow_missing is not None:
            remedies.append("pass --allow-missing")
        return ", ".join([*remedies, *others, "or --drop the column"])

    def _checked(self, values: Array, positions: list[int]) -> Array:
        """Return the values of a table that has rows instead of lines, unless one is refused."""
        is_refused = self._is_refused(values)
        if is_refused.any():
            row, column = np.unravel_index(is_refused.argmax(), values.shape)
            value = values[row, column]
            shown = "missing (NaN)" if np.isnan(value) else value
            raise ValueError(
                f"{self.file}: row {self.first_row + row}, column {self.names[positions[column]]}: "
                f"the data must be finite, but is {shown}; {self._remedy(value)}"
            )
        return values
