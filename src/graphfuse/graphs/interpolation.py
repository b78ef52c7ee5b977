"""Carry the linear models at a graph's nodes over to new rows, by a mean over their neighbours."""

from typing import NamedTuple

import numpy as np

from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.weights import edge_lengths, typical_length, weigh
from graphfuse.neighbors.search import distances_to, exact_search
from graphfuse.support.arrays import Floats, Indices


def typical_edge(graph: Graph, coordinates: Floats) -> float:
    """Return the length by which a neighbour graph's weights are scaled."""
    return typical_length(edge_lengths(arrays_of(graph)[0], coordinates))


class Interpolation(NamedTuple):
    """The nodes nearest to each new row, with the weights that edges to them would have."""

    nodes: Indices
    weights: Floats

    @classmethod
    def of(
        cls, nodes: Floats, queries: Floats, k: int, typical: float, weighting: str, n_threads: int
    ) -> "Interpolation":
        """Find each query's `k` nearest nodes. `typical` is the graph's `typical_edge`."""
        nearest = exact_search(nodes, queries, min(k, len(nodes)), n_threads)
        weights = weigh(distances_to(queries, nodes, nearest).ravel(), typical, weighting)
        return cls(nearest, weights.reshape(nearest.shape))

    def scores(self, intercepts: Floats, coefs: Floats, features: Floats) -> Floats:
        """Apply the mean of each new row's neighbours' models."""
        guesses = intercepts[self.nodes] + np.einsum("ikj,ij->ik", coefs[self.nodes], features)
        return np.average(guesses, axis=1, weights=self.weights)
