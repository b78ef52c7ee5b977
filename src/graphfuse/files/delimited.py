"""Find the delimiter, the header and the rows of a text table. Where that is ambiguous, stop."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from graphfuse.files.numbers import is_missing, is_number, is_quantity

WHITESPACE = " "
_SAMPLE = 200
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|mean|average", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of one record, and the line that it starts on."""

    line: int
    cells: list[str]


class Grid(NamedTuple):
    """A table as text."""

    names: list[str] | None
    rows: list[Row]
    delimiter: str


def _split(lines: list[str], delimiter: str, *, strict: bool = True) -> list[Row]:
    """Return the records that hold anything, other than comments."""
    if delimiter == WHITESPACE:
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    rows, start = [], 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if any(cells):
                rows.append(Row(start, cells))
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start}: a quote is misplaced or never closed ({error})") from None
    return rows


def _usual_width(rows: list[Row]) -> int:
    # Of equally common widths the last wins, since titles come first.
    return Counter(len(row.cells) for row in reversed(rows[:_SAMPLE])).most_common(1)[0][0]


def _detect_delimiter(lines: list[str]) -> str:
    sample = [line for line in lines[: 10 * _SAMPLE] if line.strip()][:_SAMPLE]
    for delimiter in "\t;|,":
        rows = _split(sample, delimiter, strict=False)
        if not rows or _usual_width(rows) == 1:
            continue
        last = rows[-1].cells
        if any(re.fullmatch(r"[-+\d.,eE]+(\s+[-+\d.,eE]+)+", cell) for cell in last) and all(
            map(is_number, sample[-1].split())
        ):
            break  # numbers are set apart by spaces too
        return delimiter
    return WHITESPACE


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
    body = [row.cells for row in rows[:_SAMPLE] if len(row.cells) == width]
    body = body[len(body) // 2 :]
    return [k for k in range(width) if 2 * sum(is_quantity(cells[k]) for cells in body) > len(body)]


def _may_be_numbered_header(first: Row, rest: list[Row], numeric: list[int]) -> bool:
    """Tell whether a row such as 0, 1, 2 or 2019, 2020 stands above data that is unlike it."""
    cells = [first.cells[k] for k in numeric]
    if len(cells) < 2 or not rest or not all(cell.isdecimal() for cell in cells):
        return False
    below = [row.cells[k] for row in rest[:_SAMPLE] for k in numeric if k < len(row.cells)]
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


def _take_comments(lines: list[str]) -> tuple[list[str], str]:
    """Blank the comment lines. Also return the last one above the data, which may hold names."""
    kept, leading, started = [], "", False
    for line in lines:
        # "#12,0.5" is a row whose id starts with the sign, and "#N/A" is a value.
        opens_row = r"#[^#\s]" if started else r"#(\w*[,;\t|]|[A-Z/0]+[!?]|N/A)"
        is_comment = line.startswith("#") and not re.match(opens_row, line)
        if is_comment and not started:
            leading = line.lstrip("# ")
        started = started or (bool(line.strip()) and not is_comment)
        kept.append("" if is_comment else line)
    return kept, leading


def read_grid(
    lines: list[str], delimiter: str | None, header: bool | None, decimal: str | None
) -> Grid:
    """Cut lines into a rectangular table. Options that are None are detected."""
    lines, comment = _take_comments(lines)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's hint
        delimiter, lines = delimiter or declared[1], ["", *lines[1:]]
    chosen = delimiter or _detect_delimiter(lines)
    if not delimiter and chosen == decimal == "," and '"' not in "".join(lines[:_SAMPLE]):
        chosen = WHITESPACE
    rows = _split(lines, chosen)
    if not delimiter and not decimal and chosen == ",":
        _reject_lone_decimal_column(rows)
    names, rows = _find_header(rows, header) if rows else (None, [])
    if not rows:
        raise ValueError("it has no rows of data")

    width = len(names) if names else _usual_width(rows)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            # A delimiter at the end of most lines makes a last column with nothing in it.
            if len(cells) != width - 1 or any(
                row.cells[width - 1 :] > [""] for row in rows[:_SAMPLE]
            ):
                raise ValueError(
                    f"line {line} has {len(cells)} columns, where {width} are expected"
                )
            cells.append("")
    if _SUMMARY.fullmatch(rows[-1].cells[0]):
        raise ValueError(f"line {rows[-1].line} is a summary ({rows[-1].cells[0]}); remove it")
    if names is None and header is not False and comment:
        commented = _split([comment], chosen, strict=False)
        names = commented[0].cells if commented and len(commented[0].cells) == width else None
    return Grid(names, rows, chosen)
