"""Approximate neighbour search in an inverted file (Sivic and Zisserman, 2003).

A few steps of k-means cut the points into small cells, and a query is compared with the points of
the cells whose centres are nearest to it. Finding those centres is the same search on fewer points,
so the time grows almost linearly. A sample of queries, searched exactly, tells how many cells a
query must visit for the wanted recall.
"""

import numpy as np

from graphfuse.kernels.coarsen import add_by_group
from graphfuse.neighbors.products import Comparison, Job, RowView, spread
from graphfuse.preprocessing.duplicates import thinned_order
from graphfuse.support.arrays import Array, Floats, Indices, row_blocks
from graphfuse.support.progress import Report

_CELL = 64  # points; smaller cells need fewer pairs, but their products are slower
_FEW = 2048  # points or queries: comparing all pairs is as quick as cells
_LLOYD_STEPS = 2
_ROWS_A_CENTRE = 16  # in the sample of a step
# Missed neighbours lie along the cells' borders. With fewer visits, clusters would part there.
_FEWEST_VISITS = 24
# These bound the time on data with no structure, in which a few cells take most of the points.
_MOST_VISITS = 64  # cells for a query
_MOST_SEEN = 128  # times the usual size of a cell: the points in those
_SAMPLED_QUERIES = 256
_SAMPLED_NEIGHBORS = 10  # of each of those
_RECALL_OF_CENTRES = 0.9  # the ones that are missed are far, and hold few neighbours
_DEEPEST = 3  # cells within cells; below, a sample of a large cell stands for it
_ERROR = 1e-5  # of the rows' squares: well above the usual rounding of a product


def _split_by(keys: Indices, values: Indices, n_keys: int) -> list[Indices]:
    """Return the values of each key, in their own order."""
    narrow = keys.astype(np.min_scalar_type(n_keys))  # NumPy has a radix sort for short integers
    ends = np.cumsum(np.bincount(keys, minlength=n_keys))
    return np.split(values[np.argsort(narrow, kind="stable")], ends[:-1])


class _CellSearch:
    """Fills the lists of a comparison.

    Its methods take queries and points as indices into the comparison's rows. A row's home is the
    cell whose centre is nearest to it.
    """

    def __init__(self, comparison: Comparison, recall: float, rng: np.random.Generator) -> None:
        self._comparison = comparison
        self._recall = recall
        self._rng = rng
        self._cell_size = max(_CELL, comparison.lists.width)
        self._most_seen = _MOST_SEEN * self._cell_size

    def fill(
        self, queries: Indices, points: Indices, depth: int = 0, report: Report | None = None
    ) -> None:
        """Find some queries' nearest among some points."""
        comparison = self._comparison
        if self._are_few(queries, points):
            comparison.run(comparison.all_pairs(queries, points), report)
            return
        if depth == _DEEPEST:
            self.fill(queries, spread(points, _FEW))
            return
        centres = self._centres(points)
        n_visits = self._count_visits(centres, queries, points)
        if queries is points:
            n_visits = max(n_visits, _FEWEST_VISITS)
        visits = self._nearest(centres, comparison.queries.subset(queries), n_visits)
        if queries is points:
            homes = visits[:, 0]
        else:
            homes = self._nearest(centres, comparison.points.subset(points), 1)[:, 0]
        cells = _split_by(homes, points, len(centres.rows))
        self._visit(centres, cells, queries, visits, depth, report)
        unfilled = queries[comparison.nearest[queries, -1] < 0]
        if len(unfilled):  # their cells were nearly empty
            visits = self._nearest(centres, comparison.queries.subset(unfilled), _MOST_VISITS)
            self._visit(centres, cells, unfilled, visits, depth, None)

    def _are_few(self, queries: Indices, points: Indices) -> bool:
        return len(queries) <= _FEW or len(points) <= _FEW * self._cell_size // _CELL

    def _nearest(self, centres: RowView, rows: RowView, k: int) -> Indices:
        """Return `k` near centres for each row, by a search in cells of centres."""
        comparison = self._comparison.for_rows(centres, rows, k)
        search = _CellSearch(comparison, _RECALL_OF_CENTRES, self._rng)
        search.fill(rows.everything(), centres.everything())
        search.complete()
        return comparison.nearest

    def _exactly_nearest(self, candidates: RowView, rows: RowView, k: int) -> Indices:
        """Return each row's `k` nearest candidates, from all pairs."""
        comparison = self._comparison.for_rows(candidates, rows, k)
        comparison.run(comparison.all_pairs(rows.everything(), candidates.everything()))
        return comparison.nearest

    def _sample(self, indices: Indices, count: int) -> Indices:
        return np.sort(self._rng.choice(indices, min(count, len(indices)), replace=False))

    def _centres(self, points: Indices) -> RowView:
        """Take steps of Lloyd's algorithm, each on a new sample."""
        rows = self._comparison.points
        count = len(points) // self._cell_size
        centres = rows.values(self._sample(points, count))
        for _ in range(_LLOYD_STEPS):
            sample = rows.subset(self._sample(points, _ROWS_A_CENTRE * count))
            homes = self._nearest(RowView.of(centres), sample, 1)[:, 0]
            centres = _means(sample, homes.astype(np.int64))
        return RowView.of(centres)

    def _count_visits(self, centres: RowView, queries: Indices, points: Indices) -> int:
        """Return the fewest cells that give a sample of the queries the wanted recall."""
        comparison = self._comparison
        is_mutual = queries is points
        point_rows = comparison.points.subset(points)
        sample = comparison.queries.subset(self._sample(queries, _SAMPLED_QUERIES))
        neighbors = self._exactly_nearest(point_rows, sample, comparison.lists.width)
        if is_mutual:
            neighbors = neighbors[:, 1:]  # the first is the query itself
        neighbors = neighbors[:, spread(np.arange(neighbors.shape[1]), _SAMPLED_NEIGHBORS)]

        # Both are indexed by query, neighbour and visit. A row's first visit is to its home.
        query_visits = self._exactly_nearest(centres, sample, _MOST_VISITS)[:, None, :]
        neighbor_visits = self._exactly_nearest(
            centres, point_rows.subset(neighbors.ravel()), _MOST_VISITS if is_mutual else 1
        ).reshape(*neighbors.shape, -1)
        is_met = query_visits == neighbor_visits[..., :1]
        if is_mutual:  # a neighbour's visit to the query's home serves both
            is_met |= neighbor_visits == query_visits[..., :1]
        recalls = np.logical_or.accumulate(is_met, axis=2).mean(axis=(0, 1))
        return min(int(np.searchsorted(recalls, self._recall)) + 1, len(recalls))

    def _visit(
        self,
        centres: RowView,
        cells: list[Indices],
        queries: Indices,
        visits: Indices,
        depth: int,
        report: Report | None,
    ) -> None:
        """Compare each query with the cells in its row of `visits`, until it has seen enough."""
        sizes = np.array([len(cell) for cell in cells], np.int32)[visits]
        seen_before = np.cumsum(sizes, axis=1, dtype=np.int32) - sizes
        is_made = seen_before < self._most_seen
        visitors = _split_by(visits[is_made], np.repeat(queries, is_made.sum(axis=1)), len(cells))
        jobs = map(Job, visitors, cells, centres.values(centres.everything()))
        self._run(list(jobs), depth, report)

    def _run(self, jobs: list[Job], depth: int, report: Report | None = None) -> None:
        """Do some jobs; but cut any that has more points than a query may see into cells."""
        small = [job for job in jobs if len(job.points) <= self._most_seen]
        self._comparison.run(small, report)
        for job in jobs:
            if len(job.points) > self._most_seen:
                self.fill(job.queries, job.points, depth + 1)

    def complete(self) -> None:
        """Search all points for the rare queries whose lists still have an empty place."""
        comparison = self._comparison
        unfilled = np.flatnonzero(comparison.nearest[:, -1] < 0).astype(np.int32)
        if len(unfilled):
            comparison.run(comparison.all_pairs(unfilled, comparison.points.everything()))

    def resolve_clumps(self) -> None:
        """Search again, from an origin of its own, each clump that float32 saw as one point."""
        comparison = self._comparison
        squares = comparison.squares
        nearest = comparison.nearest
        blurred = np.flatnonzero(squares[:, -1] == 0).astype(np.int32)
        if not len(blurred):
            return
        # Ties go to the lower index, so the lists of a clump all start with the same row.
        firsts, clumps = np.unique(nearest[blurred, 0], return_inverse=True)
        origins = comparison.points.values(firsts)
        jobs = [
            Job(rows, np.union1d(rows, nearest[rows]), origin)
            for rows, origin in zip(_split_by(clumps, blurred, len(firsts)), origins, strict=True)
        ]
        squares[blurred] = np.inf
        nearest[blurred] = -1
        self._run(jobs, depth=0)


def _means(table: RowView, groups: Indices) -> Floats:
    """Return the mean of each group that has a row."""
    counts = np.bincount(groups)
    sums = np.zeros((len(counts), table.rows.shape[1]))
    for some in row_blocks(len(groups), table.rows.shape[1]):
        values = table.values(some)
        add_by_group(values, np.ones(len(values)), groups[some], sums)
    return sums[counts > 0] / counts[counts > 0, None]


def search_cells(
    points: Array,
    queries: Array,
    k: int,
    recall: float,
    seed: int,
    n_threads: int,
    report: Report | None = None,
) -> Indices:
    """Return `k` near points for each query, of which about a share `recall` are its nearest.

    The points are taken in an order that depends on their values alone, and so does the result.
    """
    order, stand_ins = thinned_order(points, k)
    point_rows = RowView.of(points, order)
    query_rows = point_rows if queries is points else RowView.of(queries)
    comparison = Comparison(point_rows, query_rows, k, point_rows.scale(), _ERROR, n_threads)
    search = _CellSearch(comparison, recall, np.random.default_rng(seed))
    all_points = point_rows.everything()
    all_queries = all_points if queries is points else query_rows.everything()
    search.fill(all_queries, all_points, report=report)
    if queries is points:
        search.resolve_clumps()
    search.complete()
    nearest = order.astype(np.int32)[comparison.nearest]
    return nearest[stand_ins] if queries is points else nearest
