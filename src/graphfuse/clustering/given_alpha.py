"""Clusters at a caller's own alpha, with a least size or noise: the solution's large groups."""

import numpy as np

from graphfuse.clustering.floors import merge_until
from graphfuse.clustering.geometry import local_geometry, unit_of
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.islands import attach_islands, heaviest
from graphfuse.clustering.membership import noise_limits
from graphfuse.clustering.noise import labels_and_radii
from graphfuse.clustering.request import Request
from graphfuse.graphs.weights import edge_lengths
from graphfuse.support.arrays import Floats, Indices, sum_by_group

# Small groups join along edges by the typical length over their own, to the fourth power.
_SHORTEST = 0.5  # of the typical length: rows that nearly touch bind no harder than close ones
_LONGEST = 1e6  # of the typical length: even an edge to a far outlier keeps some affinity


def affinities_of(lengths: Floats) -> Floats:
    """Return the affinities of edges, whose lengths are in units of the typical one."""
    return 1 / np.square(np.square(lengths.clip(_SHORTEST, _LONGEST)))


def contract_by_affinity(
    rows: Floats, masses: Floats, edges: Indices, groups: Indices, weights: Floats | None = None
) -> tuple[GroupGraph, Floats]:
    """Return the graph of some groups, and their log spacings. `weights` are a caller's own."""
    if weights is not None:
        is_proper = (weights > 0) & (edges[:, 0] != edges[:, 1])
        edges = edges[is_proper]
        weights = weights[is_proper]
    lengths = edge_lengths(edges, rows)
    unit = unit_of(lengths)
    affinities = affinities_of(lengths / unit)
    if weights is not None and len(weights):
        affinities *= np.maximum(weights / weights.max(), _LONGEST**-4)
    spacings, _ = local_geometry(edges, lengths / unit, len(rows))
    spacings += np.log(unit)
    graph = GroupGraph.of(rows, masses, edges, affinities).contract(groups)
    return graph, sum_by_group(groups, spacings * masses) / graph.masses


def _default_least_mass(masses: Floats, n_rows: int) -> float:
    """Return the mass of half the root of the rows; but of five rows, if those are not most."""
    n_least = max(n_rows**0.5 / 2, min(5, n_rows / 4), 2)
    return float(masses.sum()) / n_rows * n_least


def keep_large_groups(
    graph: GroupGraph, spacings: Floats, n_rows: int, request: Request
) -> tuple[Indices, Floats | None]:
    """Let small groups join the large ones, or be noise. With noise, add each cluster's radius."""
    least = request.least_mass or _default_least_mass(graph.masses, n_rows)
    n_large = max(int(np.sum(graph.masses >= least)), 1)
    # Counting only the large groups, each cluster must reach a size of 1.
    sizes = heaviest(graph.masses, n_large).astype(np.float64)
    labels = merge_until(graph, np.arange(graph.n_groups), sizes, 1)
    if not request.are_connected:
        labels = attach_islands(graph, labels, sum_by_group(labels, sizes) > 0)
    if not request.marks_noise:
        return labels, None
    outlier_limits = noise_limits(spacings, labels, graph.masses)
    return labels_and_radii(labels, graph.masses < least, outlier_limits)
