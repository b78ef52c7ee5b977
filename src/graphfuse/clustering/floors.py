"""Make every cluster at least as heavy as a floor: by merging, or by moving borders."""

from typing import Any

import numpy as np

from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.islands import attach_islands, heaviest
from graphfuse.clustering.request import Request
from graphfuse.graphs.components import is_cut, label_components
from graphfuse.kernels.merging import merge_light_parts
from graphfuse.support.arrays import Floats, Indices, renumber, sum_by_group

_MOVES_A_CLUSTER = 20  # after so many, the floor is taken to be out of reach


def merge_until(graph: GroupGraph, labels: Indices, sizes: Floats, enough: float) -> Indices:
    """Merge each cluster whose size is not enough with its neighbours, until it is or has none."""
    volumes = sum_by_group(labels, graph.volumes)
    pairs = np.empty((len(volumes), 2), np.int32)
    sizes = sizes.astype(np.float64)
    enough = float(enough)
    count = merge_light_parts(graph.edges, graph.weights, labels, volumes, sizes, enough, pairs)
    return label_components(pairs[:count], len(volumes))[labels]


def merge_small(graph: GroupGraph, labels: Indices, request: Request) -> Indices:
    """Merge away the clusters below the floor."""
    labels = merge_until(graph, labels, sum_by_group(labels, graph.masses), request.least_mass)
    if request.are_connected:  # a smaller component of the caller's graph must stay a cluster
        return labels
    masses = sum_by_group(labels, graph.masses)
    is_kept = (masses >= request.least_mass) | heaviest(masses, 1)
    return attach_islands(graph, labels, is_kept)


def _distances(edges: Indices, lengths: Floats, n_nodes: int, sources: Any) -> Floats:
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra  # slow to import

    matrix = csr_matrix((lengths, edges.T), (n_nodes, n_nodes))
    return dijkstra(matrix, False, sources, min_only=True)


def _donor(graph: GroupGraph, labels: Indices, taker: int, floor: float) -> int | None:
    """Return the neighbour that leads soonest to mass that can be spared."""
    clusters = graph.contract(labels)
    own_edges = clusters.edges[(clusters.edges == taker).any(axis=1)]
    neighbors = own_edges[own_edges != taker]
    with_spare_mass = np.flatnonzero(clusters.masses > floor)
    if not (len(neighbors) and len(with_spare_mass)):
        return None
    ones = np.ones(len(clusters.edges))
    hops = _distances(clusters.edges, ones, clusters.n_groups, with_spare_mass)
    nearest_then_heaviest = np.lexsort((-clusters.masses[neighbors], hops[neighbors]))
    best = neighbors[nearest_then_heaviest[0]]
    return int(best) if np.isfinite(hops[best]) else None


def _take(graph: GroupGraph, labels: Indices, taker: int, donor: int, needed: float) -> None:
    """Move the donor's groups that are nearest to the taker, and any that this cuts off."""
    is_between = np.isin(labels, (taker, donor))[graph.edges].all(axis=1)
    lengths = graph.weights[is_between] ** -0.25  # weak edges are long, but no path is endless
    sources = np.flatnonzero(labels == taker)
    distances = _distances(graph.edges[is_between], lengths, graph.n_groups, sources)
    offered = np.flatnonzero((labels == donor) & np.isfinite(distances))
    offered = offered[np.argsort(distances[offered], kind="stable")]
    enough = int(np.searchsorted(np.cumsum(graph.masses[offered]), needed)) + 1
    count = min(enough, len(offered) - 1)
    labels[offered[:count]] = taker
    rest = offered[count:]
    pieces = label_components(graph.edges, graph.n_groups, is_cut(graph.edges, labels))[rest]
    main_piece = sum_by_group(pieces, graph.masses[rest]).argmax()
    labels[rest[pieces != main_piece]] = taker


def _start_elsewhere(graph: GroupGraph, labels: Indices, stranded: int) -> Indices:
    """Give a cluster that cannot grow to its nearest, and its number to a part of the heaviest."""
    n_clusters = labels.max() + 1
    labels = attach_islands(graph, labels, np.arange(n_clusters) != stranded)
    largest = sum_by_group(labels, graph.masses).argmax()
    members = np.flatnonzero(labels == largest)
    linked = members[np.isin(members, graph.edges)]
    if len(linked) > 1:
        seed = linked[graph.masses[linked].argmax()]
        labels[seed] = n_clusters - 1
    return labels


def grow_to_floor(graph: GroupGraph, labels: Indices, request: Request) -> Indices:
    """Let light clusters take groups from their neighbours, which keeps all of them connected."""
    labels = labels.copy()
    floor = request.least_mass
    is_settled = np.zeros(labels.max() + 1, bool)  # light, but in a component with no mass to spare
    for _ in range(_MOVES_A_CLUSTER * len(is_settled)):
        masses = sum_by_group(labels, graph.masses)
        taker = int(np.where(is_settled[: len(masses)], np.inf, masses).argmin())
        if masses[taker] >= floor or is_settled[taker]:
            break
        donor = _donor(graph, labels, taker, floor)
        if donor is not None:
            _take(graph, labels, taker, donor, floor - masses[taker])
        elif request.are_connected or len(masses) == 1:
            is_settled[taker] = True
        else:
            labels = _start_elsewhere(graph, labels, taker)
    return renumber(labels)
