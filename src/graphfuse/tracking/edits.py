"""Check the arguments of a stream's update."""

from typing import Any, NamedTuple

import numpy as np

from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.validation import as_real_array, finite_copy
from graphfuse.tracking.roster import Roster


class Edit(NamedTuple):
    """A checked update. Rows that exist are given by their place among the roster's ids."""

    inserted: Floats
    moved: Indices
    values: Floats
    removed: Indices


def as_rows(name: str, values: Any, width: int | None = None) -> Floats:
    """Return a finite table, which may have no rows. A 1-D array is one row of a wider table."""
    array = as_real_array(name, values)
    if array.ndim == 1:
        array = array[None] if len(array) and (width or 1) > 1 else array.reshape(-1, width or 1)
    if array.ndim != 2 or array.shape[1] != (width or max(array.shape[1], 1)):
        wanted = f"{width} columns" if width else "at least one column"
        raise ValueError(f"{name} must be a table with {wanted}, but has shape {np.shape(values)}")
    return finite_copy(name, array)


def check_edit(roster: Roster, width: int, insert: Any, move: Any, remove: Any) -> Edit:
    """Refuse anything that an update could not carry out."""
    if move is None:
        move = (), ()
    elif not isinstance(move, tuple | list) or len(move) != 2:
        raise TypeError("move must be a pair: the ids, and the new values of those rows")
    edit = Edit(
        as_rows("insert", () if insert is None else insert, width),
        roster.find("move[0]", move[0]).ravel(),
        as_rows("move[1]", move[1], width),
        roster.find("remove", () if remove is None else remove).ravel(),
    )
    if len(edit.moved) != len(edit.values):
        raise ValueError(f"move has {len(edit.moved)} ids, but {len(edit.values)} rows")
    named = np.sort(np.append(edit.moved, edit.removed))
    for place in named[1:][named[1:] == named[:-1]][:1]:
        raise ValueError(f"move and remove may name a row once, but repeat id {roster.ids[place]}")
    return edit
