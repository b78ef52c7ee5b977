"""Build a k-d tree whose leaves are blocks of 32 rows, stored column by column.

Nodes are numbered as in a heap, from 1. With L leaves, the j-th node of a level with w nodes holds
the leaves from ``j * L // w`` on. So a node of the last level holds one leaf or none.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from graphfuse.kernels.jit import ParallelKernel, helper, inline, kernel
from graphfuse.kernels.simd import LANES, prefetch
from graphfuse.support.arrays import Array, Floats, Indices

LEAF = 2 * LANES
LOW, HIGH = range(2)  # the sides of a box
ROOT = 1
STACK_SIZE = 64  # for a search, which keeps at most one node waiting on each level
_SAMPLE = 24  # rows that choose a node's axis
_AHEAD = 16  # rows lie in no order, so each is fetched this many early


class KdTree(NamedTuple):
    """Rows in tree order: rounded ones to rule candidates out, and exact ones to rank the rest."""

    order: Indices  # the caller's row at each place
    exact: Floats
    blocks: Array  # [leaf][column][row], padded with NaN
    boxes: Array  # [node][column][low, high], over the leading columns
    axes: Indices  # the column by which each inner node is split
    cuts: Floats  # and the value at which


@inline
def _widest_axis(rows: Floats, order: Indices, n_axes: int) -> int:
    """Return the leading column in which a sample of the rows has the largest variance."""
    step = max(len(order) // _SAMPLE, 1)
    best = 0
    widest = -1.0
    for axis in range(n_axes):
        first = rows[order[0], axis]
        total = 0.0
        squares = 0.0
        count = 0
        for place in range(0, len(order), step):
            offset = rows[order[place], axis] - first
            total += offset
            squares += offset * offset
            count += 1
        scatter = squares - total * total / count
        if scatter > widest:
            best = axis
            widest = scatter
    return best


@inline
def _partition(keys: Floats, order: Indices, start: int, stop: int, bound: float) -> int:
    """Put the keys below `bound` first, with no branch to mispredict. Return where they end."""
    end = np.uint64(start)
    for index in range(start, stop):
        place = np.uint64(index)
        key = keys[place]
        row = order[place]
        keys[place] = keys[end]
        order[place] = order[end]
        keys[end] = key
        order[end] = row
        end += np.uint64(key < bound)
    return int(np.int64(end))


@helper
def _split(rows: Floats, order: Indices, keys: Floats, rank: int, n_axes: int) -> int:
    """Bring the `rank` lowest rows along the widest axis to the front, and return that axis.

    It is quickselect: Hoare (1961), "Algorithm 65: Find".
    """
    axis = _widest_axis(rows, order, n_axes)
    for place in range(len(order)):
        coming_row = order[min(place + _AHEAD, len(order) - 1)]
        prefetch(rows, coming_row * rows.shape[1] + axis)
        keys[place] = rows[order[place], axis]
    start = 0
    stop = len(order)
    seed = 1
    while start < rank < stop:
        # The pivot is a median of three. One is random (by Lehmer's generator), so that sorted
        # input cannot make it poor.
        seed = (seed * 48271) % 2147483647
        drawn = keys[start + seed % (stop - start)]
        middle = keys[(start + stop) // 2]
        pivot = max(min(drawn, middle), min(max(drawn, middle), keys[rank]))
        end = _partition(keys, order, start, stop, pivot)
        if end == start:  # the pivot is the least key, so split off all that equal it
            end = _partition(keys, order, start, stop, np.nextafter(pivot, np.inf))
            if end > rank:
                break
        if end <= rank:
            start = end
        else:
            stop = end
    return axis


@ParallelKernel
def split_level(
    rows: Floats, order: Indices, keys: Floats, width: int, n_axes: int, axes: Indices, cuts: Floats
) -> None:
    """Split each of the `width` nodes of one level."""
    n_leaves = (len(order) + LEAF - 1) // LEAF
    for job in prange(width):
        j = np.int64(job)
        start = j * n_leaves // width * LEAF
        stop = (j + 1) * n_leaves // width * LEAF
        rank = (2 * j + 1) * n_leaves // (2 * width) * LEAF - start
        axes[width + j] = _split(rows, order[start:stop], keys[start:stop], rank, n_axes)
        cuts[width + j] = keys[start + rank]


@kernel
def fill_leaves(rows: Floats, order: Indices, blocks: Array, boxes: Array) -> None:
    """Write each leaf's block, and the box of every node."""
    width = len(boxes) // 2  # of the last level, and so also the number of its first node
    n_axes = boxes.shape[1]
    for node in range(len(boxes) - 1, 0, -1):
        is_inner = node < width
        for axis in range(n_axes):
            low = np.inf
            high = -np.inf
            if is_inner:
                low = min(boxes[2 * node, axis, LOW], boxes[2 * node + 1, axis, LOW])
                high = max(boxes[2 * node, axis, HIGH], boxes[2 * node + 1, axis, HIGH])
            boxes[node, axis, LOW] = low
            boxes[node, axis, HIGH] = high
        leaf = (node - width) * len(blocks) // width
        next_leaf = (node - width + 1) * len(blocks) // width
        if is_inner or leaf == next_leaf:
            continue
        for lane in range(LEAF):
            place = leaf * LEAF + lane
            coming_row = order[max(min(place - LEAF, len(order) - 1), 0)]  # leaves go backwards
            prefetch(rows, coming_row * rows.shape[1])
            for column in range(rows.shape[1]):
                value = rows[order[place], column] if place < len(order) else np.nan
                blocks[leaf, column, lane] = value
                if column < n_axes and place < len(order):
                    boxes[node, column, LOW] = min(boxes[node, column, LOW], value)
                    boxes[node, column, HIGH] = max(boxes[node, column, HIGH], value)
