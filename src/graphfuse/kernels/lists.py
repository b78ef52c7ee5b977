"""Edit sorted lists of neighbours."""

import numpy as np

from graphfuse.kernels.jit import kernel
from graphfuse.kernels.neighbors import insert, squared_distance
from graphfuse.support.arrays import Floats, Indices


@kernel
def measure_lists(points: Floats, lists: Indices, distances: Floats) -> None:
    """Write the distances along each row's list, and sort it. An empty place holds -1."""
    for row in range(len(lists)):
        for place in range(lists.shape[1]):
            other = lists[row, place]
            distance = np.inf
            if other >= 0:
                distance = np.sqrt(squared_distance(points, row, points, other))
            while place and distances[row, place - 1] > distance:  # insertion sort
                distances[row, place] = distances[row, place - 1]
                lists[row, place] = lists[row, place - 1]
                place -= 1
            distances[row, place] = distance
            lists[row, place] = other


@kernel
def drop_from_lists(distances: Floats, lists: Indices, owners: Indices, leaving: Indices) -> None:
    """Take ``leaving[k]`` out of the list ``owners[k]``, if it is there."""
    for k, owner in enumerate(owners):
        kept = 0
        for place in range(lists.shape[1]):
            distances[owner, kept] = distances[owner, place]
            lists[owner, kept] = lists[owner, place]
            kept += lists[owner, place] != leaving[k]
        if kept < lists.shape[1]:
            distances[owner, kept] = np.inf
            lists[owner, kept] = -1


@kernel
def add_to_lists(
    distances: Floats,
    lists: Indices,
    reaches: Floats,
    owners: Indices,
    rows: Indices,
    new_distances: Floats,
) -> None:
    """Put ``rows[k]`` in the list ``owners[k]``, if it is within that list's reach.

    A list has every row that is nearer than its reach, so that falls to any row that drops off.
    """
    for k, owner in enumerate(owners):
        if new_distances[k] < reaches[owner]:
            spare = lists.shape[1] - 1
            insert(distances, lists, np.uint64(owner), new_distances[k], rows[k])
            reaches[owner] = min(reaches[owner], distances[owner, spare])
            distances[owner, spare] = np.inf
            lists[owner, spare] = -1
