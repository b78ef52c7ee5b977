"""Find the delimiter and the header from a table's first rows. Where that is ambiguous, stop."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from graphfuse.files.tables.numbers import is_missing, is_number, is_quantity
from graphfuse.files.tables.records import WHITESPACE, Dialect, Lines, Row
from graphfuse.files.tables.source import Source
from graphfuse.files.tables.table import Format

_SAMPLE, _FEWEST, _ENOUGH = 200, 8, 1 << 19  # rows, or fewer if they have so many characters
_STARTS_A_ROW = re.compile(r"#(\w*$|[A-Z/0]+[!?]|N/A)")  # an id, a header, a spreadsheet's error


class Shape(NamedTuple):
    """What a row of data looks like."""

    width: int
    numeric: list[int]
    starts_with_name: bool

    @classmethod
    def of(cls, rows: list[Row]) -> "Shape":
        """Describe the usual row."""
        numeric = _numeric_columns(rows, width := _usual_width(rows))
        firsts = [cells[0] for _, cells in rows if is_number(cells[0])]
        are_ids = all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts)
        return cls(width, numeric, width > 1 and (0 not in numeric or are_ids))

    def is_comment(self, cells: list[str], *, is_leading: bool = False) -> bool:
        """Tell whether a record that starts with # is something other than a row."""
        first, is_whole = cells[0], len(cells) == self.width
        if self.starts_with_name and is_whole and first != "#":
            values = [cells[k].strip() for k in self.numeric if k]
            if all(is_quantity(value) or is_missing(value) for value in values):
                return False
        if is_leading:
            return not _STARTS_A_ROW.match(first) or (len(cells) == 1 and first[1:].isalpha())
        is_glued = re.match(r"#[^#\s]", first)
        return not (is_glued and (is_whole or any(map(is_number, cells))))


class Layout(NamedTuple):
    """How a file is laid out, and its first rows of data."""

    dialect: Dialect
    shape: Shape
    names: list[str] | None
    sample: list[Row]
    n_lines_above: int


def _sample(
    source: Source, dialect: Dialect, is_comment: Callable[[list[str], bool], bool], skip: int
) -> list[Row]:
    """Return the first records that hold anything. `is_comment` is told if none has come yet."""
    rows, size = list[Row](), 0
    with source.text() as stream:
        lines = Lines(stream, skip)
        while lines.fetch():
            for line, cells in lines.rows(dialect, lambda cells: is_comment(cells, not rows)):
                if any(cells := [cell.strip() for cell in cells]):
                    rows.append(Row(line, cells))
                    size += sum(map(len, cells)) + len(cells)
                if len(rows) >= (_FEWEST if size > _ENOUGH else _SAMPLE):
                    return rows
    return rows


def _rough_sample(source: Source, delimiter: str, skip: int) -> list[Row]:
    """Return rows that are surely no comments; or if there are none, those with numbers."""
    rows = _sample(source, Dialect(delimiter), lambda *_: True, skip)
    if any(is_number(cell) for row in rows for cell in row.cells):
        return rows

    def is_prose(cells: list[str], _: bool) -> bool:
        return cells[0] == "#" or not any(map(is_number, cells))

    return _sample(source, Dialect(delimiter), is_prose, skip)


def _usual_width(rows: list[Row]) -> int:
    # Of equally common widths the last wins, since titles come first.
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _detect_delimiter(source: Source) -> str:
    """Prefer what gives a rectangle with numbers in it, and then what gives the most digits."""
    scores: dict[str, tuple[bool, int]] = {}
    with source.text() as stream:
        head = stream.read(2 * _ENOUGH)
    for delimiter in filter(
        lambda d: d in head or (d == WHITESPACE and "\t" in head), "\t;|," + WHITESPACE
    ):
        rows = _rough_sample(source, delimiter, 0)
        if not rows or (width := _usual_width(rows)) == 1:
            continue
        digits = sum(len(cell) for row in rows for cell in row.cells if is_number(cell))
        is_even = digits and all(len(row.cells) == width for row in rows)
        has_rival = any(rival for _, rival in scores.values())
        if delimiter != WHITESPACE or not has_rival or all(map(is_number, rows[-1].cells)):
            scores[delimiter] = bool(is_even), digits
    return max(scores, key=scores.__getitem__, default=WHITESPACE)


def _reject_lone_decimal_column(rows: list[Row]) -> None:
    """Stop where "1,5" could be one number or two, and the file hints at one."""
    pairs = [row for row in rows if re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells))]
    above = [row for row in rows if pairs and row.line < pairs[0].line]
    if not pairs or len(pairs) + len(above) < len(rows) or (above and len(above[-1].cells) == 2):
        return
    if above or any(re.fullmatch(r"0\d+", row.cells[-1]) for row in pairs):
        raise ValueError(
            f"line {pairs[0].line}: {','.join(pairs[0].cells)!r} may be two columns or one with a "
            "decimal comma; say which with --delimiter , or --decimal ,"
        )


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    body = [row.cells for row in rows if len(row.cells) == width]
    body = body[len(body) // 2 :]
    filled = ([cells[k] for cells in body if not is_missing(cells[k])] for k in range(width))
    return [k for k, cells in enumerate(filled) if 2 * sum(map(is_quantity, cells)) > len(cells)]


def _may_be_numbered_header(first: Row, rest: list[Row], numeric: list[int]) -> bool:
    """Tell whether a row such as 0, 1, 2 or 2019, 2020 stands above data that is unlike it."""
    cells = [first.cells[k] for k in numeric]
    if len(cells) < 2 or not rest or not all(cell.isdecimal() for cell in cells):
        return False
    below = [row.cells[k] for row in rest for k in numeric if k < len(row.cells)]
    counts_up = [int(cell) - int(cells[0]) for cell in cells] == list(range(len(cells)))
    is_years = 1900 <= int(cells[0]) <= 2100
    return counts_up and (is_years or 2 * sum(map(str.isdecimal, below)) < len(below))


def _find_header(rows: list[Row], header: bool | None) -> tuple[list[str] | None, list[Row]]:
    """Return the column names and the data, leaving out any titles above them."""
    width = _usual_width(rows)
    numeric = _numeric_columns(rows, width)
    names = None
    for position, (line, cells) in enumerate(rows):
        if len(cells) == width - 1 > 1 and not any(map(is_number, cells)):
            following = rows[position + 1 : position + 2]
            if following and any(map(is_number, following[0].cells)):
                cells = ["", *cells]  # R leaves the column of row names out of its header
        if len(cells) != width:
            if 2 * sum(map(is_number, cells)) > len(cells) or names:
                return names, rows[position:]  # a ragged row, which the caller reports
            continue
        values = [cells[k] for k in numeric]
        is_title = width > 1 and not any(cells[1:]) and not is_quantity(cells[0])
        if is_title and names is None:
            continue
        if header and names is None:
            return cells, rows[position + 1 :]
        n_numbers = sum(map(is_number, values))
        is_text = not n_numbers and not all(is_missing(c) or is_quantity(c) for c in values)
        if is_text and header is not False:
            names = names if names and width > 1 else cells  # a second row holds units
            continue
        if names is None and header is None:
            rest = rows[position + 1 :]
            if not cells[0] and _may_be_numbered_header(rows[position], rest, numeric[1:]):
                return cells, rest
            mixed = any(not is_quantity(c) and not is_missing(c) for c in values)
            if mixed or _may_be_numbered_header(rows[position], rest, numeric):
                raise ValueError(
                    f"line {line} may be a header or a row of data; say which with --header or "
                    "--no-header, or fix its values"
                )
        return names, rows[position:]
    return names, []


def _is_padded(lines: list[str], delimiter: str) -> bool:
    """Tell whether most lines have spaces beside their delimiters."""
    padded = [line for line in lines if f"{delimiter} " in line or f" {delimiter}" in line]
    outside_quotes = [re.sub(r'"[^"]*"', "", line) for line in padded]
    n_padded = sum(f"{delimiter} " in text or f" {delimiter}" in text for text in outside_quotes)
    return delimiter == WHITESPACE or 2 * n_padded > len(lines)


def detect_layout(source: Source, given: Format) -> Layout:
    """Work out all that `given` leaves open."""
    with source.text() as stream:
        hint = re.fullmatch(r'"?sep=(.)"?\s*', stream.readline())  # from Excel
    stated, skip = given.delimiter or (hint[1] if hint else None), int(bool(hint))
    delimiter = stated or _detect_delimiter(source)
    rows = _rough_sample(source, delimiter, skip)
    with source.text() as stream:
        head = list(itertools.islice(stream, rows[-1].line if rows else 0))
    if not stated and delimiter == given.decimal == "," and '"' not in "".join(head):
        rows = _rough_sample(source, delimiter := WHITESPACE, skip)
    if not rows:
        raise ValueError("it has no rows of data")
    shape, comments = Shape.of(rows), []

    def is_comment(cells: list[str], is_leading: bool) -> bool:
        is_spaced = delimiter == WHITESPACE and is_leading and not any(map(is_number, cells))
        if (found := is_spaced or shape.is_comment(cells, is_leading=is_leading)) and is_leading:
            comments.append([cells[0].lstrip("# "), *cells[1:]][is_spaced and cells[0] == "#" :])
        return found

    rows = _sample(source, Dialect(delimiter, True, True), is_comment, skip)
    if not stated and not given.decimal and delimiter == ",":
        _reject_lone_decimal_column(rows)
    names, rows = _find_header(rows, given.header) if rows else (None, [])
    if not rows:
        raise ValueError("it has no rows of data")
    shape = shape._replace(width=len(names) if names else shape.width)
    if not names and given.header is not False and comments and len(comments[-1]) == shape.width:
        names = [name.strip() for name in comments[-1]]
    above = head[: rows[0].line - 1]
    # Empty rows below the header are data, if cells may be missing.
    while len(above) > skip and not above[-1].strip(delimiter + '" \r\n'):
        above.pop()
    is_padded = _is_padded([line for line in head[len(above) :] if line.strip()], delimiter)
    return Layout(Dialect(delimiter, is_padded, True), shape, names, rows, len(above))
