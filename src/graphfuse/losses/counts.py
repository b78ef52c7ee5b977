"""What the losses for counts share: a rate for each entry, seen through a monotone link."""

from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.components import count_by_component, label_components
from graphfuse.losses.base import Loss
from graphfuse.losses.builtin import BuiltIn, Trusted, clip, column_ranges, is_built_in
from graphfuse.losses.forms import Forms, Limits, Link, Quadratic, weighted_squares
from graphfuse.losses.missing import require_known_in_components
from graphfuse.preprocessing.imputation import fill_from_neighbors
from graphfuse.support.arrays import Array, Floats, Indices, sample_rows
from graphfuse.support.validation import as_real_array, as_table, finite_copy, reject_where

LOG_OF_ZERO = -750.0  # its exponential is 0 in float64
_SPIKE = 30  # times a column's high rates: counts are capped there, or one would set the stand-in
_UNEVEN = 1e3  # a ratio of curvatures from which one step for all rows converges sooner
_COMMON_STEP = 0.65  # the quantile of curvatures that sets it; too soft a step can stall
_TINY = 3e3  # a size is tiny if a usual one is so many times as large


def safe_log(values: Floats) -> Floats:
    """Return the logarithm, with `LOG_OF_ZERO` for what is not positive."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(np.maximum(values, 0)), LOG_OF_ZERO)


def _overall_rates(counts: Floats, sizes: Floats) -> Floats:
    """Return each column's rate, with a fraction of a count so that it is never 0 or 1."""
    return (counts.sum(axis=0) + 0.25) / (sizes.sum(axis=0) + 0.5)


def _checked_sizes(name: str, sizes: ArrayLike, counts_name: str, shape: tuple[int, ...]) -> Floats:
    """Return a non-negative size for each entry."""
    n = shape[0]
    given = as_real_array(name, sizes)
    if given.shape not in ((), (n,), (n, 1), shape):
        raise ValueError(
            f"{name} must be a number, or have shape ({n},) or {shape} to match "
            f"{counts_name}, not {given.shape}"
        )
    given = finite_copy(name, np.atleast_1d(given))
    reject_where(name, given, given < 0, "must be non-negative")
    return np.broadcast_to(given.reshape(len(given), -1), shape).copy()


class _Empty(NamedTuple):
    """The entries of size 0, which have no term, and their columns' ranges."""

    where: Array
    low: Floats
    high: Floats

    @classmethod
    def of(cls, where: Array, best: Floats) -> "_Empty":
        low, high = column_ranges(np.where(where, np.nan, best))
        return cls(
            where,
            low=np.nan_to_num(np.broadcast_to(low, where.shape)[where]),
            high=np.nan_to_num(np.broadcast_to(high, where.shape)[where]),
        )


class CountLoss(BuiltIn):
    """Half the deviance of counts out of given sizes, which are exposures or numbers of trials."""

    _is_entrywise = True

    def _set_counts(
        self, counts_name: str, counts: ArrayLike, size_name: str, sizes: ArrayLike
    ) -> None:
        """Check and copy the constructor's two arguments."""
        self._counts = as_table(counts_name, counts)
        self._shape = self._counts.shape
        reject_where(counts_name, self._counts, self._counts < 0, "must be non-negative")
        self._sizes = _checked_sizes(size_name, sizes, counts_name, self._shape)
        self._size_name = size_name
        is_empty = self._sizes == 0
        rule = f"must be 0 where {size_name} is 0"
        reject_where(counts_name, self._counts, is_empty & (self._counts > 0), rule)
        self._rates = self._counts / np.where(is_empty, 1, self._sizes)
        self._best = self._link(self._rates)  # the X that minimises the loss
        self._empty = _Empty.of(is_empty, self._best) if is_empty.any() else None

    def _link(self, rates: Floats) -> Floats:
        """Return the X at which the fitted rates are these."""
        raise NotImplementedError

    def _variances(self, rates: Floats) -> Floats:
        """Return the variance of a count of size 1, which is the loss's second derivative."""
        raise NotImplementedError

    def _entry_prox(self, Z: Floats, step: Any) -> Floats:
        """Return the prox wherever the size is positive."""
        raise NotImplementedError

    def _prox(self, Z: Floats, step: Any) -> Floats:
        X = self._entry_prox(Z, step)
        empty = self._empty
        if empty:
            X[empty.where] = clip(Z[empty.where], empty.low, empty.high)
        return X

    def _conjugate_argmax(self, V: Floats) -> Floats:
        empty = self._empty
        if not empty:
            return self._link(self._rates + V / self._sizes)
        X = self._link(self._rates + V / np.where(empty.where, 1, self._sizes))
        X[empty.where] = np.where(V[empty.where] > 0, empty.high, empty.low)
        return X

    def _limits(self, edges: Indices, weights: Floats) -> Limits | None:
        """Find the columns of components in which every count is at the same end of its range."""
        has_term = self._sizes > 0
        at_end = {end: has_term & (self._best == end) for end in (LOG_OF_ZERO, -LOG_OF_ZERO)}
        reached_ends = [end for end in at_end if at_end[end].any()]
        if not reached_ends:
            return None
        components = label_components(edges, self._shape[0], weights == 0)
        values = np.zeros(self._shape)
        for end in reached_ends:
            all_at_end = count_by_component(components, has_term & ~at_end[end]) == 0
            values[all_at_end[components]] = end
        where = values != 0
        return Limits(where, values[where]) if where.any() else None

    def _filled_rates(self, edges: Indices, weights: Floats) -> Floats:
        """Return the rates, with the mean of its neighbours' for an entry of size 0."""
        if not self._empty:
            return self._rates
        has_term = ~self._empty.where
        require_known_in_components(f"{self._size_name} is 0", has_term, edges, weights)
        return fill_from_neighbors(self._rates, has_term, edges, weights)

    def _stand_in(self, rates: Floats, typical_size: float) -> Quadratic:
        """Return a quadratic that lies halfway between each rate and that of its whole column."""
        counts = self._counts
        sizes = self._sizes
        sample = sample_rows(rates, 1000)
        high_rates = np.quantile(sample, 0.9, axis=0) + 1 / typical_size
        overall = _overall_rates(np.minimum(counts, sizes * _SPIKE * high_rates), sizes)
        is_uneven = sizes.max() > _UNEVEN * sizes.min()
        if is_uneven:  # the rate of a small size is noise
            shrunk = (counts + overall * typical_size) / (sizes + typical_size)
            rates = np.where(sizes > 0, shrunk, rates)
        rates = (rates + overall) / 2
        curvatures = (sizes * self._variances(rates)).mean(axis=1, keepdims=True) / 2
        if is_uneven or curvatures.max() > _UNEVEN * curvatures.min():
            curvatures = np.full((1, 1), np.quantile(curvatures[curvatures > 0], _COMMON_STEP))
        return weighted_squares(self._link(rates), curvatures)

    def _forms(self, edges: Indices, weights: Floats) -> Forms:
        rates = self._filled_rates(edges, weights)
        sizes = self._sizes
        positive = sizes[sizes > 0]
        sample = sample_rows(positive, 1000)
        low, typical, high = np.quantile(sample, [0.05, 0.5, 0.95])
        # Sweeps hardly pass flow through a row of tiny weight, but a forest is solved without them.
        is_even = typical < _TINY * sizes.min() and high < _TINY * low
        may_be_forest = len(edges) < len(sizes)
        has_link = is_even or (may_be_forest and not self._empty)
        link = Link(weighted_squares(rates, sizes), self._link) if has_link else None
        best = self._link(rates) if self._empty else self._best
        convex = Trusted(self, best, link, self._limits(edges, weights))
        form = self._stand_in(rates, typical)
        if convex.limits:
            form.center[convex.limits.where] = 0
        return Forms(form, convex)

    def _pooled(self, is_known: Array, edges: Indices, weights: Floats) -> tuple[Floats, Floats]:
        is_known = is_known & (self._sizes > 0)
        counts = fill_from_neighbors(self._counts, is_known, edges, weights)
        sizes = fill_from_neighbors(self._sizes, is_known, edges, weights)
        sizes[sizes == 0] = 1  # where nothing at all is known
        # A rate of 0, or a share of 1, has no finite X: add a fraction of a count.
        is_at_end = abs(self._link(counts / sizes)) == -LOG_OF_ZERO
        extra = 0.25 * is_at_end
        rates = (counts + extra) / (sizes + extra / _overall_rates(counts, sizes))
        curvatures = np.minimum(sizes, np.median(sizes)) * self._variances(rates) / 2
        return self._link(rates), curvatures


def has_counts(loss: Loss) -> TypeGuard[CountLoss]:
    """Tell whether a loss is one of the built-in ones for counts."""
    return isinstance(loss, CountLoss) and is_built_in(loss)


def rates_and_sizes(loss: CountLoss, edges: Indices, weights: Floats) -> tuple[Floats, Floats]:
    """Return each entry's rate, which for a size of 0 is its neighbours', and its size."""
    return loss._filled_rates(edges, weights), loss._sizes


def pooled_guesses(
    loss: CountLoss, is_known: Array, edges: Indices, weights: Floats
) -> tuple[Floats, Floats]:
    """Guess unknown entries from their neighbours' joint rate. Return X and its curvature."""
    return loss._pooled(is_known, edges, weights)
