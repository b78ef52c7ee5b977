"""The graph of a solution's groups."""

from typing import NamedTuple

import numpy as np

from graphfuse.graphs.contraction import Contraction, pool_rows
from graphfuse.kernels.edges import add_at_ends
from graphfuse.support.arrays import Floats, Indices, sum_by_group

_LEAST_VOLUME = 1e-100  # volumes are divisors


def sum_at_ends(edges: Indices, values: Floats, n_nodes: int) -> Floats:
    """Add up the values of each node's edges."""
    sums = np.zeros(n_nodes)
    add_at_ends(edges, values, sums)
    return sums


def volumes_of(edges: Indices, weights: Floats, n_nodes: int) -> Floats:
    """Return the weight of each node's edges."""
    return sum_at_ends(edges, weights, n_nodes) + _LEAST_VOLUME


class GroupGraph(NamedTuple):
    """A graph in which each node is a group of rows. Its weights are positive."""

    means: Floats
    masses: Floats
    volumes: Floats  # the weight of all edges at a group's rows, the inner ones twice
    edges: Indices
    weights: Floats

    @classmethod
    def of(cls, rows: Floats, masses: Floats, edges: Indices, weights: Floats) -> "GroupGraph":
        """Return the graph in which each row is a group."""
        return cls(rows, masses, volumes_of(edges, weights, len(rows)), edges, weights)

    @property
    def n_groups(self) -> int:
        """The number of nodes."""
        return len(self.masses)

    def contract(self, groups: Indices) -> "GroupGraph":
        """Return the graph of some unions of the nodes."""
        groups = groups.astype(np.int64, copy=False)
        means, masses = pool_rows(self.means, self.masses, groups)
        edges, weights = Contraction.of_edges(self.edges, self.weights, groups, len(masses))
        return GroupGraph(means, masses, sum_by_group(groups, self.volumes), edges, weights)
