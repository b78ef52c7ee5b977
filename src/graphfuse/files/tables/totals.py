"""Find rows that sum up other rows. Left in, each would be the farthest point of its table."""

import re

import numpy as np

from graphfuse.files.tables.records import Row
from graphfuse.support.arrays import Array, sample_rows

_TOTAL = re.compile(r"(grand |sub[- ]?)?totals?:?", re.IGNORECASE)
_STATISTIC = re.compile(r"(sum|mean|average):?", re.IGNORECASE)
_HINT = re.compile(
    r".*\b(sub)?total(e?s|e)?\b.*|(sum(me)?|mean|average|avg\.?|all|overall|(ins)?gesamt):?",
    re.IGNORECASE,
)
_ROUNDING = 2e-3  # relative; people sum exact values and show rounded ones
_FEWEST_TERMS = 5  # for a sum without a label to be more than chance


def may_name_total(text: str) -> bool:
    """Tell quickly whether some lines are worth a closer look."""
    # Looking for one letter is far faster, and rules out most text that holds only numbers.
    return ("t" in text and "otal" in text) or ("T" in text and "OTAL" in text)


def is_named_total(row: Row) -> bool:
    """Tell whether a cell says "total" and no more."""
    return any(_TOTAL.fullmatch(cell.strip()) for cell in row.cells)


def refusal(lines: list[int]) -> ValueError:
    """Return the error for rows that look like totals."""
    return ValueError(
        f"line {lines[0]} is a summary of other rows, it seems; leave it out with --skip-lines "
        f"{','.join(map(str, lines))}, or pass --no-totals if it is data"
    )


def _agrees(row: Array, summary: Array) -> Array:
    return (abs(row - summary) <= _ROUNDING * abs(row)) & (row != 0)


def _is_most(columns: Array) -> bool:
    return bool(2 * columns.sum() >= len(columns))  # others may be shares or means


def _sums_up(row: Array, others: Array) -> bool:
    """Tell whether a row with a telling label is the sum or the mean of some others."""
    if len(others) < 2:
        return False
    sums = np.nansum(others, axis=0)
    spread = np.fmax.reduce(others) - np.fmin.reduce(others)
    is_mean = abs(row - sums / len(others)) < _ROUNDING * spread
    return _is_most(_agrees(row, sums) | is_mean)


def _is_plainly_sum(row: Array, others: Array) -> bool:
    """Tell whether a row is the sum of the others, and too large to be so by chance."""
    if len(others) < _FEWEST_TERMS:
        return False
    few = sample_rows(others, 100)  # which rule out nearly every table
    if not _is_most(abs(row) >= np.fmax.reduce(abs(few))):
        return False
    agrees = _agrees(row, np.nansum(others, axis=0))
    terms = abs(others[:, agrees])
    is_large = abs(row[agrees]) > 2 * np.fmax.reduce(terms)
    has_many_terms = (terms > 0).sum(axis=0) >= _FEWEST_TERMS
    return _is_most(agrees) and bool((is_large & has_many_terms).any())


def _has_hint(row: Row) -> bool:
    return any(_HINT.fullmatch(cell.strip()) for cell in row.cells)


def find_totals(values: Array, rows: dict[int, Row]) -> list[int]:
    """Return the lines of the rows that sum up others.

    `rows` has the cells of the first and the last row, and of any that may be named a total.
    """
    last = len(values) - 1
    found = set()
    labelled = [k for k in sorted(rows) if _has_hint(rows[k])]
    # A subtotal covers the rows up to the labelled row above it, or down to the one below.
    bounds = [-1, *labelled, last + 1]
    for before, k, after in zip(bounds, labelled, bounds[2:], strict=False):
        above = values[before + 1 : k]
        below = values[k + 1 : after]
        if _sums_up(values[k], above) or _sums_up(values[k], below):
            found.add(k)
    for k, others in ((0, values[1:]), (last, values[:-1])):
        if k in labelled and found and is_named_total(rows[k]):  # a grand total
            found.add(k)
        if _is_plainly_sum(values[k], others) or (k in labelled and _sums_up(values[k], others)):
            found.add(k)
    # A word that other rows have too is a category.
    is_alone = sum(is_named_total(rows[k]) for k in labelled) == 1
    first_cell = rows[last].cells[0].strip()
    starts_with_word = _TOTAL.fullmatch(first_cell) or _STATISTIC.fullmatch(first_cell)
    if starts_with_word or (is_alone and is_named_total(rows[last])):
        found.add(last)
    return [rows[k].line for k in sorted(found)]
