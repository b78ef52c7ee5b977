"""The loss for data with outliers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.losses.builtin import BuiltIn, Trusted, clip, column_ranges
from graphfuse.losses.forms import Forms, Quadratic
from graphfuse.support.arrays import Floats, Indices, dot, sample_rows
from graphfuse.support.validation import as_number, as_table, read_only


class HuberLoss(BuiltIn):
    """A sum over the entries r of ``X - A``: ``r²`` up to delta, then ``2 delta |r| - delta²``.

    `prox` and `conjugate` keep X within each column's range of A, where the solution lies.

    Parameters
    ----------
    A : array_like of shape (n, d) or (n,)
        The data, which is copied. A 1-D array is one column.
    delta : float
        The positive size from which a residual counts as an outlier.

    See Also
    --------
    SquaredLoss : The same with no limit on a residual's pull.

    References
    ----------
    P. J. Huber (1964), "Robust estimation of a location parameter".

    Examples
    --------
    An outlier hardly moves its neighbours:

    >>> import graphfuse as gf
    >>> loss = gf.HuberLoss([1.0, 1.0, 100.0, 1.0, 1.0], delta=0.4)
    >>> gf.solve(loss, gf.grid_graph((5,)), alpha=1.0).x.round(1).ravel().tolist()
    [1.1, 1.1, 1.1, 1.1, 1.1]
    """

    _is_entrywise = True

    def __init__(self, A: ArrayLike, delta: float) -> None:
        self._data = as_table("A", A)
        self._delta = as_number("delta", delta, positive=True)
        self._shape = self._data.shape
        self._low, self._high = column_ranges(self._data)

    @property
    def A(self) -> Floats:
        """The n x d data, read-only."""
        return read_only(self._data)

    @property
    def delta(self) -> float:
        """The size from which the loss is linear."""
        return self._delta

    def _value(self, X: Floats) -> float:
        residuals = X - self._data
        capped = residuals.clip(-self._delta, self._delta)
        return 2 * dot(capped, residuals) - dot(capped, capped)

    def _prox(self, Z: Floats, step: Any) -> Floats:
        move = self._data - Z
        longest = 2 * step * self._delta
        move *= 2 * step / (1 + 2 * step)
        move.clip(-longest, longest, out=move)
        move += Z
        return clip(move, self._low, self._high)

    def _conjugate_argmax(self, V: Floats) -> Floats:
        # A slope steeper than the loss's takes X to the end of its range.
        X = V * np.where(abs(V) > 2 * self._delta, 1e150, 0.5)
        X += self._data
        return clip(X, self._low, self._high)

    def _forms(self, edges: Indices, weights: Floats) -> Forms:
        # Where neighbours differ by far more than delta, the loss is hardly curved.
        heads, tails = sample_rows(edges, 1000).T
        differences = abs(self._data[heads] - self._data[tails])
        typical = float(np.median(differences)) if len(edges) else 0.0
        curvature = self._delta / max(typical, self._delta)
        return Forms(Quadratic(self._data, np.full((1, 1), curvature)), Huber(self))

    def _arguments(self) -> dict[str, Any]:
        return {"A": self._data, "delta": self._delta}


class Huber(Trusted):
    """The Huber loss as the solvers see it."""

    def __init__(self, loss: HuberLoss) -> None:
        super().__init__(loss, loss._data)
        self.delta = loss.delta

    def moved_to(self, data: Floats) -> "Huber":
        """Return the same loss of other data."""
        return Huber(HuberLoss(data, self.delta))
