"""Changing rows with their graph, their certified groups and their clusters.

`Stream` and `partial_fit` both run on `LiveFit`. It takes checked edits, and makes every change
through a journal, so that an update is carried out whole or not at all.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from graphfuse.clustering.communities.groups import (
    SAMPLED_EDGES,
    enough_groups,
    small_alpha,
    solve_for_groups,
)
from graphfuse.neighbors.search import distances_to, exact_search
from graphfuse.support.arrays import Floats, Indices, union
from graphfuse.support.journal import Journal
from graphfuse.support.pickling import Versioned
from graphfuse.tracking import live_clusters
from graphfuse.tracking.events import Event, Moves, events_of
from graphfuse.tracking.fit import NO_ROWS, IncrementalFit
from graphfuse.tracking.live_clusters import CHOICE_SHARE, UNKNOWN, Memory
from graphfuse.tracking.refit_policy import (
    DEFAULT_SHARE_OF_SPREAD,
    Outcome,
    RefitPolicy,
    allowed_gap,
)
from graphfuse.tracking.slots import Edit, SlotTable
from graphfuse.tracking.stream_state import Settings, StreamState

# With no alpha, the default error for each row, in typical edge lengths. Clusters are chosen from
# the rows themselves, so groups need little accuracy.
_ERROR_A_ROW = 0.5
_YOUNG = 0.25  # of the rows: a cluster of the newest so many is born, wherever they were before
_DRIFT = 1.5  # by which the alpha or the typical length that the rows call for may be off
_GROWTH = 1.25  # of the rows, after which a stream that started from nothing takes their scale


@dataclasses.dataclass(frozen=True, eq=False)
class Change(Versioned):
    """What one update of a `Stream` did.

    Attributes
    ----------
    inserted : ndarray of int
        The ids of the new rows, in the order in which they were given. Of more rows than a window
        holds, only the last are inserted.
    relabelled : ndarray of int
        The ids, ascending, of the rows that were there before and now have another cluster id.
    error_bound : float
        A proven bound on the Frobenius distance from the fitted rows to the exact solution.
    action : {"kept", "repaired", "solved"}
        The work done beyond the graph: none, a local repair or new centres, or a solve of all rows.
    removed : ndarray of int
        The ids, ascending, of the rows that left: as asked, or by the window.
    events : tuple of Event
        The clusters that were born, split, merged and ended, in that order.
    """

    inserted: Indices
    relabelled: Indices
    error_bound: float
    action: str
    removed: Indices
    events: tuple[Event, ...]


class Scale(NamedTuple):
    """The alpha in force, and the length by which edge weights are scaled."""

    alpha: float
    typical: float
    n_rows: int | None  # at which they were last measured; None if they stay as they are

    @classmethod
    def at_start(cls, settings: Settings, n_rows: int) -> "Scale":
        """Return the scale before so many first rows have been measured."""
        # So few rows are all each other's neighbours, which says nothing of later edges' lengths.
        are_few = settings.graph is None and n_rows <= settings.n_neighbors
        return cls(settings.alpha or 0.0, 0.0, 0 if settings.alpha is None or are_few else None)


class Live(NamedTuple):
    """Some rows and their fit."""

    held: StreamState
    fit: IncrementalFit
    method: str | None = None  # of the last solve of all rows
    n_iter: int = 0


class Counters(NamedTuple):
    """The next id for a row, and for a cluster."""

    row: int = 0
    cluster: int = 0


class _Placed(NamedTuple):
    """An edit that has been made, before any solve."""

    held: StreamState
    fit: IncrementalFit | None  # None for the first rows
    arrivals: Indices
    departures: Indices
    is_local: bool


class LiveFit:
    """Carries out updates. Reading anything starts with `recovered`."""

    def __init__(
        self,
        settings: Settings,
        scale: Scale,
        counters: Counters = Counters(),  # noqa: B008
        memory: Memory = Memory(),  # noqa: B008
        live: Live | None = None,
    ) -> None:
        self.settings, self.scale, self.counters, self.memory = settings, scale, counters, memory
        self._live, self._journal = live, Journal()
        self._policy = RefitPolicy(
            settings.options, edges_last=settings.graph is not None, is_loose=settings.is_loose
        )
        self._sizes: dict[int, int] | None = None

    def recovered(self) -> Live | None:
        """Take back an update that did not finish, and return the rows and their fit."""
        if self._journal.is_open:
            self._journal.undo()
            if self._live:
                self._live.held.derive()
                self._live.fit.derive()
            self._sizes = None
            self._journal.commit()
        return self._live

    @property
    def slot_table(self) -> SlotTable:
        """Which slot holds which row."""
        live = self.recovered()
        return live.held.slot_table if live else SlotTable(NO_ROWS, NO_ROWS, 1)

    @property
    def sizes(self) -> dict[int, int]:
        """The number of rows in each cluster."""
        live = self.recovered()
        if self._sizes is None:
            ids = live.fit.ids[live.held.slot_table.is_used] if live else NO_ROWS
            names, counts = np.unique(ids[ids >= 0], return_counts=True)
            self._sizes = dict(zip(names.tolist(), counts.tolist(), strict=True))
        return self._sizes

    def threshold(self, held: StreamState | None) -> float:
        """Return the largest distance that is allowed from the exact solution."""
        if self.settings.threshold or held is None:
            return self.settings.threshold or 0.0
        if self.settings.alpha is None:
            return _ERROR_A_ROW * self.scale.typical * math.sqrt(held.slot_table.n_rows)
        return DEFAULT_SHARE_OF_SPREAD * held.distance_from_mean()

    def predict(self, rows: Floats, *, marks_far: bool = True) -> Indices:
        """Return the cluster id of the nearest row, or -1 if there is none or it is too far."""
        if (live := self.recovered()) is None or not len(rows):
            return np.full(len(rows), -1)
        held = live.held
        nearest = held.edges.neighbors.index.nearest(rows) if held.edges else None
        if nearest is None:
            slots = np.flatnonzero(held.slot_table.is_used)
            nearest = slots[exact_search(held.points[slots], rows, 1, 1)[:, 0]]
        if not marks_far:
            return live.fit.ids[nearest]
        distances = distances_to(rows, held.points, nearest[:, None])[:, 0]
        return self.memory.with_noise(live.fit.ids[nearest], distances)

    def update(self, edit: Edit, first_ids: Indices | None = None) -> Change:
        """Make an edit. `first_ids` are clusters that the very first rows should keep to."""
        table, sizes, journal = self.slot_table, self.sizes, self._journal
        edit, n_skipped = edit.within(table, self.settings.window)
        ids = self.counters.row + n_skipped + np.arange(len(edit.inserted))
        removed, memory = table.ids[edit.removed], self.memory
        former = self._live.fit.ids[table.slots[edit.removed]] if self._live else NO_ROWS
        journal.begin()
        action, bound = "kept", 0.0
        rows = old = new = NO_ROWS
        if (placed := self._in_place(edit, ids) or self._afresh(edit, ids)) is None:
            journal.assign(self, _live=None, memory=Memory())
        else:
            held, outcome = placed.held, self._solve(placed, edit)
            fit, action = outcome.fit, outcome.action
            if first_ids is not None:
                journal.write(fit.ids, held.slot_table.slots[: len(first_ids)], first_ids)
                journal.assign(self, memory=Memory(first_recent=len(first_ids)))
            slots, old = self._name(placed._replace(fit=fit), edit, action, former, sizes)
            rows, new = held.slot_table.id_at[slots], fit.ids[slots]
            old[rows >= self.counters.row] = -1
            solved = (outcome.method, outcome.n_iter) if outcome.method else self._live[2:]  # type: ignore[index]
            journal.assign(self, _live=Live(held, fit, *solved))
            bound = math.sqrt(fit.terms().gap / fit.problem.modulus)
        moved, young = np.append(rows, removed), self.counters.row - _YOUNG * table.n_rows
        is_recent = (moved >= memory.first_recent) & self.settings.chooses
        is_young = (moved >= max(young, memory.n_first_rows)) & self.settings.chooses
        ends = np.append(old, former), np.append(new, np.full(len(former), -1))
        moves = Moves(*ends, is_recent, is_recent | is_young)
        growth, relabelled = moves.balance(), np.sort(rows[rows < self.counters.row])
        events = events_of(moves, growth, sizes, memory.peak_sizes())
        for name, count in growth.items():
            sizes[name] = sizes.get(name, 0) + count
            if not sizes[name]:
                del sizes[name]
        next_cluster = self._live.fit.next_id if self._live else self.counters.cluster
        counters = Counters(self.counters.row + n_skipped + len(ids), next_cluster)
        journal.assign(self, counters=counters, _sizes=sizes if first_ids is None else None)
        change = Change(ids, relabelled, bound, action, np.sort(removed), events)
        journal.commit()
        return change

    def _in_place(self, edit: Edit, ids: Indices) -> _Placed | None:
        if self._live is None or not self._live.held.can_take(edit, self.settings.n_neighbors):
            return None
        held, fit, settings = self._live.held, self._live.fit, self.settings
        if not held.has_room(edit):  # with no edit, laying the rows out anew needs no search
            nothing = Edit.of_insertion(edit.inserted[:0])
            fresh, previous = held.edited(nothing, NO_ROWS, settings, self.scale.typical)
            assert fresh is not None
            edit = edit.renumbered(held.slot_table, fresh.slot_table)
            held, fit = fresh, fresh.carried(fit, previous, is_named=True)
        slots = held.take(self._journal, fit, edit, ids, start_alone=settings.alpha is None)
        if slots is None:
            self.recovered()
            self._journal.begin()
            return None
        return _Placed(held, fit, *slots, True)

    def _afresh(self, edit: Edit, ids: Indices) -> _Placed | None:
        """Lay the edited rows out anew, and carry over what the fit knows of them."""
        fit, known = None, (self.settings, self.scale.typical)
        if self._live is None:
            held = StreamState.of(edit.inserted, edit.masses, ids, *known) if len(ids) else None
        else:
            held, previous = self._live.held.edited(edit, ids, *known)
            fit = held.carried(self._live.fit, previous) if held else None
        if held is None:
            return None
        if held.edges and held.edges.typical != self.scale.typical:  # the first that is not 0
            self._journal.assign(self, scale=self.scale._replace(typical=held.edges.typical))
        arrivals = held.slot_table.slots[held.slot_table.n_rows - len(ids) : held.slot_table.n_rows]
        return _Placed(held, fit, arrivals, NO_ROWS, False)

    def _is_due(self, held: StreamState, edit: Edit) -> bool:
        return self.memory.n_changes + edit.size >= CHOICE_SHARE * held.slot_table.n_rows

    def _rescaled(self, placed: _Placed, edit: Edit) -> bool:
        """Take the alpha and the scale that the rows call for, if those in force are far off."""
        held, (alpha, typical, n_measured) = placed.held, self.scale
        n_rows, is_first = held.slot_table.n_rows, placed.fit is None
        if n_measured is None:
            return False
        if self.settings.alpha is not None:
            if not (is_first or n_rows >= _GROWTH * n_measured):
                return False
            held.rescale(self._journal, typical := held.typical_length())
        elif is_first or self._is_due(held, edit):
            now = held.typical_length(SAMPLED_EDGES)
            is_off = is_first or not typical / _DRIFT <= now <= typical * _DRIFT
            if is_off:
                held.rescale(self._journal, typical := held.typical_length())
            wanted = small_alpha(held.problem)
            is_short = placed.fit and placed.fit.clusters.count(n_rows) < self._needed(n_rows)
            if not (is_off or is_short or not alpha / _DRIFT <= wanted <= alpha * _DRIFT):
                return False
            alpha = wanted
        else:
            return False
        self._journal.assign(self, scale=Scale(alpha, typical, n_rows))
        return True

    def _needed(self, n_rows: int) -> int:
        return enough_groups(n_rows, self.settings.request.k)

    def _allowed(self, held: StreamState, fit: IncrementalFit) -> float:
        if self.settings.keeps_tolerance:
            return 0.9 * self.settings.options.tol * fit.terms().objective  # which a solve lowers
        return allowed_gap(self.threshold(held), held.problem.modulus)

    def _solve(self, placed: _Placed, edit: Edit) -> Outcome:
        """Bring the fit within the threshold."""
        held, fit, policy = placed.held, placed.fit, self._policy
        n_rows, first = held.slot_table.n_rows, None
        # Only a solve parts a moved row from its group, where the threshold is loose.
        is_stale = self.settings.is_loose and len(edit.moved) and not placed.is_local
        if self._rescaled(placed, edit) or fit is None or is_stale:
            first = solve_for_groups(
                lambda alpha: policy.solve(
                    held.problem, alpha, fit, first_id=self.counters.cluster
                ),
                self.scale.alpha,
                lambda found: (
                    self.settings.alpha is not None
                    or found.fit.clusters.count(n_rows)
                    >= min(self._needed(n_rows), held.count_distinct())
                ),
            )
            fit = first.fit
            self._journal.assign(self, scale=self.scale._replace(alpha=fit.alpha))
        outcome = policy.restore(fit, self._journal, self._allowed(held, fit), n_rows)
        return outcome if first is None or outcome.method else first._replace(fit=outcome.fit)

    def _name(
        self, placed: _Placed, edit: Edit, action: str, former: Indices, sizes: dict[int, int]
    ) -> tuple[Indices, Indices]:
        """Give the rows their cluster ids. Return the slots whose id changed, and the old ids."""
        held, fit, journal = placed.held, placed.fit, self._journal
        assert fit is not None
        table, memory, k = held.slot_table, self.memory, self.settings.request.k
        if not self.settings.chooses:
            if fit.is_named:
                return fit.name_changed(journal, placed.arrivals, placed.departures)
            return fit.name_all(journal, table.slots[table.places()])
        names, counts = np.unique(former[former >= 0] if k else NO_ROWS, return_counts=True)
        is_short = k and (len(sizes) < k or any(counts == [sizes[name] for name in names.tolist()]))
        is_early = False
        if not (self._is_due(held, edit) or is_short or not sizes):
            rows, ids = placed.arrivals, placed.arrivals[:0]
            if held.edges is not None:
                rows = union(rows, table.slots[table.find("move", edit.moved_ids)])
                lists = held.edges.neighbors
                ids = live_clusters.ids_of_neighbors(lists, fit.ids, rows, memory)
                nearest = table.id_at[lists.lists[rows, : lists.k]]
                looks_new = nearest.min(axis=1).max(initial=-1) >= memory.first_recent
                is_early = looks_new and memory.n_changes + edit.size >= memory.hurry_from
            if not (is_early or (ids == UNKNOWN).any()):
                return self._follow(placed, rows, ids, edit, action)
        slots = np.flatnonzero(table.is_used)
        n_changes = memory.n_changes + edit.size
        ids, next_id, chosen = live_clusters.choose_again(
            held, fit, self.settings, memory, slots, n_changes
        )
        journal.assign(self, memory=chosen)
        return fit.name(journal, slots, ids, next_id)

    def _follow(
        self, placed: _Placed, rows: Indices, ids: Indices, edit: Edit, action: str
    ) -> tuple[Indices, Indices]:
        """Write the ids that some rows take from their neighbours, and keep each group whole."""
        fit, journal = placed.fit, self._journal
        assert fit is not None
        journal.assign(
            self, memory=self.memory._replace(n_changes=self.memory.n_changes + edit.size)
        )
        changed, old = fit.name(journal, rows, ids, fit.next_id)
        if action == "kept" and self.settings.alpha is None:  # new and moved rows are alone
            return changed, old
        divided = live_clusters.ids_of_groups(fit, placed.held.slot_table.is_used)
        others, before = fit.name(journal, *divided, fit.next_id)
        changed, firsts = np.unique(np.append(changed, others), return_index=True)
        old = np.append(old, before)[firsts]
        return changed[old != fit.ids[changed]], old[old != fit.ids[changed]]
