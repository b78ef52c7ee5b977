"""One part's share of a round: a few sweeps on its own edges, with all other flows fixed.

All parts step at once, so each copy of a shared row gets an equal share of its mass. Their moves
then cannot overshoot together, and Nesterov's momentum can go on the rounds. That is the fast block
Jacobi method of Lee and Park (2019), "Fast nonoverlapping block Jacobi method for the dual
Rudin-Osher-Fatemi model", here on a graph and with inexact steps.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graphfuse.distributed.allocator import reuse_blocks
from graphfuse.distributed.parts import Part
from graphfuse.distributed.workers import Futures, Workers
from graphfuse.engine.flows import Flows
from graphfuse.engine.monitor import Monitor
from graphfuse.engine.multilevel import Multilevel, Readiness
from graphfuse.losses.forms import Quadratic, weighted_squares
from graphfuse.solvers.methods.coordinate_ascent import build_sweeps
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Array, Floats, Indices, dot
from graphfuse.support.memory import HoldsArrays

Inbox = dict[int, Floats]

# Of the tolerance. The rest is for the error in the cut edges' flows, which else takes many rounds.
_INSIDE_SHARE = 0.7
_MOST_INSIDE = 10_000  # iterations in one task, which reports nothing and cannot be stopped


class RoundPlan(NamedTuple):
    """What all parts do in a round."""

    n_iter: int
    age: int  # rounds since the momentum restarted
    is_precise: bool  # whether in float64


class Tally(NamedTuple):
    """What a part knows once it has heard from the ghosts of its rows."""

    divergence: Floats  # V = Qᵀλ over all parts, at its own border rows
    value: float  # its own rows' share of the dual value
    drift: float  # the energy of the rounding in the last round


class CutFlows(NamedTuple):
    """Flows on the cut edges, which stay as they are while a part solves its inside."""

    dual: Floats  # of the part's `cut` edges
    divergence: Floats  # of all parts' cut edges, at its `cut_ends`
    objective: float  # an estimate for the whole problem, or 0


class Synced(NamedTuple):
    """The parts' states, once each has the whole divergence on its border. One future a part."""

    states: Futures  # each of a `Subproblem`
    tallies: Futures
    inboxes: list[dict]  # the lenders' `divergence_for` the part

    def each(self, workers: Workers, function: Callable[..., Any], *shared: Any) -> Futures:
        """Start ``function(state, tally, inbox, *shared)`` for each part."""
        return workers.map(function, self.states, self.tallies, self.inboxes, shared=shared)


def with_copies(part: Part, table: Floats) -> Floats:
    """Append to each own row the number of parts that have it."""
    return np.column_stack([table, 1 + np.bincount(part.lent, minlength=part.n_own)])


class Subproblem(HoldsArrays):
    """A part's flows after some rounds. It never changes: a round returns a new one."""

    def __init__(self, part: Part, table: Floats, alpha: float, options: Options) -> None:
        """Start from `table`, which has each node's row, its mass and its number of copies."""
        reuse_blocks()
        self.part = part
        self.alpha = alpha
        self.options = options
        rows = table[:, :-2].copy()
        masses = table[:, -2:-1].copy()
        n_copies = table[:, -1:]
        self.data = Quadratic(rows, masses)
        form = weighted_squares(rows, masses / n_copies)
        work = Workspace(Problem(form, part.edges, part.weights, options.p), options)
        self._units = work.units
        self.n_threads = work.n_threads
        self._own_border = part.border[part.border < part.n_own]
        self._outflow = np.zeros((len(part.border), rows.shape[1]))  # V of its own edges
        self._flows: Flows | None = None  # stays None if no edge can carry a flow
        self._last_x: Array | None = None
        self._inner_value = 0.0  # the dual value of the rows off the border
        self._drift = 0.0
        self.has_long_clusters = False
        self.n_iter_inside: int | None = None  # set by `with_inside_solved`
        if alpha and work.heaviest:
            self._allocate(work)

    def _allocate(self, work: Workspace) -> None:
        work.require_room(work.blocking, flow_bytes=16, node_bytes=56)
        sweeps = build_sweeps(work, self.alpha, self.options.tol)
        sweeps.set_factor(work.units.factor(self.alpha))
        self.has_long_clusters = sweeps.is_long
        flows = self._flows = sweeps.flows
        self._target = flows.to_blocks(sweeps.rows)
        slots = np.empty_like(flows.layout.order)
        slots[flows.layout.order] = np.arange(len(slots))
        self._border_slots = slots[self.part.border]
        flows.x[...] = self._target

    def with_inside_solved(self, cut_flows: CutFlows | None, n_rows: int) -> "Subproblem":
        """Return the state that has those flows on its cut edges, and the best on all others."""
        if cut_flows is None:
            return self
        following = copy.copy(self)
        following.n_iter_inside = 0
        if self._flows is None:
            return following
        ends = self.part.cut_ends
        target = self._units.to_working(self.data.center)
        target[ends] -= cut_flows.divergence / (2 * self._units.length * self.data.diagonal[ends])
        sweeps = self._inside_sweeps(self._flows, target)
        monitor = self._inside_monitor(cut_flows, n_rows)
        sweeps.solve(monitor, Readiness.COLD)
        sweeps.flows.take_over(self._flows, self.part.cut, cut_flows.dual)
        following._resync(sweeps.flows)
        following._flows = sweeps.flows
        following._drift = 0.0
        following.n_iter_inside = monitor.n_iter
        return following

    def _inside_sweeps(self, whole: Flows, target: Floats) -> Multilevel:
        """Return new sweeps without the cut edges, in which each row has its whole mass."""
        units = self._units
        masses = self.data.diagonal
        unequal = None if (masses == units.curvature).all() else masses[:, 0] / units.curvature
        layout = whole.layout.without(self.part.cut)
        flows = Flows(layout, whole.blocking, whole.p, whole.dtype, whole.n_threads, unequal)
        sweeps = Multilevel(flows, target)
        sweeps.set_factor(whole.factor)
        return sweeps

    def _inside_monitor(self, cut_flows: CutFlows, n_rows: int) -> Monitor:
        max_iter = min(self.options.max_iter // 2, _MOST_INSIDE)
        tol = _INSIDE_SHARE * self.options.tol
        if not cut_flows.objective:
            return Monitor(max_iter, tol, unit=self._units.energy)
        # Large cut flows inflate the part's own objective, so that of the whole sets the goal.
        max_gap = tol * cut_flows.objective * self.part.n_own / n_rows
        return Monitor(max_iter, tol=0.0, max_gap=max_gap, unit=self._units.energy)

    def _resync(self, flows: Flows) -> None:
        """Work x out from the flows, which undoes the rounding of the sweeps.

        That also gives the outflow at the border, the dual value off it, and the drift.
        """
        units = self._units
        border = self._border_slots
        n_features = self._outflow.shape[1]
        outflow = flows.node_zeros()
        flows.add_divergence(flows.all_blocks, outflow)
        n_blocks, _, width = flows.node_shape
        at_border = outflow[:, border].transpose(1, 0, 2).reshape(len(border), n_blocks * width)
        self._outflow = at_border[:, :n_features] * np.float64(units.energy / units.length)

        outflow[:, border] = 0
        moves = outflow * flows.exact_mobility[:, None]
        value = dot(outflow, self._target) - dot(outflow, moves) / 2
        # The units' origin differs between parts, so its term is put back.
        sums = np.einsum("bnw->bw", outflow, dtype=float).ravel()[:n_features]
        self._inner_value = units.energy * (value + dot(sums, units.origin) / units.length)

        exact = np.subtract(self._target, moves, out=moves)
        error = flows.x
        error -= exact
        error[:, border] = 0
        self._drift = units.energy * dot(error, error) / 2
        flows.x[...] = exact

    def outflow_to(self, lender: int) -> Floats:
        """Return the divergence of this part's flows at its ghosts of another part's rows."""
        return self._outflow[self.part.ghosts_from(lender) - len(self.part.ids)]

    def tally(self, outflows: Inbox) -> Tally:
        """Add what the borrowers of its rows have sent with `outflow_to`."""
        rows = self._own_border
        V = self._outflow[: len(rows)].copy()
        for borrower, outflow in sorted(outflows.items()):
            V[np.searchsorted(rows, self.part.lent_to(borrower))] += outflow
        value = dot(V, self.data.center[rows] - V / (4 * self.data.diagonal[rows]))
        return Tally(V, self._inner_value + value, self._drift)

    def divergence_for(self, tally: Tally, borrower: int) -> Floats:
        """Return the whole divergence at the rows of which another part has ghosts."""
        return tally.divergence[np.searchsorted(self._own_border, self.part.lent_to(borrower))]

    def _with_border(self, flows: Flows, tally: Tally, inbox: Inbox) -> Flows:
        """Return the same flows with another x, which on the border is that of the whole dual."""
        V = np.concatenate([tally.divergence, *(inbox[lender] for lender in sorted(inbox))])
        rows = self.data.take(self.part.border)
        flows = flows.with_own_x()
        n_blocks, _, width = flows.node_shape
        x = np.zeros((len(V), n_blocks * width))
        x[:, : V.shape[1]] = self._units.to_working(rows.center - V / (2 * rows.diagonal))
        flows.x[:, self._border_slots] = x.reshape(len(V), n_blocks, width).transpose(1, 0, 2)
        return flows

    def advanced(self, tally: Tally, inbox: Inbox, plan: RoundPlan) -> "Subproblem":
        """Return the state after one more round. `inbox` has the lenders' `divergence_for`."""
        if self._flows is None:
            return self
        following = copy.copy(self)
        following._sweep(self._flows, self._with_border(self._flows, tally, inbox).copy(), plan)
        return following

    def _sweep(self, before: Flows, flows: Flows, plan: RoundPlan) -> None:
        start = flows.x.copy()
        if plan.is_precise and flows.dtype == np.float32:
            flows.promote()
            flows.x[...] = start
        last_x = flows.node_zeros()
        last_x[...] = start if self._last_x is None else self._last_x
        # The first iteration extrapolates from the last round. The others start a new sequence.
        flows.set_age(plan.age)
        flows.iterate(flows.all_blocks, 1, last_x)
        flows.set_age(1)
        flows.iterate(flows.all_blocks, plan.n_iter - 1, last_x)
        flows.follow(before)
        self._flows = flows
        self._last_x = start
        self._resync(flows)

    def _snapped(self, flows: Flows, tally: Tally, inbox: Inbox) -> tuple[Flows, Array, float]:
        """Return the flows after a snap, the centres, and the part of the gap that it adds."""
        centers = flows.node_zeros()
        flows = self._with_border(flows, tally, inbox)
        moved = float(flows.snap(flows.all_blocks, flows.x, centers).sum())
        return flows, centers, moved

    def estimate_gap(self, tally: Tally, inbox: Inbox) -> float:
        """Return the part's share of the gap, as if no cluster went on in another part."""
        if self._flows is None:
            return 0.0
        flows, centers, moved = self._snapped(self._flows, tally, inbox)
        edge_gap = float(flows.edge_gap(flows.all_blocks, centers).sum())
        return self._units.energy * (moved + edge_gap)

    def fused_sets(self, tally: Tally, inbox: Inbox) -> Indices:
        """Name the set that each node snaps to by one of its nodes; with p = 1, in each column."""
        n, d = self.data.center.shape
        width = d if self.options.p == 1 else 1
        if self._flows is None:
            return np.repeat(np.arange(n), width).reshape(n, width)
        flows, _, _ = self._snapped(self._flows, tally, inbox)
        sets = np.empty((n, width), np.int32)
        roots = flows.parents[:, :n].transpose(1, 0, 2).reshape(n, -1)[:, :width]
        sets[flows.layout.order] = flows.layout.order[roots]
        return sets

    def groups(self, most: float) -> Indices:
        """Number small sets of own rows that fuse: at `most` so many, if the alpha allows that.

        A group carries any flow, so they are no larger than they must be.
        """
        n_own = self.part.n_own
        if self._flows is None:
            return np.arange(n_own)
        sweeps = self._inside_sweeps(self._flows, self._units.to_working(self.data.center))
        factors = [*sweeps.grouping_factors(), self._flows.factor]
        n_ghosts = len(self.part.lenders)  # each of which stays alone
        monitor = Monitor(self.options.max_iter, self.options.tol)
        groups, _ = sweeps.find_groups(factors, most + n_ghosts, monitor)
        return groups[:n_own]

    def dual(self) -> Floats:
        """Return the feasible dual of the part's edges."""
        if self._flows is None:
            return np.zeros((len(self.part.edges), self.data.center.shape[1]))
        return self._flows.dual()
