"""Douglas-Rachford splitting, for any loss with a prox.

See Lions and Mercier (1979), "Splitting algorithms for the sum of two nonlinear operators", and for
relaxed and inexact steps Eckstein and Bertsekas (1992), "On the Douglas-Rachford splitting method
and the proximal point algorithm for maximal monotone operators".
"""

import functools
import math
from typing import Any

import numpy as np

from graphfuse.engine.monitor import Monitor
from graphfuse.engine.pacing import GapRecord
from graphfuse.losses.forms import Convex, Quadratic
from graphfuse.solvers import certificate
from graphfuse.solvers.certificate import PrimalDual, Terms
from graphfuse.solvers.methods.coordinate_ascent import build_flows
from graphfuse.solvers.methods.douglas_rachford.acceleration import Acceleration
from graphfuse.solvers.methods.douglas_rachford.coarse_start import start_coarsely
from graphfuse.solvers.methods.douglas_rachford.iteration import Iteration
from graphfuse.solvers.methods.douglas_rachford.polish import polish
from graphfuse.solvers.methods.forest import find_forest, solve_exactly
from graphfuse.solvers.solution import Start
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, dot

_WARM_ITERATIONS = 16  # what a warm start gets before the coarse levels
# A run is *routing* once all that is left is to carry flow through long clusters. That needs:
_LONG_RUN = 100  # more iterations than this
_QUIET = 0.01  # steps of the loss that gain less than this share of the goal
_EDGE_SHARE = 0.25  # more than this share of the gap on the edges; it hovers around a half
_SETTLED = 30  # goals; an objective that changes less between checks is nearly good enough
_BEST_POLISH = 1e-3  # of the gap: the least that polishing has been seen to leave
_LONGEST_FLOAT32_RUN = 300  # iterations; slow progress soon falls to the size of its rounding
_FLOAT32_GAP = 1e-4  # relative; below it, slow progress may be due to rounding
_BETA_STEP = 4  # a first step lets a mean edge move a row this many times beta


def _curvatures(form: Quadratic) -> Floats:
    """Return the geometric mean of the least and the largest curvature: for each row, or one."""
    if len(form.vectors):
        steepest = form.diagonal.max() + np.median(np.square(form.vectors).sum(axis=1))
        return np.sqrt([form.modulus * steepest])
    return np.sqrt(form.diagonal.min(axis=1)) * np.sqrt(form.diagonal.max(axis=1))


class DouglasRachford:
    """Calls the loss once for every two iterations."""

    name = "douglas_rachford"

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._problem = work.problem
        work.require_room(work.blocking, flow_bytes=16, node_bytes=160)
        self._polish_leaves = math.inf  # the share of the gap that a polish is expected to leave
        self._is_started = False
        self._polished: PrimalDual | None = None
        self._feasible: Floats | None = None  # the point to export, if not the snapped x

    @staticmethod
    def applies(work: Workspace) -> bool:
        """Take any loss but a stiff quadratic, and a beta term that has a prox by entry."""
        problem = work.problem
        has_prox = not problem.beta or (problem.s == 1 and not len(problem.form.vectors))
        is_suited = work.options.solver == "auto" and has_prox and not problem.form.is_stiff
        return bool(problem.convex) or is_suited

    def _allocate(self, alpha: float, tol: float) -> None:
        work = self._work
        problem = self._problem
        curvatures = _curvatures(problem.form)
        forest = find_forest(problem, curvatures / curvatures.max())
        if forest:
            exact = functools.partial(solve_exactly, forest, work.n_threads)
            tol = 0.0  # an exact prox needs flows in float64
        else:
            exact = None
        flows = build_flows(work, alpha, tol, curvatures)
        step = 1 / float(curvatures.max())
        self._iteration = Iteration(flows, problem.form.center, work.units, self._prox, step, exact)

    def _prox(self, Z: Floats, step: Any) -> Floats:
        """Return the prox of the loss with its beta term. Z may be overwritten."""
        form = self._problem.form
        beta = self._problem.beta
        convex = self._problem.convex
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

    def solve(self, alpha: float, start: Start | None, monitor: Monitor) -> PrimalDual:
        """Iterate until the monitor's goal is met."""
        is_near = self._is_started or start is not None
        if not self._is_started:
            self._allocate(alpha, monitor.precision_tol)
        self._is_started = True
        iteration = self._iteration
        iteration.set_alpha(alpha, self._least_step(alpha))
        if start is not None:
            self._load(start, alpha)
        iteration.restart()
        if start and self._run(monitor, pause=_WARM_ITERATIONS, feasible=not start.excess):
            return self._export()
        start_coarsely(iteration, monitor, is_near)
        self._run(monitor)
        return self._export()

    def _least_step(self, alpha: float) -> float:
        """With beta, light edges need a long step to move a row across the loss's flat part."""
        beta = self._problem.beta
        if not beta:
            return 0.0
        mean_radius = alpha * float(self._problem.weights.mean())
        return min(_BETA_STEP * beta / max(mean_radius, 1e-100), 1e100)

    def _load(self, start: Start, alpha: float) -> None:
        """Take up the dual and the centres of a warm start."""
        flows = self._iteration.flows
        flows.load(start.dual_at(alpha, flows.p, flows.n_threads))
        # A start may lie at an infinite optimum of another problem.
        origin = self._work.units.origin
        reach = 9 * self._work.units.length
        self._iteration.start_at(start.centers.clip(origin - reach, origin + reach))

    def improve(self, alpha: float, monitor: Monitor) -> PrimalDual:
        """Iterate on, in float64."""
        self._iteration.promote()
        self._run(monitor, pause=max(monitor.n_iter, 100))
        return self._export()

    def _point(self) -> tuple[Floats, Floats]:
        """Return x and the centres, from the last snap."""
        beta = self._problem.beta
        convex = self._problem.convex
        centers = self._iteration.center_rows()
        if convex and convex.limits:
            centers[convex.limits.where] = convex.limits.values
        if not beta:
            return centers, centers
        offset = (self._problem.form.center - centers).clip(-beta, beta)
        return certificate.offset_within_reach(centers, offset, beta, self._problem.s), centers

    def _snap_inside(self, convex: Convex) -> Floats:
        """Average the loss's own point instead of x, which lies outside the loss's domain."""
        iteration = self._iteration
        iteration.promote()
        X = iteration.loss_point().copy()
        pooled = iteration.pool(X)
        feasible = pooled if convex.value(pooled) < math.inf else X
        iteration.flows.to_blocks(iteration.units.to_working(feasible), iteration.centers)
        return feasible

    def _measure(self) -> tuple[Terms, float]:
        """Snap x. Return the objective and the gap, and the edges' part of that."""
        problem = self._problem
        convex = problem.convex
        iteration = self._iteration
        flows = iteration.flows
        flows.snap(flows.all_blocks, flows.x, iteration.centers)
        self._feasible = None
        x, centers = self._point()
        V = iteration.divergence()
        if convex and convex.limits:
            V[convex.limits.where] = 0
        share = convex.feasible_share(V) if convex else 1.0
        loss, node_gap = certificate.node_terms(problem, x, centers, share * V, flows.n_threads)
        if convex and loss == math.inf:
            x = centers = self._feasible = self._snap_inside(convex)
            loss, node_gap = certificate.node_terms(problem, x, centers, share * V)
        edge_gap = iteration.edge_gap()
        pairing = dot(V, centers - iteration.units.origin)  # the penalty, less the edges' gap
        objective = loss + pairing + edge_gap
        gap = node_gap + edge_gap + (1 - share) * pairing
        return Terms(objective, gap), edge_gap

    def _run(self, monitor: Monitor, *, feasible: bool = False, pause: int | None = None) -> bool:
        """Iterate until the goal is met, and tell whether it was. See `Sweeps.run`."""
        iteration = self._iteration
        flows = iteration.flows
        budget = monitor.budget(pause)
        acceleration = Acceleration(iteration)
        record = GapRecord(due_at=0)
        has_flat_parts = self._problem.beta or not self._problem.modulus
        self._polish_leaves = _BEST_POLISH if has_flat_parts else math.inf
        last = Terms(math.inf, math.inf)
        done = 0
        goal = 0.0  # unknown until the first check
        is_due = feasible or not budget
        while True:
            if is_due:
                now, edge_gap = self._measure()
                monitor.report(now.objective / monitor.unit, now.gap / monitor.unit)
                goal = float(monitor.tol * abs(now.objective) + monitor.max_gap)
                record.note_check(done, float(now.gap), goal)
                if record.should_stop(done, budget, is_precise=flows.dtype == np.float64):
                    return record.is_finished
                is_settled = abs(now.objective - last.objective) < _SETTLED * goal
                if is_settled and self._polish(now.gap, edge_gap, goal):
                    return True
                is_close = now.gap < _FLOAT32_GAP * abs(now.objective)
                if done > _LONGEST_FLOAT32_RUN or (is_close and now.gap > last.gap / 2):
                    iteration.promote()
                is_quiet = record.gain < _QUIET * goal
                is_routing = done > _LONG_RUN and is_quiet and edge_gap > _EDGE_SHARE * now.gap
                acceleration.note_check(done, min(now.gap, 1e300), is_routing, goal)
                last = now
            before = done
            done = acceleration.scheme.advance(done, budget)
            monitor.spend(done - before)
            record.note_move(iteration.gain, iteration.residual / iteration.rows.size)
            is_due = done >= budget or acceleration.wants_check or record.is_due(done, goal)
            if is_due or flows.dtype == np.float32:
                iteration.resync(flows.all_blocks)
                iteration.resync(flows.all_blocks, last=True)

    def _polish(self, gap: float, edge_gap: float, goal: float) -> bool:
        """Polish the dual if that may meet the goal, and tell whether it did."""
        # Polishing does nothing for the edges' part of the gap.
        if edge_gap >= goal or gap * self._polish_leaves > 2 * goal:
            return False
        polished_gap = self._polished_gap(share=(goal - edge_gap) / gap / 4)
        if polished_gap > goal:
            self._polished = None
            self._polish_leaves = polished_gap / gap
            self._iteration.promote()
        return polished_gap <= goal

    def _polished_gap(self, share: float) -> float:
        """Export the dual, lower its error at flat entries to a `share`, and return its gap."""
        work = self._work
        iteration = self._iteration
        alpha = iteration.alpha
        dual = iteration.flows.dual()
        is_flat, slope = iteration.flat_entries()
        excess = work.divergence(alpha, dual) + slope
        polish(work.problem, alpha, iteration.center_rows(), dual, excess, is_flat, share)
        self._polished = self._candidate(dual)
        return certificate.terms_of(work.problem, alpha, self._polished, work.n_threads).gap

    def _export(self) -> PrimalDual:
        """Hand over the polished point if there is one, and else the current one."""
        polished = self._polished
        self._polished = None
        return polished or self._candidate(self._iteration.flows.dual())

    def _candidate(self, dual: Floats) -> PrimalDual:
        V = self._work.divergence(self._iteration.alpha, dual)
        if self._feasible is None:
            x, centers = self._point()
        else:
            x = centers = self._feasible
        if self._problem.convex:
            return certificate.at_limits(self._problem, centers, dual, V)
        return PrimalDual(x, centers, dual, V)
