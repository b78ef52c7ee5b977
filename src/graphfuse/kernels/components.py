"""Keep the components of the closed edges current, at a cost that follows the smaller side.

An edge is closed if the centres at its ends are equal. When one opens, two searches run in turn
from its ends, as in Even and Shiloach (1981), "An on-line edge-deletion problem".
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels.incidence import EDGE, OTHER_END, Lists, span
from graphfuse.kernels.jit import helper, inline, kernel
from graphfuse.support.arrays import Array, Indices

N_UNUSED, N_LOGGED = range(2)  # the places in `Components.counts`


class Components(NamedTuple):
    """A number for each node's component, and a log of the nodes that were looked at."""

    closed: Array  # for each edge
    numbers: Indices  # for each node
    sizes: Indices  # for each number
    unused: Indices  # a stack of the numbers that no component has
    before: Indices  # a logged node's number when it was logged; otherwise -1
    log: Indices
    counts: Indices  # the lengths of `unused` and of `log`
    sides: Indices  # scratch: 1 or 2 for the search that has reached a node, or else 0
    queues: Indices  # scratch: the nodes of each search


@inline
def _log(state: Components, node: int) -> None:
    if state.before[node] < 0:
        state.before[node] = state.numbers[node]
        state.log[state.counts[N_LOGGED]] = node
        state.counts[N_LOGGED] += 1


@helper
def _search(lists: Lists, state: Components, first: int, second: int) -> tuple[int, int]:
    """Search from two nodes in turn until one search ends: return which, and its queue's length.

    The length is 0 if they meet. With a `second` of -1, the first search runs alone.
    """
    closed = state.closed
    sides = state.sides
    queues = state.queues
    queues[0, 0] = first
    sides[first] = 1
    queues[1, 0] = second
    if second >= 0:
        sides[second] = 2
    side = 0  # whose turn it is; `length` and `done` always belong to that search's queue
    length = 1
    other_length = int(second >= 0)
    done = 0
    other_done = 0
    met = False
    while done < length and not met:
        start, stop = span(lists, queues[side, done])
        for place in range(start, stop):
            node = lists.entries[place, OTHER_END]
            if closed[lists.entries[place, EDGE]]:
                other_mark = 2 - side
                met |= sides[node] == other_mark
                if not sides[node]:
                    sides[node] = side + 1
                    queues[side, length] = node
                    length += 1
        done += 1
        if second >= 0:
            side = 1 - side
            length, other_length = other_length, length
            done, other_done = other_done, done
    for k in range(length):
        sides[queues[side, k]] = 0
    for k in range(other_length):
        sides[queues[1 - side, k]] = 0
    return side, 0 if met else length


@helper
def _renumber(state: Components, side: int, length: int, number: int) -> None:
    """Log the nodes that a search has found, and move them to the component `number`."""
    for k in range(length):
        node = state.queues[side, k]
        _log(state, node)
        state.sizes[state.numbers[node]] -= 1
        state.sizes[number] += 1
        state.numbers[node] = number


@kernel
def flip_edges(lists: Lists, state: Components, edges: Indices, flipped: Indices) -> None:
    """Open each of these edges if it is closed, and close it if it is open."""
    numbers = state.numbers
    sizes = state.sizes
    counts = state.counts
    for edge in flipped:
        head = np.int64(edges[edge, 0])
        tail = np.int64(edges[edge, 1])
        if state.closed[edge]:
            state.closed[edge] = False
            side, length = _search(lists, state, head, tail)
            if length:  # the component has split, and the smaller side takes a new number
                counts[N_UNUSED] -= 1
            number = np.int64(state.unused[counts[N_UNUSED]])
        else:
            side = 0
            length = 0
            number = np.int64(0)
            if numbers[head] != numbers[tail]:  # the smaller component joins the larger
                if sizes[numbers[head]] > sizes[numbers[tail]]:
                    head, tail = tail, head
                side, length = _search(lists, state, head, np.int64(-1))
                state.unused[counts[N_UNUSED]] = numbers[head]
                counts[N_UNUSED] += 1
                number = np.int64(numbers[tail])
            state.closed[edge] = True
        if length:
            _log(state, head)
            _log(state, tail)
            _renumber(state, side, length, number)


@kernel
def log_components(lists: Lists, state: Components, nodes: Indices) -> None:
    """Log every node that shares a component with one of these."""
    for node in nodes:
        side, length = _search(lists, state, np.int64(node), np.int64(-1))
        _renumber(state, side, length, np.int64(state.numbers[node]))


@kernel
def by_first_row(numbers: Indices, label_of_number: Indices, labels: Indices) -> None:
    """Label groups in the order of their first rows. `label_of_number` holds -1 on entry."""
    count = 0
    for row in range(len(numbers)):
        number = np.uint32(numbers[row])
        is_new = label_of_number[number] < 0
        label = count if is_new else label_of_number[number]
        label_of_number[number] = label
        labels[row] = label
        count += is_new
