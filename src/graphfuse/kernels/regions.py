"""Neighbourhoods in a graph, for repairs that touch only a part of it."""

import numpy as np

from graphfuse.arrays import Array, Indices
from graphfuse.kernels.jit import kernel


@kernel
def grow_region(
    edges: Indices,
    starts: Indices,
    incident: Indices,
    hops: int,
    inside: Array,
    touched: Array,
    queue: Indices,
    n_seeds: int,
) -> None:
    """Mark the nodes within `hops` of the seeds that start `queue`, and every edge at those nodes.

    ``incident[starts[i]:starts[i + 1]]`` are the edges at node i.
    """
    for seed in queue[:n_seeds]:
        inside[seed] = True
    first, size = 0, n_seeds
    for hop in range(hops + 1):
        ring, first = queue[first:size], size
        for node in ring:
            for edge in incident[starts[node] : starts[node + 1]]:
                touched[edge] = True
                other = edges[edge, 0] ^ edges[edge, 1] ^ node
                if hop < hops and not inside[other]:
                    inside[other], queue[size] = True, other
                    size += 1


@kernel
def _fill_incident(edges: Indices, starts: Indices, incident: Indices) -> None:
    for edge in range(len(edges)):
        for side in range(2):
            incident[starts[edges[edge, side] + 1]] = edge
            starts[edges[edge, side] + 1] += 1


def incident_edges(edges: Indices, n_nodes: int) -> tuple[Indices, Indices]:
    """Return the `starts` and `incident` that `grow_region` takes."""
    starts = np.append([0, 0], np.cumsum(np.bincount(edges.ravel(), minlength=n_nodes)))
    incident = np.empty(edges.size, np.int32)
    _fill_incident(edges, starts, incident)
    return starts, incident
