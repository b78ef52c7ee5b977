"""Each node's edges, in lists that can change."""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels.jit import inline, kernel
from graphfuse.support.arrays import Indices

START, COUNT, ROOM = range(3)  # the columns of `Lists.spans`
EDGE, OTHER_END = range(2)  # the columns of `Lists.entries`


class Lists(NamedTuple):
    """``entries[start : start + count]`` are a node's edges, each with its other end."""

    spans: Indices  # a row for each node, and a last one whose start is the first free entry
    entries: Indices


@inline
def span(lists: Lists, node: int) -> tuple[np.uint64, np.uint64]:
    """Return where a node's entries start and stop."""
    start = np.uint64(lists.spans[np.uint64(node), START])
    return start, start + np.uint64(lists.spans[np.uint64(node), COUNT])


@kernel
def attach(lists: Lists, edges: Indices, entering: Indices) -> bool:
    """Enter some edges, but no self-loop. Tell whether there was room."""
    spans, entries = lists
    for edge in entering:
        if edges[edge, 0] == edges[edge, 1]:
            continue
        for side in range(2):
            node = np.uint32(edges[edge, side])
            start = spans[node, START]
            count = spans[node, COUNT]
            if count == spans[node, ROOM]:  # move the list to the free entries, with more room
                free = spans[-1, START]
                room = 2 * count + 8
                if free + room > len(entries):
                    return False
                for k in range(count):
                    entries[free + k, EDGE] = entries[start + k, EDGE]
                    entries[free + k, OTHER_END] = entries[start + k, OTHER_END]
                spans[node, START] = free
                spans[node, ROOM] = room
                spans[-1, START] = free + room
                start = free
            entries[start + count, EDGE] = edge
            entries[start + count, OTHER_END] = edges[edge, 1 - side]
            spans[node, COUNT] = count + 1
    return True


@kernel
def detach(lists: Lists, edges: Indices, leaving: Indices) -> None:
    """Take some edges out."""
    spans, entries = lists
    for edge in leaving:
        for side in range(2):
            node = edges[edge, side]
            start = spans[node, START]
            last = start + spans[node, COUNT] - 1
            for k in range(start, last + 1):
                if entries[k, EDGE] == edge:
                    entries[k, EDGE] = entries[last, EDGE]
                    entries[k, OTHER_END] = entries[last, OTHER_END]
                    spans[node, COUNT] -= 1
                    break


@kernel
def find_edges(lists: Lists, pairs: Indices, found: Indices) -> None:
    """Write an edge between each pair of nodes, or -1. A node of -1 has none."""
    for k in range(len(pairs)):
        first = pairs[k, 0]
        second = pairs[k, 1]
        found[k] = -1
        if min(first, second) >= 0:
            if lists.spans[first, COUNT] > lists.spans[second, COUNT]:  # read the shorter list
                first, second = second, first
            start, stop = span(lists, first)
            for place in range(start, stop):
                if lists.entries[place, OTHER_END] == second:
                    found[k] = lists.entries[place, EDGE]
                    break
