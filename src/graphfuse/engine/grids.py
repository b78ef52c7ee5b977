"""The layout of a grid, whose sweeps load whole vectors of neighbouring nodes with no index.

No shape is looked for. A graph counts as a grid if it is bipartite and its edges fill enough of
the runs of `kernels/runs.py`. So edges may come in any order and direction, and may be repeated or
missing, and the grid may be masked or wrap around, as long as its nodes are numbered along an axis.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.engine.layout import (
    HUB_DEGREE,
    Blocking,
    Layout,
    power_of_two_within,
    sample_indices,
)
from graphfuse.kernels import runs
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Floats, Indices

_FEWEST_NODES = 200  # a smaller graph would not repay the compiling of more kernels
_SAMPLE = 128  # edges
_LEAST_ALONG_ROWS = 0.1  # of the edges; a grid of three dimensions has a quarter or more
_MOST_RUNS = 24  # of a cell; the six directions of a volume, broken by the ends of short rows
_LEAST_FILL = 0.35  # of the slots; with less, the empty ones cost more than an index would
_CHUNK_CELLS = 64  # with their neighbours, they stay in the fastest cache
_STRIPE_CELLS = 256  # a shorter task is not worth handing to a thread
_MOST_STRIPES = 32  # the phase of each must fit in a bit mask


class _Colouring(NamedTuple):
    """The red nodes and then the black, and the place of each."""

    order: Indices
    rank: Indices
    n_red: int


class _Cells(NamedTuple):
    """The red nodes in cells of one vector each, and the runs that start from each cell."""

    shift: int  # a cell has 2**shift nodes
    first_tails: Indices  # [cell][run]
    counts: Indices  # of each cell's runs


class _Stripes(NamedTuple):
    """Ranges of cells, each of which is one task."""

    size: int  # in cells
    order: Indices  # phase by phase
    task_starts: Indices
    phase_starts: Indices


def _may_be_grid(edges: Indices, n_nodes: int) -> bool:
    """Tell from a sample whether many edges join consecutive nodes, as those along a row do."""
    if n_nodes < _FEWEST_NODES or not len(edges):
        return False
    sample = edges[sample_indices(len(edges), _SAMPLE)]
    n_along_rows = int(np.count_nonzero(abs(sample[:, 0] - sample[:, 1]) == 1))
    return n_along_rows >= _LEAST_ALONG_ROWS * _SAMPLE


def _colour(edges: Indices, n_nodes: int) -> _Colouring | None:
    """Return the chessboard of a graph that may be a grid."""
    if not _may_be_grid(edges, n_nodes):
        return None
    order, rank = np.empty((2, n_nodes), np.int32)
    n_red = runs.rank_by_colour(edges, order, rank)
    return _Colouring(order, rank, n_red) if n_red >= LANES else None


def is_grid(edges: Indices, n_nodes: int) -> bool:
    """Tell whether a graph is bipartite and numbered along rows, short of laying it out."""
    return _colour(edges, n_nodes) is not None


def _collect_cells(edges: Indices, colouring: _Colouring, cell_size: int) -> _Cells | None:
    """Find each cell's runs. Return None if there are too many, or they are too empty."""
    shift = cell_size.bit_length() - 1
    n_cells = -(-colouring.n_red // cell_size)
    first_tails = np.empty((n_cells, _MOST_RUNS), np.int32)
    counts = np.zeros(n_cells, np.int32)
    if not runs.collect_runs(edges, colouring.rank, shift, first_tails, counts):
        return None
    n_slots = int(counts.sum()) * cell_size
    if len(edges) < _LEAST_FILL * n_slots or n_slots >= 2**31:
        return None
    return _Cells(shift, first_tails, counts)


def _plan_stripes(cells: _Cells, n_nodes: int) -> _Stripes:
    """Cut the cells into stripes, and sort those into phases in which they share no node."""
    shift, first_tails, counts = cells
    n_cells = len(counts)
    n_stripes = min(power_of_two_within(n_cells // _STRIPE_CELLS), _MOST_STRIPES)
    size = -(-n_cells // max(n_stripes, 1))
    starts = np.arange(0, n_cells, size)
    phases = np.empty(len(starts), np.int64)
    busy = np.zeros((n_nodes >> shift) + 2, np.int64)
    runs.colour_stripes(first_tails, counts, shift, size, busy, phases)
    order = np.argsort(phases, kind="stable")
    n_runs = np.add.reduceat(counts, starts, dtype=np.int64)[order]
    task_starts = np.append(0, np.cumsum(n_runs << shift))
    phase_starts = np.append(0, np.cumsum(np.bincount(phases)))
    return _Stripes(size, order, task_starts, phase_starts)


def build_grid_layout(
    edges: Indices, edge_weights: Floats, n_nodes: int, blocking: Blocking
) -> Layout | None:
    """Lay out a grid in runs. Return None for another graph, or if one row fills a vector."""
    rows_per_vector = LANES // len(blocking.lanes)
    if rows_per_vector == 1:
        return None
    colouring = _colour(edges, n_nodes)
    if colouring is None:
        return None
    cells = _collect_cells(edges, colouring, rows_per_vector)
    if cells is None:
        return None
    order, rank, _ = colouring
    shift, first_tails, counts = cells
    stripes = _plan_stripes(cells, n_nodes)
    n_slots = int(stripes.task_starts[-1])

    numbers = np.empty_like(first_tails)  # of each cell's runs, in the order of the sweep
    firsts = np.empty((2, n_slots // rows_per_vector), np.uint32)
    runs.number_runs(
        first_tails, counts, shift, stripes.size, _CHUNK_CELLS, stripes.order, numbers, firsts
    )
    _, run_tails = firsts
    if np.bincount(run_tails >> shift).max() >= HUB_DEGREE:  # a hub needs the usual layout's step
        return None

    heads, tails = np.full((2, n_slots), n_nodes, np.uint32)  # an empty slot has the spare node
    weights = np.zeros(n_slots)
    slots = np.empty(len(edges), np.int32)
    signed = np.empty(len(edges))
    runs.fill_runs(
        edges, edge_weights, rank, shift, first_tails, numbers, heads, tails, weights, slots, signed
    )
    return Layout(
        order=order,
        heads=heads,
        tails=tails,
        weights=weights,
        slots=slots,
        edge_weights=signed,
        task_starts=stripes.task_starts,
        phase_starts=stripes.phase_starts,
        hubs=order[:0],
        runs=firsts,
    )
