"""Cores: many small communities, of which clusters are then made.

They come from the Louvain method (Blondel, Guillaume, Lambiotte and Lefebvre, 2008) at a high
resolution, with a second round of moves on the way back down.
"""

import math

import numpy as np

from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.graphs.components import is_cut, label_components
from graphfuse.graphs.contraction import Contraction
from graphfuse.kernels.communities import Adjacency, fill_adjacency, move_nodes
from graphfuse.support.arrays import Floats, Indices, renumber, sum_by_group

# The resolution, over the root of the rows. It gives a few times that root in cores: small enough
# to lie within one cluster, and large enough that the links between them are not chance.
_RESOLUTION = 0.25
_ROUNDS = 5  # of moves on one level; later ones move few nodes


def adjacency_of(edges: Indices, weights: Floats, n_nodes: int) -> Adjacency:
    """Return each node's edges."""
    size = edges.size
    graph = Adjacency(np.zeros(n_nodes + 2, np.int64), np.empty(size, np.uint32), np.empty(size))
    fill_adjacency(edges, weights, graph)
    return graph


def louvain(
    edges: Indices, weights: Floats, volumes: Floats, price: float, graph: Adjacency | None = None
) -> Indices:
    """Return communities with a high modularity. `price` is the resolution over the volume."""
    n = len(volumes)
    graph = graph or adjacency_of(edges, weights, n)
    labels: Indices = np.arange(n)
    move_nodes(graph, volumes, price, labels, volumes.copy(), _ROUNDS)
    totals = sum_by_group(labels := renumber(labels), volumes)
    if len(totals) < n:
        between = Contraction.of_edges(edges, weights, labels, len(totals))
        labels = louvain(*between, totals, price)[labels]
        move_nodes(graph, volumes, price, labels, sum_by_group(labels, volumes), _ROUNDS)
    return renumber(labels)


def core_resolution(n_rows: int) -> float:
    """Return the resolution of the modularity that cores maximise."""
    return max(_RESOLUTION * math.sqrt(n_rows), 1.0)


def connected_parts(edges: Indices, labels: Indices) -> Indices:
    """Split each cluster into its connected parts."""
    return label_components(edges, len(labels), is_cut(edges, labels))


def find_cores(graph: GroupGraph, adjacency: Adjacency, least: int) -> Indices:
    """Return the core of each node. Cores are connected; there are `least` if there can be."""
    price = core_resolution(graph.n_rows) / graph.volumes.sum()
    for _ in range(8 * (least < len(graph.masses))):
        cores = louvain(graph.edges, graph.affinities, graph.volumes, price, adjacency)
        if (count := cores.max() + 1) >= least:
            return connected_parts(graph.edges, cores)
        price *= 2 * least / count
    return np.arange(len(graph.masses))
