"""How firmly each group belongs to its cluster, by its spacing beside the cluster's."""

import numpy as np

from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.support.arrays import Array, Floats, Indices, sum_by_group

_FENCE = 1.5  # interquartile ranges above the upper quartile, as in Tukey's (1977) box plot
_LEAST_STRETCH = 1.3  # times the upper quartile: a cluster on a regular grid has no range at all
_MOST_DIMENSIONS = 4  # in more, the relative density would be near 0 for half of the rows
_STRAY = 0.01  # of a cluster's volume: with less on its border, it is attached to nothing


def relative_densities(graph: GroupGraph, labels: Indices) -> Floats:
    """Return each node's density over the usual one of its cluster, at most 1."""
    usual = sum_by_group(labels, graph.spacings * graph.masses) / sum_by_group(labels, graph.masses)
    power = np.clip(graph.dimension, 2, _MOST_DIMENSIONS)
    return np.exp(-power * np.maximum(graph.spacings - usual[labels], 0))


def noise_fences(graph: GroupGraph, labels: Indices) -> Floats:
    """Return for each cluster the log spacing from which a row is an outlier."""
    order, masses = np.lexsort((graph.spacings, labels)), sum_by_group(labels, graph.masses)
    quartiles = np.cumsum(masses) - np.outer([0.75, 0.25], masses)
    at = np.searchsorted(np.cumsum(graph.masses[order]), quartiles).clip(max=len(order) - 1)
    low, high = graph.spacings[order[at]]
    return high + np.maximum(_FENCE * (high - low), np.log(_LEAST_STRETCH))


def stray_clusters(graph: GroupGraph, labels: Indices) -> Array:
    """Mark the clusters that hardly touch any other."""
    ends = labels.take(graph.edges.T)
    volumes, crossing = sum_by_group(labels, graph.volumes), graph.affinities * (ends[0] != ends[1])
    return np.bincount(ends.ravel(), np.tile(crossing, 2), len(volumes)) < _STRAY * volumes
