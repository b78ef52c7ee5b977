"""Kernels for a repair, which touches only a part of a graph: its region, and sums by block."""

import numpy as np

from graphfuse.kernels.incidence import EDGE, OTHER_END, Lists, span
from graphfuse.kernels.jit import Columns, count_columns, inline, kernel
from graphfuse.kernels.union_find import find, union
from graphfuse.support.arrays import Floats, Indices

BLOCK = 64  # rows with one partial sum, which is added up afresh when any of them changes
_PARENT, _ANCHOR = range(2)  # the columns of the forest in `anchor_centers`


@inline
def _are_equal(rows: Floats, head: int, tail: int, first: int, stop: int) -> bool:
    """Tell whether two rows agree in the columns from `first` to before `stop`."""
    equal = True
    for column in range(first, stop):
        equal &= (
            rows[np.uint32(head), np.uint64(column)] == rows[np.uint32(tail), np.uint64(column)]
        )
    return equal


@kernel
def grow_region(
    lists: Lists,
    centers: Floats,
    first: int,
    stop: int,
    open_cost: int,
    budgets: Indices,
    rows: Indices,
    size: int,
    most: int,
) -> int:
    """Add to the first `size` rows all that their budgets reach, and return the new size.

    A step costs 1 between rows that are fused in a range of columns, and otherwise `open_cost`.
    `budgets` is -1 for the other rows. Growth stops once there are more than `most`.
    """
    level = 0
    for k in range(size):
        level = max(level, budgets[rows[k]])
    while level > 0:  # the highest budgets go first, so a row's is final when its turn comes
        for k in range(size):
            if budgets[rows[k]] == level and size <= most:
                begin, end = span(lists, rows[k])
                for place in range(begin, end):
                    other = np.uint32(lists.entries[place, OTHER_END])
                    if budgets[other] < level - 1:
                        is_fused = _are_equal(centers, rows[k], other, first, stop)
                        remaining = level - (1 if is_fused else open_cost)
                        is_new = budgets[other] < 0 <= remaining
                        rows[size] = other
                        size += is_new  # without a branch, which could not be predicted
                        budgets[other] = max(budgets[other], remaining)
        level -= 1
    return size


@kernel
def list_edges(lists: Lists, rows: Indices, places: Indices, found: Indices) -> int:
    """Write each edge at some rows once, and return their count.

    `places` has each row's place in `rows`, or -1. An edge is listed by its end with the higher.
    """
    count = 0
    for k in range(len(rows)):
        start, stop = span(lists, rows[k])
        for place in range(start, stop):
            other = np.uint32(lists.entries[place, OTHER_END])
            found[count] = lists.entries[place, EDGE]
            count += places[other] < k  # without a branch, which could not be predicted
    return count


@kernel
def anchor_centers(
    edges: Indices, local: Indices, old: Floats, first: int, stop: int, forest: Indices, new: Floats
) -> None:
    """Give a group that is fused with a row outside its old centre, in a range of columns.

    `local` numbers the ends of `edges` as rows of `new`, with ``len(new)`` for any row outside.
    `forest` is scratch, with two columns.
    """
    n = len(new)
    # The array is unsigned, so an anchor is stored as n + 1 + its row of `old`, and none as n.
    for row in range(n):
        forest[row, _PARENT] = row
        forest[row, _ANCHOR] = n

    # Find the groups of `new`.
    for k in range(len(edges)):
        head = np.uint32(local[k, 0])
        tail = np.uint32(local[k, 1])
        if max(head, tail) < n:
            is_apart = forest[head, _PARENT] != forest[tail, _PARENT]
            if is_apart & _are_equal(new, local[k, 0], local[k, 1], first, stop):
                union(forest, head, tail, _PARENT)

    # Anchor each group that has an edge to the outside whose ends were fused.
    for k in range(len(edges)):
        is_border = max(local[k, 0], local[k, 1]) == n
        if is_border and _are_equal(old, edges[k, 0], edges[k, 1], first, stop):
            inner_end = np.uint32(min(local[k, 0], local[k, 1]))
            root = find(forest, inner_end, np.uint32(_PARENT))
            forest[root, _ANCHOR] = n + 1 + edges[k, 0]

    for row in range(n):
        root = find(forest, np.uint32(row), np.uint32(_PARENT))
        anchor = np.int64(forest[root, _ANCHOR]) - n - 1
        if anchor >= 0:
            for column in range(first, stop):
                new[row, column] = old[anchor, column]


@kernel
def add_up_blocks(values: Floats, rows: Indices, sums: Floats) -> None:
    """Add up afresh, column by column, the blocks that hold some ascending rows."""
    last_block = -1
    for row in rows:
        block = row // BLOCK
        if block != last_block:
            for column in range(len(values)):
                total = 0.0
                for k in range(block * BLOCK, (block + 1) * BLOCK):
                    total += values[column, np.uint64(k)]
                sums[column, block] = total
            last_block = block


@kernel
def scatter_some(
    columns: Columns,
    edges: Indices,
    ends: Indices,
    weights: Floats,
    alpha: float,
    dual: Floats,
    out: Floats,
) -> None:
    """Add the part of Qᵀλ that some edges give to `out`, at the rows that `ends` has for them."""
    for k in range(len(edges)):
        edge = np.uint64(edges[k])
        head = np.uint32(ends[k, 0])
        tail = np.uint32(ends[k, 1])
        radius = alpha * weights[edge]
        for end, signed_radius in ((head, radius), (tail, -radius)):
            if end < len(out) - 1:  # the last row stands for all that are outside
                for column in range(count_columns(columns, dual.shape[1])):
                    out[end, np.uint64(column)] += signed_radius * dual[edge, np.uint64(column)]
