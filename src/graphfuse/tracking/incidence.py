"""The edges at each node of a graph that changes."""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels import incidence, regions
from graphfuse.support.arrays import Array, Floats, Indices, union


class Region(NamedTuple):
    """Some rows and all edges at them, both ascending."""

    rows: Indices
    touched: Indices
    edges: Indices  # the ends of those edges
    local: Indices  # the same as places in `rows`; ``len(rows)`` stands for any other row

    def is_leaving(self) -> Array:
        """Mark the edges whose other end is outside."""
        return np.maximum(self.local[:, 0], self.local[:, 1]) == len(self.rows)


class Incidence:
    """Follows an edge array that its owner changes in place. A self-loop counts as no edge."""

    def __init__(self, edges: Indices, n_nodes: int) -> None:
        self._edges = edges
        self._n_nodes = n_nodes
        self._marks = np.full(n_nodes, -1, np.int32)
        self._build()

    def _build(self) -> None:
        edges = self._edges
        spans = np.zeros((self._n_nodes + 1, 3), np.int64)
        spans[:-1, incidence.ROOM] = np.bincount(edges.ravel(), minlength=self._n_nodes)
        np.cumsum(spans[:-1, incidence.ROOM], out=spans[1:, incidence.START])
        # Lists that outgrow their room move to the second half, whose pages are free until then.
        self.lists = incidence.Lists(spans, np.empty((2 * edges.size, 2), np.int32))
        incidence.attach(self.lists, edges, np.arange(len(edges)))

    def attach(self, entering: Indices) -> None:
        """Take up some edges that have been written."""
        if not incidence.attach(self.lists, self._edges, entering):
            self._build()

    def detach(self, leaving: Indices) -> None:
        """Forget edges that are about to become self-loops."""
        incidence.detach(self.lists, self._edges, leaving)

    def find(self, pairs: Indices) -> Indices:
        """Return an edge between each pair of nodes, or -1."""
        found = np.empty(len(pairs), np.int64)
        incidence.find_edges(self.lists, np.ascontiguousarray(pairs, np.int32), found)
        return found

    def grow(
        self,
        seeds: Indices,
        budgets: Indices,
        centers: Floats,
        spans: list[tuple[int, int]],
        open_cost: int,
        most: int,
    ) -> Indices:
        """Return the rows that the seeds' budgets reach in any span of columns, or over `most`."""
        rows = np.empty(self._n_nodes + 1, np.int64)
        marks = self._marks
        distinct = union(seeds)
        found = distinct
        for first, stop in spans:
            np.maximum.at(marks, seeds, budgets.astype(np.int32))
            rows[: len(distinct)] = distinct
            size = regions.grow_region(
                self.lists, centers, first, stop, open_cost, marks, rows, len(distinct), most
            )
            marks[rows[:size]] = -1
            found = union(found, rows[:size])
            if len(found) > most:
                break
        return found

    def region(self, rows: Indices) -> Region:
        """Return some ascending rows with their edges."""
        rows = rows.astype(np.int64, copy=False)
        marks = self._marks
        marks[rows] = np.arange(len(rows))
        degrees = self.lists.spans[rows, incidence.COUNT]
        listed = np.empty(degrees.sum() + 1, np.int32)
        n_touched = regions.list_edges(self.lists, rows, marks, listed)
        touched = listed[:n_touched]
        touched.sort()
        touched = touched.astype(np.int64)
        edges = self._edges.take(touched, axis=0)
        unsigned = marks.take(edges).view(np.uint32)  # so the -1 of a row outside is the largest
        local = np.minimum(unsigned, np.uint32(len(rows))).view(np.int32)
        marks[rows] = -1
        return Region(rows, touched, edges, local)
