"""Turn a sequence of partitions into a tree."""

from typing import NamedTuple

import numpy as np

from graphfuse.support.arrays import Floats, Indices, pair_keys


class Merges(NamedTuple):
    """Nested clusterings: ``parents[t]`` gives the cluster at ``alphas[t]`` of each one before."""

    alphas: list[float]
    parents: list[Indices]

    @classmethod
    def of(cls, partitions: list[Indices], alphas: Floats) -> "Merges":
        """Split each partition of the rows by all later ones, so that they are nested."""
        n = len(partitions[0])
        later: Indices = np.zeros(n, np.int64)
        parents = []
        for labels in [*reversed(partitions), np.arange(n)]:
            _, firsts, parts = np.unique(
                pair_keys(later, labels), return_index=True, return_inverse=True
            )
            order = np.argsort(firsts)
            parents.append(later[firsts[order]])
            later = np.argsort(order)[parts]
        return cls(alphas.tolist(), parents[:0:-1])

    def over(self, nodes: Indices) -> "Merges":
        """Return the tree of some rows, each of which has one of the leaves to stand for it."""
        return Merges(self.alphas, [self.parents[0][nodes], *self.parents[1:]])

    def linkage(self) -> Floats:
        """Return SciPy's encoding of the tree, by the rules in `Path.linkage`."""
        n = next_node = len(self.parents[0])
        merges = [np.empty((0, 4))]
        nodes, sizes = np.arange(n), np.ones(n)  # one entry for each subtree
        root = np.zeros(self.parents[-1].max() + 1, np.int64)
        heights = [*self.alphas, 2 * self.alphas[-1] or 1.0]
        for parents, height in zip([*self.parents, root], heights, strict=True):
            order = np.argsort(parents, kind="stable")
            parts, nodes, sizes = parents[order], nodes[order], sizes[order]
            # Pair neighbours off round by round: a chain of ties would overflow SciPy's recursion.
            while (joins := np.flatnonzero(parts[1:] == parts[:-1])).size:
                left = joins[(joins - np.searchsorted(parts, parts[joins])) % 2 == 0]
                sizes[left] += sizes[left + 1]
                children = np.sort([nodes[left], nodes[left + 1]], axis=0)
                merges.append(np.column_stack([*children, np.full(len(left), height), sizes[left]]))
                nodes[left] = next_node + np.arange(len(left))
                next_node += len(left)
                parts, nodes, sizes = (np.delete(a, left + 1) for a in (parts, nodes, sizes))
        return np.concatenate(merges)
