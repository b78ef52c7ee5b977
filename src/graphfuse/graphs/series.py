"""The neighbour graphs of a series of tables, each exactly as `knn_graph` would give it."""

import numpy as np

from graphfuse.graphs.graph import Graph
from graphfuse.graphs.knn import connected_within, count_neighbors, knn_graph
from graphfuse.graphs.lists import NeighborLists, graph_of_lists
from graphfuse.graphs.search import is_small, needs_descent
from graphfuse.support.arrays import Floats, Indices


class GraphSeries:
    """Follows the neighbour lists from table to table, where that cannot change the result."""

    def __init__(self, n_neighbors: int, weighting: str, connect: bool, n_jobs: int | None) -> None:
        self._settings = n_neighbors, weighting, connect, n_jobs
        self._lists: NeighborLists | None = None
        self._typical, self._has_ties = 0.0, False

    def next(self, points: Floats, previous: Indices | None) -> Graph:
        """Return the graph of a checked table, given each row's place in the last one or -1."""
        n_neighbors, weighting, connect, n_jobs = self._settings
        lists, self._lists, k = self._lists, None, count_neighbors(n_neighbors, len(points))
        if k and not (self._has_ties or is_small(points) or needs_descent(points)):
            if lists is None or previous is None:
                lists = NeighborLists.search(points, k, n_jobs)
            else:
                lists = lists.follow(points, previous, k, self._typical)
            # Which of two equally near rows is the last neighbour would depend on earlier tables.
            beyond = np.minimum(lists.distances[:, k], lists.reaches)
            self._has_ties = bool((lists.distances[:, k - 1] >= beyond * (1 - 1e-12)).any())
            if not self._has_ties:
                graph, self._typical = graph_of_lists(lists, 0.0, weighting)
                self._lists = lists
                return connected_within(graph, points, 1, weighting, n_jobs) if connect else graph
        return knn_graph(points, n_neighbors, weighting, connect, n_jobs=n_jobs)
