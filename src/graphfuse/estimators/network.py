"""What the two supervised estimators share: a model for each row, fused along a graph."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from graphfuse.estimators.connectivity import given_graph, subgraph
from graphfuse.graphs.components import edge_lengths, label_components
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.knn import knn_graph
from graphfuse.graphs.search import distances_to, exact_search
from graphfuse.graphs.weights import typical_length, weigh
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.base import Loss
from graphfuse.paths.search import Search, Trial, fold_options, folds
from graphfuse.solvers.api import solve
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.support.validation import as_number, as_table


class _Neighbors(NamedTuple):
    """The fitted rows nearest to some new ones, and their weights."""

    rows: Indices
    weights: Floats

    def scores(self, intercepts: Floats, coefs: Floats, features: Floats) -> Floats:
        """Apply the mean of each new row's neighbours' models."""
        guesses = intercepts[self.rows] + np.einsum("ikj,ij->ik", coefs[self.rows], features)
        return np.average(guesses, axis=1, weights=self.weights)


class NetworkLasso(BaseEstimator):
    """A subclass gives the parameters, the losses, and the error of held-out scores."""

    alpha: float | str
    gamma: float
    graph_features: Sequence[int | str] | None
    n_neighbors: int
    weights: str
    connectivity: Any
    p: float
    tol: float
    max_iter: int
    n_jobs: int | None

    def _losses(self, features: Floats, targets: Array, gamma: float) -> list[Loss]:
        """Return a loss for each output. Column 0 of a model is its intercept."""
        raise NotImplementedError

    def _error(self, scores: Floats, targets: Array) -> float:
        raise NotImplementedError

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

    def _neighbors(self, places: Floats, queries: Floats, typical: float) -> _Neighbors:
        k = min(self.n_neighbors, len(places))
        nearest = exact_search(places, queries, k, resolve_threads(self.n_jobs))
        distances = distances_to(queries, places, nearest)
        return _Neighbors(nearest, weigh(distances.ravel(), typical, self.weights).reshape(-1, k))

    def _knn_graph(self, places: Floats) -> Graph:
        return knn_graph(places, self.n_neighbors, self.weights, n_jobs=self.n_jobs)

    def _trial(
        self, given: Graph | None, features: Floats, targets: Array, held: Array, options: Options
    ) -> Trial:
        """Fit without some rows, and predict those as `predict` would."""
        places, unseen, truth = self._places[~held], features[held], targets[held]
        graph = subgraph(given, ~held) if given else self._knn_graph(places)
        near = self._neighbors(places, self._places[held], _typical_length(graph, places))

        def error(*models: Floats) -> float:
            scores = [near.scores(model[:, 0], model[:, 1:], unseen) for model in models]
            return self._error(np.column_stack(scores), truth)

        losses = self._losses(features[~held], targets[~held], self.gamma)
        return Trial([Problem.of(loss, graph, options) for loss in losses], error)

    def _fit_models(self, rows: Floats, targets: Array) -> Floats:
        """Set the shared attributes, and return the models by row, output and column."""
        if isinstance(self.alpha, str) and self.alpha != "auto":
            raise ValueError(f"alpha must be a number or 'auto', but is {self.alpha!r}")
        rows, gamma = as_table("X", rows), as_number("gamma", self.gamma, positive=True)
        settings = {name: getattr(self, name) for name in ("p", "tol", "max_iter", "n_jobs")}
        options = fold_options(Options(**settings))
        self._columns = self._split_columns()
        self._places, features = (rows.take(columns, axis=1) for columns in self._columns)
        given = given_graph(self.connectivity, self._places)
        graph = given or self._knn_graph(self._places)
        self._typical_length = _typical_length(graph, self._places)
        if not isinstance(self.alpha, str):
            alpha = self.alpha
        elif len(rows) == 1:
            alpha = 0.0
        else:
            trials = [self._trial(given, features, targets, k, options) for k in folds(len(rows))]
            alpha = Search(trials, options).anywhere()
        losses = self._losses(features, targets, gamma)
        solutions = [solve(loss, graph, alpha, **settings) for loss in losses]
        models, edges = np.stack([s.x for s in solutions], axis=1), arrays_of(graph)[0]
        lengths = edge_lengths(edges, models.reshape(len(rows), -1), np.inf)
        self.labels_, self.alpha_ = label_components(edges, len(rows), lengths), solutions[0].alpha
        self.objective_ = sum(solution.objective for solution in solutions)
        self.gap_ = sum(solution.gap for solution in solutions)
        # scikit-learn counts a closed form as one iteration.
        self.n_iter_ = max(1, *(solution.n_iter for solution in solutions))
        return models

    def _scores(self, X: ArrayLike) -> Floats:
        """Return each row's linear score for each output."""
        check_is_fitted(self, "coef_")
        rows = validate_data(self, X, dtype=np.float64, reset=False)
        places, features = (rows.take(columns, axis=1) for columns in self._columns)
        near = self._neighbors(self._places, places, self._typical_length)
        intercepts = self.intercept_.reshape(len(self._places), -1)
        coefs = self.coef_.reshape(*intercepts.shape, features.shape[1])
        outputs = zip(intercepts.T, coefs.swapaxes(0, 1), strict=True)
        return np.column_stack([near.scores(*model, features) for model in outputs])


def _typical_length(graph: Graph, places: Floats) -> float:
    return typical_length(edge_lengths(arrays_of(graph)[0], places))
