"""k-nearest-neighbour graphs that follow their points."""

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.graph import Graph
from graphfuse.graphs.knn import connected_within, count_neighbors, graph_of_lists, knn_graph
from graphfuse.graphs.weights import WEIGHTINGS
from graphfuse.kernels.threads import note_request
from graphfuse.neighbors.costs import is_small, needs_descent
from graphfuse.neighbors.lists import NeighborLists
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.memory import HoldsArrays
from graphfuse.support.pickling import State, Versioned
from graphfuse.support.validation import as_table, check_choice, check_jobs, check_previous_rows


class EvolvingGraph(Versioned, HoldsArrays):
    """Keeps an exact k-nearest-neighbour graph current, searching again only where it must.

    Each row remembers a few spare candidates, and a distance within which no other row lies. A row
    is searched again only when the moves since then could have brought another row inside it.

    Parameters
    ----------
    points : array_like of shape (n, d) or (n,)
        The first rows.
    n_neighbors : int, default=10
        The nearest rows to which each row has an edge.
    weights : {"inverse", "gaussian", "uniform"}, default="inverse"
        As for `knn_graph`. The median length in the weights stays that of the first graph, so an
        edge whose ends stand still keeps its weight.
    n_jobs : int, default=None
        The number of threads, as for `knn_graph`.

    Attributes
    ----------
    graph : Graph
        The current graph.
    n_searched : int
        The rows that the last update searched again.

    See Also
    --------
    knn_graph : The graph of rows that stay as they are.
    Tracker : Keeps a solution current on such graphs.
    Stream : Keeps a graph and a solution, and is told only what changed.

    Examples
    --------
    >>> import graphfuse as gf
    >>> neighbors = gf.EvolvingGraph([0.0, 1.0, 5.0], n_neighbors=1)
    >>> neighbors.graph.edges.tolist()
    [[0, 1], [1, 2]]
    >>> neighbors.update([0.0, 1.0, -5.0]).edges.tolist()
    [[0, 1], [0, 2]]
    """

    graph: Graph
    n_searched: int
    _neighbors: NeighborLists
    _typical: float  # the median length in the weights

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
        self._n_neighbors = n_neighbors
        self._weighting = weights
        self._n_jobs = n_jobs
        k = count_neighbors(n_neighbors, len(table))
        self._keep(NeighborLists.search(table, k, n_jobs), typical=0.0)

    def update(self, points: ArrayLike, previous_rows: ArrayLike | None = None) -> Graph:
        """Follow the points to their new places.

        Parameters
        ----------
        points : array_like of shape (n, d) or (n,)
            All the current rows.
        previous_rows : array_like of shape (n,), default=None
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
        self._follow(table, np.arange(n) if previous is None else previous, keeps_scale=True)
        return self.graph

    def _follow(self, table: Floats, previous: Indices, *, keeps_scale: bool) -> None:
        """Move to a checked table. Unless it `keeps_scale`, measure the typical length anew."""
        k = count_neighbors(self._n_neighbors, len(table))
        neighbors = self._neighbors.follow(table, previous, k, self._typical)
        self._keep(neighbors, typical=self._typical if keeps_scale else 0.0)

    def _keep(self, neighbors: NeighborLists, typical: float) -> None:
        """Take new lists, and build their graph. A typical length of 0 is measured anew."""
        graph, typical = graph_of_lists(neighbors, typical, self._weighting)
        neighbors.forget_index()  # the next table needs an index of its own
        # In one call, so that an interrupt cannot leave the attributes out of step.
        vars(self).update(
            _neighbors=neighbors, _typical=typical, graph=graph, n_searched=neighbors.n_searched
        )

    def _has_ties(self) -> bool:
        """Tell whether some row's last neighbour may be no nearer than a row that is left out."""
        lists = self._neighbors
        to_last = lists.distances[:, lists.k - 1]
        to_next = np.minimum(lists.distances[:, lists.k], lists.reaches)
        return bool((to_last >= to_next * (1 - 1e-12)).any())

    def _plain_state(self) -> State:
        state = dict(vars(self))
        lists = self._neighbors
        del state["_neighbors"]
        return state | {
            "points": lists.points,
            "nearest": lists.lists[:, :-1],
            "reaches": lists.reaches,
        }

    def _restore_state(self, state: State) -> None:
        points = state.pop("points")
        nearest = state.pop("nearest")
        reaches = state.pop("reaches")
        vars(self).update(state)
        k = count_neighbors(self._n_neighbors, len(points))
        self._neighbors = NeighborLists(points, k, nearest, self._n_jobs, reaches)


class GraphSeries:
    """Gives each table its `knn_graph`, from an `EvolvingGraph` where that is the same and faster.

    So a job that resumes at a later table gets the graphs of one that never stopped.
    """

    def __init__(self, n_neighbors: int, weighting: str, connect: bool, n_jobs: int | None) -> None:
        self._n_neighbors = n_neighbors
        self._weighting = weighting
        self._connect = connect
        self._n_jobs = n_jobs
        self._evolving: EvolvingGraph | None = None
        self._has_met_ties = False

    def next(self, points: Floats, previous: Indices | None) -> Graph:
        """Return the graph of a checked table, given each row's place in the last one or -1."""
        self._evolving = self._followed(points, previous)
        if self._evolving is None:
            return knn_graph(
                points, self._n_neighbors, self._weighting, self._connect, n_jobs=self._n_jobs
            )
        if self._connect:
            return connected_within(self._evolving.graph, points, 1, self._weighting, self._n_jobs)
        return self._evolving.graph

    def _followed(self, points: Floats, previous: Indices | None) -> EvolvingGraph | None:
        """Return the evolving graph of a table, or None if `knn_graph` must be called instead."""
        has_neighbors = count_neighbors(self._n_neighbors, len(points)) > 0
        if self._has_met_ties or not has_neighbors or is_small(points) or needs_descent(points):
            return None
        evolving = self._evolving
        if evolving is None or previous is None:
            evolving = EvolvingGraph(points, self._n_neighbors, self._weighting, self._n_jobs)
        else:
            evolving._follow(points, previous, keeps_scale=False)
        # Which of two equally near rows is the last neighbour would depend on earlier tables.
        self._has_met_ties = evolving._has_ties()
        return None if self._has_met_ties else evolving
