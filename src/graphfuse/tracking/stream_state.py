"""A stream's rows, graph and problem, in arrays with spare slots."""

import dataclasses
from typing import NamedTuple

import numpy as np

from graphfuse.clustering.request import Request
from graphfuse.graphs.graph import Graph, adopt, arrays_of
from graphfuse.graphs.knn import count_neighbors, graph_of_lists
from graphfuse.graphs.weights import WEIGHTINGS, edge_lengths, typical_length
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.forms import Quadratic
from graphfuse.neighbors.kdtree import build_trees
from graphfuse.neighbors.lists import LOCAL_SHARE, NeighborLists
from graphfuse.preprocessing.duplicates import number_distinct
from graphfuse.solvers.options import Options, check_alpha
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Start
from graphfuse.support.arrays import Floats, Indices, next_rows, padded, pair_keys, union
from graphfuse.support.journal import Journal
from graphfuse.support.validation import as_count, as_number, check_choice
from graphfuse.tracking.block_sums import Scatter
from graphfuse.tracking.fit import IncrementalFit, carry_over
from graphfuse.tracking.ordering import Ordering
from graphfuse.tracking.rewiring import NeighborEdges
from graphfuse.tracking.slots import Edit, SlotTable

_HEAVIEST = np.array([1e3])  # of the weights that `knn_graph` gives
_SAMPLE = 20_000  # edges whose median length stands for that of all
# Spare slots, as shares of the rows and of the edges. When they run out, all is laid out afresh.
_SPARE_ROWS, _SPARE_EDGES, _LEAST_SPARE = 0.25, 0.15, 16


class Settings(NamedTuple):
    """What stays the same over a stream's life."""

    alpha: float | None
    n_neighbors: int
    weighting: str
    graph: Graph | None
    threshold: float | None
    options: Options
    request: Request
    window: int | None = None
    keeps_tolerance: bool = False  # whether the gap stays within `tol`, instead of the threshold

    def checked(self) -> "Settings":
        """Refuse what a stream cannot do, and return plain numbers."""
        alpha, threshold, window, k = self.alpha, self.threshold, self.window, self.request.k
        check_choice("weights", self.weighting, WEIGHTINGS)
        if self.options.beta and self.options.s != 1:
            raise ValueError("s must be 1 in a Stream: any other ties all rows together")
        if alpha is not None:
            alpha = check_alpha(alpha, _HEAVIEST if self.graph is None else self.graph.weights)
            if k is not None:
                raise ValueError("give n_clusters or alpha, not both")
        elif self.options.beta:
            raise ValueError("beta needs an alpha: it fuses rows however small a chosen alpha is")
        if window is not None:
            if self.graph is not None:
                raise ValueError("with a fixed graph no row can leave, so window must be None")
            if (window := as_count("window", window)) < (k or 1):
                raise ValueError(f"n_clusters={k} is more than the rows in window={window}")
        if threshold is not None:
            threshold = as_number("threshold", threshold, positive=True)
        n_neighbors = as_count("n_neighbors", self.n_neighbors)
        return self._replace(
            alpha=alpha, n_neighbors=n_neighbors, threshold=threshold, window=window
        )

    @property
    def chooses(self) -> bool:
        """Whether clusters are chosen among the groups, and are not the groups themselves."""
        return self.alpha is None or bool(self.request.least_mass) or self.request.marks_noise

    @property
    def is_loose(self) -> bool:
        """Whether the groups are kept only as accurate as clusters need."""
        return self.alpha is None and not (self.threshold or self.keeps_tolerance)


@dataclasses.dataclass
class StreamState:
    """The rows, their graph and the problem on it. An unused slot is a row with no edge."""

    problem: Problem
    slot_table: SlotTable
    edges: NeighborEdges | None  # None with a fixed graph
    edge_rank: Indices | None  # the place of each edge of a fixed graph
    scatter: Scatter | None = None

    @classmethod
    def of(
        cls,
        points: Floats,
        masses: Floats | None,
        ids: Indices,
        settings: Settings,
        typical: float,
        old: tuple[NeighborLists, Indices] | None = None,
    ) -> "StreamState":
        """Lay rows out by position. `old` has earlier lists, and each row's place in them or -1."""
        if settings.graph is not None:
            ordering = Ordering.of(*arrays_of(settings.graph), len(points))
            form = Quadratic(points.take(ordering.order, axis=0), np.ones((1, 1)))
            problem = _problem(form, ordering.edges, ordering.weights, settings.options)
            return cls(problem, SlotTable(ids, ordering.rank, len(ids)), None, ordering.edge_rank)
        n, n_jobs = len(points), settings.options.n_jobs
        order = build_trees([points], resolve_threads(n_jobs))[0][0].order
        points, k = points.take(order, axis=0), count_neighbors(settings.n_neighbors, n)
        if old is None:
            neighbors = NeighborLists.search(points, k, n_jobs)
        else:
            neighbors = old[0].follow(points, old[1][order], k, typical)
        graph, typical = graph_of_lists(neighbors, typical, settings.weighting)

        edges, weights = arrays_of(graph)
        n_slots = n + int(_SPARE_ROWS * n) + _LEAST_SPARE
        n_places = len(edges) + int(_SPARE_EDGES * len(edges)) + _LEAST_SPARE * k
        points = padded(points, n_slots, points[n // 2])
        neighbors.make_room(points)
        slots = np.empty(n, np.int64)
        slots[order] = np.arange(n)
        # An unused slot is heavy, so that it does not lower the loss's modulus.
        diagonal = np.ones(1) if masses is None else padded(masses[order], n_slots, masses.max())
        form = Quadratic(points, diagonal[:, None])
        return cls(
            _problem(form, padded(edges, n_places), padded(weights, n_places), settings.options),
            SlotTable(ids, slots, n_slots),
            NeighborEdges(neighbors, len(edges), typical, settings.weighting),
            None,
        )

    @property
    def points(self) -> Floats:
        """The row in each slot."""
        return self.problem.form.center

    @property
    def is_weighted(self) -> bool:
        """Whether rows have weights of their own."""
        return len(self.problem.form.diagonal) > 1

    def masses(self, slots: Indices) -> Floats:
        """Return the weights of some rows."""
        return self.problem.form.diagonal[slots, 0] if self.is_weighted else np.ones(len(slots))

    def edges_among(self, slots: Indices) -> tuple[Indices, Floats]:
        """Return the edges in use with their weights, numbering their ends as `slots` does."""
        edges, weights = self.problem.edges, self.problem.weights
        used = np.flatnonzero(edges[:, 0] != edges[:, 1])
        rows = next_rows(slots, len(self.points)).astype(np.int32)
        return rows.take(edges.take(used, axis=0)), weights[used]

    def typical_length(self, n_sampled: int = _SAMPLE) -> float:
        """Return the median length of the edges."""
        edges = self.problem.edges
        edges = edges.take(np.flatnonzero(edges[:, 0] != edges[:, 1]), axis=0)
        some = typical_length(edge_lengths(edges[:: max(1, len(edges) // n_sampled)], self.points))
        return some or typical_length(edge_lengths(edges, self.points))

    def count_distinct(self) -> int:
        """Return the number of rows that are not copies."""
        return int(number_distinct(self.points[self.slot_table.is_used]).max()) + 1

    def rescale(self, journal: Journal, typical: float) -> None:
        """Weigh a neighbour graph's edges by another typical length. A new fit must follow."""
        if self.edges is not None:
            self.edges.rescale(journal, self.problem, typical)

    def distance_from_mean(self) -> float:
        """Return the Frobenius distance of the rows from their mean."""
        if self.scatter is None:
            self.scatter = Scatter(self.points, self.slot_table.is_used)
        return self.scatter.value(self.slot_table.n_rows)

    def derive(self) -> None:
        """Forget what was worked out from the arrays, after an undo."""
        self.scatter = None
        if self.edges is not None:
            self.edges.neighbors.derive()

    def can_take(self, edit: Edit, n_neighbors: int) -> bool:
        """Tell whether an edit is small enough to be made in place."""
        if self.edges is None:
            return True
        table = self.slot_table
        return (
            edit.size <= max(LOCAL_SHARE * table.n_rows, _LEAST_SPARE / 4)
            and table.n_rows - edit.size > n_neighbors
            and self.edges.neighbors.k == n_neighbors
            and self.edges.typical > 0
            and (self.is_weighted or edit.masses is None)
        )

    def has_room(self, edit: Edit) -> bool:
        """Tell whether an edit finds free slots, and leaves at least half of the others in use."""
        table = self.slot_table
        is_dense = self.edges is None or table.n_rows - edit.size > table.n_slots / 2
        return is_dense and table.n_slots + len(edit.inserted) <= len(self.points)

    def edited(
        self, edit: Edit, ids: Indices, settings: Settings, typical: float
    ) -> tuple["StreamState | None", Indices]:
        """Return the state after any edit, and the old slot or -1 of each row in order of id."""
        assert self.edges is not None
        kept = np.setdiff1d(self.slot_table.places(), edit.removed, assume_unique=True)
        slots = self.slot_table.slots[kept]
        rows = np.concatenate([self.points.take(slots, axis=0), edit.inserted])
        rows[np.searchsorted(kept, edit.moved)] = edit.values
        previous, masses = np.append(slots, np.full(len(ids), -1)), None
        if self.is_weighted or edit.masses is not None:
            masses = np.append(
                self.masses(slots), np.ones(len(ids)) if edit.masses is None else edit.masses
            )
        known = (
            np.append(self.slot_table.ids[kept], ids),
            settings,
            typical,
            (self.edges.neighbors, previous),
        )
        return self.of(rows, masses, *known) if len(rows) else None, previous

    def carried(
        self, fit: IncrementalFit, previous: Indices, *, is_named: bool = False
    ) -> IncrementalFit:
        """Carry a fit over to these rows, given the old slot or -1 of each in order of id."""
        by_slot = np.full(len(self.points), -1)
        by_slot[self.slot_table.slots[: len(previous)]] = previous
        return carry_over(fit, self.problem, by_slot, is_named=is_named)

    def take(
        self, journal: Journal, fit: IncrementalFit, edit: Edit, ids: Indices, *, start_alone: bool
    ) -> tuple[Indices, Indices] | None:
        """Make an edit in place. Return the slots that came and went, or None for lack of room.

        With `start_alone`, new and moved rows start at their own values, as suits a small alpha.
        """
        moved = self.slot_table.slots[edit.moved]
        arrivals, departures = self.slot_table.admit(journal, ids, edit.removed)
        leaving, placed = np.append(moved, departures), np.append(moved, arrivals)
        changed = rows = union(leaving, arrivals)
        values = np.concatenate([edit.values, edit.inserted])
        if self.edges is None:
            journal.write(self.points, moved, values)
            edges = fit.incidence.region(changed).touched
            rows = union(changed, self.problem.edges.take(edges, axis=0)) if start_alone else rows
        else:
            neighbors = self.edges.neighbors
            shortened = neighbors.remove(journal, leaving)
            journal.write(self.points, placed, values)
            affected = union(neighbors.add(journal, placed, shortened), departures)
            if (rewired := self.edges.rewire(journal, fit, affected, moved)) is None:
                return None
            self._place(journal, fit, arrivals, departures, neighbors.lists)
            rows, edges = union(changed, rewired[0]), rewired[1]
        if self.is_weighted:
            masses = self.problem.form.diagonal
            journal.write(masses, departures, masses.max())
            journal.write(masses, arrivals, 1.0 if edit.masses is None else edit.masses[:, None])
        if start_alone:
            fit.move(journal, placed, values, values)
            fit.step_from_rest(journal, np.sort(placed), edges)
        fit.recount(fit.incidence.region(rows), edges)
        if self.scatter is not None:
            self.scatter.recount(changed)
        return arrivals, departures

    def _place(
        self,
        journal: Journal,
        fit: IncrementalFit,
        arrivals: Indices,
        departures: Indices,
        lists: Indices,
    ) -> None:
        """Start a new row at the centre of its nearest old one, and park those that left."""
        nearest = lists.take(arrivals, axis=0)
        is_old = (nearest >= 0) & (nearest < arrivals[:1, None])
        guides = nearest[np.arange(len(arrivals)), is_old.argmax(axis=1)]
        starts = np.where(
            is_old.any(axis=1, keepdims=True), fit.centers[guides], self.points[arrivals]
        )
        # A wild row that has left must not go on setting the solver's units.
        parked = np.repeat(self.points[-1:], len(departures), axis=0)
        journal.write(self.points, departures, parked)
        centers = np.concatenate([starts, parked])
        fit.move(journal, np.append(arrivals, departures), centers, centers)

    def compact(
        self, fit: IncrementalFit, graph: Graph | None
    ) -> tuple[Floats, Graph, Start, Indices]:
        """Return copies of the rows, the graph and the point in the order of the ids, and slots."""
        slots = self.slot_table.slots[self.slot_table.places()]
        if graph is None:
            edges, weights = self.problem.edges, self.problem.weights
            rows = next_rows(slots, len(self.points))
            used = np.flatnonzero(edges[:, 0] != edges[:, 1])
            heads, tails = rows[edges.take(used, axis=0)].T
            pairs = np.column_stack([np.minimum(heads, tails), np.maximum(heads, tails)])
            order = np.argsort(pair_keys(*pairs.T))
            graph = adopt(
                pairs.astype(np.int32).take(order, axis=0), weights[used[order]], len(slots)
            )
            dual = fit.dual.take(used[order], axis=0)
            dual[(heads > tails)[order]] *= -1
        else:
            assert self.edge_rank is not None
            dual = fit.dual.take(self.edge_rank, axis=0)
        points, x, centers = (a.take(slots, axis=0) for a in (self.points, fit.x, fit.centers))
        return points, graph, Start(x, centers, dual, fit.alpha), slots


def _problem(form: Quadratic, edges: Indices, weights: Floats, options: Options) -> Problem:
    return Problem(form, edges, weights, options.p, options.beta, options.s)
