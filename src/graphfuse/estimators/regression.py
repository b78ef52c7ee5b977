"""Network lasso as a scikit-learn regressor."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from graphfuse.estimators.inputs import UnmaskedScore, validated
from graphfuse.estimators.network import NetworkLasso
from graphfuse.estimators.state import restored_on_failure
from graphfuse.losses.base import Loss
from graphfuse.losses.ridge import InterceptRidgeLoss
from graphfuse.solvers.options import MAX_ITER
from graphfuse.support.arrays import Array, Floats
from graphfuse.support.validation import as_table


class NetworkLassoRegressor(UnmaskedScore, RegressorMixin, NetworkLasso):
    """Fit a linear model for each row, fused along a neighbour graph.

    It minimises ``Σ (a_i · coef_i + intercept_i - y_i)² + gamma |coef_i|²`` plus alpha times the
    weighted p-norm differences between neighbours' models. Intercepts fuse, but are not shrunk.

    Parameters
    ----------
    alpha : float or "auto", default=1.0
        The strength of fusion. "auto" takes the one that predicts best in five folds.
    gamma : float, default=0.1
        The positive ridge penalty on the coefficients.
    graph_features : sequence of int or str, optional
        The positions or names of the columns that build the graph; they stay out of the model. By
        default every column does both.
    n_neighbors : int, default=5
        The neighbours of each row in the graph, and of each new row in `predict`.
    weights : {"inverse", "gaussian", "uniform"}, default="inverse"
        The edge weights, as for `knn_graph`.
    connectivity : Graph, sparse matrix, array or callable, optional
        Your own graph for `fit`, or a function from the graph's columns to one.
    p : {1, 2, numpy.inf}, default=2
        The norm of the difference between two neighbours' models.
    tol : float, default=1e-6
        The duality gap to reach, relative to the objective.
    max_iter : int, default=100000
        The most iterations of a solve.
    n_jobs : int, optional
        The most threads to use. By default, all that the process may.

    Attributes
    ----------
    coef_ : ndarray of shape (n, n_model_features)
        Each row's coefficients, for the model's columns in their order in X.
    intercept_ : ndarray of shape (n,)
        Each row's intercept.
    labels_ : ndarray of shape (n,)
        The groups of rows that share a model.
    alpha_, objective_, gap_, n_iter_
        The alpha, objective, duality gap and iterations of the solve.
    n_features_in_, feature_names_in_
        As usual in scikit-learn.

    See Also
    --------
    NetworkLassoClassifier : The same with logistic models.
    RidgeLoss : Such a loss, for `solve`.

    References
    ----------
    D. Hallac, J. Leskovec and S. Boyd (2015), "Network lasso: clustering and optimization in large
    graphs".

    Examples
    --------
    The slope is 1 in the west and 3 in the east:

    >>> import numpy as np
    >>> import graphfuse as gf
    >>> X = np.random.default_rng(0).uniform(-1, 1, (300, 2))  # area, longitude
    >>> y = np.where(X[:, 1] > 0, 3, 1) * X[:, 0]
    >>> model = gf.NetworkLassoRegressor(gamma=0.001, graph_features=[1]).fit(X, y)
    >>> model.predict([[1, -0.5], [1, 0.5]]).round()
    array([1., 3.])
    """

    def __init__(
        self,
        alpha: float | str = 1.0,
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

    def _losses(self, features: Floats, targets: Array, gamma: float) -> list[Loss]:
        return [InterceptRidgeLoss(features, targets, gamma)]

    def _error(self, scores: Floats, targets: Array) -> float:
        return float(np.square(scores[:, 0] - targets).sum())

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
        with restored_on_failure(self):
            rows, targets = validated(self, X, y, y_numeric=True)
            targets = as_table("y", targets)[:, 0]
            models = self._fit_models(rows, targets)[:, 0]  # of the only output
            self.intercept_ = models[:, 0].copy()
            self.coef_ = models[:, 1:].copy()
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
        return self._scores(X)[:, 0]
