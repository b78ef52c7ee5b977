"""Give the label -1 to outliers."""

import numpy as np

from graphfuse.clustering.choosing import Clusters
from graphfuse.clustering.cores import Absorption
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.graphs.components import label_components
from graphfuse.support.arrays import Array, Floats, Indices, renumber, sum_by_group

# Of a set of groups' volume: with less weight to its host, it hardly touches it. A patch inside a
# cluster has ten times that on its border.
_WEAK_LINK = 5e-4


def without(labels: Indices, is_noise: Array) -> Indices:
    """Return labels with -1 for noise, and no holes among the others."""
    result = np.full(len(labels), -1)
    result[~is_noise] = renumber(labels[~is_noise])
    return result


def labels_and_radii(
    labels: Indices, is_noise: Array, outlier_limits: Floats
) -> tuple[Indices, Floats]:
    """Return labels with -1 for noise, and the radius of each cluster that is left.

    A new row that is farther than that from the cluster's rows is noise.
    """
    is_left = np.bincount(labels, ~is_noise) > 0
    return without(labels, is_noise), np.exp(outlier_limits[is_left])


def _strays(graph: GroupGraph, clusters: Clusters, least_mass: float) -> Array:
    """Mark the sets of groups that are too light to be a cluster, and hardly touch any."""
    absorption = Absorption.of(graph, clusters.cores)
    is_weak = absorption.links < _WEAK_LINK * absorption.volumes[absorption.absorbed]
    sets = label_components(absorption.pairs, graph.n_groups, is_weak)
    is_light = sum_by_group(sets, graph.masses) < least_mass
    is_light[sets[clusters.cores]] = sum_by_group(clusters.labels, graph.masses) < least_mass
    if is_light.all():  # some cluster must be left
        return np.zeros(graph.n_groups, bool)
    return is_light[sets]


def with_noise(
    graph: GroupGraph,
    clusters: Clusters,
    spacings: Floats,
    outlier_limits: Floats,
    least_mass: float,
) -> tuple[Indices, Floats]:
    """Mark strays, and the groups outside the cores whose log spacing is beyond a cluster's limit.

    The result is that of `labels_and_radii`.
    """
    is_noise = spacings > outlier_limits[clusters.labels]
    is_noise[clusters.cores] = False
    if least_mass:
        is_noise |= _strays(graph, clusters, least_mass)
    return labels_and_radii(clusters.labels, is_noise, outlier_limits)
