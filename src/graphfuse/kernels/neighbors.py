"""Exact nearest neighbours, for a leaf of queries at a time.

Rounded distances only rule rows out, with a margin for their error. Every row that is left is
ranked by its float64 distance, and a tie goes to the lower index.

A leaf's 32 rows fill two vectors, its lower and its upper half. A query's *limit* is the rounded
squared distance beyond which no row can enter its list.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from graphfuse.kernels import simd
from graphfuse.kernels.jit import ParallelKernel, allocates, helper, inline
from graphfuse.kernels.kdtree import HIGH, LEAF, LOW, ROOT, STACK_SIZE, KdTree
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices

_FIRST_BOUND = 0.55  # of the mean squared distance to a leaf; in a plane, a third are nearer
_COLUMNS_BETWEEN_TESTS = 16  # the leading columns are the widest, and often settle a leaf


class Margin(NamedTuple):
    """A rounded distance is at most ``stretch * distance + share * |query| + floor``."""

    stretch: float
    share: float
    floor: float


@inline
def _within_reach(queries: Array, limits: Array, boxes: Array, node: int) -> int:
    """Return one bit for each query whose limit reaches the node's box."""
    zero = simd.splat(0, boxes)
    lower_squares = upper_squares = zero
    for axis in range(boxes.shape[1]):
        low = simd.splat(boxes[node, axis, LOW], boxes)
        high = simd.splat(boxes[node, axis, HIGH], boxes)
        lower = simd.load(queries, axis * LEAF)
        upper = simd.load(queries, axis * LEAF + LANES)
        lower_gap = simd.maximum(simd.maximum(low - lower, lower - high), zero)
        upper_gap = simd.maximum(simd.maximum(low - upper, upper - high), zero)
        lower_squares = simd.multiply_add(lower_gap, lower_gap, lower_squares)
        upper_squares = simd.multiply_add(upper_gap, upper_gap, upper_squares)
    lower_bits = simd.greater_bits(simd.load(limits, 0), lower_squares)
    upper_bits = simd.greater_bits(simd.load(limits, LANES), upper_squares)
    return lower_bits | (upper_bits << LANES)


@inline
def _add_squares(sums: Any, lower: Any, upper: Any, query: Any) -> tuple[Any, Any]:
    """Add one column's squared differences between a query and both halves of a leaf."""
    lower = lower - query
    upper = upper - query
    return simd.multiply_add(lower, lower, sums[0]), simd.multiply_add(upper, upper, sums[1])


@inline
def below(sums: Any, limit: Any) -> int:
    """Return one bit for each row of a leaf whose sum is below the limit."""
    lower, upper = sums
    return simd.greater_bits(limit, lower) | (simd.greater_bits(limit, upper) << LANES)


@inline
def _measure(queries: Array, limits: Array, block: Array, four: Any, out: Array) -> bool:
    """Write four queries' squared distances to a leaf. Tell whether any is within its limit."""
    d = len(block)
    zero = simd.splat(0, block)
    s0 = s1 = s2 = s3 = zero, zero  # each query's sums; as variables, they stay in registers
    for start in range(0, d, _COLUMNS_BETWEEN_TESTS):
        for index in range(start, min(start + _COLUMNS_BETWEEN_TESTS, d)):
            column = np.uint64(index)
            lower = simd.load(block, index * LEAF)
            upper = simd.load(block, index * LEAF + LANES)
            s0 = _add_squares(s0, lower, upper, simd.splat(queries[column, four[0]], block))
            s1 = _add_squares(s1, lower, upper, simd.splat(queries[column, four[1]], block))
            s2 = _add_squares(s2, lower, upper, simd.splat(queries[column, four[2]], block))
            s3 = _add_squares(s3, lower, upper, simd.splat(queries[column, four[3]], block))
        if not (
            below(s0, simd.splat(limits[four[0]], block))
            | below(s1, simd.splat(limits[four[1]], block))
            | below(s2, simd.splat(limits[four[2]], block))
            | below(s3, simd.splat(limits[four[3]], block))
        ):
            return False
    sums = s0 + s1 + s2 + s3  # one tuple of eight vectors
    for half in range(8):
        simd.store(out, half * LANES, sums[half])
    return True


@inline
def squared_distance(first: Array, i: int, second: Array, j: int) -> float:
    """Return the float64 squared distance from row i of one table to row j of another."""
    d = first.shape[1]
    result = 0.0
    if d >= LANES:
        squares = simd.widen(simd.splat(0, first))
        for column in range(0, d - LANES + 1, LANES):
            offset = simd.widen(simd.load(first, i * d + column))
            offset = offset - simd.widen(simd.load(second, j * d + column))
            squares = squares + offset * offset
        result = simd.total(squares)
    for column in range(d - d % LANES, d):
        k = np.uint64(column)
        result += (np.float64(first[np.uint64(i), k]) - second[np.uint64(j), k]) ** 2
    return result


@inline
def insert(squares: Floats, rows: Indices, query: Any, square: float, row: int) -> None:
    """Put a row in a query's sorted list, which has one place to spare at its end."""
    place = np.uint64(squares.shape[1] - 1)
    one = np.uint64(1)
    while place and (
        squares[query, place - one] > square
        or (squares[query, place - one] == square and rows[query, place - one] > row)
    ):
        squares[query, place] = squares[query, place - one]
        rows[query, place] = rows[query, place - one]
        place -= one
    squares[query, place] = square
    rows[query, place] = row


@helper
@allocates
def _search_leaf(
    tree: KdTree, asked: KdTree, margin: Margin, own_leaf: int, nearest: Indices
) -> None:
    """Walk `tree` once for all queries in the leaf `own_leaf` of `asked`."""
    order, exact, blocks, boxes, axes, cuts = tree
    queries = asked.blocks[own_leaf]
    k = nearest.shape[1]
    width = len(boxes) // 2  # of the last level, and so also the number of its first node
    n_queries = min(LEAF, len(asked.order) - own_leaf * LEAF)
    squares = np.empty((LEAF, k + 1))
    rows = np.empty((LEAF, k + 1), np.int32)
    limits = np.empty(LEAF, blocks.dtype)
    rounded = np.empty(4 * LEAF, blocks.dtype)  # four queries' squared distances to a leaf
    slack = np.empty(LEAF)  # the part of each query's margin that does not grow with the distance
    stack = np.empty(STACK_SIZE, np.int64)
    for index in range(LEAF):
        squared_norm = 0.0
        for column in range(len(queries)):
            squared_norm += queries[column, index] ** 2
        slack[index] = margin.share * np.sqrt(squared_norm) + margin.floor
        limits[index] = np.inf if index < n_queries else -1.0
        for place in range(k):
            squares[index, place] = np.inf

    stack[0] = ROOT
    depth = 1
    while depth:
        depth -= 1
        node = stack[depth]
        waiting = _within_reach(queries, limits, boxes, node)
        if waiting and node < width:  # the child on the queries' side goes on top
            axis = axes[node]
            is_high = queries[axis, 0] + queries[axis, n_queries - 1] >= 2 * cuts[node]
            stack[depth] = 2 * node + 1 - is_high
            stack[depth + 1] = 2 * node + is_high
            depth += 2
            continue
        leaf = (node - width) * len(blocks) // width
        while waiting:
            # Measure four queries at once. Each line clears the lowest bit to reach the next one,
            # and the last query is repeated if fewer are waiting.
            batch = waiting
            second = (waiting & (waiting - 1)) or waiting
            third = (second & (second - 1)) or second
            fourth = (third & (third - 1)) or third
            waiting = fourth & (fourth - 1)
            four = (
                np.uint64(simd.lowest_bit(batch)),
                np.uint64(simd.lowest_bit(second)),
                np.uint64(simd.lowest_bit(third)),
                np.uint64(simd.lowest_bit(fourth)),
            )
            if not _measure(queries, limits, blocks[leaf], four, rounded):
                continue

            # For each of them, rank exactly the rows that are within its limit.
            batch ^= waiting
            offset = 0
            while batch:
                query = simd.lowest_bit(batch)
                lane = np.uint64(query)
                batch &= batch - 1
                sums = simd.load(rounded, offset), simd.load(rounded, offset + LANES)
                # With no limit yet, the rows within a doubling bound go first. They set a limit,
                # which rules out most of the others.
                bound = np.inf
                unranked = below(sums, simd.splat(limits[lane], blocks))
                if limits[lane] == np.inf:
                    bound = simd.total(sums[0] + sums[1]) * _FIRST_BOUND / LEAF
                while unranked:
                    near = unranked & below(sums, simd.splat(bound, blocks))
                    near = near if near else unranked
                    bound = 2 * bound
                    unranked ^= near
                    while near:
                        place = leaf * LEAF + simd.lowest_bit(near)
                        near &= near - 1
                        square = squared_distance(
                            asked.exact, own_leaf * LEAF + query, exact, place
                        )
                        insert(squares, rows, lane, square, order[np.uint64(place)])
                    reach = np.sqrt(squares[lane, k - 1]) * margin.stretch + slack[lane]
                    limits[lane] = reach * reach
                    unranked &= below(sums, simd.splat(limits[lane], blocks))
                offset += LEAF

    for index in range(n_queries):
        for place in range(k):
            nearest[asked.order[own_leaf * LEAF + index], place] = rows[index, place]


@ParallelKernel
def search_leaves(
    tree: KdTree, asked: KdTree, margin: Margin, leaves: Indices, out: Indices
) -> None:
    """Write the nearest rows of `tree`, closest first, for some leaves of `asked`."""
    for job in prange(len(leaves)):
        _search_leaf(tree, asked, margin, leaves[job], out)
