"""The losses: what each row pays for moving away from its own data."""

import functools
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.arrays import Floats
from graphfuse.quadratic import Quadratic, dot
from graphfuse.validation import (
    as_number,
    as_real_array,
    as_table,
    check_type,
    finite_copy,
    read_only,
    reject_where,
)


class Loss:
    """What the losses share. A loss copies its arrays and never changes."""

    _data: Floats
    _form: Quadratic
    _shape: tuple[int, ...]

    @property
    def A(self) -> Floats:
        """The n x d data, read-only."""
        return read_only(self._data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shape[0]} rows, {self._shape[1]} features)"


class SquaredLoss(Loss):
    """The loss of convex clustering, ``Σ c (X - A)²``, with no factor ½.

    Parameters
    ----------
    A : array_like of shape (n, d) or (n,)
        The data, which is copied. A 1-D array is one column. A Dask array is left where it is
        for `graphfuse.distributed.solve`; any other use loads it.
    weights : array_like of shape (n,) or (n, d), optional
        The positive weights c, for each row or each entry. The default is 1.
    """

    def __init__(self, A: ArrayLike, weights: ArrayLike | None = None) -> None:
        is_dask_array = hasattr(A, "__dask_graph__") and hasattr(A, "rechunk")
        self._lazy = cast(Any, A if is_dask_array else None)
        if self._lazy is None:
            self._data = as_table("A", A)
            self._shape = self._data.shape
        elif self._lazy.ndim in (1, 2) and self._lazy.size > 0:
            self._shape = (*self._lazy.shape, 1)[:2]
        else:
            raise ValueError(f"A must be a non-empty table of known shape, not {self._lazy.shape}")
        self._weights = None
        if weights is not None:
            given = as_real_array("weights", weights)
            n, d = self._shape
            if given.shape not in ((n,), (n, 1), (n, d)):
                raise ValueError(
                    f"weights must have shape ({n},) or ({n}, {d}) to match A, not {given.shape}"
                )
            self._weights = finite_copy("weights", given)
            reject_where("weights", given, self._weights <= 0, "must be positive")

    @functools.cached_property
    def _data(self) -> Floats:  # type: ignore[override]
        return as_table("A", self._lazy)

    @functools.cached_property
    def _form(self) -> Quadratic:  # type: ignore[override]
        if self._weights is None:
            return Quadratic(self._data, np.ones((1, 1)))
        diagonal = self._weights.reshape(len(self._weights), -1)
        # The solver's fastest route needs to see that weights repeat.
        if (diagonal == diagonal[:, :1]).all():
            diagonal = diagonal[: 1 if (diagonal == diagonal[0, 0]).all() else None, :1].copy()
        return Quadratic(self._data, diagonal)

    @property
    def weights(self) -> Floats | None:
        """The weights as given, read-only, or None."""
        return None if self._weights is None else read_only(self._weights)


class RidgeLoss(Loss):
    """The loss of network lasso, ``Σ_i (a_i · x_i - y_i)² + gamma |x_i|²``: a model for each row.

    Parameters
    ----------
    A : array_like of shape (n, d) or (n,)
        The features, which are copied. A 1-D array is one column.
    y : array_like of shape (n,)
        The targets.
    gamma : float
        The positive ridge penalty.
    """

    def __init__(self, A: ArrayLike, y: ArrayLike, gamma: float) -> None:
        self._data = as_table("A", A)
        self._shape = self._data.shape
        self._gamma = as_number("gamma", gamma, positive=True)
        targets, n = as_real_array("y", y), len(self._data)
        if targets.shape not in ((n,), (n, 1)):
            raise ValueError(f"y must have shape ({n},) to match A, not {targets.shape}")
        self._y = finite_copy("y", targets).reshape(n)
        fit = self._y / (self._gamma + np.einsum("ij,ij->i", self._data, self._data))
        self._form = Quadratic(
            center=self._data * fit[:, None],
            diagonal=np.full((1, 1), self._gamma),
            vectors=self._data,
            floor=self._gamma * dot(self._y, fit),
        )

    @property
    def y(self) -> Floats:
        """The targets, read-only."""
        return read_only(self._y)

    @property
    def gamma(self) -> float:
        """The ridge penalty."""
        return self._gamma


class InterceptRidgeLoss(Loss):
    """Ridge with an unpenalised intercept in column 0 of each row's model, for checked input."""

    def __init__(self, features: Floats, y: Floats, gamma: float) -> None:
        self._data = np.column_stack([np.ones(len(y)), features])
        self._shape = self._data.shape
        center = np.zeros(self._shape)
        center[:, 0] = y
        if features.shape[1]:
            diagonal = np.append(0.0, np.full(features.shape[1], gamma))[None]
            self._form = Quadratic(center, diagonal, self._data)
        else:
            self._form = Quadratic(center, np.ones((1, 1)))


def check_loss(name: str, loss: object) -> None:
    """Require one of the losses."""
    check_type(name, loss, Loss, "a SquaredLoss or a RidgeLoss")
