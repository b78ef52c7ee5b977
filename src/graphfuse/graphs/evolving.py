"""A k-nearest-neighbour graph that follows its points."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.graph import Graph
from graphfuse.graphs.knn import count_neighbors
from graphfuse.graphs.lists import NeighborLists, graph_of_lists
from graphfuse.graphs.rows import check_previous_rows
from graphfuse.graphs.weights import WEIGHTINGS
from graphfuse.kernels.threads import note_request
from graphfuse.support.memory import HoldsArrays
from graphfuse.support.validation import as_table, check_choice, check_jobs


class EvolvingGraph(HoldsArrays):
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

    graph: Graph
    n_searched: int
    _neighbors: NeighborLists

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
        note_request(n_jobs)
        self._n_neighbors, self._weighting, self._n_jobs = n_neighbors, weights, n_jobs
        self._typical = 0.0
        k = count_neighbors(n_neighbors, len(table))
        self._show(NeighborLists.search(table, k, n_jobs))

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
        n, d = self._neighbors.points.shape
        if table.shape[1] != d:
            raise ValueError(f"points has {table.shape[1]} columns where it had {d}")
        previous = check_previous_rows(previous_rows, n, len(table))
        previous = np.arange(n) if previous is None else previous
        k = count_neighbors(self._n_neighbors, len(table))
        self._show(self._neighbors.follow(table, previous, k, self._typical))
        return self.graph

    def _show(self, neighbors: NeighborLists) -> None:
        graph, typical = graph_of_lists(neighbors, self._typical, self._weighting)
        neighbors.derive()  # the next table needs an index of its own
        vars(self).update(
            _neighbors=neighbors, _typical=typical, graph=graph, n_searched=neighbors.n_searched
        )

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if "_candidates" in saved:  # from version 0.1, whose spare candidates may be out of date
            points, candidates, _ = (
                saved.pop(f"_{n}") for n in ("points", "candidates", "clearance")
            )
            k = count_neighbors(saved["_n_neighbors"], len(points))
            saved["_neighbors"] = NeighborLists(points, k, candidates[:, :k], saved["_n_jobs"])
        vars(self).update(saved)
