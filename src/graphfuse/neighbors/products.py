"""Compare blocks of wide rows by float32 matrix products, on several threads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphfuse.kernels.products import TILE, GatheredRows, LocalFrame, Scratch, compare
from graphfuse.kernels.shortlists import Shortlists, rank_exactly
from graphfuse.kernels.simd import LANES, has_wide_registers
from graphfuse.support.arrays import (
    Array,
    Floats,
    Indices,
    aligned_zeros,
    median_row,
    positive_median,
    row_blocks,
)
from graphfuse.support.progress import Report
from graphfuse.support.thread_pools import map_on_threads
from graphfuse.support.validation import read_only

SAFE_SIZES = 1e-100, 1e100  # of rows whose float64 squares neither underflow nor overflow
_SPARE = 4  # candidates beyond those wanted: nearly always enough to make up for the rounding
WIDE_SPARE = 64  # enough for most ties too

_CACHED_VALUES = 100_000  # of the points in a job, which stay in a core's cache
_MOST_POINTS = 512  # in a job
_MOST_QUERIES = 8192  # in a job; Python sees Ctrl-C only between jobs
_RANKED_AT_ONCE = 1024  # queries
_SAMPLE = 33  # rows that place the origin and the scale
_SMALLEST_SIZE = 1e-290  # its inverse is finite


class RowView(NamedTuple):
    """Some rows of a C-ordered float32 or float64 array, which is only ever read in blocks."""

    rows: Array
    order: Indices  # the array's row for each of the view's

    @classmethod
    def of(cls, rows: Array, order: Indices | None = None) -> "RowView":
        """Take all rows, or some in an order."""
        order = np.arange(len(rows)) if order is None else order
        return cls(read_only(np.ascontiguousarray(rows)), order.astype(np.int64, copy=False))

    def everything(self) -> Indices:
        """Return the index of each row."""
        return np.arange(len(self.order), dtype=np.int32)

    def subset(self, indices: Indices) -> "RowView":
        """Return the view of some of these rows."""
        return RowView(self.rows, self.order[indices])

    def values(self, indices: Indices | slice) -> Floats:
        """Return a copy of some rows."""
        return self.rows.take(self.order[indices], axis=0).astype(np.float64, copy=False)

    def middle(self, indices: Indices) -> Floats:
        """Return an origin among some rows."""
        return median_row(self.values(spread(indices, _SAMPLE)))

    def scale(self) -> float:
        """Return the power of two that gives a typical row a size near 1, seen from the middle."""
        sample = self.values(spread(self.everything(), _SAMPLE))
        typical = positive_median(abs(sample - median_row(sample)).max(axis=1))
        return math.ldexp(1.0, -math.frexp(max(typical, _SMALLEST_SIZE))[1])


def spread(indices: Indices, count: int) -> Indices:
    """Return at most `count` evenly spaced entries."""
    if len(indices) <= count:
        return indices
    return indices[np.arange(count, dtype=np.int64) * len(indices) // count]


def _pieces(indices: Indices, size: int) -> list[Indices]:
    return [indices[some] for some in row_blocks(len(indices), 1, size)]


def whole_vectors(count: int) -> int:
    """Round a number of values up to fill vectors."""
    return math.ceil(count / LANES) * LANES


def product_error(n_features: int) -> float:
    """Bound the error of a squared distance from float32 products, as a share of the rows' squares.

    It comes from rounding the two rows, and from summing their products.
    """
    return 2 * (n_features + 8) * float(np.finfo(np.float32).eps)


class Job(NamedTuple):
    """Some queries, the points to compare them with, and an origin near those."""

    queries: Indices
    points: Indices
    origin: Floats


class Comparison:
    """Each query's nearest among the points that it has been compared with so far.

    If the queries are the points, a comparison serves the lists of both its rows.
    """

    def __init__(
        self,
        points: RowView,
        queries: RowView,
        width: int,
        scale: float,
        error: float,
        n_threads: int,
    ) -> None:
        """Start empty lists with `width` places.

        `error` is the share of the rows' squares that is taken off for their rounding.
        """
        self.points = points
        self.queries = queries
        self.scale = scale
        self._n_threads = n_threads
        self._error = error
        width = min(width, len(points.order))
        shape = len(queries.order), whole_vectors(width)
        squares = aligned_zeros(shape, np.float32)
        squares.fill(np.inf)
        nearest = aligned_zeros(shape, np.int32)
        nearest.fill(-1)
        locks = np.zeros(len(queries.order), np.int32)
        self.lists = Shortlists(squares, nearest, locks, width)
        step = 2 * LANES  # the most points that the kernel takes at once
        n_steps = max(_CACHED_VALUES // (step * points.rows.shape[1]), 1)
        self._points_a_job = min(step * n_steps, _MOST_POINTS)

    @property
    def nearest(self) -> Indices:
        """Each query's list, nearest first. An empty place holds -1."""
        return self.lists.points[:, : self.lists.width]

    @property
    def squares(self) -> Array:
        """The lists' squared distances, scaled and rounded down."""
        return self.lists.squares[:, : self.lists.width]

    def for_rows(self, points: RowView, queries: RowView, width: int) -> "Comparison":
        """Return a comparison of other rows of the same scale."""
        return Comparison(points, queries, width, self.scale, self._error, self._n_threads)

    def run(self, jobs: Sequence[Job], report: Report | None = None) -> None:
        """Make all comparisons of some jobs."""
        short_jobs = [
            Job(queries, points, job.origin)
            for job in jobs
            for points in _pieces(job.points, self._points_a_job)
            for queries in _pieces(job.queries, _MOST_QUERIES)
        ]
        for count, _ in enumerate(map_on_threads(self._compare, short_jobs, self._n_threads), 1):
            if report:
                report(count / len(short_jobs))

    def all_pairs(self, queries: Indices, points: Indices) -> list[Job]:
        """Return the jobs that compare some queries with each of some points."""
        origin = self.points.middle(points)
        if self.queries is not self.points or queries is not points:
            return [Job(queries, points, origin)]
        # A comparison serves both its rows, so half of the pairs are enough.
        blocks = row_blocks(len(points), 1, self._points_a_job)
        return [Job(points[block.start :], points[block], origin) for block in blocks]

    def _compare(self, job: Job) -> None:
        n_points = whole_vectors(len(job.points))
        d = self.points.rows.shape[1]
        scratch = Scratch(
            panels=aligned_zeros((n_points // LANES, d, LANES), np.float32),
            point_squares=np.empty(n_points, np.float32),
            point_limits=np.empty(n_points, np.float32),
            tile=np.zeros((TILE, d), np.float32),
            query_squares=np.zeros(TILE, np.float32),
            found=np.empty(2 * TILE * LANES, np.float32),
        )
        queries = GatheredRows(self.queries.rows, self.queries.order, job.queries)
        points = GatheredRows(self.points.rows, self.points.order, job.points)
        frame = LocalFrame(job.origin, self.scale, self._error)
        is_mutual = self.queries is self.points
        panels_at_once = 2 if has_wide_registers() else 1
        compare(queries, points, frame, self.lists, is_mutual, panels_at_once, scratch)


class Ranking(NamedTuple):
    """Each query's nearest points, closest first, and whether rounding leaves no doubt of them."""

    nearest: Indices
    is_sure: Array


def search_products(
    points: Array,
    queries: Array,
    k: int,
    n_threads: int,
    *,
    spare: int = _SPARE,
    scale: float | None = None,
) -> Ranking:
    """Compare all pairs, and rank the best `k` and some to `spare` by their float64 distances.

    A caller that has the points' `RowView.scale` passes it.
    """
    point_rows = RowView.of(points)
    query_rows = point_rows if queries is points else RowView.of(queries)
    scale = scale or point_rows.scale()
    error = product_error(points.shape[1])
    comparison = Comparison(point_rows, query_rows, k + spare, scale, error, n_threads)
    all_points = point_rows.everything()
    all_queries = all_points if queries is points else query_rows.everything()
    comparison.run(comparison.all_pairs(all_queries, all_points))

    def rank(some: Indices) -> Ranking:
        squares = np.empty((len(some), k + 1))
        nearest = np.empty(squares.shape, np.int32)
        is_sure = np.empty(len(some), bool)
        lists = comparison.lists
        rank_exactly(
            point_rows.rows, query_rows.rows, some, lists, scale, squares, nearest, is_sure
        )
        return Ranking(nearest[:, :k], is_sure)

    parts = list(map_on_threads(rank, _pieces(all_queries, _RANKED_AT_ONCE), n_threads))
    nearest = np.concatenate([part.nearest for part in parts])
    return Ranking(nearest, np.concatenate([part.is_sure for part in parts]))
