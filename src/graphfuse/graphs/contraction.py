"""Graph contraction: replace each group of nodes by one node."""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels import coarsen
from graphfuse.support.arrays import Array, Floats, Indices, sum_by_group


class Contraction(NamedTuple):
    """The graph of the groups, and how the fine edges that cross between groups map to it."""

    edges: Indices  # from the lower group to the higher
    weights: Floats
    crossing: Indices  # the fine edges that cross
    sources: Indices  # the coarse edge of each of those
    is_along: Array  # whether each points along its coarse edge

    @classmethod
    def of(
        cls, heads: Indices, tails: Indices, weights: Floats, groups: Indices, n_groups: int
    ) -> "Contraction":
        """Merge the edges between each two groups, and drop those inside one."""
        edges, sums, crossing, sources, is_along = coarsen.contract_edges(
            heads, tails, weights, groups, n_groups
        )
        # Copy the views of arrays that have room for every edge, so that those are freed.
        return cls(edges.copy(), sums.copy(), crossing.copy(), sources, is_along)

    @staticmethod
    def of_edges(
        edges: Indices, weights: Floats, groups: Indices, n_groups: int
    ) -> tuple[Indices, Floats]:
        """Return only the contracted edges and their weights, for an m x 2 array of edges."""
        heads, tails = np.ascontiguousarray(edges.T).view(np.uint32)
        merged, sums = coarsen.contract_edges(heads, tails, weights, groups, n_groups)[:2]
        return merged.copy(), sums.copy()


def pool_rows(rows: Floats, masses: Floats, groups: Indices) -> tuple[Floats, Floats]:
    """Return each group's weighted mean and its mass."""
    totals = sum_by_group(groups, masses)
    means = np.zeros((len(totals), rows.shape[1]))
    coarsen.add_by_group(rows, masses, groups, means)
    means /= totals[:, None]
    return means, totals


class ContractedGraph(NamedTuple):
    """The graph that is left after some nodes have fused."""

    parents: Indices  # the node here for each node of the graph that was contracted
    means: Floats
    masses: Floats
    edges: Indices
    weights: Floats

    @classmethod
    def of(
        cls, rows: Floats, masses: Floats, edges: Indices, weights: Floats, groups: Indices
    ) -> "ContractedGraph":
        """Contract given groups of a graph's rows."""
        means, totals = pool_rows(rows, masses, groups)
        merged, sums = Contraction.of_edges(edges, weights, groups, len(totals))
        return cls(groups, means, totals, merged, sums)

    def contract(self, groups: Indices) -> "ContractedGraph":
        """Return the graph of some groups of this graph's nodes."""
        return ContractedGraph.of(self.means, self.masses, self.edges, self.weights, groups)


def entropy_of(masses: Floats) -> float:
    """Return how evenly the mass is divided, in nats."""
    shares = masses / masses.sum()
    return -float(np.sum(shares * np.log(np.maximum(shares, 1e-300))))
