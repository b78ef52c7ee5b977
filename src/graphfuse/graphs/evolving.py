"""A k-nearest-neighbour graph that follows its points."""

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.components import edge_lengths
from graphfuse.graphs.graph import Graph
from graphfuse.graphs.knn import (
    WEIGHTINGS,
    count_neighbors,
    typical_length,
    undirected_edges,
    weigh,
)
from graphfuse.graphs.rows import check_previous_rows, next_rows
from graphfuse.graphs.search import closest_first, distances_to, drop_self, exact_search
from graphfuse.kernels.threads import resolve_threads
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.validation import as_table, check_choice, check_jobs

_SPARE = 5  # candidates kept beyond the neighbours
_JUMP = 0.05  # a row that moves further than this, in typical edge lengths, counts as new


class EvolvingGraph:
    """Keeps an exact k-nearest-neighbour graph current, searching again only where it must.

    Each row remembers a few spare candidates, and a distance within which no other row lies. A row
    is searched again only when the moves since then could have brought another row inside it.

    Parameters
    ----------
    points : array_like of shape (n, d) or (n,)
        The first rows.
    n_neighbors, weights, n_jobs
        As for `knn_graph`. The median length in the weights stays that of the first graph, so an
        edge whose ends stand still keeps its weight.

    Attributes
    ----------
    graph : Graph
        The current graph.
    n_searched : int
        The rows that the last update searched again.
    """

    def __init__(
        self,
        points: ArrayLike,
        n_neighbors: int = 10,
        weights: str = "inverse",
        n_jobs: int | None = None,
    ) -> None:
        table = as_table("points", points)
        check_choice("weights", weights, WEIGHTINGS)
        check_jobs(n_jobs)
        self._n_neighbors, self._weighting, self._n_jobs = n_neighbors, weights, n_jobs
        self._typical = 0.0
        self._points = table[:0]
        self._candidates: Indices = np.empty((0, 0), np.int64)
        self._clearance = np.empty(0)
        self._refresh(table, np.full(len(table), -1))

    def update(self, points: ArrayLike, previous_rows: ArrayLike | None = None) -> Graph:
        """Follow the points to their new places.

        Parameters
        ----------
        points : array_like of shape (n, d) or (n,)
            All the current rows.
        previous_rows : array_like of shape (n,), optional
            The old index of each row, or -1 for a new one. By default rows keep their places.

        Returns
        -------
        Graph
        """
        table = as_table("points", points)
        if table.shape[1] != self._points.shape[1]:
            raise ValueError(
                f"points has {table.shape[1]} columns where it had {self._points.shape[1]}"
            )
        previous = check_previous_rows(previous_rows, len(self._points), len(table))
        self._refresh(table, np.arange(len(table)) if previous is None else previous)
        return self.graph

    def _carry(self, points: Floats, previous: Indices, n_threads: int) -> tuple[Indices, Floats]:
        """Return the surviving candidates, and a bound on the distance to every other row."""
        moves = np.linalg.norm(points - self._points[previous], axis=1)
        jumped = (previous < 0) | (moves > _JUMP * self._typical)
        staying = np.where(jumped, -1, previous)
        candidates = next_rows(staying, len(self._points))[self._candidates[previous]]
        clearance = self._clearance[previous] - moves - moves[~jumped].max(initial=0)
        if jumped.any():
            newcomers = points[jumped]
            closest = exact_search(newcomers, points, 1, n_threads)
            clearance = np.minimum(clearance, distances_to(points, newcomers, closest)[:, 0])
        clearance[jumped] = -1
        return candidates, clearance

    def _refresh(self, points: Floats, previous: Indices) -> None:
        n, n_threads = len(points), resolve_threads(self._n_jobs)
        k = count_neighbors(self._n_neighbors, n)
        kept = min(k + _SPARE, n - 1)
        if k and self._candidates.shape[1] == kept:
            candidates, clearance = self._carry(points, previous, n_threads)
            distances = distances_to(points, points, candidates)
            distances[candidates < 0] = np.inf
            candidates, distances = closest_first(candidates, distances, kept)
            stale = np.flatnonzero(distances[:, k - 1] > clearance)
        else:
            candidates, clearance, stale = np.empty((n, kept), np.int64), np.empty(n), np.arange(n)
        if k and len(stale):
            found = drop_self(exact_search(points, points[stale], kept + 1, n_threads), stale)
            candidates[stale] = found
            clearance[stale] = distances_to(points[stale], points, found[:, -1:])[:, 0]

        edges = undirected_edges(candidates[:, :k])
        lengths = edge_lengths(edges, points)
        self._typical = self._typical or typical_length(lengths)
        self._points, self._candidates, self._clearance = points, candidates, clearance
        self.graph = Graph(edges, weigh(lengths, self._typical, self._weighting), n)
        self.n_searched = len(stale)
