"""How the rows of one step relate to those of the step before."""

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.support.arrays import Indices
from graphfuse.support.validation import as_indices


def check_previous_rows(previous_rows: ArrayLike | None, n_old: int, n_new: int) -> Indices | None:
    """Return each new row's old index or -1; or None if every row keeps its place."""
    if previous_rows is None:
        if n_new != n_old:
            raise ValueError(
                f"the data has {n_new} rows where it had {n_old}: with a change of shape, pass "
                "previous_rows, the old index of each row or -1"
            )
        return None
    previous = as_indices("previous_rows", previous_rows, -1, n_old)
    if previous.shape != (n_new,):
        raise ValueError(
            f"previous_rows must have shape ({n_new},), one entry a row, not {previous.shape}"
        )
    uses = np.bincount(previous[previous >= 0], minlength=1)
    if uses.max() > 1:
        raise ValueError(f"previous_rows names old row {uses.argmax()} more than once")
    return None if np.array_equal(previous, np.arange(n_old)) else previous


def next_rows(previous: Indices, n_old: int) -> Indices:
    """Return each old row's new index, or -1. One more -1 at the end makes -1 map to itself."""
    following = np.full(n_old + 1, -1)
    following[previous] = np.arange(len(previous))
    following[-1] = -1
    return following
