"""Read a delimited text table in batches of lines.

Arrow reads a batch that is regular. Any other goes through the csv module, which knows the lines.
"""

import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from graphfuse.files.tables.layout import detect_layout
from graphfuse.files.tables.numbers import Spelling, is_text
from graphfuse.files.tables.records import Lines, Row
from graphfuse.files.tables.regular import RegularReader, last_line
from graphfuse.files.tables.source import Source
from graphfuse.files.tables.table import Format, Table, naming
from graphfuse.support.arrays import Array, Floats

_BATCH, _BATCH_PER_COLUMN = 1 << 21, 1000  # characters; Arrow has a cost for each column of each
_MOST_THREADS = 4  # beyond, decoding the text takes longer than parsing it
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|mean|average", re.IGNORECASE)


class DelimitedTable(Table):
    """Each call reads the file again, so that only the chosen columns are ever in memory."""

    def __init__(self, source: Source, given: Format) -> None:
        self._source, self._layout = source, detect_layout(source, given)
        self._dialect, self._width = self._layout.dialect, self._layout.shape.width
        self._has_loose_end = not any(any(r.cells[self._width - 1 :]) for r in self._layout.sample)
        self._n_threads = min(given.n_threads, _MOST_THREADS)
        self._header = self._layout.names or [""] * self._width
        super().__init__(source.file, [n or str(k) for k, n in enumerate(self._header)], given)

    def _holding_data(self, positions: list[int]) -> list[int]:
        unused = set()
        for k in positions:
            cells = [row.cells[k] for row in self._layout.sample if k < len(row.cells)]
            # pandas and R leave their index unnamed; a delimiter at the end makes an empty column.
            is_index = k == 0 and self._layout.names
            is_filler = not self._header[k] and (is_index or not (any(cells) or any(self.text(k))))
            if is_filler or is_text(cells):
                unused.add(k)
        if 0 < len(unused) < len(positions):
            names = ", ".join(self.names[k] for k in sorted(unused))
            print(
                f"graphfuse: {self.file}: unused (text, index or empty): {names}", file=sys.stderr
            )
        return [k for k in positions if k not in unused]

    def _rows(self, lines: Lines) -> Iterator[Row]:
        """Yield a batch's rows, each of the table's width."""
        width, keeps_empty = self._width, self._given.allow_missing
        for row in lines.rows(self._dialect, self._layout.shape.is_comment):
            if not "".join(cells := row.cells).strip():
                if keeps_empty and width == 1 and not cells:
                    raise ValueError(f"line {row.line} is blank; write NA for a missing value")
                if not keeps_empty or len(cells) != width:
                    continue
            if self._has_loose_end and len(cells) == width - 1:
                cells.append("")
            if len(cells) < width or "".join(cells[width:]).strip():
                raise ValueError(
                    f"line {row.line} has {len(cells)} columns, where {width} are expected"
                )
            yield row

    def _batches(self, read_regular: Callable[[str], Any]) -> Iterator[Any]:
        """Yield for each batch the array that `read_regular` returns, or else its list of rows."""
        last = Row(0, [""])
        with self._source.text() as stream:
            lines = Lines(stream, self._layout.n_lines_above)
            while text := lines.read(max(_BATCH, _BATCH_PER_COLUMN * self._width)):
                if (found := read_regular(text)) is not None:
                    lines.n_done += len(found)
                    last = Row(lines.n_done, self._dialect.split(last_line(text)))
                else:
                    lines.put_back(text)
                    found = list(self._rows(lines))
                    last = found[-1] if found else last
                yield found
        if _SUMMARY.fullmatch(name := last.cells[0].strip()):
            raise ValueError(f"line {last.line} is a summary ({name}); remove it")

    def _parse(self, positions: list[int], spelling: Spelling) -> Floats:
        types = dict.fromkeys(sorted(positions), "float64")
        reader = RegularReader(self._dialect, self._width, types, self._n_threads, spelling.decimal)
        order = np.searchsorted(list(types), positions)

        def read_regular(text: str) -> Floats | None:
            if (columns := reader(text)) is None:
                return None
            values = np.asarray(columns.to_tensor(null_to_nan=True)).take(order, axis=1)
            return None if self._is_refused(values).any() else values

        parsed = bytearray()  # grows in place
        for batch in self._batches(read_regular):
            if isinstance(rows := batch, list):
                cells = [row.cells[k] for row in rows for k in positions]
                batch = np.fromiter(map(spelling.parse, cells), np.float64)
                for at in np.flatnonzero(self._is_refused(batch))[:1]:
                    row, column = divmod(at, len(positions))
                    raise ValueError(
                        f"line {rows[row].line}, column {self.names[positions[column]]}: "
                        f"{spelling.fault(cells[at].strip())}; {self.remedy(batch[at])}"
                    )
            parsed += batch.tobytes()
        return np.frombuffer(parsed).reshape(-1, len(positions))

    def numbers(self, positions: list[int]) -> Floats:
        """Return some columns as an array."""

        def spelling_of(rows: Any) -> Spelling:
            cut = (Row(n, [cells[k] for k in positions if k < len(cells)]) for n, cells in rows)
            return Spelling.detect(cut, self._dialect.delimiter)

        with naming(self.file):
            if self._given.decimal:
                return self._parse(positions, Spelling(self._given.decimal, True))
            with contextlib.suppress(ValueError):
                return self._parse(positions, spelling_of(self._layout.sample))
            every_row = (row for rows in self._batches(lambda _: None) for row in rows)
            return self._parse(positions, spelling_of(every_row))

    def text(self, position: int) -> list[str]:
        """Return a column as it is written."""
        witness = next(iter(self._layout.shape.numeric), position)  # that a row is not empty
        reader = RegularReader(
            self._dialect, self._width, {witness: "string", position: "string"}, 1
        )

        def read_regular(text: str) -> Array | None:
            is_verbatim = not (self._dialect.is_padded or self._source.has_unknown_letters)
            columns = reader(text) if is_verbatim and "\ufeff" not in text else None
            if columns is None or not all(map(str.strip, columns[0].to_pylist())):
                return None
            return np.array(columns[-1].to_pylist(), object)

        cells: list[str] = []
        with naming(self.file):
            for batch in self._batches(read_regular):
                if not isinstance(batch, list):
                    cells += batch.tolist()
                    continue
                for line, row in batch:
                    if self._source.has_unknown_letters and not row[position].isascii():
                        raise ValueError(f"line {line} is not UTF-8; give its --encoding")
                    cells.append(
                        row[position].strip() if self._dialect.is_padded else row[position]
                    )
        return cells
