"""How firmly each node belongs to its cluster, and which are outliers."""

import numpy as np

from graphfuse.clustering.group_graph import GroupGraph, sum_at_ends
from graphfuse.graphs.components import is_cut
from graphfuse.support.arrays import Floats, Indices, sum_by_group

_WHISKER = 1.5  # interquartile ranges above the upper quartile, as in Tukey's (1977) box plot
_LEAST_WHISKER = 1.3  # times the upper quartile: a cluster on a regular grid has no range at all
_MOST_DIMENSIONS = 4  # in more, the relative density would be near 0 for half of the rows
_SATURATION = 4  # how sharply a density levels off at 1; it never gets there, so that few rows tie


def _relative_densities(spacings: Floats, labels: Indices, dimension: float) -> Floats:
    """Return each node's density over the usual one of its cluster, levelled off below 1."""
    usual = sum_by_group(labels, spacings) / np.maximum(np.bincount(labels), 1)
    thinness = np.clip(dimension, 2, _MOST_DIMENSIONS) * (spacings - usual[labels])
    return np.exp(-np.logaddexp(0, _SATURATION * thinness) / _SATURATION)


def _staying_chances(graph: GroupGraph, labels: Indices) -> Floats:
    """Return the chance that two steps of a random walk stay in each node's cluster."""
    heads, tails = graph.edges.T
    n = graph.n_groups
    inner = graph.weights * ~is_cut(graph.edges, labels)
    one_step = sum_at_ends(graph.edges, inner, n) / graph.volumes
    onward = np.bincount(heads, inner * one_step[tails], n)
    onward += np.bincount(tails, inner * one_step[heads], n)
    has_edges = np.bincount(graph.edges.ravel(), minlength=n) > 0
    return np.where(has_edges, (onward / graph.volumes).clip(1e-3, 1), 1.0)


def membership_strengths(
    graph: GroupGraph, labels: Indices, spacings: Floats, dimension: float
) -> Floats:
    """Return a positive figure up to 1, which is low on a border and in a thin tail."""
    densities = _relative_densities(spacings, labels, dimension)
    return np.maximum(_staying_chances(graph, labels) * densities, 1e-300)


def noise_limits(spacings: Floats, labels: Indices, counts: Floats) -> Floats:
    """Return for each cluster the log spacing from which a row is an outlier.

    Each spacing stands for `counts` nodes.
    """
    order = np.lexsort((spacings, labels))
    totals = sum_by_group(labels, counts)
    # The ranks of each cluster's lower and upper quartile, among all nodes in that order.
    ranks = np.cumsum(totals) - np.outer([0.75, 0.25], totals)
    places = np.searchsorted(np.cumsum(counts[order]), ranks).clip(max=len(order) - 1)
    low, high = spacings[order[places]]
    return high + np.maximum(_WHISKER * (high - low), np.log(_LEAST_WHISKER))
