"""The route for any loss with a prox: Douglas-Rachford steps around the accelerated sweeps."""

import math
from typing import Any

import numpy as np

from graphfuse.engine.flows import Flows
from graphfuse.engine.layout import Blocking
from graphfuse.engine.monitor import Monitor
from graphfuse.engine.multilevel import Level
from graphfuse.engine.relay import Relay
from graphfuse.losses.quadratic import Quadratic, dot
from graphfuse.solvers import certificate
from graphfuse.solvers.certificate import Candidate, Terms
from graphfuse.solvers.methods.pace import Pace
from graphfuse.solvers.solution import Start
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats

_COARSE_STEPS = 3  # each cuts the error across long clusters about fivefold
_COARSE_TOLERANCE, _SMOOTHING = 1e-4, 4  # the goal of such a step, and the sweeps after it
_ROUND = 8  # outer steps between two looks at the step size and at the gap
_FLOAT32_GAP = 1e-4  # relative; below it, slow progress may be due to rounding
_AT_REST = 1e-31  # a mean square in working units that is only rounding


def _curvatures(form: Quadratic) -> Floats:
    """Return the geometric mean of the least and the largest curvature: for each row, or one."""
    if len(form.vectors):
        steepest = form.diagonal.max() + np.median(np.square(form.vectors).sum(axis=1))
        return np.sqrt([form.modulus * steepest])
    return np.sqrt(form.diagonal.min(axis=1)) * np.sqrt(form.diagonal.max(axis=1))


class Reflections:
    """Calls the loss once for every two or more pairs of sweeps."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._problem = work, work.problem
        self._blocking = Blocking.choose(work.problem.form.center.shape[1], work.problem.p == 1)
        work.require_room(self._blocking, 16, 160)
        self._is_started = False
        self._feasible: Floats | None = None  # the point to export, if not the snapped x

    @staticmethod
    def applies(work: Workspace) -> bool:
        """Take any loss but a stiff quadratic, and a beta term that has a prox by entry."""
        form, _, _, _, beta, s, convex = work.problem
        has_prox = not beta or (s == 1 and not len(form.vectors))
        return bool(convex) or (work.options.solver == "auto" and has_prox and not form.is_stiff)

    def _allocate(self, alpha: float, tol: float) -> None:
        work, problem, blocking = self._work, self._problem, self._blocking
        curvatures = _curvatures(problem.form)
        masses = curvatures / curvatures.max() if len(curvatures) > 1 else None
        is_single = tol >= 5e-7 and problem.p != np.inf and not work.is_negligible(alpha)
        dtype = np.float32 if is_single and curvatures.min() > 1e-4 * curvatures.max() else float
        flows = Flows(work.layout(blocking), blocking, problem.p, dtype, work.n_threads, masses)
        level = Level(flows, work.units.to_working(problem.form.center), [])
        self._relay = Relay(level, work.units, self._prox, 1 / float(curvatures.max()))

    def _prox(self, Z: Floats, step: Any) -> Floats:
        form, _, _, _, beta, _, convex = self._problem
        if convex:
            X = convex.prox(Z, step)
            if convex.limits:
                X[convex.limits.where] = 0
            return X
        if not beta:
            return form.prox(Z, step)
        free = (Z - form.center).clip(-beta, beta)  # X lies this far from its centre at no cost
        Z -= free
        free += form.prox(Z, step)
        return free

    def solve(self, alpha: float, start: Start | None, monitor: Monitor) -> Candidate:
        """Iterate until the monitor's goal is met."""
        is_near = self._is_started or start is not None
        if not self._is_started:
            self._allocate(alpha, 1e-6 if monitor.max_gap else monitor.tol)
        relay, self._is_started = self._relay, True
        relay.set_alpha(alpha)
        if start is not None:
            relay.flows.load(start.dual_at(alpha, relay.flows.p, relay.flows.n_threads))
            units = self._work.units  # a start may lie at an infinite optimum of another problem
            relay.start_at(start.centers.clip(*(units.origin + k * units.length for k in (-9, 9))))
        relay.level.restart()
        if start is not None and self._run(monitor, pause=2 * _ROUND, feasible=not start.excess):
            return self._export()
        self._start_coarsely(monitor, is_near)
        self._run(monitor)
        return self._export()

    def improve(self, alpha: float, monitor: Monitor) -> Candidate:
        """Iterate on, in float64."""
        self._promote()
        self._run(monitor, pause=max(monitor.n_iter, 100))
        return self._export()

    def _promote(self) -> None:
        if self._relay.flows.dtype == np.float32:
            self._relay.publish_target()
            self._relay.level.promote()
            self._relay.level.resync(self._relay.flows.all_blocks, last=True)

    def _start_coarsely(self, monitor: Monitor, is_near: bool) -> None:
        relay, level = self._relay, self._relay.level
        goal = Monitor(monitor.max_iter, _COARSE_TOLERANCE, n_iter=monitor.n_iter)
        for done in range(_COARSE_STEPS if level.is_long else 0):
            relay.publish_target()
            was_corrected = level.start_coarsely(goal, is_near or done > 0)
            level.restart()
            if not was_corrected:
                break
            level.advance(_SMOOTHING)
            goal.n_iter += _SMOOTHING
            relay.follow(relay.answer())
        monitor.n_iter = goal.n_iter

    def _point(self) -> tuple[Floats, Floats]:
        """Return x and the centres, from the last snap."""
        form, _, _, _, beta, s, convex = self._problem
        centers = self._relay.rows(self._relay.level.centers)
        if convex and convex.limits:
            centers[convex.limits.where] = convex.limits.values
        if not beta:
            return centers, centers
        offset = (form.center - centers).clip(-beta, beta)
        return certificate.offset_within_reach(centers, offset, beta, s), centers

    def _snap_answer(self) -> Floats:
        """Average the loss's own answer instead of x, which lies outside the loss's domain."""
        relay, flows, convex = self._relay, self._relay.flows, self._problem.convex
        assert convex is not None
        self._promote()
        X = relay.answer().copy()
        pooled = relay.level.pool(X)
        feasible = pooled if convex.value(pooled) < math.inf else X
        relay.level.centers[...] = flows.to_blocks(relay.units.to_working(feasible))
        return feasible

    def _measure(self) -> tuple[Terms, float]:
        """Snap x. Return the objective and the gap, and the edges' part of that."""
        problem, relay, flows = self._problem, self._relay, self._relay.flows
        flows.snap(flows.all_blocks, flows.x, relay.level.centers)
        (x, centers), V, self._feasible = self._point(), relay.divergence(), None
        if problem.convex and problem.convex.limits:
            V[problem.convex.limits.where] = 0
        share = problem.convex.feasible_share(V) if problem.convex else 1.0
        value, gap = certificate.node_terms(problem, x, centers, share * V, flows.n_threads)
        if problem.convex and value == math.inf:
            x = centers = self._feasible = self._snap_answer()
            value, gap = certificate.node_terms(problem, x, centers, share * V)
        edge_gap = relay.energy * flows.edge_gap(flows.all_blocks, relay.level.centers).sum()
        pull = dot(V, centers - relay.units.origin)
        edge_gap = max(edge_gap, 0.0)
        return Terms(value + pull + edge_gap, gap + edge_gap + (1 - share) * pull), edge_gap

    def _run(self, monitor: Monitor, *, feasible: bool = False, pause: int | None = None) -> bool:
        """Iterate until the goal is met, and tell whether it was. See `Sweeps.run`."""
        relay, level, flows = self._relay, self._relay.level, self._relay.flows
        budget = monitor.remaining if pause is None else min(pause, monitor.remaining)
        pace, done = Pace(relay, is_flat=not self._problem.modulus or bool(self._problem.beta)), 0
        last_gap, is_due = math.inf, feasible or not budget
        while True:
            if is_due:
                (objective, gap), edge_gap = self._measure()
                monitor.report(objective / monitor.unit, gap / monitor.unit)
                goal = monitor.tol * abs(objective) + monitor.max_gap
                is_at_rest = pace.move < _AT_REST * level.rows.size and flows.dtype != np.float32
                if gap <= goal or done >= budget or is_at_rest:
                    return gap <= goal
                if gap > last_gap / 2 and (gap < _FLOAT32_GAP * abs(objective) or done > 500):
                    self._promote()
                pace.note_check(done, objective, gap, edge_gap, goal)
                last_gap = gap
            for turn in range(_ROUND):
                X = relay.answer()
                step = pace.suggest_step(X) if turn == _ROUND - 1 else relay.step
                pace.note_move(relay.follow(X))
                if step != relay.step:
                    relay.set_step(step)
                count = min(pace.sweeps, budget - done)
                level.advance(count)
                done, monitor.n_iter = done + count, monitor.n_iter + count
                if done >= budget:
                    break
            if flows.dtype == np.float32 or pace.is_due(done):
                level.resync(flows.all_blocks)
                level.resync(flows.all_blocks, last=True)
            is_due = done >= budget or pace.is_due(done)

    def _export(self) -> Candidate:
        problem, flows, dual = self._problem, self._relay.flows, self._relay.flows.dual()
        graph = problem.edges, problem.weights, self._relay.alpha
        V = certificate.divergence(*graph, dual, problem.n_nodes, flows.n_threads)
        x, centers = self._point() if self._feasible is None else (self._feasible,) * 2
        if problem.convex:
            return certificate.at_limits(problem, centers, dual, V)
        return Candidate(x, centers, dual, V)
