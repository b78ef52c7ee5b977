"""Compare blocks of wide rows by float32 matrix products, on several threads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphfuse.kernels.products import TILE, GatheredRows, LocalFrame, Scratch, compare
from graphfuse.kernels.shortlists import Shortlists, rank_exactly
from graphfuse.kernels.simd import LANES, has_wide_registers
from graphfuse.support.arrays import Array, Floats, Indices, aligned_zeros
from graphfuse.support.progress import Report
from graphfuse.support.thread_pools import map_on_threads
from graphfuse.support.validation import read_only

_CACHED_VALUES = 100_000  # of the points in a job, which stay in a core's cache
_MOST_POINTS = 512
_MOST_QUERIES = 8192  # in a job; Python sees Ctrl-C only between jobs
_SAMPLE = 33  # rows that place the middle
_SMALLEST_SIZE = 1e-290  # its inverse is finite
_SPARE = 4  # candidates beyond those wanted, which nearly always outlast the rounding
_RANKED_AT_ONCE = 1024


class RowView(NamedTuple):
    """Some rows of a C-ordered float32 or float64 array, which is only ever read in blocks."""

    rows: Array
    order: Indices  # the array's row for each of the table's

    @classmethod
    def of(cls, rows: Array, order: Indices | None = None) -> "RowView":
        """Take all rows, or some in an order."""
        order = np.arange(len(rows)) if order is None else order
        return cls(read_only(np.ascontiguousarray(rows)), order.astype(np.int64, copy=False))

    def everything(self) -> Indices:
        """Return the index of each row."""
        return np.arange(len(self.order), dtype=np.int32)

    def subset(self, indices: Indices) -> "RowView":
        """Return the table of some rows."""
        return RowView(self.rows, self.order[indices])

    def values(self, indices: Indices | slice) -> Floats:
        """Return a copy of some rows."""
        return self.rows.take(self.order[indices], axis=0).astype(np.float64, copy=False)

    def middle(self, indices: Indices) -> Floats:
        """Return a point among some rows, which no wild one moves."""
        sample = np.sort(self.values(spread(indices, _SAMPLE)), axis=0)
        return sample[len(sample) // 2]

    def scale(self) -> float:
        """Return the power of two that gives a typical row a size near 1, seen from the middle."""
        indices = self.everything()
        sizes = abs(self.values(spread(indices, _SAMPLE)) - self.middle(indices)).max(axis=1)
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        return math.ldexp(1.0, -math.frexp(max(typical, _SMALLEST_SIZE))[1])


def spread(indices: Indices, count: int) -> Indices:
    """Return at most `count` evenly spaced entries."""
    if len(indices) <= count:
        return indices
    return indices[np.arange(count, dtype=np.int64) * len(indices) // count]


def _pieces(indices: Indices, size: int) -> list[Indices]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


class Job(NamedTuple):
    """Some queries, the points to compare them with, and an origin near those."""

    askers: Indices
    members: Indices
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
        """`error` is the share of the rows' squares that is taken off for their rounding."""
        self.points = points
        self.queries = queries
        self.scale = scale
        self._n_threads = n_threads
        self._error = error
        self.width = min(width, len(points.order))
        shape = len(queries.order), _whole_vectors(self.width)
        squares = aligned_zeros(shape, np.float32)
        squares.fill(np.inf)
        listed = aligned_zeros(shape, np.int32)
        listed.fill(-1)
        self.lists = Shortlists(squares, listed, np.zeros(shape[0], np.int32), self.width)
        n_pairs_of_panels = _CACHED_VALUES // (2 * LANES * points.rows.shape[1])
        self._points_a_job = min(2 * LANES * max(n_pairs_of_panels, 1), _MOST_POINTS)

    @property
    def nearest(self) -> Indices:
        """Each query's list, nearest first. An empty place holds -1."""
        return self.lists.points[:, : self.width]

    @property
    def squares(self) -> Array:
        """The lists' squared distances, scaled and rounded down."""
        return self.lists.squares[:, : self.width]

    def of_other(self, points: RowView, queries: RowView, width: int) -> "Comparison":
        """Return a comparison of other rows of the same scale."""
        return Comparison(points, queries, width, self.scale, self._error, self._n_threads)

    def run(self, jobs: Sequence[Job], report: Report | None = None) -> None:
        """Make all comparisons of some jobs."""
        short_jobs = [
            Job(askers, members, job.origin)
            for job in jobs
            for members in _pieces(job.members, self._points_a_job)
            for askers in _pieces(job.askers, _MOST_QUERIES)
        ]
        for count, _ in enumerate(map_on_threads(self._compare, short_jobs, self._n_threads), 1):
            if report:
                report(count / len(short_jobs))

    def all_pairs(self, askers: Indices, members: Indices) -> list[Job]:
        """Return the jobs that compare some queries with each of some points."""
        origin = self.points.middle(members)
        if self.queries is not self.points or askers is not members:
            return [Job(askers, members, origin)]
        size = self._points_a_job
        starts = range(0, len(members), size)
        return [Job(members[start:], members[start : start + size], origin) for start in starts]

    def _compare(self, job: Job) -> None:
        n_points = _whole_vectors(len(job.members))
        d = self.points.rows.shape[1]
        scratch = Scratch(
            panels=aligned_zeros((n_points // LANES, d, LANES), np.float32),
            point_squares=np.empty(n_points, np.float32),
            point_limits=np.empty(n_points, np.float32),
            tile=np.zeros((TILE, d), np.float32),
            query_squares=np.zeros(TILE, np.float32),
            found=np.empty(2 * TILE * LANES, np.float32),
        )
        queries = GatheredRows(self.queries.rows, self.queries.order, job.askers)
        points = GatheredRows(self.points.rows, self.points.order, job.members)
        frame = LocalFrame(job.origin, self.scale, self._error)
        is_mutual = self.queries is self.points
        panels_at_once = 2 if has_wide_registers() else 1
        compare(queries, points, frame, self.lists, is_mutual, panels_at_once, scratch)


class Ranking(NamedTuple):
    """Each query's nearest points, closest first, and whether rounding leaves no doubt of them."""

    nearest: Indices
    is_sure: Array


def search_products(
    points: Array, queries: Array, k: int, n_threads: int, spare: int = _SPARE
) -> Ranking:
    """Compare all pairs, and rank the best `k` and some to `spare` by their float64 distances."""
    table = RowView.of(points)
    asked = table if queries is points else RowView.of(queries)
    # A bound on the error of rounding two rows and of summing their products.
    error = 2 * (points.shape[1] + 8) * float(np.finfo(np.float32).eps)
    comparison = Comparison(table, asked, k + spare, table.scale(), error, n_threads)
    members = table.everything()
    askers = members if queries is points else asked.everything()
    comparison.run(comparison.all_pairs(askers, members))

    def rank(some: Indices) -> Ranking:
        squares = np.empty((len(some), k + 1))
        nearest = np.empty(squares.shape, np.int32)
        is_sure = np.empty(len(some), bool)
        lists = comparison.lists
        scale = comparison.scale
        rank_exactly(table.rows, asked.rows, some, lists, scale, squares, nearest, is_sure)
        return Ranking(nearest[:, :k], is_sure)

    parts = list(map_on_threads(rank, _pieces(askers, _RANKED_AT_ONCE), n_threads))
    nearest = np.concatenate([part.nearest for part in parts])
    return Ranking(nearest, np.concatenate([part.is_sure for part in parts]))
