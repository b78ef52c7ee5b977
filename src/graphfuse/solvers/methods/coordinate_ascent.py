"""Dual coordinate ascent, for the squared loss: accelerated sweeps, started from coarse levels.

The dual is that of Chi and Lange (2015), "Splitting methods for convex clustering", whose AMA takes
gradient steps on all edges at once. Here each edge takes its exact step in turn.
"""

import math

import numpy as np

from graphfuse.engine.flows import Flows, UnstoredDual
from graphfuse.engine.following import Follower
from graphfuse.engine.monitor import Monitor
from graphfuse.engine.multilevel import Multilevel, Readiness
from graphfuse.solvers import certificate
from graphfuse.solvers.certificate import PrimalDual
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Start
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats

# After a small change, k iterations lower the gap by about k² times a rate.
_RATE = 0.6
_RATE_FOR_P1 = 2.5  # higher, as a saturated flow is then exact at once
_LONGEST_GUESS = 9  # iterations; beyond, the rate predicts too poorly to plan a check by
_LEAST_FLOAT32_TOL = 5e-7
_LEAST_FLOAT32_TOL_ON_GRID = 1e-8  # float32 is twice as quick there, which repays a later change
_LEAST_FLOAT32_MASS = 1e-6  # of the largest; a lighter row is thrown about by its flows' rounding
_LARGEST_STORED = 1 << 22  # values; beyond, exporting a dual twice is faster than finding it room


def _may_use_float32(problem: Problem, tol: float, *, is_grid: bool = False) -> bool:
    # With p = inf the gap is of first order in the error, which float32 cannot resolve.
    if problem.p == np.inf:
        return False
    return tol >= (_LEAST_FLOAT32_TOL_ON_GRID if is_grid else _LEAST_FLOAT32_TOL)


def _expected_iterations(start: Start, p: float) -> int:
    """Return after how many iterations a warm start should meet its goal, or 0 for no guess."""
    rate = _RATE_FOR_P1 if p == 1 else _RATE
    guess = (start.excess / rate) ** 0.5
    return max(math.ceil(guess), 3) if 0 < guess <= _LONGEST_GUESS else 0


def build_flows(work: Workspace, alpha: float, tol: float, curvatures: Floats) -> Flows:
    """Allocate flows among rows of these curvatures, in a precision that suits alpha and `tol`."""
    problem = work.problem
    blocking = work.blocking
    masses = curvatures / curvatures.max()
    layout = work.layout(blocking)
    is_single = _may_use_float32(problem, tol, is_grid=layout.is_grid)
    is_single &= masses.min() > _LEAST_FLOAT32_MASS
    dtype = np.float32 if is_single and not work.is_negligible(alpha) else np.float64
    unequal = masses if len(masses) > 1 else None
    return Flows(layout, blocking, problem.p, dtype, work.n_threads, unequal)


def build_sweeps(work: Workspace, alpha: float, tol: float) -> Multilevel:
    """Allocate the sweeps for a squared loss with at most row weights."""
    flows = build_flows(work, alpha, tol, work.problem.form.diagonal[:, 0])
    return Multilevel(flows, work.units.to_working(work.problem.form.center))


class DualCoordinateAscent:
    """Solves ``Σ mass |x - a|²`` plus the penalty by sweeps alone."""

    name = "coordinate_ascent"

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._sweeps: Multilevel | None = None
        self._follower: Follower | None = None
        flow_bytes = 8 if _may_use_float32(work.problem, work.options.tol) else 16
        work.require_room(work.blocking, flow_bytes, node_bytes=56)

    @staticmethod
    def applies(work: Workspace) -> bool:
        """Take the squared loss with at most row weights, and no beta."""
        return work.problem.is_plain and work.options.solver == "auto"

    def solve(self, alpha: float, start: Start | None, monitor: Monitor) -> PrimalDual:
        """Sweep until the monitor's goal is met."""
        work = self._work
        self._n_rejections = 0
        if work.left_by_path is not None and start is None:
            return self._solve_after_path(work.left_by_path, alpha, monitor)
        follower = self._follower
        if follower and follower.units is not work.units:  # the data has moved
            if start is None and follower.can_follow(work.units):
                follower.solve(work.problem.form.center, work.units, alpha, monitor)
                return self._export(follower.sweeps, alpha)
            self._sweeps = self._follower = None
        if self._sweeps is None:
            self._sweeps = build_sweeps(work, alpha, monitor.precision_tol)
        sweeps = self._sweeps
        sweeps.set_factor(work.units.factor(alpha))
        readiness = Readiness.COLD
        if start is not None:
            sweeps.flows.load(start.dual_at(alpha, work.problem.p, work.n_threads))
            sweeps.expect(_expected_iterations(start, work.problem.p))
            readiness = Readiness.WARM if start.excess else Readiness.MAY_BE_DONE
        sweeps.solve(monitor, readiness)
        self._follower = Follower(sweeps, work.units, monitor.n_iter)
        return self._export(sweeps, alpha)

    def _solve_after_path(self, sweeps: Multilevel, alpha: float, monitor: Monitor) -> PrimalDual:
        self._work.left_by_path = None
        self._sweeps = sweeps
        if not _may_use_float32(self._work.problem, monitor.tol):
            sweeps.promote()
        sweeps.solve_after_path(self._work.units.factor(alpha), monitor)
        return self._export(sweeps, alpha)

    def improve(self, alpha: float, monitor: Monitor) -> PrimalDual:
        """Sweep on, in float64 from the second time."""
        sweeps = self._sweeps
        assert sweeps is not None
        if self._n_rejections:
            sweeps.promote()
        self._n_rejections += 1
        sweeps.run(monitor, pause=max(monitor.n_iter, 100))
        return self._export(sweeps, alpha)

    def _export(self, sweeps: Multilevel, alpha: float) -> PrimalDual:
        problem = self._work.problem
        is_stored = self._work.keeps_dual or problem.size <= _LARGEST_STORED
        dual = sweeps.flows.dual() if is_stored else UnstoredDual(sweeps.flows)
        V = self._work.divergence(alpha, dual)
        if self._work.is_brief:
            centers = sweeps.centers_in(self._work.units)
        else:
            centers = sweeps.pool(certificate.displacement(problem.form, V) + problem.form.center)
        return PrimalDual(centers, centers, dual, V)
