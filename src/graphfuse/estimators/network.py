"""What the two supervised estimators share: a model for each row, fused along a graph."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from graphfuse.estimators.inputs import validated
from graphfuse.graphs.components import fused_labels
from graphfuse.graphs.graph import Graph, arrays_of, given_graph, subgraph
from graphfuse.graphs.interpolation import Interpolation, typical_edge
from graphfuse.graphs.knn import knn_graph
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.base import Loss
from graphfuse.model_selection.search import AlphaSearch, Trial, fold_options, folds
from graphfuse.solvers.api import solve
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.support.pickling import Versioned
from graphfuse.support.validation import as_number, as_table


class NetworkLasso(Versioned, BaseEstimator):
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

    def _offsets(self, targets: Array) -> Floats:
        """Return for each output what its loss leaves out of the intercepts."""
        return np.zeros(1)

    def _error(self, scores: Floats, targets: Array) -> float:
        raise NotImplementedError

    def _position(self, feature: object) -> int:
        names = list(getattr(self, "feature_names_in_", []))
        count = self.n_features_in_
        if isinstance(feature, str):
            if feature not in names:
                hint = f"its columns are {names}" if names else "X has no names, so give positions"
                raise ValueError(f"graph_features names {feature!r}, which is not in X: {hint}")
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

    def _split_rows(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the columns for the graph, and those for the models."""
        for_graph, for_models = self._columns
        return rows.take(for_graph, axis=1), rows.take(for_models, axis=1)

    def _neighbors(self, coordinates: Floats, queries: Floats, typical: float) -> Interpolation:
        n_threads = resolve_threads(self.n_jobs)
        return Interpolation.of(
            coordinates, queries, self.n_neighbors, typical, self.weights, n_threads
        )

    def _knn_graph(self, coordinates: Floats) -> Graph:
        return knn_graph(coordinates, self.n_neighbors, self.weights, n_jobs=self.n_jobs)

    def _trial(
        self,
        given: Graph | None,
        features: Floats,
        targets: Array,
        is_held_out: Array,
        options: Options,
    ) -> Trial:
        """Fit without some rows, and predict those as `predict` would."""
        coordinates = self._coordinates[~is_held_out]
        unseen = features[is_held_out]
        truth = targets[is_held_out]
        graph = subgraph(given, ~is_held_out) if given else self._knn_graph(coordinates)
        typical_length = typical_edge(graph, coordinates)
        near = self._neighbors(coordinates, self._coordinates[is_held_out], typical_length)

        offsets = self._offsets(targets[~is_held_out])

        def error(*models: Floats) -> float:
            scores = [near.scores(model[:, 0], model[:, 1:], unseen) for model in models]
            return self._error(np.column_stack(scores) + offsets, truth)

        losses = self._losses(features[~is_held_out], targets[~is_held_out], self.gamma)
        return Trial([Problem.of(loss, graph, options) for loss in losses], error)

    def _fit_models(self, rows: Floats, targets: Array) -> Floats:
        """Set the shared attributes, and return the models by row, output and column."""
        if isinstance(self.alpha, str) and self.alpha != "auto":
            raise ValueError(f"alpha must be a number or 'auto', but is {self.alpha!r}")
        rows = as_table("X", rows)
        gamma = as_number("gamma", self.gamma, positive=True)
        settings = {name: getattr(self, name) for name in ("p", "tol", "max_iter", "n_jobs")}
        options = fold_options(Options(**settings))
        self._columns = self._split_columns()
        self._coordinates, features = self._split_rows(rows)
        given = given_graph(self.connectivity, self._coordinates)
        graph = given or self._knn_graph(self._coordinates)
        self._typical_length = typical_edge(graph, self._coordinates)
        if not isinstance(self.alpha, str):
            alpha = self.alpha
        elif len(rows) == 1:
            alpha = 0.0
        else:
            trials = [
                self._trial(given, features, targets, is_held_out, options)
                for is_held_out in folds(len(rows))
            ]
            alpha = AlphaSearch(trials, options).anywhere()
        losses = self._losses(features, targets, gamma)
        solutions = [solve(loss, graph, alpha, **settings) for loss in losses]
        models = np.stack([s.x for s in solutions], axis=1)
        edges, _ = arrays_of(graph)
        self.labels_ = fused_labels(edges, models.reshape(len(rows), -1))
        self.alpha_ = solutions[0].alpha
        self.objective_ = sum(solution.objective for solution in solutions)
        self.gap_ = sum(solution.gap for solution in solutions)
        # scikit-learn counts a closed form as one iteration.
        self.n_iter_ = max(1, *(solution.n_iter for solution in solutions))
        models[..., 0] += self._offsets(targets)
        return models

    def _scores(self, X: ArrayLike) -> Floats:
        """Return each row's linear score for each output."""
        check_is_fitted(self, "coef_")
        rows = validated(self, X, reset=False)
        coordinates, features = self._split_rows(rows)
        near = self._neighbors(self._coordinates, coordinates, self._typical_length)
        intercepts = self.intercept_.reshape(len(self._coordinates), -1)
        coefs = self.coef_.reshape(*intercepts.shape, features.shape[1])
        outputs = zip(intercepts.T, coefs.swapaxes(0, 1), strict=True)
        return np.column_stack(
            [near.scores(intercept, coef, features) for intercept, coef in outputs]
        )
