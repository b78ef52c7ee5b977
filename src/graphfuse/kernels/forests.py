"""The exact solution on a forest for p = 1, by dynamic programming from the leaves.

The derivative of a subtree's least cost in its root's value is piecewise linear, and an edge passes
it on clipped to the edge's radius. Each node adds two knots, where the clipping starts, and drops
those beyond them. Its value is then its parent's, clipped to its two knots. For chains see Johnson
(2013), "A dynamic programming algorithm for the fused lasso and L0-segmentation"; for trees,
Kolmogorov, Pock and Rolinek (2016), "Total variation on a tree".
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from graphfuse.kernels.jit import ParallelKernel, allocates, helper, inline, kernel
from graphfuse.support.arrays import Floats, Indices

_PLACE, _SLOPE = range(2)  # of a knot in a queue: where it lies, and the change of slope there
_LEFT, _RIGHT = range(2)  # the children of a knot in a heap


class Forest(NamedTuple):
    """The nodes in an order that has children before parents."""

    order: Indices
    links: Indices  # each node's edge to its parent, or -1
    edges: Indices
    weights: Floats
    masses: Floats  # one for each node, or one for all


@kernel
def peel(edges: Indices, weights: Floats, degrees: Indices, links: Indices, order: Indices) -> int:
    """Take leaves off, following each branch as far as it goes. `degrees` and `links` hold zeros.

    It fills `order` and `links` for a `Forest`, and returns the largest degree, or -1 at a cycle.
    """
    for k in range(len(edges)):
        if weights[k] > 0 and edges[k, 0] != edges[k, 1]:
            for side in range(2):
                degrees[np.uint32(edges[k, side])] += 1
                # The XOR of a node's edges: once only one is left, it is that edge.
                links[np.uint32(edges[k, side])] ^= k
    count = largest = 0
    for start in range(len(order)):
        largest = max(largest, degrees[start])
    for start in range(len(order)):
        node = np.uint32(start)
        while 0 <= degrees[node] <= 1:
            order[count] = node
            count += 1
            edge = np.uint32(links[node])
            is_root = degrees[node] == 0
            degrees[node] = -1
            if is_root:
                links[node] = -1
                break
            node = np.uint32(edges[edge, 0] ^ edges[edge, 1] ^ node)  # the other end
            degrees[node] -= 1
            links[node] ^= edge
    return largest if count == len(order) else -1


@inline
def _mass(forest: Forest, node: int) -> float:
    has_own_mass = len(forest.masses) > 1
    return forest.masses[np.uint64(node * has_own_mass)]


@inline
def _radius(forest: Forest, node: int, factor: float, cap: float) -> float:
    """Return the radius of the edge to a node's parent, or 0 for a root."""
    edge = forest.links[node]
    return min(factor * forest.weights[np.uint32(edge)], cap) if edge >= 0 else 0.0


@inline
def _parent(forest: Forest, node: int) -> np.uint32:
    edge = np.uint32(forest.links[node])
    return np.uint32(forest.edges[edge, 0] ^ forest.edges[edge, 1] ^ node)  # the other end


@helper
@allocates
def _clip_paths(
    forest: Forest, data: Floats, factor: float, cap: float, low: Floats, high: Floats
) -> None:
    """Write each node's two knots to `low` and `high`, where no node has two children.

    The knots then stay sorted in a double-ended queue, from `left` to `right` inclusive.
    """
    n = len(data)
    knots = np.empty((2 * n + 2, 2))
    left = np.uint64(n + 1)
    right = np.uint64(n)
    child_radius = 0.0
    one = np.uint64(1)  # a plain 1 would make the indices signed
    for node in forest.order:
        mass = _mass(forest, node)
        radius = _radius(forest, node, factor, cap)
        # From each end, drop knots until the piece on which the derivative meets ∓radius.
        # On that piece it does so where ``slope * x == offset``.
        slope = mass
        offset = mass * data[node] + child_radius - radius
        while left <= right and slope * knots[left, _PLACE] < offset:
            slope += knots[left, _SLOPE]
            offset += knots[left, _SLOPE] * knots[left, _PLACE]
            left += one
        top_slope = mass
        top_offset = mass * data[node] - child_radius + radius
        while left <= right and top_slope * knots[right, _PLACE] > top_offset:
            top_slope -= knots[right, _SLOPE]
            top_offset -= knots[right, _SLOPE] * knots[right, _PLACE]
            right -= one
        left -= one
        right += one
        child_radius = radius
        low[node] = offset / slope
        high[node] = top_offset / top_slope
        knots[left, _PLACE] = low[node]
        knots[left, _SLOPE] = slope
        knots[right, _PLACE] = high[node]
        knots[right, _SLOPE] = -top_slope
        if forest.links[node] < 0:  # the next path starts with an empty queue
            left = np.uint64(n + 1)
            right = np.uint64(n)


@helper
def _merge_heaps(children: Indices, places: Floats, sign: float, first: Any, second: Any) -> Any:
    """Merge two skew heaps of knots, with the least ``sign * place`` on top. -1 is empty.

    See Sleator and Tarjan (1986), "Self-adjusting heaps".
    """
    top = last = np.int64(-1)
    while first >= 0 and second >= 0:
        if sign * places[first] > sign * places[second]:
            first, second = second, first
        if last < 0:
            top = first
        else:
            children[last, _LEFT] = first
        last = first
        first = np.int64(children[first, _RIGHT])
        children[last, _RIGHT] = children[last, _LEFT]
    rest = max(first, second)  # the one that is not empty
    if last < 0:
        return rest
    children[last, _LEFT] = rest
    return top


@helper
@allocates
def _clip_trees(
    forest: Forest, data: Floats, factor: float, cap: float, low: Floats, high: Floats
) -> None:
    """Write each node's two knots to `low` and `high`, in any forest.

    A subtree's knots are in two heaps: end 0 has the lowest on top, and end 1 the highest. A node's
    own knots are ``2 * node + end``. One that is dropped from a heap gets the slope 0, by which the
    other heap knows to drop it too.
    """
    n = len(data)
    places = np.empty(2 * n)
    slopes = np.empty(2 * n)
    child_radii = np.empty(n)  # the sum for each node
    children = np.empty((2, 2 * n, 2), np.int32)
    tops = np.empty((2, n), np.int64)
    for node in range(n):
        child_radii[node] = 0.0
        tops[0, node] = -1
        tops[1, node] = -1
    for node in forest.order:
        mass = _mass(forest, node)
        radius = _radius(forest, node, factor, cap)
        # From each end, drop knots until the piece on which the derivative meets ∓radius.
        for end in range(2):
            sign = 1.0 - 2 * end
            heap = children[end]
            top = tops[end, node]
            slope = mass
            offset = mass * data[node] + sign * (child_radii[node] - radius)
            while top >= 0 and (slopes[top] == 0 or sign * (slope * places[top] - offset) < 0):
                slope += sign * slopes[top]
                offset += sign * slopes[top] * places[top]
                slopes[top] = 0
                left = np.int64(heap[top, _LEFT])
                right = np.int64(heap[top, _RIGHT])
                top = _merge_heaps(heap, places, sign, left, right)
            knot = 2 * np.int64(node) + end
            tops[end, node] = top
            places[knot] = offset / slope
            slopes[knot] = sign * slope
        low[node] = places[2 * node]
        high[node] = places[2 * node + 1]
        if forest.links[node] >= 0:  # hand both heaps, with the two new knots, to the parent
            parent = _parent(forest, node)
            child_radii[parent] += radius
            for end in range(2):
                sign = 1.0 - 2 * end
                heap = children[end]
                top = tops[end, node]
                for new in range(2 * np.int64(node), 2 * np.int64(node) + 2):
                    heap[new, _LEFT] = heap[new, _RIGHT] = -1
                    top = _merge_heaps(heap, places, sign, top, new)
                tops[end, parent] = _merge_heaps(heap, places, sign, top, tops[end, parent])


@helper
def _back_substitute(
    forest: Forest, data: Floats, factor: float, x: Floats, high: Floats, dual: Floats
) -> None:
    """Turn the low knots in `x` into the values, from the roots down, and then write the dual."""
    outflows = high  # of each subtree; a node's high knot is read once, and gives up its place
    for place in range(len(data) - 1, -1, -1):
        node = forest.order[place]
        if forest.links[node] >= 0:
            x[node] = max(x[node], min(x[_parent(forest, node)], high[node]))
        outflows[node] = _mass(forest, node) * (data[node] - x[node])
    for node in forest.order:
        if forest.links[node] >= 0:
            edge = np.uint32(forest.links[node])
            parent = _parent(forest, node)
            radius = min(factor * forest.weights[edge], 1e300)
            upward = max(-1.0, min(outflows[node] / (radius + 1e-300), 1.0))
            if x[node] != x[parent]:  # an open edge is saturated, whatever the rounding says
                upward = 1.0 if x[node] > x[parent] else -1.0
            dual[edge] = upward if forest.edges[edge, 0] == node else -upward
            outflows[parent] += outflows[node]


@helper
@allocates
def _solve_column(
    forest: Forest, is_paths: bool, data: Floats, factor: float, cap: float, x: Floats, dual: Floats
) -> None:
    high = np.empty(len(data))
    if is_paths:
        _clip_paths(forest, data, factor, cap, x, high)
    else:
        _clip_trees(forest, data, factor, cap, x, high)
    _back_substitute(forest, data, factor, x, high, dual)


@ParallelKernel
def solve_forest(
    forest: Forest, is_paths: bool, data: Floats, factor: float, cap: float, x: Floats, dual: Floats
) -> None:
    """Minimise ``½ Σ mass (x - data)² + factor Σ weight |x_i - x_j|`` for each row of `data`.

    No flow can reach `cap`, so larger radii are cut to it, and do not swamp the data.
    `is_paths` tells that no node has two children.
    """
    for column in prange(len(data)):
        _solve_column(forest, is_paths, data[column], factor, cap, x[column], dual[column])
