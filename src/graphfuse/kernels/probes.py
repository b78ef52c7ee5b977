"""Search a k-d tree that changes, one row at a time.

A row's *reach* is the squared distance within which another row enters its list of neighbours.
A query that comes so near is a *hit* on that row.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels import simd
from graphfuse.kernels.jit import allocates, inline, kernel
from graphfuse.kernels.kdtree import HIGH, LEAF, LOW, ROOT, STACK_SIZE, KdTree
from graphfuse.kernels.neighbors import Margin, below, insert, squared_distance
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices


class Reaches(NamedTuple):
    """How far each row's list reaches, and the most under each node of the tree."""

    rows: Floats  # by place in the tree
    limits: Array  # the same as rounded squares, with a margin
    nodes: Floats  # of the limits


class Queries(NamedTuple):
    """Rows to search for, as the tree holds its own."""

    rounded: Array
    exact: Floats
    places: Indices  # in the tree, or -1 for a row from outside


@inline
def _box_square(query: Array, boxes: Array, node: int) -> float:
    """Return the squared distance from a query to a node's box."""
    total = 0.0
    for axis in range(boxes.shape[1]):
        under = boxes[node, axis, LOW] - query[axis]
        over = query[axis] - boxes[node, axis, HIGH]
        total += max(under, over, 0) ** 2
    return total


@kernel
@allocates
def probe(
    tree: KdTree,
    reaches: Reaches,
    margin: Margin,
    n_sorted: int,
    n_leaves: int,
    queries: Queries,
    squares: Floats,
    rows: Indices,
    hits: Indices,
    hit_squares: Floats,
) -> int:
    """For each query, find the nearest others, and the rows whose lists reach them.

    Leaves from `n_sorted` on were added after the tree was built, and every query visits them.
    `squares` and `rows` have k + 1 columns for k neighbours; with k = 0 only hits are found.
    A row of `hits` is the row that is hit and the query's row. Returns the number of hits, of which
    only those that fit are kept.
    """
    order, exact, blocks, boxes, axes, cuts = tree
    k = rows.shape[1] - 1
    width = len(boxes) // 2  # of the last level, and so also the number of its first node
    n_hits = 0
    query = np.empty(blocks.shape[1], blocks.dtype)
    stack = np.empty(STACK_SIZE, np.int64)
    for job, own_place in enumerate(queries.places):
        squared_norm = 0.0
        for column in range(len(query)):
            query[column] = queries.rounded[job, column]
            squared_norm += np.float64(query[column]) ** 2
        slack = margin.share * np.sqrt(squared_norm) + margin.floor
        limit = np.inf if k else -1.0
        stack[0] = ROOT
        depth = 1
        next_unsorted = n_sorted
        while depth or next_unsorted < n_leaves:
            # Take the next leaf: from the tree, and then from those outside it.
            if depth:
                depth -= 1
                node = stack[depth]
                if not _box_square(query, boxes, node) < max(limit, reaches.nodes[node]):
                    continue
                if node < width:  # the child on the query's side goes on top
                    is_high = query[axes[node]] >= cuts[node]
                    stack[depth] = 2 * node + 1 - is_high
                    stack[depth + 1] = 2 * node + is_high
                    depth += 2
                    continue
                leaf = (node - width) * n_sorted // width
            else:
                leaf = next_unsorted
                next_unsorted += 1

            # The rounded squared distances to the two halves of the leaf rule most rows out.
            lower = upper = simd.splat(0, blocks)
            for column in range(len(query)):
                offset = (leaf * len(query) + column) * LEAF
                value = simd.splat(query[column], blocks)
                lower_offsets = simd.load(blocks, offset) - value
                upper_offsets = simd.load(blocks, offset + LANES) - value
                lower = simd.multiply_add(lower_offsets, lower_offsets, lower)
                upper = simd.multiply_add(upper_offsets, upper_offsets, upper)
            near = below((lower, upper), simd.splat(limit, blocks))
            lower_hits = simd.greater_bits(simd.load(reaches.limits, leaf * LEAF), lower)
            upper_hits = simd.greater_bits(simd.load(reaches.limits, leaf * LEAF + LANES), upper)

            waiting = near | lower_hits | (upper_hits << LANES)
            while waiting:
                place = leaf * LEAF + simd.lowest_bit(waiting)
                waiting &= waiting - 1
                if place == own_place:
                    continue
                square = squared_distance(queries.exact, job, exact, place)
                if k:
                    insert(squares, rows, np.uint64(job), square, order[place])
                    limit = (np.sqrt(squares[job, k - 1]) * margin.stretch + slack) ** 2
                if own_place >= 0 and square <= reaches.rows[place]:
                    if n_hits < len(hits):
                        hits[n_hits, 0] = order[place]
                        hits[n_hits, 1] = order[own_place]
                        hit_squares[n_hits] = square
                    n_hits += 1
    return n_hits


@kernel
def set_reaches(
    tree: KdTree, reaches: Reaches, margin: Margin, n_sorted: int, places: Indices, squares: Floats
) -> None:
    """Note how far some rows' lists reach. The nodes' figures only ever grow."""
    width = len(tree.boxes) // 2
    for k, place in enumerate(places):
        squared_norm = 0.0
        leaf = place // LEAF
        for column in range(tree.blocks.shape[1]):
            squared_norm += np.float64(tree.blocks[leaf, column, place % LEAF]) ** 2
        slack = margin.share * np.sqrt(squared_norm) + margin.floor
        limit = (np.sqrt(max(squares[k], 0.0)) * margin.stretch + slack) ** 2
        reaches.rows[place] = squares[k]
        reaches.limits[place] = limit
        if leaf >= n_sorted:  # it is under no node
            continue
        node = width + ((leaf + 1) * width - 1) // n_sorted  # the one that holds the leaf
        while node and reaches.nodes[node] < limit:
            reaches.nodes[node] = limit
            node //= 2
