"""The loss for counts of events."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.kernels.exponential import prox_of_exp
from graphfuse.losses.counts import LOG_OF_ZERO, CountLoss, safe_log
from graphfuse.support.arrays import Floats
from graphfuse.support.validation import read_only

_LARGEST_EXPONENT = 350  # no count or exposure is large enough to need more


class PoissonLoss(CountLoss):
    """Half the Poisson deviance, ``Σ m - c - c log(m / c)``, of the means ``m = exposure exp(X)``.

    X is the log rate. Where a column's counts are 0 on a whole component of the graph, it is -750,
    whose exponential is 0.

    Parameters
    ----------
    counts : array_like of shape (n, d) or (n,)
        The non-negative counts c, which are copied. They need not be whole numbers.
    exposure : float or array_like of shape (n,) or (n, d), optional
        The expected counts at a rate of 1. The default is 1. An entry with 0 takes its neighbours'
        rate.
    """

    def __init__(self, counts: ArrayLike, exposure: ArrayLike | None = None) -> None:
        self._take(("counts", "exposure"), counts, 1.0 if exposure is None else exposure)

    @property
    def counts(self) -> Floats:
        """The n x d counts, read-only."""
        return read_only(self._counts)

    @property
    def exposure(self) -> Floats:
        """The n x d exposures, read-only."""
        return read_only(self._sizes)

    def _link(self, rates: Floats) -> Floats:
        return safe_log(rates)

    def _variances(self, rates: Floats) -> Floats:
        return rates

    def _value(self, X: Floats) -> float:
        is_zero = self._counts == 0
        u = np.minimum(np.where(is_zero, X, X - self._best), _LARGEST_EXPONENT)
        terms = np.where(is_zero, self._sizes * np.exp(u), self._counts * (np.expm1(u) - u))
        return float(terms.sum())

    def _entry_prox(self, Z: Floats, step: Any) -> Floats:
        ahead, X = Z + step * self._counts, np.empty(self._shape)
        prox_of_exp(ahead.ravel(), (step * self._sizes).ravel(), X.ravel())
        return np.maximum(X, LOG_OF_ZERO, out=X)

    def _arguments(self) -> dict[str, Any]:
        return {"counts": self._counts, "exposure": self._sizes}
