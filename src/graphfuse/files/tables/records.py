"""Number the records that the csv module finds, and tell comments from them."""

import collections
import csv
import io
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TextIO

WHITESPACE = " "
_LONGEST_COMMENTED_CELL = 1000  # lines


class Row(NamedTuple):
    """The cells of one record, and the line that it starts on."""

    line: int
    cells: list[str]


class Dialect(NamedTuple):
    """How lines become cells."""

    delimiter: str
    is_padded: bool = True  # whether spaces around a cell are only layout
    is_strict: bool = False

    def reader(self, lines: Iterator[str]) -> Iterator[list[str]]:
        """Return the records of some lines."""
        csv.field_size_limit(2**31 - 1)
        if self.delimiter == WHITESPACE:
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        return csv.reader(
            lines, delimiter=self.delimiter, skipinitialspace=self.is_padded, strict=self.is_strict
        )

    def split(self, line: str) -> list[str]:
        """Return the cells of a line by itself."""
        return next(self._replace(is_strict=False).reader(iter([line])), [])


class Lines:
    """The lines of a stream, with a batch of them at hand."""

    def __init__(self, stream: TextIO, skip: int = 0) -> None:
        self._stream, self.batch, self.n_done = stream, collections.deque[str](), skip
        collections.deque(itertools.islice(stream, skip), 0)

    def fetch(self) -> bool:
        """Add a line to the batch, and tell whether there was one."""
        if line := self._stream.readline():
            self.batch.append(line)
        return bool(line)

    def read(self, n_characters: int) -> str:
        """Return whole lines. The caller counts them in `n_done`, or puts them back."""
        return self._stream.read(n_characters) + self._stream.readline()

    def put_back(self, text: str) -> None:
        """Make some lines the batch."""
        self.batch.extend(io.StringIO(text, newline=""))

    def _take(self) -> Iterator[str]:
        while self.batch or self.fetch():
            self.n_done += 1
            # Joined files have byte-order marks inside, and DOS marks the end of a file.
            yield self.batch.popleft().lstrip("\ufeff").removesuffix("\x1a")

    def _peek(self) -> Iterator[str]:
        for k in range(_LONGEST_COMMENTED_CELL):
            if k < len(self.batch) or self.fetch():
                yield self.batch[k]

    def rows(self, dialect: Dialect, is_comment: Callable[[list[str]], bool]) -> Iterator[Row]:
        """Yield the batch's records. `is_comment` is asked about those that start with a #."""
        reader, lenient = dialect.reader(self._take()), dialect._replace(is_strict=False)
        while self.batch:
            line = self.n_done + 1
            if self.batch[0].startswith("#") and is_comment(next(lenient.reader(self._peek()))):
                next(self._take())
                continue
            try:
                yield Row(line, next(reader))
            except csv.Error as error:
                message = f"line {line}: a quote is misplaced or never closed ({error})"
                raise ValueError(message) from None
