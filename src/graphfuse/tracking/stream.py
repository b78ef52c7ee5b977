"""Rows that arrive, move and leave by id, with their graph and their certified solution."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.knn import count_neighbors
from graphfuse.graphs.lists import NeighborLists
from graphfuse.graphs.rows import next_rows
from graphfuse.graphs.weights import WEIGHTINGS
from graphfuse.losses.squared import SquaredLoss
from graphfuse.solvers.options import Options, check_alpha, check_problem
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution, Start
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.journal import Journal
from graphfuse.support.memory import HoldsArrays
from graphfuse.support.validation import (
    as_count,
    as_indices,
    as_number,
    check_choice,
)
from graphfuse.tracking.arrangement import Arrangement
from graphfuse.tracking.carry import carry_over
from graphfuse.tracking.contents import Contents, Settings
from graphfuse.tracking.edits import Edit, as_rows, check_edit
from graphfuse.tracking.fit import NO_ROWS, Fit
from graphfuse.tracking.roster import Roster
from graphfuse.tracking.upkeep import DEFAULT_SHARE_OF_SPREAD, Outcome, Upkeep, allowed_gap

_HEAVIEST = np.array([1e3])  # of the weights that `knn_graph` gives


@dataclasses.dataclass(frozen=True, eq=False)
class Change:
    """What one update of a `Stream` did.

    Attributes
    ----------
    inserted : ndarray of int
        The ids of the new rows, in the order in which they were given.
    relabelled : ndarray of int
        The ids, ascending, of the rows that were there before and now have another cluster id.
    error_bound : float
        A proven bound on the Frobenius distance from the fitted rows to the exact solution.
    action : {"kept", "repaired", "solved"}
        The work done beyond the graph: none, a local repair or new centres, or a solve of all rows.
    """

    inserted: Indices
    relabelled: Indices
    error_bound: float
    action: str


class _Live(NamedTuple):
    contents: Contents
    fit: Fit


class Stream(HoldsArrays):
    """Owns changing rows, their exact neighbour graph and the certified convex clustering of them.

    An update costs what it reaches, not what the stream holds. The first rows have the ids 0 to
    n - 1, new rows count on, and no id is used twice. The loss is ``SquaredLoss(rows)``.

    Parameters
    ----------
    points : array_like of shape (n, d) or (n,)
        The first rows, which are copied. There may be none.
    alpha : float
        The strength of fusion.
    n_neighbors, weights
        As for `knn_graph`. The median length in the weights stays that of the first graph, so an
        edge whose ends stand still keeps its weight.
    graph : Graph, optional
        A fixed graph, instead of the neighbours. Rows can then only move.
    threshold : float, optional
        The largest Frobenius distance allowed from the exact solution. The default is 0.001 times
        the distance of the current rows from their mean.
    **options
        `p`, `beta`, `solver`, `tol`, `max_iter`, `n_jobs` and `callback`, as for `solve`. With a
        positive `beta`, `s` must be 1. The callback is not pickled or saved.
    """

    def __init__(
        self,
        points: ArrayLike,
        alpha: float,
        n_neighbors: int = 10,
        weights: str = "inverse",
        graph: Graph | None = None,
        threshold: float | None = None,
        **options: Any,
    ) -> None:
        rows = as_rows("points", points)
        self._configure(rows, alpha, n_neighbors, weights, graph, threshold, options)
        if len(rows):
            contents = self._lay_out(rows, np.arange(len(rows)))
            self._finish(contents, self._start(contents))
        self._next_row = len(rows)
        self._journal.commit()

    def _configure(
        self,
        rows: Floats,
        alpha: float,
        n_neighbors: int,
        weights: str,
        graph: Graph | None,
        threshold: float | None,
        options: dict[str, Any],
    ) -> None:
        check_choice("weights", weights, WEIGHTINGS)
        checked = Options.from_keywords(options)
        if checked.beta and checked.s != 1:
            raise ValueError("s must be 1 in a Stream: any other ties all rows together")
        if graph is not None:
            check_problem(SquaredLoss(rows), graph, "points")
        self._settings = Settings(
            check_alpha(alpha, _HEAVIEST if graph is None else graph.weights),
            as_count("n_neighbors", n_neighbors),
            weights,
            graph,
            None if threshold is None else as_number("threshold", threshold, positive=True),
            checked,
        )
        self._upkeep, self._journal = Upkeep(checked, edges_last=graph is not None), Journal()
        self._width, self._typical, self._next_cluster = rows.shape[1], 0.0, 0
        self._live: _Live | None = None

    def _recovered(self) -> _Live | None:
        """Take back an update that did not finish."""
        if self._journal.is_open:
            self._journal.undo()
            for part in self._live or ():
                part.derive()
            self._journal.commit()
        return self._live

    def _roster(self) -> Roster:
        live = self._recovered()
        return live.contents.roster if live else Roster(NO_ROWS, NO_ROWS, 1)

    @property
    def ids(self) -> Indices:
        """The ids of the current rows, ascending."""
        roster = self._roster()
        return roster.ids[roster.places()]

    @property
    def threshold(self) -> float:
        """The threshold in force for the current rows."""
        live = self._recovered()
        return self._threshold_for(live.contents) if live else self._settings.threshold or 0.0

    def _threshold_for(self, contents: Contents) -> float:
        return self._settings.threshold or DEFAULT_SHARE_OF_SPREAD * contents.distance_from_mean()

    def _slots(self, ids: ArrayLike | None) -> Indices:
        roster = self._roster()
        return roster.slots[roster.places() if ids is None else roster.find("ids", ids)]

    def cluster_ids(self, ids: ArrayLike | None = None) -> Indices:
        """Return the lasting name of some rows' clusters.

        Parameters
        ----------
        ids : array_like of int, optional
            The rows. The default is all, in the order of `ids`.

        Returns
        -------
        ndarray of int
        """
        slots = self._slots(ids)
        return (self._live.fit.ids if self._live else NO_ROWS).take(slots)

    def centers(self, ids: ArrayLike | None = None) -> Floats:
        """Return a copy of some rows' fused centres.

        Parameters
        ----------
        ids : array_like of int, optional
            The rows. The default is all, in the order of `ids`.

        Returns
        -------
        ndarray of shape (len(ids), d)
        """
        slots, nothing = self._slots(ids), np.empty((0, self._width))
        return (self._live.fit.centers if self._live else nothing).take(slots, axis=0)

    def snapshot(self) -> tuple[SquaredLoss, Graph, Solution]:
        """Copy out the current problem and its solution, with rows in the order of `ids`.

        Returns
        -------
        loss : SquaredLoss
        graph : Graph
        solution : Solution

        Raises
        ------
        ValueError
            If the stream has no rows.
        """
        if (live := self._recovered()) is None:
            raise ValueError("the stream has no rows, so it has no snapshot")
        contents, fit = live
        points, graph, point, slots = contents.compact(fit, self._settings.graph)
        objective, gap = fit.terms()
        figures = objective, gap, gap <= fit.options.tol * objective, 0, fit.alpha
        solution = Solution(
            point.x, point.centers, point.dual, fit.clusters.labels(slots), *figures
        )
        return SquaredLoss(points), graph, solution

    def update(
        self,
        insert: ArrayLike | None = None,
        move: tuple[ArrayLike, ArrayLike] | None = None,
        remove: ArrayLike | None = None,
    ) -> Change:
        """Change some rows, all at once. If this raises, the stream stays as it was.

        Parameters
        ----------
        insert : array_like of shape (k, d), optional
            New rows. A 1-D array is one row, or one column if d is 1.
        move : (ids, rows), optional
            Some ids, and the new values of those rows.
        remove : array_like of int, optional
            The ids of the rows that leave.

        Returns
        -------
        Change
        """
        roster, journal = self._roster(), self._journal
        edit = check_edit(roster, self._width, insert, move, remove)
        if self._settings.graph is not None and (len(edit.inserted) or len(edit.removed)):
            raise ValueError("with a fixed graph, rows can only move: insert and remove need none")
        ids = self._next_row + np.arange(len(edit.inserted))
        journal.begin()
        relabelled, action = self._in_place(edit, ids) or self._afresh(edit, ids)
        journal.assign(self, _next_row=self._next_row + len(ids))
        bound = math.sqrt(self._live.fit.terms().gap) if self._live else 0.0
        change = Change(ids, np.sort(relabelled), bound, action)
        journal.commit()
        return change

    def _in_place(self, edit: Edit, ids: Indices) -> tuple[Indices, str] | None:
        if self._live is None or not self._live.contents.can_take(edit, self._settings.n_neighbors):
            return None
        contents, fit = self._live
        if (slots := contents.take(self._journal, fit, edit, ids)) is None:
            self._recovered()
            self._journal.begin()
            return None
        return self._finish(contents, self._restore(contents, fit), slots)

    def _afresh(self, edit: Edit, ids: Indices) -> tuple[Indices, str]:
        """Lay the edited rows out anew, and carry over what the fit knows of them."""
        if self._live is None:
            if not len(ids):
                return NO_ROWS, "kept"
            contents = self._lay_out(edit.inserted, ids)
            return self._finish(contents, self._start(contents))
        old, fit = self._live
        kept = np.setdiff1d(old.roster.places(), edit.removed, assume_unique=True)
        slots = old.roster.slots[kept]
        rows = np.concatenate([old.points.take(slots, axis=0), edit.inserted])
        rows[np.searchsorted(kept, edit.moved)] = edit.values
        if not len(rows):
            self._journal.assign(self, _live=None)
            return NO_ROWS, "kept"
        assert old.wiring is not None
        previous = np.append(slots, np.full(len(ids), -1))
        ids = np.append(old.roster.ids[kept], ids)
        contents = self._lay_out(rows, ids, (old.wiring.neighbors, previous))
        return self._finish(contents, self._restore(contents, _carry(fit, contents, previous)))

    def _lay_out(
        self, rows: Floats, ids: Indices, old: tuple[NeighborLists, Indices] | None = None
    ) -> Contents:
        if (graph := self._settings.graph) is not None:
            return Contents.on_graph(rows, graph, self._settings.options)
        return Contents.of_rows(rows, ids, self._settings, self._typical, old)

    def _start(self, contents: Contents) -> Outcome:
        allowed, n_rows = allowed_gap(self._threshold_for(contents), 1), contents.roster.n_rows
        outcome = self._upkeep.start(contents.problem, self._settings.alpha, allowed, n_rows)
        outcome.fit.next_id = self._next_cluster
        return outcome

    def _restore(self, contents: Contents, fit: Fit) -> Outcome:
        allowed = allowed_gap(self._threshold_for(contents), 1)
        return self._upkeep.restore(fit, self._journal, allowed, contents.roster.n_rows)

    def _finish(
        self, contents: Contents, outcome: Outcome, slots: tuple[Indices, Indices] = (NO_ROWS,) * 2
    ) -> tuple[Indices, str]:
        """Name the clusters and take up the fit. Return the relabelled ids and the action."""
        fit, roster, journal = outcome.fit, contents.roster, self._journal
        if fit.is_named:
            changed = fit.name_changed(journal, *slots)
        else:
            changed = fit.name_all(journal, roster.slots[roster.places()])
        typical = contents.wiring.typical if contents.wiring else 0.0
        journal.assign(
            self, _live=_Live(contents, fit), _typical=typical, _next_cluster=fit.next_id
        )
        return roster.id_at[changed], outcome.action

    def __getstate__(self) -> dict[str, Any]:
        settings, live = self._settings, self._recovered()
        state = {
            "points": np.empty((0, self._width)),
            "ids": self.ids,
            "next_id": self._next_row,
            "cluster_ids": self.cluster_ids(),
            "next_cluster_id": self._next_cluster,
            "alpha": settings.alpha,
            "n_neighbors": settings.n_neighbors,
            "weights": settings.weighting,
            "typical_length": self._typical,
            "threshold": settings.threshold,
            "options": settings.options.settings() | {"n_jobs": settings.options.n_jobs},
        } | dict.fromkeys(("graph", "solution", "neighbors"))
        if live is not None:
            loss, state["graph"], state["solution"] = self.snapshot()
            state["points"] = np.array(loss.A)
            if (wiring := live.contents.wiring) is not None:
                slots, lists = self._slots(None), wiring.neighbors.lists[:, : wiring.neighbors.k]
                state["neighbors"] = next_rows(slots, len(lists)).astype(np.int32)[lists[slots]]
        return state

    def __setstate__(self, saved: dict[str, Any]) -> None:
        rows, graph = as_rows("points", saved["points"]), saved["graph"]
        fixed = graph if saved["neighbors"] is None else None
        alpha, n_neighbors, weights = saved["alpha"], saved["n_neighbors"], saved["weights"]
        self._configure(
            rows, alpha, n_neighbors, weights, fixed, saved["threshold"], saved["options"]
        )
        self._next_row, self._next_cluster = saved["next_id"], saved["next_cluster_id"]
        self._typical = saved["typical_length"]
        if not len(rows):
            return
        loss, options, n = SquaredLoss(rows), self._settings.options, len(rows)
        check_problem(loss, graph)
        start = Start.checked("solution", saved["solution"], len(graph.edges), rows.shape)
        ids, names = (np.array(saved[key], np.int64).reshape(n) for key in ("ids", "cluster_ids"))
        if fixed is None:
            k = count_neighbors(self._settings.n_neighbors, n)
            known = as_indices("neighbors", saved["neighbors"], 0, n).reshape(n, k)
            old = NeighborLists(rows, k, known, options.n_jobs), np.arange(n)
            contents = self._lay_out(rows, ids, old)
            fit = Fit(Problem.of(loss, graph, options), options, start, names, self._next_cluster)
            fit = _carry(fit, contents, np.arange(n))
        else:
            contents, arranged = self._lay_out(rows, ids), Arrangement.of(*arrays_of(graph), n)
            point, names = arranged.point(start), names[arranged.order]
            fit = Fit(contents.problem, options, point, names, self._next_cluster)
        fit.is_named, self._live = True, _Live(contents, fit)


def _carry(fit: Fit, contents: Contents, previous: Indices) -> Fit:
    """Carry a fit over to new contents, given the old slot or -1 of each row in order of id."""
    by_slot = np.full(len(contents.points), -1)
    by_slot[contents.roster.slots[: len(previous)]] = previous
    return carry_over(fit, contents.problem, by_slot)
