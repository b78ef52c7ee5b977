"""Each row's nearest neighbours, kept exact as rows arrive, move and leave."""

import numpy as np

from graphfuse.kernels.lists import add_to_lists, drop_from_lists, measure_lists
from graphfuse.kernels.threads import resolve_threads
from graphfuse.neighbors.dynamic_tree import DynamicTree, Probe
from graphfuse.neighbors.flat_index import FlatIndex
from graphfuse.neighbors.search import drop_self, exact_search, quick_search
from graphfuse.support.arrays import Floats, Indices, next_rows, padded, union
from graphfuse.support.journal import Journal

_LOCAL_SHARE = 0.05  # of the rows; for more changes, one search of everything is faster
_LOCAL_IF_WIDE = 0.2  # the same for wide rows, whose search of everything is slower
_SPARE = 5  # candidates beyond the neighbours, so that losing one seldom needs a search
_WIDE = 32  # features; a search of the tree then reads much of it
_VERY_WIDE = 64  # features; products with all rows are then quicker than the tree
_WORTH_A_SCAN = 1000  # leaving values, from which one scan of all lists is quicker than searches
_JUMP = 0.05  # a row that moves further than this, in typical edge lengths, counts as new


class NeighborLists:
    """A list of at least k near rows for each row, closest first.

    A row's reach is the distance within which its list is complete. Empty places hold -1, and each
    list ends in one. A row that is not in use has the reach -1.
    """

    def __init__(
        self,
        points: Floats,
        k: int,
        nearest: Indices,
        n_jobs: int | None,
        reaches: Floats | None = None,
    ) -> None:
        """Start from each row's `nearest` others. `points` stays the owner's, who may change it.

        Lists from an earlier search come with the `reaches` within which they are still complete.
        """
        self.points = points
        self.k = k
        self._n_jobs = n_jobs
        self.lists = np.full((len(points), k + _SPARE + 1), -1, np.int32)
        self.lists[:, : nearest.shape[1]] = nearest
        self.distances = np.empty(self.lists.shape)
        measure_lists(points, self.lists, self.distances)
        self.reaches = self.distances[:, max(nearest.shape[1] - 1, 0)].copy()
        self.is_used = np.ones(len(points), bool)
        self.n_searched = len(points)
        if reaches is not None:
            self.reaches = reaches
            self.n_searched = 0
            beyond = self.distances > reaches[:, None]
            self.lists[beyond] = -1
            self.distances[beyond] = np.inf
        self._index: DynamicTree | FlatIndex | None = None

    @classmethod
    def search(
        cls, points: Floats, k: int, n_jobs: int | None, *, is_exact: bool = True
    ) -> "NeighborLists":
        """Find all lists. Unless it `is_exact`, a list may lack a few rows within its reach."""
        search = exact_search if is_exact else quick_search
        found = search(points, points, min(k + _SPARE + 1, len(points)), resolve_threads(n_jobs))
        return cls(points, k, drop_self(found, np.arange(len(points))), n_jobs)

    def follow(
        self, points: Floats, previous: Indices, k: int, typical: float, *, is_exact: bool = True
    ) -> "NeighborLists":
        """Return the lists of a whole new table, given each row's old place or -1.

        `typical` is the usual length of an edge, beside which a move is small or a jump.
        """
        moves = np.linalg.norm(points - self.points.take(previous, axis=0), axis=1)
        jumped = (previous < 0) | (moves > _JUMP * typical)
        if k != self.k or np.count_nonzero(jumped) > _LOCAL_SHARE * len(points):
            return self.search(points, k, self._n_jobs, is_exact=is_exact)
        places = next_rows(np.where(jumped, -1, previous), len(self.points)).astype(np.int32)
        nearest = places.take(self.lists.take(previous, axis=0)[:, :-1])
        # The small moves may have brought any other row this much nearer.
        reaches = self.reaches[previous] - moves - moves.max(initial=0, where=~jumped)
        reaches[jumped] = -1
        new = NeighborLists(points, k, nearest, self._n_jobs, reaches)
        journal = Journal()  # never undone: an interrupt leaves the old lists as they are
        new._enter(journal, np.flatnonzero(jumped), np.empty(0, np.int64))
        new._refill(journal)
        return new

    def make_room(self, points: Floats) -> None:
        """Move to a longer table that starts with the same rows."""
        size = len(points)
        self.points = points
        self.lists = padded(self.lists, size, -1)
        self.distances = padded(self.distances, size)
        self.reaches = padded(self.reaches, size, -1)
        self.is_used = padded(self.is_used, size, False)
        self._index = None

    @property
    def local_share(self) -> float:
        """The share of the rows that may change before one search of everything is faster."""
        return _LOCAL_SHARE if self.points.shape[1] < _WIDE else _LOCAL_IF_WIDE

    def forget_index(self) -> None:
        """Have the index built again when it is next used, as it must be after an undo."""
        self._index = None

    @property
    def index(self) -> DynamicTree | FlatIndex:
        """The index of the rows in use."""
        if self._index is None:
            self._index = self._build_index()
        return self._index

    def _build_index(self) -> DynamicTree | FlatIndex:
        rows = np.flatnonzero(self.is_used)
        if self.points.shape[1] >= _VERY_WIDE and len(rows):
            flat = FlatIndex.of(self.points, rows, self.reaches)
            if flat is not None:
                return flat
        return DynamicTree(self.points, rows, self.reaches, resolve_threads(self._n_jobs))

    def _listings(self, rows: Indices) -> Indices:
        """Return the pairs of a row whose list may hold one of `rows`, and that one."""
        d = self.points.shape[1]
        if d < _WIDE or len(rows) * d < _WORTH_A_SCAN:
            return self.index.probe(rows, 0).hits
        is_wanted = np.zeros(len(self.points) + 1, bool)  # an empty place, -1, reads the last
        is_wanted[rows] = True
        found = np.flatnonzero(is_wanted.take(self.lists))
        return np.column_stack([found // self.lists.shape[1], self.lists.take(found)])

    def remove(self, journal: Journal, rows: Indices) -> Indices:
        """Take rows out while `points` still holds them. Return the rows that listed them."""
        hits = self._listings(rows)
        self.index.remove(rows)
        owners = union(hits[:, 0])
        places = np.searchsorted(owners, hits[:, 0])
        lists = self.lists.take(owners, axis=0)
        distances = self.distances.take(owners, axis=0)
        drop_from_lists(distances, lists, places, hits[:, 1].copy())
        self._write(journal, owners, lists, distances, self.reaches[owners])
        journal.write(self.is_used, rows, False)
        journal.write(self.lists, rows, -1)
        journal.write(self.reaches, rows, -1)
        return owners

    def add(self, journal: Journal, rows: Indices, shortened: Indices) -> Indices:
        """Put rows in, once `points` holds them, and complete the lists that `remove` returned.

        Returns the rows in use whose lists may have changed, ascending.
        """
        journal.write(self.is_used, rows, True)
        if self._index is not None:
            has_room = self._index.add(rows, self.points.take(rows, axis=0))
            if not has_room:
                self.forget_index()
        shortened = shortened[self.is_used[shortened]]
        too_short = np.setdiff1d(self._too_short(shortened), rows, assume_unique=True)
        reached = self._enter(journal, rows, too_short)
        return union(rows, reached, shortened)

    def _too_short(self, rows: Indices) -> Indices:
        """Return those of some rows whose lists have fewer than k left."""
        if self.k == 0:
            return rows[:0]
        return rows[self.lists[rows, self.k - 1] < 0]

    def _enter(self, journal: Journal, new: Indices, too_short: Indices) -> Indices:
        """Give new rows of the index their lists, and their places in the lists that reach them.

        The same search replaces the lists that are `too_short`. Returns the other rows whose lists
        may have changed.
        """
        rows = np.append(new, too_short)
        if not len(rows):
            return rows
        self.index.set_reaches(too_short, np.full(len(too_short), -1.0))
        found = self._search_index(journal, rows)
        is_new = ~np.isin(found.hits[:, 1], too_short)  # old rows are in their lists already
        hits = found.hits[is_new]
        lengths = found.hit_distances[is_new]
        owners = union(hits[:, 0])
        places = np.searchsorted(owners, hits[:, 0])
        lists = self.lists.take(owners, axis=0)
        distances = self.distances.take(owners, axis=0)
        reaches = self.reaches[owners]
        add_to_lists(distances, lists, reaches, places, hits[:, 1].copy(), lengths)
        self._write(journal, owners, lists, distances, reaches)
        return owners

    def _refill(self, journal: Journal) -> None:
        """Search again for the rows whose lists are too short. All rows must be in use."""
        rows = self._too_short(np.arange(len(self.points)))
        if len(rows) > _LOCAL_SHARE * len(self.points):
            self._search_table(journal, rows)
        elif len(rows):
            self._search_index(journal, rows)

    def _search_index(self, journal: Journal, rows: Indices) -> Probe:
        """Give a few rows new lists, each of which reaches as far as its last row."""
        found = self.index.probe(rows, self.k + _SPARE)
        self._write(journal, rows, found.lists, found.distances, found.distances[:, -2])
        self.n_searched += len(rows)
        return found

    def _search_table(self, journal: Journal, rows: Indices) -> None:
        """Give many rows new lists, by a search that takes its queries together."""
        width = min(self.k + _SPARE + 1, len(self.points))
        found = exact_search(self.points, self.points[rows], width, resolve_threads(self._n_jobs))
        nearest = self.lists[:, : width - 1].copy()
        nearest[rows] = drop_self(found, rows)
        fresh = NeighborLists(self.points, self.k, nearest, self._n_jobs)
        self._write(journal, rows, fresh.lists[rows], fresh.distances[rows], fresh.reaches[rows])
        self.n_searched += len(rows)

    def _write(
        self, journal: Journal, rows: Indices, lists: Indices, distances: Floats, reaches: Floats
    ) -> None:
        journal.write(self.lists, rows, lists)
        journal.write(self.distances, rows, distances)
        journal.write(self.reaches, rows, reaches)
        if self._index is not None:
            self._index.set_reaches(rows, reaches)
