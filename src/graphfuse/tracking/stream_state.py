"""A stream's rows, graph and problem, in arrays with spare slots."""

import dataclasses
from typing import NamedTuple

import numpy as np

from graphfuse.graphs.graph import Graph, adopt, arrays_of
from graphfuse.graphs.knn import count_neighbors, undirected_edges
from graphfuse.graphs.weights import edge_lengths, typical_length
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.forms import Quadratic
from graphfuse.neighbors.kdtree import build_trees
from graphfuse.neighbors.lists import NeighborLists
from graphfuse.preprocessing.projection import Axes
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats, Indices, next_rows, padded, pair_keys, union
from graphfuse.support.journal import Journal
from graphfuse.tracking.block_sums import Scatter
from graphfuse.tracking.fit import NO_ROWS, IncrementalFit, carry_over
from graphfuse.tracking.ordering import Ordering
from graphfuse.tracking.rewiring import NeighborEdges
from graphfuse.tracking.settings import StreamSettings
from graphfuse.tracking.slots import Edit, SlotTable

# Spare slots, as shares of the rows and of the edges. When they run out, all is laid out afresh.
_SPARE_ROWS = 0.25
_SPARE_EDGES = 0.15
_LEAST_SPARE = 16
_ALWAYS_SMALL = 4  # rows: an edit of no more is small, however few rows there are


class ChangedSlots(NamedTuple):
    """The slots that an edit in place has filled and emptied, and all whose edges it changed."""

    arrivals: Indices
    departures: Indices
    rewired: Indices


class Frame(NamedTuple):
    """What turns rows and the lengths of their edges into a problem."""

    typical: float = 0.0  # the length by which weights are scaled; 0 if it is yet to be measured
    axes: Axes | None = None

    def components(self, points: Floats) -> Floats:
        """Return the rows of the loss: the same array, unless there are axes."""
        return points if self.axes is None else self.axes.project(points)


class EarlierLists(NamedTuple):
    """Neighbour lists that spare a search, and each row's place in them, or -1 for a new row."""

    lists: NeighborLists
    places: Indices


class GraphCopy(NamedTuple):
    """The graph with rows in the order of their ids, and where the stream keeps its edges."""

    graph: Graph
    edge_slots: Indices
    reversed_edges: Indices  # those whose ends are the other way round in their slot


def _spatial_order(rows: Floats, n_jobs: int | None) -> Indices:
    """Return the order of the rows in the leaves of a k-d tree."""
    trees = build_trees([rows], resolve_threads(n_jobs))[0]
    return trees[0].order


def _neighbor_lists(
    points: Floats, settings: StreamSettings, frame: Frame, earlier: EarlierLists | None
) -> NeighborLists:
    k = count_neighbors(settings.n_neighbors, len(points))
    is_exact = settings.alpha is not None
    if earlier is None:
        return NeighborLists.search(points, k, settings.options.n_jobs, is_exact=is_exact)
    return earlier.lists.follow(points, earlier.places, k, frame.typical, is_exact=is_exact)


@dataclasses.dataclass
class StreamState:
    """The rows, their graph and the problem on it. An unused slot is a row with no edge."""

    settings: StreamSettings
    frame: Frame
    points: Floats  # the row in each slot
    problem: Problem
    slot_table: SlotTable
    edges: NeighborEdges | None  # None with a fixed graph
    ordering: Ordering | None  # of a fixed graph
    scatter: Scatter | None = None

    @classmethod
    def of(
        cls,
        points: Floats,
        masses: Floats | None,
        ids: Indices,
        settings: StreamSettings,
        frame: Frame,
        earlier: EarlierLists | None = None,
    ) -> "StreamState":
        """Lay rows out so that neighbours are close in memory, and find their graph."""
        if settings.graph is not None:
            return cls._on_fixed_graph(points, ids, settings, frame)
        n = len(points)
        n_slots = n + int(_SPARE_ROWS * n) + _LEAST_SPARE
        components = frame.components(points)
        order = _spatial_order(components, settings.options.n_jobs)
        filler = order[n // 2]  # the row that unused slots copy
        points = padded(points.take(order, axis=0), n_slots, points[filler])
        if frame.axes is None:
            components = points
        else:
            components = padded(components[order], n_slots, components[filler])
        if earlier is not None:
            earlier = earlier._replace(places=earlier.places[order])
        neighbors = _neighbor_lists(points[:n], settings, frame, earlier)
        edges = undirected_edges(neighbors.lists[:, : neighbors.k])
        n_edge_slots = len(edges) + int(_SPARE_EDGES * len(edges)) + _LEAST_SPARE * neighbors.k
        neighbors.make_room(points)
        slots = np.empty(n, np.int64)
        slots[order] = np.arange(n)
        # An unused slot is heavy, so that it does not lower the loss's modulus.
        diagonal = np.ones(1) if masses is None else padded(masses[order], n_slots, masses.max())
        form = Quadratic(components, diagonal[:, None])
        state = cls(
            settings,
            frame,
            points,
            problem=_problem(form, padded(edges, n_edge_slots), np.empty(0), settings.options),
            slot_table=SlotTable(ids, slots, n_slots),
            edges=NeighborEdges(neighbors, len(edges)),
            ordering=None,
        )
        return state._weighed()

    @classmethod
    def _on_fixed_graph(
        cls, points: Floats, ids: Indices, settings: StreamSettings, frame: Frame
    ) -> "StreamState":
        assert settings.graph is not None
        edges, weights = arrays_of(settings.graph)
        ordering = Ordering.of(edges, weights, len(points))
        points = points.take(ordering.order, axis=0)
        form = Quadratic(frame.components(points), np.ones((1, 1)))
        state = cls(
            settings,
            frame,
            points,
            problem=_problem(form, ordering.edges, ordering.weights, settings.options),
            slot_table=SlotTable(ids, ordering.rank, len(ids)),
            edges=None,
            ordering=ordering,
        )
        # A given alpha is meant for the caller's weights as they are.
        return state if settings.alpha is not None else state._weighed()

    def _weights_of(self, edges: Indices, lengths: Floats) -> Floats:
        weights = self.settings.weights_of(lengths, self.frame.typical)
        return weights if self.ordering is None else weights * self.ordering.weights[edges]

    def _weighed(self) -> "StreamState":
        """Return the state with new weights, and with a typical length if it had none."""
        edges = self.problem.edges
        used = np.flatnonzero(edges[:, 0] != edges[:, 1])
        lengths = edge_lengths(edges.take(used, axis=0), self.components)
        frame = self.frame._replace(typical=self.frame.typical or typical_length(lengths))
        state = dataclasses.replace(self, frame=frame)
        weights = np.zeros(len(edges))
        weights[used] = state._weights_of(used, lengths)
        state.problem = dataclasses.replace(self.problem, weights=weights)
        return state

    def reframed(self) -> "StreamState":
        """Return the same slots in the frame that suits their rows. A new fit must follow."""
        if self.settings.alpha is not None:
            return dataclasses.replace(self, frame=Frame())._weighed()
        frame = Frame(axes=Axes.of(self.points[self.slot_table.is_used]))
        form = self.problem.form._replace(center=frame.components(self.points))
        problem = dataclasses.replace(self.problem, form=form)
        return dataclasses.replace(self, frame=frame, problem=problem, scatter=None)._weighed()

    @property
    def components(self) -> Floats:
        """The row of the loss in each slot."""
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
        edges = self.problem.edges
        weights = self.problem.weights
        used = np.flatnonzero((edges[:, 0] != edges[:, 1]) & (weights > 0))
        rows = next_rows(slots, len(self.points)).astype(np.int32)
        return rows.take(edges.take(used, axis=0)), weights[used]

    def distance_from_mean(self) -> float:
        """Return the Frobenius distance of the rows from their mean."""
        if self.scatter is None:
            self.scatter = Scatter(self.components, self.slot_table.is_used)
        return self.scatter.value(self.slot_table.n_rows)

    def derive(self) -> None:
        """Forget what was worked out from the arrays, after an undo."""
        self.scatter = None
        if self.edges is not None:
            self.edges.neighbors.forget_index()

    def is_small_edit(self, edit: Edit) -> bool:
        """Tell whether an edit is small enough to be made in place."""
        if self.edges is None:
            return True
        table = self.slot_table
        n_neighbors = self.settings.n_neighbors
        return (
            edit.size <= max(self.edges.neighbors.local_share * table.n_rows, _ALWAYS_SMALL)
            and table.n_rows - edit.size > n_neighbors
            and self.edges.neighbors.k == n_neighbors
            and self.frame.typical > 0
            and (self.is_weighted or edit.masses is None)
        )

    def has_room(self, edit: Edit) -> bool:
        """Tell whether an edit finds free slots, and leaves at least half of the others in use."""
        table = self.slot_table
        is_dense = self.edges is None or table.n_rows - edit.size > table.n_slots / 2
        return is_dense and table.n_slots + len(edit.inserted) <= len(self.points)

    def edit_afresh(self, edit: Edit, new_ids: Indices) -> tuple["StreamState | None", Indices]:
        """Return a new state after any edit, and the old slot or -1 of each row in order of id."""
        assert self.edges is not None
        kept = np.setdiff1d(self.slot_table.places(), edit.removed, assume_unique=True)
        kept_slots = self.slot_table.slots[kept]
        old_slots = np.append(kept_slots, np.full(len(new_ids), -1))
        if not len(old_slots):
            return None, old_slots
        rows = np.concatenate([self.points.take(kept_slots, axis=0), edit.inserted])
        rows[np.searchsorted(kept, edit.moved)] = edit.moved_to
        masses = None
        if self.is_weighted or edit.masses is not None:
            new_masses = np.ones(len(new_ids)) if edit.masses is None else edit.masses
            masses = np.append(self.masses(kept_slots), new_masses)
        ids = np.append(self.slot_table.ids[kept], new_ids)
        earlier = EarlierLists(self.edges.neighbors, old_slots)
        return self.of(rows, masses, ids, self.settings, self.frame, earlier), old_slots

    def carried(
        self, fit: IncrementalFit, old_slots: Indices, *, has_inherited_ids: bool = False
    ) -> IncrementalFit:
        """Carry a fit over to these rows, given the old slot or -1 of each in order of id."""
        by_slot = np.full(len(self.points), -1)
        by_slot[self.slot_table.slots_by_id()] = old_slots
        return carry_over(fit, self.problem, by_slot, has_inherited_ids=has_inherited_ids)

    def edit_in_place(
        self, journal: Journal, fit: IncrementalFit, edit: Edit, new_ids: Indices
    ) -> ChangedSlots | None:
        """Change the rows, their edges and the fit, or return None for lack of room for edges."""
        moved = self.slot_table.slots[edit.moved]
        arrivals, departures = self.slot_table.admit(journal, new_ids, edit.removed)
        # To the neighbour lists, a row that moves leaves and then enters again.
        leaving = np.append(moved, departures)
        entering = np.append(moved, arrivals)
        edited_rows = union(leaving, arrivals)
        values = np.concatenate([edit.moved_to, edit.inserted])
        if self.edges is None:
            self._write_rows(journal, moved, values)
            stale_rows = edited_rows
            stale_edges = fit.incidence.region(edited_rows).touched
        else:
            neighbors = self.edges.neighbors
            shortened = neighbors.remove(journal, leaving)
            self._write_rows(journal, entering, values)
            relisted = neighbors.add(journal, entering, shortened)
            rewired = self.edges.rewire(journal, fit, union(relisted, departures), moved)
            if rewired is None:
                return None
            self._set_first_centers(journal, fit, arrivals, departures, neighbors.lists)
            stale_rows = union(edited_rows, rewired.rows)
            stale_edges = rewired.unweighed_edges
        has_fixed_weights = self.edges is None and self.settings.alpha is not None
        if not has_fixed_weights:
            ends = self.problem.edges.take(stale_edges, axis=0)
            weights = self._weights_of(stale_edges, edge_lengths(ends, self.components))
            journal.write(self.problem.weights, stale_edges, weights)
            stale_rows = union(stale_rows, ends)
        if self.is_weighted:
            masses = self.problem.form.diagonal
            journal.write(masses, departures, masses.max())
            journal.write(masses, arrivals, 1.0 if edit.masses is None else edit.masses[:, None])
        fit.recount(fit.incidence.region(stale_rows), stale_edges)
        if self.scatter is not None:
            self.scatter.recount(edited_rows)
        return ChangedSlots(arrivals, departures, rewired=stale_rows)

    def _write_rows(self, journal: Journal, slots: Indices, values: Floats) -> None:
        journal.write(self.points, slots, values)
        if self.frame.axes is not None:
            journal.write(self.components, slots, self.frame.components(values))

    def _set_first_centers(
        self,
        journal: Journal,
        fit: IncrementalFit,
        arrivals: Indices,
        departures: Indices,
        lists: Indices,
    ) -> None:
        """Start a new row at the centre of its nearest old one, and reset the emptied slots."""
        nearest = lists.take(arrivals, axis=0)
        is_old = (nearest >= 0) & (nearest < arrivals[:1, None])  # new rows have the last slots
        guides = nearest[np.arange(len(arrivals)), is_old.argmax(axis=1)]
        starts = np.where(
            is_old.any(axis=1, keepdims=True), fit.centers[guides], self.components[arrivals]
        )
        # An outlier that has left must not go on setting the solver's units.
        self._write_rows(journal, departures, np.repeat(self.points[-1:], len(departures), axis=0))
        centers = np.concatenate([starts, self.components[departures]])
        fit.move(journal, np.append(arrivals, departures), centers, centers)

    def copy_graph(self) -> GraphCopy:
        """Return the graph as the caller sees it: by row id, and with no unused slot."""
        n_rows = self.slot_table.n_rows
        if self.ordering is not None:
            assert self.settings.graph is not None
            edges, _ = arrays_of(self.settings.graph)
            edge_slots = self.ordering.edge_rank
            graph = adopt(edges, self.problem.weights[edge_slots], n_rows)
            return GraphCopy(graph, edge_slots, reversed_edges=NO_ROWS)
        edges = self.problem.edges
        row_of_slot = next_rows(self.slot_table.slots_by_id(), len(self.points))
        used = np.flatnonzero(edges[:, 0] != edges[:, 1])
        heads, tails = row_of_slot[edges.take(used, axis=0)].T
        pairs = np.column_stack([np.minimum(heads, tails), np.maximum(heads, tails)])
        order = np.argsort(pair_keys(pairs[:, 0], pairs[:, 1]))
        edge_slots = used[order]
        sorted_pairs = pairs.astype(np.int32).take(order, axis=0)
        graph = adopt(sorted_pairs, self.problem.weights[edge_slots], n_rows)
        return GraphCopy(graph, edge_slots, reversed_edges=np.flatnonzero((heads > tails)[order]))


def _problem(form: Quadratic, edges: Indices, weights: Floats, options: Options) -> Problem:
    return Problem(form, edges, weights, options.p, options.beta, options.s)
