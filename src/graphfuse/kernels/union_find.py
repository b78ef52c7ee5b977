"""Lock-free union-find, with one forest in each column of `parents`.

It follows Anderson and Woll (1991), "Wait-free parallel algorithms for the union-find problem". A
parent is never above its child, so a set's root is its first node whatever the threads' timing.
"""

from typing import Any

import numpy as np

from graphfuse.kernels.atomics import compare_and_swap
from graphfuse.kernels.jit import inline, kernel
from graphfuse.support.arrays import Indices


@inline
def find(parents: Indices, node: Any, column: Any) -> Any:
    """Return the root of a node's set, and halve the path to it."""
    while True:
        parent = parents[node, column]
        grandparent = parents[parent, column]
        if parent == grandparent:
            return parent
        parents[node, column] = grandparent  # any ancestor will do, so a race is harmless
        node = grandparent


@inline
def union(parents: Indices, first: Any, second: Any, column: int) -> None:
    """Join two nodes' sets in one column of the uint32 array `parents`."""
    low = np.uint32(first)
    high = np.uint32(second)
    while True:
        low = find(parents, low, np.uint32(column))
        high = find(parents, high, np.uint32(column))
        low, high = min(low, high), max(low, high)
        if low == high:
            return
        # This fails only if another thread has just given `high` a parent.
        if compare_and_swap(parents, high * parents.shape[1] + column, high, low):
            return


@kernel
def number_sets(parents: Indices, labels: Indices) -> int:
    """Number the sets of a one-column forest by their first node, and return their count."""
    count = 0
    for node in range(len(labels)):
        parent = parents[node, 0]
        labels[node] = count  # a root then reads this, with no branch to mispredict
        labels[node] = labels[parent]
        count += parent == node
    return count


def singletons(n_nodes: int) -> Indices:
    """Return a one-column forest in which every node is alone."""
    return np.arange(n_nodes, dtype=np.uint32).reshape(-1, 1)
