"""Neighbourhoods in a graph, for repairs that touch only a part of it."""

import numpy as np

from graphfuse.kernels.jit import kernel
from graphfuse.kernels.simd import prefetch
from graphfuse.support.arrays import Array, Indices


@kernel
def grow_region(
    starts: Indices,
    incident: Indices,
    hops: int,
    inside: Array,
    touched: Array,
    queue: Indices,
    n_seeds: int,
) -> None:
    """Mark the nodes within `hops` of the seeds that start `queue`, and every edge at those nodes.

    ``incident[starts[i]:starts[i + 1]]`` are the edges at node i, each with its other end.
    """
    for place in range(n_seeds):
        inside[queue[place]] = True
    first, size = 0, n_seeds
    for hop in range(hops + 1):
        ring, first = range(first, size), size
        for place in ring:
            prefetch(incident, 2 * starts[queue[min(place + 4, size - 1)]])
            node = queue[place]
            for position in range(starts[node], starts[node + 1]):
                edge, other = incident[position, 0], incident[position, 1]
                touched[edge] = True
                if hop < hops and not inside[other]:
                    inside[other], queue[size] = True, other
                    size += 1


@kernel
def _fill_incident(edges: Indices, starts: Indices, incident: Indices) -> None:
    for edge in range(len(edges)):
        for side in range(2):
            position = starts[edges[edge, side] + 1]
            incident[position, 0], incident[position, 1] = edge, edges[edge, 1 - side]
            starts[edges[edge, side] + 1] += 1


def incident_edges(edges: Indices, n_nodes: int) -> tuple[Indices, Indices]:
    """Return the `starts` and `incident` that `grow_region` takes."""
    starts = np.append([0, 0], np.cumsum(np.bincount(edges.ravel(), minlength=n_nodes)))
    incident = np.empty((edges.size, 2), np.int32)
    _fill_incident(edges, starts, incident)
    return starts, incident
