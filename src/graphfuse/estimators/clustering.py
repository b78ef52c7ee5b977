"""Convex clustering as a scikit-learn clusterer."""

import functools
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from graphfuse.clustering import descriptions, fit, format_3
from graphfuse.clustering.fit import ClusteringProblem, FitSettings
from graphfuse.clustering.request import Request
from graphfuse.clustering.sample import Sample, checked_weights
from graphfuse.clustering.sample_graph import SampleGraph
from graphfuse.estimators.inputs import validated
from graphfuse.estimators.state import LazyAttributes, restored_on_failure
from graphfuse.graphs.graph import given_graph
from graphfuse.graphs.knn import count_neighbors
from graphfuse.kernels.threads import resolve_threads
from graphfuse.paths.linkage import MergeTree
from graphfuse.preprocessing.coordinates import (
    METRICS,
    CoordinateMap,
    checked_rows,
    missing_cells,
    require_observed_rows,
    used_columns,
)
from graphfuse.solvers.options import MAX_ITER, Options
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.pickling import State, Versioned
from graphfuse.support.validation import (
    as_flag,
    check_choice,
    is_sparse,
    require_dense_room,
)
from graphfuse.tracking.growth import Growth, Proof, numbers_like

# The memory of a solve, in copies of the dense rows.
_COPIES_FOR_ROWS = 10
_COPIES_A_NEIGHBOR = 2
_FLOATS = np.float64, np.float32  # any other type becomes the first
_FIGURES = "objective_", "gap_", "n_iter_"
_DESCRIPTIONS = "levels_", "probabilities_", "cluster_centers_", "problem_", "core_sample_indices_"
# These are left out of a pickle.
_WORKED_OUT = "_as_format_3", "_batches", "_certify", "_growth", "_merges", "_sample_graph"


class ConvexClustering(Versioned, LazyAttributes, ClusterMixin, BaseEstimator):
    """Cluster rows by fusing them along a neighbour graph.

    Each cluster is a large fused group of one certified solution, with the small groups that are
    nearest to it.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters to find. With neither this nor `alpha`, it is chosen from the data.
    alpha : float, optional
        The strength of fusion, instead of `n_clusters`. The labels are then those of `solve`.
    n_neighbors : int, default=10
        The neighbours of each row in the graph.
    weights : {"inverse", "gaussian", "uniform"}, default="inverse"
        The edge weights, as for `knn_graph`. Unless `alpha` is given, "inverse" falls with the cube
        of the length, and the weights of `connectivity` are multiplied by these.
    connectivity : Graph, sparse matrix, array or callable, optional
        Your own graph or adjacency matrix, or a function from X to one. Each cluster is then
        connected in it, unless it has more components than `n_clusters`.
    p : {1, 2, numpy.inf}, default=1
        The norm of the difference between two neighbours' centres.
    tol : float, default=1e-6
        The duality gap to reach, relative to the objective.
    max_iter : int, default=100000
        The most iterations of a solve.
    n_jobs : int, optional
        The most threads to use. By default, all that the process may.
    progress : bool, default=False
        Whether to show a progress bar on stderr. It needs the ``progress`` extra.
    metric : {"euclidean", "cosine", "haversine", "nan_euclidean"}, default="euclidean"
        With "cosine", and "haversine" (latitude and longitude in radians), the graph, the loss and
        `predict` work on the unit sphere. "nan_euclidean" is "euclidean" with `allow_missing`.
    allow_missing : bool, default=False
        Whether NaN marks a missing cell. The graph uses guesses from similar rows, and the
        certified loss only the cells that were observed, unless it is of principal components.
    min_cluster_size : int, optional
        The least rows in a cluster, counted by their weights.
    label_noise : bool, default=False
        Whether outliers get the label -1, instead of that of a cluster near them.

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
        The cluster of each row.
    levels_ : ndarray of shape (n_levels, n)
        Up to six nested clusterings, from coarse to fine. One of them is `labels_`; with `alpha`,
        it is the only one.
    probabilities_ : ndarray of shape (n,)
        How firmly each row belongs to its cluster, from 0 to 1. It is 0 for noise. It ranks rows,
        and is not a calibrated probability.
    cluster_centers_ : ndarray of shape (n_clusters_, d)
        The weighted mean of each cluster's rows; on a sphere, its direction.
    n_clusters_ : int
        The number of clusters.
    alpha_, objective_, gap_, n_iter_
        The alpha, objective, duality gap and iterations of the solution behind the clusters.
        After `fit`, rows that it fuses share a label.
    problem_ : named tuple (loss, graph, alpha, nodes)
        What was solved: ``solve(loss, graph, alpha, p)`` gives that solution again, and row i is
        its node ``nodes[i]``. Unless `alpha` is given, the loss has at most 16 columns.
    core_sample_indices_ : ndarray of int
        The rows in the clusters' cores. Each core is one fused group of that solution.
    linkage_ : ndarray of shape (n - 1, 4)
        The order in which rows merge, in SciPy's encoding, with alpha as the height.
    n_features_in_, feature_names_in_
        As usual in scikit-learn.

    See Also
    --------
    Stream : The same clusters, kept current as rows arrive, move and leave.
    solve : One solve on any graph, with any loss.

    References
    ----------
    T. D. Hocking, A. Joulin, F. Bach and J.-P. Vert (2011), "Clusterpath: an algorithm for
    clustering using convex fusion penalties".

    Examples
    --------
    >>> import graphfuse as gf
    >>> from sklearn.datasets import make_moons
    >>> X, _ = make_moons(500, noise=0.05, random_state=0)
    >>> model = gf.ConvexClustering().fit(X)
    >>> model.n_clusters_
    2
    >>> loss, graph, alpha, nodes = model.problem_
    >>> groups = gf.solve(loss, graph, alpha).labels[nodes]
    >>> len(set(groups[model.core_sample_indices_]))
    2
    """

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
        metric: str = "euclidean",
        allow_missing: bool = False,
        min_cluster_size: int | None = None,
        label_noise: bool = False,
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
        self.metric = metric
        self.allow_missing = allow_missing
        self.min_cluster_size = min_cluster_size
        self.label_noise = label_noise

    def _plain_state(self) -> State:
        state = {name: value for name, value in vars(self).items() if name not in _WORKED_OUT}
        if "labels_" in state:
            state |= {name: getattr(self, name) for name in _FIGURES}
            state["_sample"] = self._sample.plain()
        if hasattr(self, "problem_"):
            state["problem_"] = tuple(self.problem_)
            state["core_sample_indices_"] = self.core_sample_indices_
        return state

    def _restore_state(self, state: State) -> None:
        super()._restore_state({name: value for name, value in state.items() if name != "_sample"})
        if "_sample" in state:
            self._batches = [Sample.from_plain(state["_sample"])]
        if "problem_" in state:
            self.__dict__["problem_"] = ClusteringProblem(*state["problem_"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._takes_missing
        return tags

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, d)
            The data.
        y : ignored
        sample_weight : array_like of shape (n,), optional
            Each row's weight in the loss. A row of weight 0 takes the label of its nearest row.

        Returns
        -------
        self
        """
        with restored_on_failure(self):
            rows = self._checked(X, reset=True)
            masses = checked_weights(sample_weight, rows.shape[0])
            self._request().check_rows(len(masses), masses.sum())
            self._fit_rows(rows, masses)
        self._request().warn_if_fewer(self.n_clusters_, stacklevel=2)
        return self

    def partial_fit(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those seen so far, and keep the clusters current as a `Stream` does.

        `labels_` then covers every row seen, in order of arrival. While the rows are too few for
        `n_clusters` or `min_cluster_size`, there are fewer clusters. A cluster keeps its number,
        except that the highest fills the hole when one ends. All rows are fitted again after
        `set_params`, and always with sparse rows or missing cells.

        Parameters
        ----------
        X, y, sample_weight
            The new rows, as for `fit`.

        Returns
        -------
        self
        """
        if not hasattr(self, "labels_"):
            with restored_on_failure(self):
                rows = self._checked(X, reset=True)
                self._fit_rows(rows, checked_weights(sample_weight, rows.shape[0]))
            return self
        if self.connectivity is not None:
            raise ValueError("partial_fit cannot extend a connectivity to new rows; use a Tracker")
        rows = self._checked(X, reset=False)
        masses = checked_weights(sample_weight, rows.shape[0], is_first=False)
        first = self._batches[0]
        growth = self.__dict__.pop("_growth", None)  # an error below would leave it of no use
        batch = Sample(rows, masses, first.mapping, rows)
        were_complete = growth is not None or first.is_complete
        if not (self._has_fitted_params() and were_complete and batch.is_complete):
            self._fit_again(rows, masses)
            return self
        batch = batch._replace(coordinates=first.mapping.coordinates("X", rows))
        if growth is None:
            batches = [Sample.joined([*self._batches, batch])]
            growth = Growth(self._settings(batches[0].rows), batches[0], self.labels_)
        else:
            growth.add(batch)
            batches = [*self._batches, batch]
        self._publish(batches, *growth.result())
        self._growth = growth
        self._certify = functools.cache(growth.proof)
        return self

    def predict(self, X: ArrayLike) -> Indices:
        """Give each row the label of the nearest fitted row.

        With `label_noise`, a row that is far from it, by that cluster's own spacing, gets -1.
        Unless `alpha` is given, thousands of wide rows are searched approximately if that is
        clearly quicker.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, d)
            The rows to label.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self, "labels_")
        rows = self._checked(X, reset=False)
        sample = self._sample
        require_observed_rows("X", missing_cells(rows))
        n_threads = resolve_threads(self.n_jobs)
        is_exact = self.alpha is not None
        nearest = np.empty(rows.shape[0], np.int64)
        distances = np.empty(rows.shape[0])
        for some in sample.mapping.pieces(rows):
            coordinates = sample.mapping.coordinates("X", rows[some])
            nearest[some], distances[some] = sample.nearest(
                coordinates, n_threads, is_exact=is_exact
            )
        labels = self.labels_[sample.used][nearest]
        if self._radii is not None:
            distances = sample.mapping.in_all_columns(rows, distances)
            labels[distances > self._radii[labels]] = -1
        return labels

    @property
    def linkage_(self) -> Floats:
        """The tree of merges. Its first use works it out, which takes longer than the fit."""
        return self._merges.linkage()

    # What follows reads all rows, so `partial_fit` leaves it to its first use.

    @functools.cached_property
    def levels_(self) -> Indices:
        """Nested clusterings, from coarse to fine."""
        if "_is_format_3" in vars(self):
            return self._as_format_3[0]
        if self._sample_graph is None:
            return self.labels_[None]
        return descriptions.levels_of(
            self._sample_graph, self._sample, self._fitted_settings(), self.labels_
        )

    @functools.cached_property
    def probabilities_(self) -> Floats:
        """How firmly each row belongs to its cluster."""
        if "_is_format_3" in vars(self):
            return self._as_format_3[1]
        if self._sample_graph is None:
            return (self.labels_ >= 0).astype(float)
        return descriptions.strengths_of(self._sample_graph, self._sample, self.labels_)

    @functools.cached_property
    def cluster_centers_(self) -> Floats:
        """The weighted mean of each cluster's rows."""
        return self._sample.centers(self.labels_, self.n_features_in_)

    @functools.cached_property
    def objective_(self) -> float:
        """The objective of the solution at `alpha_`."""
        return self._certify().objective

    @functools.cached_property
    def gap_(self) -> float:
        """Its duality gap."""
        return self._certify().gap

    @functools.cached_property
    def n_iter_(self) -> int:
        """Its iterations. As in scikit-learn, a closed form counts as one."""
        return max(self._certify().n_iter, 1)

    @functools.cached_property
    def problem_(self) -> ClusteringProblem:
        """The loss, the graph and the alpha that were solved, and each row's node."""
        return self._proof("problem_").problem

    @functools.cached_property
    def core_sample_indices_(self) -> Indices:
        """The rows in the clusters' cores."""
        return self._proof("core_sample_indices_").cores

    def _proof(self, name: str) -> Proof:
        check_is_fitted(self, "labels_")
        if "_certify" not in vars(self):
            raise AttributeError(f"a model that was fitted before version 0.4 has no {name}")
        return self._certify()

    @functools.cached_property
    def _as_format_3(self) -> tuple[Indices, Floats]:
        settings = self._fitted_settings()
        request = settings.request
        return format_3.describe(
            self._sample, self.labels_, settings.n_neighbors, request.k, request.least_mass
        )

    @functools.cached_property
    def _sample_graph(self) -> SampleGraph | None:
        sample = self._sample
        settings = self._fitted_settings()
        return fit.build_sample_graph(sample, settings) if settings.alpha is None else None

    @functools.cached_property
    def _merges(self) -> MergeTree:
        return descriptions.tree_of_rows(self._sample_graph, self._sample, self._fitted_settings())

    @property
    def _sample(self) -> Sample:
        check_is_fitted(self, "labels_")
        if len(self._batches) > 1:
            self._batches = [Sample.joined(self._batches)]
        return self._batches[0]

    def _has_fitted_params(self) -> bool:
        fitted = vars(self).get("_params", {})
        return fitted.get("connectivity") is None and fitted == self.get_params()

    def _fitted_settings(self) -> FitSettings:
        """Return those of the last fit, whatever `set_params` did since."""
        params = vars(self).get("_params") or self.get_params(deep=False)
        return type(self)(**params)._settings(self._sample.rows)

    @property
    def _takes_missing(self) -> bool:
        return bool(self.allow_missing) or self.metric == "nan_euclidean"

    def _checked(self, X: ArrayLike, *, reset: bool) -> Any:
        check_choice("metric", self.metric, METRICS)
        as_flag("allow_missing", self.allow_missing)
        lenient = {"accept_sparse": "csr", "ensure_all_finite": False, "dtype": _FLOATS}
        given = validated(self, X, missing=self._takes_missing, reset=reset, **lenient)
        return self._checked_for_metric(given)

    def _checked_for_metric(self, rows: Any) -> Any:
        keeps_float32 = self.alpha is None and not self._takes_missing
        return checked_rows(
            "X", rows, self.metric, self._takes_missing, keeps_float32=keeps_float32
        )

    def _request(self) -> Request:
        request = Request.checked(
            self.n_clusters, self.min_cluster_size, self.label_noise, self.connectivity
        )
        request.check_alpha(self.alpha)
        return request

    def _settings(self, rows: Any) -> FitSettings:
        request = self._request()
        options = Options(self.p, tol=self.tol, max_iter=self.max_iter, n_jobs=self.n_jobs)
        graph = given_graph(self.connectivity, rows)
        return FitSettings(self.alpha, self.n_neighbors, self.weights, graph, options, request)

    def _fit_again(self, arrivals: Any, masses: Floats) -> None:
        old = self._sample
        if is_sparse(old.rows) or is_sparse(arrivals):
            rows = scipy.sparse.vstack([scipy.sparse.csr_array(r) for r in (old.rows, arrivals)])
        else:
            rows = np.concatenate([old.rows, arrivals])
        rows = self._checked_for_metric(rows)
        self._fit_rows(rows, np.append(old.masses, masses), self.labels_)

    def _fit_rows(self, rows: Any, masses: Floats, former: Indices | None = None) -> None:
        settings = self._settings(rows)
        if is_sparse(rows) and settings.alpha is not None:
            n_neighbors = count_neighbors(self.n_neighbors, len(masses))
            copies = _COPIES_FOR_ROWS + _COPIES_A_NEIGHBOR * n_neighbors
            require_dense_room("X", (len(masses), len(used_columns(rows))), copies)
        mapping = CoordinateMap.of(
            "X", rows, self.metric, self._takes_missing, may_be_sparse=settings.alpha is None
        )
        sample = Sample(rows, masses, mapping, mapping.coordinates("X", rows))
        found = fit.cluster(sample, settings, self.progress)
        labels = found.labels
        radii = found.radii
        solution = found.solution
        if former is not None:
            numbers = numbers_like(former, labels)
            labels = numbers[labels]
            if radii is not None:
                radii = radii[np.argsort(numbers[:-1])]  # the last number is that of noise
        centers = sample.centers(labels, self.n_features_in_)
        self._publish([sample], labels, radii, solution.alpha)
        self.__dict__.update(
            objective_=solution.objective,
            gap_=solution.gap,
            n_iter_=solution.n_iter or 1,
            cluster_centers_=centers,
            problem_=found.problem,
            core_sample_indices_=np.flatnonzero(found.is_core),
            _sample_graph=found.sample_graph,
        )

    def _publish(
        self, batches: list[Sample], labels: Indices, radii: Floats | None, alpha: float
    ) -> None:
        for name in ("_is_format_3", *_DESCRIPTIONS, *_FIGURES, *_WORKED_OUT):
            self.__dict__.pop(name, None)
        self._batches = batches
        self._params = self.get_params(deep=False)
        self.labels_: Indices = labels
        self.n_clusters_ = int(labels.max()) + 1
        self._radii = radii if self.n_clusters_ else None
        self.alpha_ = alpha
