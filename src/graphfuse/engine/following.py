"""Sweeps that follow data which moves from one solve to the next, as in an outer loop."""

import math

import numpy as np

from graphfuse.engine.monitor import Monitor
from graphfuse.engine.multilevel import Multilevel, Readiness
from graphfuse.engine.pacing import SHORT_RUN
from graphfuse.engine.units import Units
from graphfuse.support.arrays import Floats

_MOST_RESCALING = 16  # data whose extent has changed by more is no neighbour of the last
# A solve that takes twice the iterations of the first, and these, shows stale coarse levels.
_STALE_ITERATIONS = 32
_CAUTION = 1.05  # times the last solve's iterations; a plan of too few costs a second gap
_LEAST_SHARE = 0.5  # of those, however far below its goal that solve ended
_SAVED_PER_DECADE = 0.2  # of a run's iterations: a little less than a tenfold fall of the gap takes


class Follower:
    """Keeps the flows and coarse levels of a solve, and plans each next one from the last."""

    def __init__(self, sweeps: Multilevel, units: Units, n_iter: int) -> None:
        """Take over from a first solve, which took `n_iter` iterations."""
        self.sweeps = sweeps
        self.units = units
        self._first_n_iter = n_iter
        self._last_n_iter = n_iter
        self._planned = n_iter  # the iterations after which the next solve measures its gap
        self._was_float32 = sweeps.flows.dtype == np.float32

    def can_follow(self, units: Units) -> bool:
        """Tell whether what it keeps is of use for data in these units."""
        is_alike = 1 / _MOST_RESCALING <= self.units.length / units.length <= _MOST_RESCALING
        return is_alike and self._last_n_iter <= 2 * self._first_n_iter + _STALE_ITERATIONS

    def solve(self, rows: Floats, units: Units, alpha: float, monitor: Monitor) -> None:
        """Reach the monitor's goal for other data, whose masses are the same."""
        sweeps = self.sweeps
        flows = self.sweeps.flows
        # One hard solve that needed float64 must not slow all later ones.
        if self._was_float32 and self._last_n_iter < SHORT_RUN:
            sweeps.demote()
        sweeps.aim(units.to_working(rows))
        ratio = self.units.length / units.length
        if ratio != 1:  # in the caller's units, the flows stay as they are
            flows.scale(ratio)
        self.units = units
        factor = units.factor(alpha)
        is_feasible = factor >= ratio * flows.factor
        if factor != flows.factor:
            flows.set_factor(factor)
        if not is_feasible and monitor.remaining:
            # The first sweep projects the flows, which lowers the dual value. A run would take
            # that for unstable momentum, so it happens here.
            sweeps.restart()
            sweeps.advance(1)
            monitor.spend(1)
        sweeps.expect(self._planned)
        sweeps.solve(monitor, Readiness.WARM)
        self._plan_next_solve(monitor)

    def _plan_next_solve(self, monitor: Monitor) -> None:
        """Expect the iterations of this solve, less those that only took it below its goal."""
        margin = monitor.goal(self.sweeps.value) / max(self.sweeps.gap, 1e-300)
        spare_decades = math.log10(max(margin, 1.0))
        share = max(_CAUTION - _SAVED_PER_DECADE * spare_decades, _LEAST_SHARE)
        self._last_n_iter = monitor.n_iter
        self._planned = max(round(share * monitor.n_iter), 2)
