"""Convex clustering as a scikit-learn clusterer."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from graphfuse.engine.contraction import pool_rows
from graphfuse.engine.walk import Stage
from graphfuse.estimators.connectivity import given_graph, subgraph
from graphfuse.graphs.copies import distinct_rows
from graphfuse.graphs.evolving import EvolvingGraph
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.knn import connected_within, knn_graph
from graphfuse.graphs.search import exact_search
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.squared import SquaredLoss
from graphfuse.paths.clustering import cluster
from graphfuse.paths.hierarchy import Hierarchy
from graphfuse.paths.linkage import Merges
from graphfuse.paths.selection import attach_fragments
from graphfuse.solvers.api import solve
from graphfuse.solvers.options import MAX_ITER, Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices, sum_by_group
from graphfuse.support.validation import as_count, as_real_array, finite_copy, reject_where
from graphfuse.tracking.tracker import Tracker


def _checked_weights(sample_weight: ArrayLike | None, n: int) -> Floats:
    if sample_weight is None:
        return np.ones(n)
    weights = finite_copy("sample_weight", as_real_array("sample_weight", sample_weight))
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight must have shape ({n},) to match X, not {weights.shape}")
    weights = np.full(n, weights)
    reject_where("sample_weight", weights, weights < 0, "must be non-negative")
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows; at least one must be positive")
    return weights


class ConvexClustering(ClusterMixin, BaseEstimator):
    """Cluster rows by fusing them along a neighbour graph.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters to find. With neither this nor `alpha`, it is a number that lasts
        over a wide range of alpha and divides the data evenly.
    alpha : float, optional
        The strength of fusion, instead of `n_clusters`. The labels are then those of `solve`.
    n_neighbors : int
        The neighbours of each row in the graph.
    weights : {"inverse", "gaussian", "uniform"}
        The edge weights, as for `knn_graph`.
    connectivity : Graph, sparse matrix, array or callable, optional
        Your own graph or adjacency matrix, or a function from X to one.
    p, tol, max_iter, n_jobs
        As for `solve`.
    progress : bool
        Whether to show a progress bar on stderr. It needs the ``progress`` extra.

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
        The cluster of each row.
    cluster_centers_ : ndarray of shape (n_clusters_, d)
        The weighted mean of each cluster's rows.
    n_clusters_ : int
        The number of clusters.
    alpha_, objective_, gap_, n_iter_
        The alpha, objective, duality gap and iterations of the solution behind the clusters.
        It is certified on all rows, and rows that it fuses share a label.
    linkage_ : ndarray of shape (n - 1, 4)
        The order in which rows merge, in SciPy's encoding, with alpha as the height.
    n_features_in_, feature_names_in_
        As usual in scikit-learn.
    """

    # For estimators that were pickled by version 0.1.
    progress = False
    _merges: Merges | None = None

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        alpha: float | None = None,
        n_neighbors: int = 10,
        weights: str = "inverse",
        connectivity: Any = None,
        p: float = 1,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.alpha = alpha
        self.n_neighbors = n_neighbors
        self.weights = weights
        self.connectivity = connectivity
        self.p = p
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array_like of shape (n, d)
            The data.
        y : ignored
        sample_weight : array_like of shape (n,), optional
            Each row's weight in the loss. A row of weight 0 takes the label of its nearest row.

        Returns
        -------
        self
        """
        rows = validate_data(self, X, dtype=np.float64, order="C", copy=True)
        self._fit_rows(rows, _checked_weights(sample_weight, len(rows)))
        return self

    def partial_fit(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those seen so far, and update the clusters through a `Tracker`.

        `labels_` then covers every row seen, in order of arrival. Alpha stays at `alpha_`, unless
        it no longer gives the clusters asked for; then the search runs again on all rows.

        Parameters
        ----------
        X, y, sample_weight
            The new rows, as for `fit`.

        Returns
        -------
        self
        """
        if not hasattr(self, "labels_"):
            return self.fit(X, y, sample_weight)
        if self.connectivity is not None:
            raise ValueError("partial_fit cannot extend a connectivity to new rows; use a Tracker")
        arrivals = validate_data(self, X, dtype=np.float64, order="C", reset=False)
        rows = np.concatenate([self._rows, arrivals])
        masses = np.concatenate([self._masses, _checked_weights(sample_weight, len(arrivals))])
        used = masses > 0
        solution = self._track(rows[used], masses[used])
        labels, k = solution.labels, self.n_clusters_
        if self.alpha is None:
            n_groups = int(np.sum(np.bincount(labels, masses[used]) >= self._min_size))
            if n_groups != (self.n_clusters or k):
                self._fit_rows(rows, masses)
                return self
            assert self._stream is not None
            graph = arrays_of(self._stream[0].graph)
            stage = Stage.of(rows[used], masses[used], *graph, labels)
            labels = attach_fragments(stage, n_groups)[labels]
        self._publish(rows, masses, labels, solution)
        return self

    def predict(self, X: ArrayLike) -> Indices:
        """Give each row the label of the nearest fitted row.

        Parameters
        ----------
        X : array_like of shape (n, d)
            The rows to label.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self, "labels_")
        queries = validate_data(self, X, dtype=np.float64, order="C", reset=False)
        used = self._masses > 0
        return self.labels_[used][self._nearest(self._rows[used], queries)]

    @property
    def linkage_(self) -> Floats:
        """The tree of merges. After ``alpha=`` or `partial_fit`, its first use has to find it."""
        check_is_fitted(self, "labels_")
        if self._merges is None:
            options = Options(**self._options())
            problem, nodes = self._problem(self._rows, self._masses, options, None)
            self._merges = Hierarchy.grow(Workspace(problem, options)).merges().over(nodes)
        return self._merges.linkage()

    def _nearest(self, rows: Floats, queries: Floats) -> Indices:
        return exact_search(rows, queries, 1, resolve_threads(self.n_jobs))[:, 0]

    def _options(self) -> dict[str, Any]:
        return {"p": self.p, "tol": self.tol, "max_iter": self.max_iter, "n_jobs": self.n_jobs}

    def _knn_graph(self, rows: Floats) -> Graph:
        return knn_graph(rows, self.n_neighbors, self.weights, n_jobs=self.n_jobs)

    def _graph(self, rows: Floats, used: Any) -> Graph:
        graph = given_graph(self.connectivity, rows)
        if graph is None:
            return self._knn_graph(rows[used])
        return subgraph(graph, used)

    def _problem(
        self, rows: Floats, masses: Floats, options: Options, k: int | None
    ) -> tuple[Problem, Indices]:
        """Return the problem to walk, and the node that stands for each row."""
        used = masses > 0
        kept = rows if used.all() else rows[used]
        if self.connectivity is None:
            # Repeated rows become one heavier row; otherwise they use up each other's neighbours.
            distinct, copies = distinct_rows(kept)
            graph = self._knn_graph(distinct)
            if k is not None:
                graph = connected_within(graph, distinct, k, self.weights, self.n_jobs)
        else:
            distinct, copies, graph = kept, np.arange(len(kept)), self._graph(rows, used)
        loss = SquaredLoss(distinct, sum_by_group(copies, masses[used]))
        return Problem.of(loss, graph, options), self._extend(rows, used, copies)

    def _extend(self, rows: Floats, used: Any, values: Indices) -> Indices:
        """Give each row of weight 0 the value of the nearest one that has weight."""
        extended = np.empty(len(rows), np.int64)
        extended[used] = values
        if not used.all():
            extended[~used] = values[self._nearest(rows[used], rows[~used])]
        return extended

    def _fit_rows(self, rows: Floats, masses: Floats) -> None:
        options, used = Options(**self._options()), masses > 0
        if self.alpha is not None and self.n_clusters is not None:
            raise ValueError("give n_clusters or alpha, not both")
        self._stream: tuple[EvolvingGraph, Tracker] | None = None
        if self.alpha is not None:
            loss = SquaredLoss(rows[used], masses[used])
            solution = solve(loss, self._graph(rows, used), self.alpha, **self._options())
            self._publish(rows, masses, solution.labels, solution)
            return

        k = None if self.n_clusters is None else as_count("n_clusters", self.n_clusters)
        if k is not None and k > len(rows):
            raise ValueError(f"n_clusters={k} is more than the rows of X (n_samples={len(rows)})")
        problem, nodes = self._problem(rows, masses, options, k)
        labels, solution, self._min_size, merges = cluster(problem, options, k, self.progress)
        self._publish(rows, masses, labels[nodes][used], solution)
        self._merges = merges.over(nodes)
        if k is not None and self.n_clusters_ < k:
            warnings.warn(
                f"Found {self.n_clusters_} clusters where n_clusters={k}: X has no more groups of "
                "distinct rows than that.",
                stacklevel=3,
            )

    def _track(self, rows: Floats, masses: Floats) -> Solution:
        loss = SquaredLoss(rows, masses)
        if self._stream is None:
            neighbors = EvolvingGraph(rows, self.n_neighbors, self.weights, self.n_jobs)
            # Threshold 0 refits at every step, so that a new row never stays unfused.
            tracker = Tracker(
                loss, neighbors.graph, self.alpha_, "conjugate", 0.0, **self._options()
            )
            self._stream = neighbors, tracker
            return tracker.solution
        neighbors, tracker = self._stream
        previous = np.arange(len(rows))
        previous[neighbors.graph.n_nodes :] = -1
        return tracker.update(loss, neighbors.update(rows, previous), previous).solution

    def _publish(self, rows: Floats, masses: Floats, labels: Indices, source: Solution) -> None:
        """Set the fitted attributes from the labels of the rows that have weight."""
        self._rows, self._masses, self._merges = rows, masses, None
        self.labels_: Indices = self._extend(rows, masses > 0, labels)
        self.cluster_centers_ = pool_rows(rows, masses, self.labels_)[0]
        self.n_clusters_: int = len(self.cluster_centers_)
        self.alpha_: float = source.alpha
        self.objective_, self.gap_ = source.objective, source.gap
        self.n_iter_ = max(source.n_iter, 1)  # scikit-learn counts a closed form as one
