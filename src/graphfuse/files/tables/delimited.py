"""Read a delimited text table in chunks of lines.

Arrow reads a chunk that is regular. Any other goes through the csv module, which knows the lines.
"""

import contextlib
import copy
import dataclasses
import io
import itertools
import re
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from graphfuse.files.tables import totals
from graphfuse.files.tables.layout import TextLayout
from graphfuse.files.tables.numbers import Spelling, detect_spelling, is_number, is_text
from graphfuse.files.tables.records import Lines, Row, ends_inside_cell
from graphfuse.files.tables.regular import RegularReader, last_line
from graphfuse.files.tables.source import Text
from graphfuse.files.tables.table import (
    Format,
    Table,
    listed,
    naming,
    note,
    note_lines,
    note_open_line,
    require_room,
)
from graphfuse.support.arrays import Array, Floats

# The characters in a chunk. Wide tables take more, as Arrow has a cost per column and chunk.
_CHUNK = 1 << 21
_CHUNK_PER_COLUMN = 1000
_MOST_THREADS = 4  # beyond, decoding the text takes longer than parsing it
_LONGEST_AWAITED_CELL = 100  # lines
_UNDECODED = re.compile("[\udc80-\udcff]")


class _Chunk(NamedTuple):
    """Some rows of a file."""

    regular: Array | None  # their values, if Arrow could read them
    rows: dict[int, Row]  # by position: all if Arrow could not, or else those that may be totals


@dataclasses.dataclass
class _OddLines:
    """Lines that the user is to be told of."""

    empty: list[int] = dataclasses.field(default_factory=list)
    joined: list[int] = dataclasses.field(default_factory=list)  # with the next, by a quote


@dataclasses.dataclass
class _Findings:
    """What holds for the whole file once it is known, whichever columns or rows are read."""

    spelling: Spelling
    has_named_lines: bool = False


class DelimitedTable(Table):
    """Each call reads the file again, so that only the chosen columns are ever in memory."""

    def __init__(self, source: Text, layout: TextLayout, given: Format) -> None:
        self._source = source
        self._layout = layout
        self._dialect = layout.dialect
        self._width = layout.shape.width
        # As when lines end with a delimiter. Some of them may then lack it.
        self._is_last_column_empty = not any(
            any(row.cells[self._width - 1 :]) for row in layout.sample
        )
        self._n_threads = min(given.n_threads, _MOST_THREADS)
        self._header = layout.names or [""] * self._width
        self._found = _Findings(Spelling(given.decimal, bool(given.decimal)))
        self._batch: list[Row] | None = None
        names = [name or str(k) for k, name in enumerate(self._header)]
        super().__init__(source.file, names, given)
        layout.report(source.file)

    def _holds_data(self, position: int) -> bool:
        cells = [row.cells[position] for row in self._layout.sample if position < len(row.cells)]
        if not self._header[position]:
            if position == 0 and self._layout.names:  # pandas and R leave their index unnamed
                return False
            if not any(cells) and not any(self.text(position)):  # after a delimiter at the end
                return False
        return not is_text(cells)

    def _holding_data(self, positions: list[int]) -> list[int]:
        return [k for k in positions if self._holds_data(k)]

    def _rows(self, lines: Lines, odd: _OddLines) -> Iterator[Row]:
        """Yield the rows at hand, each of the table's width, and collect the odd lines."""
        width = self._width
        keeps_empty = self._given.allow_missing
        for row in lines.rows(self._dialect, self._layout.shape.is_comment):
            cells = row.cells
            if not "".join(cells).strip():
                if keeps_empty and width == 1 and not cells:
                    raise ValueError(f"line {row.line} is blank; write NA for a missing value")
                if not keeps_empty or len(cells) != width:
                    could_be_row = len(cells) > 1 or width == 1
                    if could_be_row:
                        odd.empty.append(row.line)
                    continue
            if self._is_last_column_empty and len(cells) == width - 1:
                cells.append("")
            if len(cells) < width or "".join(cells[width:]).strip():
                raise ValueError(
                    f"line {row.line} has {len(cells)} columns, where {width} are expected; "
                    f"fix it, or pass --skip-lines {row.line}"
                )
            if lines.n_done > row.line and self._dialect.joins_rows(cells):
                odd.joined.append(row.line)
            yield row

    def _name_lines(self, lines: Lines, odd: _OddLines) -> None:
        """Tell the user of the lines that were collected, and forget them."""
        note_lines(self.file, lines.comments, "comment")
        note_lines(self.file, odd.empty, "empty")
        if odd.joined:
            where = listed(odd.joined)
            note(self.file, f"a quote joins several lines into one row at line {where}")
        lines.comments.clear()
        odd.empty.clear()
        odd.joined.clear()

    def _possible_totals(self, text: str, first_line: int, n_rows: int) -> dict[int, Row]:
        """Return the last row of a regular chunk, and those that may be named totals."""
        lines = {n_rows - 1: last_line(text)}
        if totals.may_name_total(text):
            for k, line in enumerate(text.split("\n")):
                if totals.may_name_total(line):
                    lines[k] = line
        return {k: Row(first_line + k, self._dialect.split(line)) for k, line in lines.items()}

    def _chunks(self, read_regular: Callable[[str], Array | None]) -> Iterator[_Chunk]:
        if self._batch is not None:
            yield _Chunk(None, dict(enumerate(self._batch)))
            return
        skipped = self._given.skip_lines
        odd = _OddLines()
        with self._source.text() as stream:
            lines = Lines(stream, skipped, self._layout.n_lines_above)
            while text := lines.read(max(_CHUNK, _CHUNK_PER_COLUMN * self._width)):
                first = lines.n_done + 1
                found = read_regular(text)
                if found is None or any(first <= line < first + len(found) for line in skipped):
                    lines.put_back(text)
                    yield _Chunk(None, dict(enumerate(self._rows(lines, odd))))
                else:
                    lines.n_done += len(found)
                    yield _Chunk(found, self._possible_totals(text, first, len(found)))
        if not self._found.has_named_lines:
            self._found.has_named_lines = True
            self._name_lines(lines, odd)

    def _learn_spelling(self, rows: Iterable[Row], positions: list[int]) -> None:
        """Add what some rows prove. A decimal mark that is known never changes."""
        found = detect_spelling(
            rows, positions, self._layout.shape.numeric, self._dialect.delimiter
        )
        so_far = self._found.spelling
        if so_far.decimal in (None, found.decimal) and not so_far.has_groups:
            self._found.spelling = found

    def _all_rows(self) -> Iterator[Row]:
        for chunk in self._chunks(read_regular=lambda _: None):
            yield from chunk.rows.values()

    def _may_be_spelled_otherwise(self, cell: str) -> bool:
        """Tell whether a refused cell may be a number with a mark that is still unknown."""
        return not self._found.spelling.has_groups and is_number(cell.strip())

    def _parse(self, rows: list[Row], positions: list[int]) -> Floats:
        """Return the values, and if need be learn their spelling from these rows, or from all."""
        cells = [row.cells[k] for row in rows for k in positions]
        for evidence in ("these rows", "all rows", None):
            values = self._found.spelling.parse_all(cells)
            is_refused = self._is_refused(values)
            if not is_refused.any():
                return values.reshape(-1, len(positions))
            first = int(is_refused.argmax())
            if evidence is None or not self._may_be_spelled_otherwise(cells[first]):
                break
            sample = self._layout.sample
            if evidence == "these rows":
                with contextlib.suppress(ValueError):  # the other rows may settle the doubt
                    self._learn_spelling(itertools.chain(sample, rows), positions)
            else:
                self._learn_spelling(itertools.chain(sample, self._all_rows()), positions)
        row, column = divmod(first, len(positions))
        line = rows[row].line
        fault = self._found.spelling.fault(cells[first].strip())
        remedy = self._remedy(values[first], f"pass --skip-lines {line}")
        raise ValueError(f"line {line}, column {self.names[positions[column]]}: {fault}; {remedy}")

    def _refuse_totals(self, values: Floats, rows: dict[int, Row]) -> None:
        named = [row.line for _, row in sorted(rows.items()) if totals.is_named_total(row)]
        # A batch cannot tell what its rows add up to.
        lines = named if self._batch else totals.find_totals(values, rows)
        if lines:
            raise totals.refusal(lines)
        if named:
            note(self.file, f"used as data, though named a total: line {listed(named)}")

    def numbers(self, positions: list[int]) -> Floats:
        """Return some columns as an array."""
        types = dict.fromkeys(sorted(positions), "float64")
        order = np.searchsorted(list(types), positions)
        readers = {}

        def read_regular(text: str) -> Floats | None:
            mark = self._found.spelling.decimal
            if mark not in readers:
                readers[mark] = RegularReader(
                    self._dialect, self._width, types, self._n_threads, mark
                )
            columns = readers[mark](text)
            if columns is None:
                return None
            values = np.asarray(columns.to_tensor(null_to_nan=True)).take(order, axis=1)
            return None if self._is_refused(values).any() else values

        parsed = bytearray()  # unlike an array, it grows in place
        n_rows = 0
        possible_totals = {} if self._batch else {0: self._layout.sample[0]}
        with naming(self.file):
            if self._found.spelling.decimal is None and not self.first_row:
                with contextlib.suppress(ValueError):  # later rows may settle the doubt
                    self._learn_spelling(self._layout.sample, positions)
            for part, rows in self._chunks(read_regular):
                if part is None:
                    part = self._parse(list(rows.values()), positions)
                for k, row in rows.items():
                    if k == len(part) - 1 or totals.may_name_total("".join(row.cells)):
                        possible_totals[n_rows + k] = row
                parsed += part.tobytes()
                n_rows += len(part)
                require_room(n_rows, len(positions), "its first")
            values = np.frombuffer(parsed).reshape(-1, len(positions))
            if not self._given.no_totals:
                self._refuse_totals(values, possible_totals)
        return values

    def _is_decoded(self, cell: str) -> bool:
        if cell.isascii():
            return True
        return not self._source.has_unknown_letters and not _UNDECODED.search(cell)

    def text(self, position: int) -> list[str]:
        """Return a column as it is written."""
        # A column of numbers is read too, since it shows the empty rows that `numbers` leaves out.
        numeric = next(iter(self._layout.shape.numeric), position)
        types = {numeric: "string", position: "string"}
        dialect = self._dialect

        def read_regular(text: str) -> Array | None:
            if dialect.is_padded or self._source.has_unknown_letters or "\ufeff" in text:
                return None
            if '"' in text and not dialect.are_quotes_sound(io.StringIO(text, newline="")):
                return None  # Arrow would drop a stray quote
            columns = RegularReader(dialect, self._width, types, 1)(text)
            if columns is None or not all(map(str.strip, columns[0].to_pylist())):
                return None
            return np.array(columns[-1].to_pylist(), object)

        cells: list[str] = []
        with naming(self.file):
            for part, rows in self._chunks(read_regular):
                if part is not None:
                    cells += part.tolist()
                    continue
                for line, row in rows.values():
                    cell = row[position].strip() if dialect.is_padded else row[position]
                    if not self._is_decoded(cell):
                        raise ValueError(f"line {line} is not UTF-8; give its --encoding")
                    cells.append(cell)
        return cells

    def batches(self, size: int) -> Iterator[Table]:
        """Yield the rows, a part of the file at a time."""
        with self._source.text() as stream:
            yield from self.batches_from(stream, size)

    def batches_from(
        self,
        stream: Iterator[str],
        size: int,
        has_line_after: Callable[[int, float], bool] | None = None,
    ) -> Iterator[Table]:
        """Yield each batch as soon as its last line has come. The stream starts at line 1.

        With a pipe's `has_line_after`, a batch also ends once its first row has waited too long.
        """
        lines = Lines(stream, self._given.skip_lines, self._layout.n_lines_above)
        odd = _OddLines()
        n_rows = 0
        rows: list[Row] = []
        waiting_since = 0.0
        wait = self._given.max_wait

        def is_overdue() -> bool:
            if not rows or has_line_after is None or wait is None:
                return False
            n_fetched = lines.n_done + len(lines.batch)
            return not has_line_after(n_fetched, waiting_since + wait - time.monotonic())

        def is_incomplete() -> bool:
            """Tell whether splitting the lines at hand would wait for more, while rows are due."""
            is_timed = bool(rows) and has_line_after is not None
            is_short = len(lines.batch) < _LONGEST_AWAITED_CELL
            return is_timed and is_short and ends_inside_cell(lines.batch)

        while True:
            while len(rows) < size and not is_overdue():
                if lines.fetch() and is_incomplete():
                    continue
                if not lines.batch:
                    break
                if not rows:
                    waiting_since = time.monotonic()
                rows += self._fetched_rows(lines, odd)
            batch = copy.copy(self)
            batch._batch = rows[:size]
            batch.first_row = n_rows
            rows = rows[size:]
            self._name_lines(lines, odd)
            if not batch._batch:
                return
            if self._may_be_cut(lines) and batch._batch[-1].line == lines.n_done:
                batch.open_line = lines.n_done
            n_rows += len(batch._batch)
            yield batch

    def _may_be_cut(self, lines: Lines) -> bool:
        return self._given.may_grow and lines.has_open_end

    def _fetched_rows(self, lines: Lines, odd: _OddLines) -> list[Row]:
        """Return the rows at hand, without a last line that is not yet a row."""
        may_be_cut = self._may_be_cut(lines) and len(lines.batch) == 1
        try:
            return list(self._rows(lines, odd))
        except ValueError:
            if not may_be_cut:
                raise
            note_open_line(self.file, lines.n_done)
            return []

    def without_open_line(self) -> Table | None:
        """Return the rows of a batch above its `open_line`, if there are any."""
        assert self._batch is not None
        rest = copy.copy(self)
        rest._batch = self._batch[:-1]
        rest.open_line = None
        return rest if rest._batch else None
