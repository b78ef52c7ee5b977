"""Estimate which search is the quickest for some points and queries.

The estimates are in nanoseconds on two cores, and only their ratios count. They depend on the rows
alone, and not on the threads or the clock, so neither does the choice.
"""

import enum
from typing import NamedTuple

import numpy as np

from graphfuse.neighbors.products import SAFE_SIZES, WIDE_SPARE, RowView, search_products, spread
from graphfuse.support.arrays import Array

# The switch points; docs/performance.md has the measurements behind them.
_SMALL = 50_000  # values; so little data does not repay compiling, or even loading, a kernel
_SLOW_IN_SCIPY = 400, 5  # rows and features, from which its tree takes a fifth of a small fit
_FEW_FEATURES = 8  # in so few, the tree always wins
_NARROW = 100  # features
_FEW_VALUES = 400_000  # in narrow rows: no search takes much longer than a look at the rows
_EXACT_WORK = 4e12  # n² d: over a minute, if the tree finds no structure in the data
_LEAST_GAIN = 1.5  # an approximate search must be so many times as quick as an exact one

_SAMPLED_QUERIES = 30
_SAMPLED_POINTS = 500


class SearchMethod(enum.Enum):
    """The ways to search. All but the cells are exact."""

    SCIPY = enum.auto()
    TREE = enum.auto()
    PRODUCTS = enum.auto()
    CELLS = enum.auto()


class SearchPlan(NamedTuple):
    """A method, and the points' `RowView.scale` if the choice has worked it out."""

    method: SearchMethod
    scale: float | None = None


def is_small(points: Array) -> bool:
    """Tell whether SciPy's tree is the quickest exact search."""
    return points.size <= _SMALL


def needs_descent(points: Array) -> bool:
    """Tell whether an exact search may take too long."""
    return points.shape[1] > _FEW_FEATURES and len(points) * points.size > _EXACT_WORK


def quickest_search(points: Array, queries: Array, k: int, *, is_exact: bool) -> SearchPlan:
    """Return the search to use. Unless it `is_exact`, that may be the approximate one."""
    if not is_small(points):
        return quickest_compiled_search(points, queries, k, is_exact=is_exact)
    n_rows, n_features = _SLOW_IN_SCIPY
    is_slow = queries is points and len(points) >= n_rows and points.shape[1] >= n_features
    # Only a fit accepts an approximate search, and a fit loads kernels anyway.
    return SearchPlan(SearchMethod.TREE if is_slow and not is_exact else SearchMethod.SCIPY)


def quickest_compiled_search(
    points: Array, queries: Array, k: int, *, is_exact: bool
) -> SearchPlan:
    """Choose among our own searches. Unlike SciPy's, the exact ones break ties by index."""
    n, d = points.shape
    are_few = d < _NARROW and max(points.size, queries.size) < _FEW_VALUES
    if d <= _FEW_FEATURES or are_few or k >= n:
        return SearchPlan(SearchMethod.TREE)

    n_queries = len(queries)
    n_rows = n if queries is points else n + n_queries
    n_passes = 1 if queries is points else 2  # among the same rows, a product serves two lists
    pair_cost = 0.1 + 0.003 * d
    pairs_in_cells = min(55 * n**0.5, 14_000)  # for a row, with the centres and all overhead
    costs = {
        SearchMethod.TREE: n_rows * (1500 + 20 * d),  # to build it; the search is added below
        SearchMethod.PRODUCTS: n_queries * (n_passes * n * pair_cost + 2000),
    }
    if not is_exact:
        row_cost = pairs_in_cells * pair_cost + 3500
        costs[SearchMethod.CELLS] = _LEAST_GAIN * n_rows * row_cost * max(k / 16, 1)

    scale = RowView.of(points).scale()
    if not SAFE_SIZES[0] < scale < SAFE_SIZES[1]:
        crowding = None
    elif _cheapest(costs) is SearchMethod.TREE:
        crowding = _crowding(points, queries, k, scale)
    else:  # even building the tree takes too long
        return SearchPlan(_cheapest(costs), scale)
    if crowding is None:  # products cannot rank these rows, so expect the worst of the tree too
        del costs[SearchMethod.PRODUCTS]
        crowding = 1.0
    costs[SearchMethod.TREE] += 4 * crowding**0.5 * n * n_queries * pair_cost
    return SearchPlan(_cheapest(costs), scale)


def _cheapest(costs: dict[SearchMethod, float]) -> SearchMethod:
    return min(costs, key=lambda method: costs[method])


def _crowding(points: Array, queries: Array, k: int, scale: float) -> float | None:
    """Return the share of the points within twice a query's k-th distance.

    A tree can rule few of those out. The answer is None if float32 products cannot rank the points.
    """
    from scipy.spatial.distance import cdist  # slow to import

    sample = queries[spread(np.arange(len(queries)), _SAMPLED_QUERIES)]
    nearest, is_sure = search_products(points, sample, k + 1, 1, spare=WIDE_SPARE, scale=scale)
    if is_sure.mean() < 0.5:
        return None
    to_last = np.linalg.norm(points[nearest[:, -1]] - sample.astype(np.float64), axis=1)
    distances = cdist(sample, points[spread(np.arange(len(points)), _SAMPLED_POINTS)])
    return float(np.mean(distances < 2 * to_last[:, None]))
