"""Read cells as numbers, and tell text from numbers that are spelled ambiguously."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from graphfuse.support.arrays import Floats

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "."}
# Anything that a person would take for a quantity: 1e-3, 1.234,5, $12, 5 %, (3.2), 4.1 cm.
_QUANTITY = re.compile(
    r"""[-+−–($€£¥'="\s]*(\d[\d.,'’\s]*|[.,]\d+)([eEdD][-+−]?\d+)?\s*[-%$€£¥)"°a-zA-Zµ]{0,3}"""
    r"|[-+]?inf(inity)?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?")
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or stands for a missing value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Tell whether a cell is a bare number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_quantity(cell: str) -> bool:
    """Tell whether a cell is a number in any spelling, even one that is not accepted."""
    return _QUANTITY.fullmatch(cell) is not None


def detect_decimal(
    columns: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str
) -> tuple[str, bool]:
    """Return the decimal mark, and whether the other mark is known to group thousands."""
    for column in (column for column in columns if "," in "".join(column)):
        for cell in column:
            if "," in cell and "." in cell and is_number(cell):
                return max(".,", key=cell.rfind), True
    # A point needs no proof, except among semicolons, which come with decimal commas.
    for mark in ",." if delimiter == ";" else ",":
        doubtful = None
        for column in columns:
            if mark in "".join(column):
                for line, cell in zip(lines, column, strict=True):
                    if mark in cell and is_number(cell):
                        if not _GROUPED[mark].fullmatch(cell):
                            return mark, False
                        doubtful = doubtful or (line, cell)
        if doubtful:
            raise ValueError(
                f"line {doubtful[0]}: in {doubtful[1]!r}, {mark!r} may mark decimals or thousands; "
                "say which with --decimal . or --decimal ,"
            )
    return ".", False


def _parse_cell(cell: str, decimal: str, grouping: bool) -> float:
    other = "," if decimal == "." else "."
    cell = cell.replace("−", "-")
    if grouping and _GROUPED[other].fullmatch(cell):
        cell = cell.replace(other, "")
    if other not in cell and "_" not in cell:
        with contextlib.suppress(ValueError):
            return float(cell.replace(decimal, "."))
    return np.nan


def parse_column(
    cells: Sequence[str], lines: Sequence[int], name: str, decimal: str, grouping: bool
) -> Floats:
    """Return finite numbers, or name the first cell that is none. `grouping` allows 1,234.5."""
    values = None
    if decimal == "." and "_" not in "".join(cells):  # Python would read 1_2 as 12
        with contextlib.suppress(ValueError):
            values = np.array(cells, dtype=np.float64)
    if values is None:
        values = np.array([_parse_cell(cell, decimal, grouping) for cell in cells])
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        cell = cells[row]
        if is_missing(cell):
            cause = f"the value is missing ({cell!r})"
        elif is_number(cell):
            cause = f"{cell!r} is not a finite number with the decimal mark {decimal!r} (--decimal)"
        else:
            cause = f"{cell!r} is not a finite number"
        raise ValueError(f"line {lines[row]}, column {name}: {cause}; fix it, or --drop the column")
    return values
