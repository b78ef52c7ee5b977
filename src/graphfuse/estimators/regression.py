"""Network lasso as a scikit-learn regressor."""

import numbers
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from graphfuse.estimators.connectivity import given_graph
from graphfuse.graphs.components import edge_lengths
from graphfuse.graphs.graph import arrays_of
from graphfuse.graphs.knn import knn_graph, typical_length, weigh
from graphfuse.graphs.search import distances_to, exact_search
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.ridge import InterceptRidgeLoss
from graphfuse.solvers.api import solve
from graphfuse.solvers.options import MAX_ITER
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.validation import as_number, as_table


class NetworkLassoRegressor(RegressorMixin, BaseEstimator):
    """Fit a linear model for each row, fused along a neighbour graph.

    It minimises ``Σ (a_i · coef_i + intercept_i - y_i)² + gamma |coef_i|²`` plus alpha times the
    weighted p-norm differences between neighbours' models. Intercepts fuse, but are not shrunk.

    Parameters
    ----------
    alpha : float
        The strength of fusion.
    gamma : float
        The positive ridge penalty on the coefficients.
    graph_features : sequence of int or str, optional
        The positions or names of the columns that build the graph; they stay out of the model. By
        default every column does both.
    n_neighbors : int
        The neighbours of each row in the graph, and of each new row in `predict`.
    weights : {"inverse", "gaussian", "uniform"}
        The edge weights, as for `knn_graph`.
    connectivity : Graph, sparse matrix, array or callable, optional
        Your own graph for `fit`, or a function from the graph's columns to one.
    p, tol, max_iter, n_jobs
        As for `solve`.

    Attributes
    ----------
    coef_ : ndarray of shape (n, n_model_features)
        Each row's coefficients, for the model's columns in their order in X.
    intercept_ : ndarray of shape (n,)
        Each row's intercept.
    labels_ : ndarray of shape (n,)
        The groups of rows that share a model.
    objective_, gap_, n_iter_
        The objective, duality gap and iterations of the solve.
    n_features_in_, feature_names_in_
        As usual in scikit-learn.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        gamma: float = 0.1,
        *,
        graph_features: Sequence[int | str] | None = None,
        n_neighbors: int = 5,
        weights: str = "inverse",
        connectivity: Any = None,
        p: float = 2,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        n_jobs: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.gamma = gamma
        self.graph_features = graph_features
        self.n_neighbors = n_neighbors
        self.weights = weights
        self.connectivity = connectivity
        self.p = p
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs

    def _position(self, feature: object) -> int:
        names, count = list(getattr(self, "feature_names_in_", [])), self.n_features_in_
        if isinstance(feature, str):
            if feature not in names:
                known = f"its columns are {names}" if names else "X has no names, so give positions"
                raise ValueError(f"graph_features names {feature!r}, which is not in X: {known}")
            return names.index(feature)
        if isinstance(feature, bool) or not isinstance(feature, numbers.Integral):
            raise TypeError(f"graph_features must hold names or positions, not {feature!r}")
        if not -count <= int(feature) < count:
            raise ValueError(f"graph_features has position {feature}, but X has {count} feature(s)")
        return int(feature) % count

    def _split_columns(self) -> tuple[Indices, Indices]:
        every = np.arange(self.n_features_in_)
        if self.graph_features is None:
            return every, every
        given = np.atleast_1d(np.array(self.graph_features, dtype=object))
        if not len(given):
            raise ValueError("graph_features is empty; use None to build the graph on all columns")
        for_graph = np.unique([self._position(feature) for feature in given])
        return for_graph, np.setdiff1d(every, for_graph)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the models.

        Parameters
        ----------
        X : array_like of shape (n, d)
            The features.
        y : array_like of shape (n,)
            The targets.

        Returns
        -------
        self
        """
        rows, targets = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        rows, targets = as_table("X", rows), as_table("y", targets)[:, 0]
        gamma = as_number("gamma", self.gamma, positive=True)
        for_graph, for_model = self._columns = self._split_columns()
        self._places = rows.take(for_graph, axis=1)
        graph = given_graph(self.connectivity, self._places) or knn_graph(
            self._places, self.n_neighbors, self.weights, n_jobs=self.n_jobs
        )
        self._typical_length = typical_length(edge_lengths(arrays_of(graph)[0], self._places))
        loss = InterceptRidgeLoss(rows.take(for_model, axis=1), targets, gamma)
        solution = solve(
            loss,
            graph,
            self.alpha,
            self.p,
            tol=self.tol,
            max_iter=self.max_iter,
            n_jobs=self.n_jobs,
        )
        self.intercept_, self.coef_ = solution.x[:, 0].copy(), solution.x[:, 1:].copy()
        self.labels_, self.objective_, self.gap_ = solution.labels, solution.objective, solution.gap
        self.n_iter_ = max(solution.n_iter, 1)  # scikit-learn counts a closed form as one
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict with the mean of the nearest fitted rows' models, weighted as edges are.

        Parameters
        ----------
        X : array_like of shape (n, d)
            The features.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self, "coef_")
        rows = validate_data(self, X, dtype=np.float64, reset=False)
        places, features = (rows.take(columns, axis=1) for columns in self._columns)
        k = min(self.n_neighbors, len(self._places))
        nearest = exact_search(self._places, places, k, resolve_threads(self.n_jobs))
        distances = distances_to(places, self._places, nearest)
        weights = weigh(distances.ravel(), self._typical_length, self.weights).reshape(-1, k)
        guesses = self.intercept_[nearest] + np.einsum("ikj,ij->ik", self.coef_[nearest], features)
        return np.average(guesses, axis=1, weights=weights)
