"""Turn a sequence of partitions into a tree."""

import numpy as np

from graphfuse.support.arrays import Floats, Indices


def _nested(partitions: list[Indices]) -> list[Indices]:
    """Split each partition by all later ones, and name each part by its first row."""
    n = len(partitions[0])
    nested: list[Indices] = [np.zeros(n, np.int32)]
    for labels in reversed(partitions):
        keys = nested[-1].astype(np.int64) * n + labels
        _, first_rows, parts = np.unique(keys, return_index=True, return_inverse=True)
        nested.append(first_rows[parts].astype(np.int32))
    return nested[::-1]


def linkage_matrix(partitions: list[Indices], alphas: Floats) -> Floats:
    """Return SciPy's encoding of the tree, by the rules in `Path.linkage`."""
    n = len(partitions[0])
    merges = [np.empty((0, 4))]
    rows, nodes, sizes = np.arange(n), np.arange(n), np.ones(n)  # one entry for each subtree
    next_node = n
    for parts, height in zip(_nested(partitions), [*alphas, 2 * alphas[-1] or 1.0], strict=True):
        order = np.lexsort((rows, parts[rows]))
        rows, nodes, sizes = rows[order], nodes[order], sizes[order]
        # Pair neighbours off round by round: a chain of ties would overflow SciPy's recursion.
        while (joins := np.flatnonzero(np.diff(parts[rows]) == 0)).size:
            place_in_part = joins - np.searchsorted(parts[rows], parts[rows[joins]])
            left = joins[place_in_part % 2 == 0]
            sizes[left] += sizes[left + 1]
            children = np.sort([nodes[left], nodes[left + 1]], axis=0)
            merges.append(np.column_stack([*children, np.full(len(left), height), sizes[left]]))
            nodes[left] = next_node + np.arange(len(left))
            next_node += len(left)
            stays = np.delete(np.arange(len(rows)), left + 1)
            rows, nodes, sizes = rows[stays], nodes[stays], sizes[stays]
    return np.concatenate(merges)
