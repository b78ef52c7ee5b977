"""The loss of convex clustering."""

import functools
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.losses.base import Loss
from graphfuse.losses.quadratic import Quadratic
from graphfuse.support.arrays import Floats
from graphfuse.support.validation import (
    as_real_array,
    as_table,
    finite_copy,
    read_only,
    reject_where,
)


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


def dask_array_of(loss: Loss) -> Any:
    """Return the Dask array that a loss was given, or None."""
    return loss._lazy if isinstance(loss, SquaredLoss) else None
