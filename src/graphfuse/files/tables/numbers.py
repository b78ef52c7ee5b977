"""Tell how a file spells its numbers, and tell text from numbers that are spelled ambiguously."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from graphfuse.files.tables.records import Row

_MISSING = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none", "?", "-", "."}
USUAL_MISSING = sorted({*_MISSING, *map(str.upper, _MISSING), "None"})
# Anything that a person would take for a quantity: 1e-3, 1.234,5, $12, 5 %, (3.2), 4.1 cm.
_QUANTITY = re.compile(
    r"""[-+−–($€£¥'="\s]*(\d[\d.,'’\s]*|[.,]\d+)([eEdD][-+−]?\d+)?\s*[-%$€£¥)"°a-zA-Zµ]{0,3}"""
    r"|[-+]?inf(inity)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d+(\. ?\d+){2,}\.?|\d\d? ?[A-Za-z]{3}")  # or a version, or an address
_LONGEST = 400  # characters; a float64 written out in full has fewer
_SPACES = " \xa0\u202f\u2009'’"
_SPACED = re.compile(rf"[-+−]?\d{{1,3}}([{_SPACES}]\d{{3}})+([.,]\d*)?")
_GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{mark}]\d{{2,3}})*[{mark}]\d{{3}}([{other}]\d*)?")
    for mark, other in (".,", ",.")
}
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+−]?\d+)?|"
    + "|".join(form.pattern for form in (_SPACED, *_GROUPED.values()))
)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or stands for a missing value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Tell whether a cell is a bare number, with either decimal mark."""
    return len(cell) < _LONGEST and _NUMBER.fullmatch(cell) is not None


def is_quantity(cell: str) -> bool:
    """Tell whether a cell is a number in any spelling, even one that is not accepted."""
    return is_number(cell) or bool(_QUANTITY.fullmatch(cell) and not _DATE.fullmatch(cell))


def is_text(cells: list[str]) -> bool:
    """Tell whether a column holds words. A few words among numbers are for the user to look at."""
    filled = [cell for cell in cells if not is_missing(cell)]
    words = [cell for cell in filled if not is_quantity(cell)]
    # Among many different words, a number is only a name such as 1917.
    return 2 * len(words) >= len(filled) and len(set(words)) > 10 * sum(map(is_number, filled))


class Spelling(NamedTuple):
    """The decimal mark, and whether the other mark is known to group thousands."""

    decimal: str
    has_groups: bool = False

    @classmethod
    def detect(cls, rows: Iterable[Row], delimiter: str) -> "Spelling":
        """Find the spelling that some cells prove."""
        # A point needs no proof, except among semicolons, which come with decimal commas.
        marks, proven = ",." if delimiter == ";" else ",", set()
        doubts: dict[str, tuple[int, str]] = {}
        for line, cells in rows:
            for mark in marks:
                for cell in (cell.strip() for cell in cells if mark in cell):
                    if not is_number(cell):
                        continue
                    if "," in cell and "." in cell:
                        return cls(max(".,", key=cell.rfind), True)
                    if _GROUPED[mark].fullmatch(cell):
                        doubts.setdefault(mark, (line, cell))
                    else:
                        proven.add(mark)
        for mark in marks:
            if mark in proven:
                return cls(mark)
            if mark in doubts:
                line, cell = doubts[mark]
                raise ValueError(
                    f"line {line}: in {cell!r}, {mark!r} may mark decimals or thousands; "
                    "say which with --decimal . or --decimal ,"
                )
        return cls("," if delimiter == ";" else ".")

    def parse(self, cell: str) -> float:
        """Return NaN for what is missing, and infinity for what is no number."""
        cell, other = cell.strip(), "," if self.decimal == "." else "."
        if _SPACED.fullmatch(cell):
            cell = re.sub(f"[{_SPACES}]", "", cell)
        elif self.has_groups and _GROUPED[other].fullmatch(cell):
            cell = cell.replace(other, "")
        if other not in cell and "_" not in cell:  # Python would read 1_2 as 12
            try:
                return float(cell.replace(self.decimal, ".").replace("−", "-"))
            except ValueError:
                pass
        return math.nan if is_missing(cell) else math.inf

    def fault(self, cell: str) -> str:
        """Say why a cell was refused."""
        if is_missing(cell):
            return f"the value is missing ({cell!r})"
        hint = f" with the decimal mark {self.decimal!r} (--decimal)" if is_number(cell) else ""
        return f"{cell[:60]!r} is not a finite number{hint}"
