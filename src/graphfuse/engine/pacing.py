"""How long a run sweeps before it looks at the dual, when it pays for a gap, and when it stops.

Every iterative method keeps a `GapRecord`. After each batch it notes a *gain*: any cheap figure
that falls with the gap. The record predicts the gap from that, so that it is seldom measured in
vain.

A run starts with *one-way* sweeps, which all go forward and take damped steps. The momentum's *age*
is the number of steps since it was restarted.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from graphfuse.engine.flows import Flows

SHORT_RUN = 64  # steps; in so few, the momentum is too weak to build up rounding errors
_BATCH_VALUES = 600_000  # on less work, the calls around a batch cost more than its iterations
_LEAST_BATCH_RANGE = 4, 12  # iterations, for the largest graphs and for the smallest
_RECHECK = 1.3  # times the iterations at the last check: the most that a bad prediction can waste
_STALL = 1.25  # times the iterations at which the gap last halved: from then, it may be rounding
_HOPELESS = 3.0  # times those iterations: if that happens in float64, nothing more will come
_STILL = 1e-31  # a mean square in working units that is only rounding
_DRIFT_MARGIN = 20  # float32 serves while the drift of x is this many times below the goal
_LONGEST_FLOAT32_RUN = 1000  # iterations; so slow a run gains less in each than rounding takes
# For each p, the share of its exact step that an edge takes in one-way sweeps. With more, or in a
# longer run, the momentum swings where few flows are at their bounds.
_STRIDE = {1.0: 0.7, 2.0: 0.5, math.inf: 0.5}


class Pace(NamedTuple):
    """The settings of a run."""

    stride: float  # the share of its exact step that an edge takes in one-way sweeps
    one_way_iterations: int  # after a restart
    least_batch: int  # iterations between two looks at the dual value
    first_age: int = 0  # the momentum's age at the start of a run
    # After this age a fall of the dual value is only an overshoot, and one-way sweeps go on.
    overshoot_age: float = math.inf
    check_cost: int = 0  # iterations that take as long as a gap does, if those are many

    @classmethod
    def of(cls, flows: Flows, is_near: bool) -> "Pace":
        """Choose for some flows, which may start near their goal."""
        if flows.layout.is_grid:
            return _GRID_PACE
        shortest, longest = _LEAST_BATCH_RANGE
        least_batch = min(max(_BATCH_VALUES // flows.values.size, shortest), longest)
        if is_near:  # the run ends before the momentum can swing
            return cls(stride=0.9, one_way_iterations=20, least_batch=least_batch)
        return cls(stride=_STRIDE[flows.p], one_way_iterations=64, least_batch=least_batch)


# A grid's regular order of edges bears longer strides, though in a volume 0.9 would swing.
_GRID_PACE = Pace(
    stride=0.85,
    one_way_iterations=1000,
    least_batch=8,
    first_age=6,
    overshoot_age=SHORT_RUN,
    check_cost=10,
)


@dataclass
class GapRecord:
    """What a run knows of the gap of a problem, or of one block of its features.

    `done` is always the length of the run so far, in iterations or in rounds.
    """

    value: float = -math.inf  # of the dual, for a method that gives it to `note_value`
    check_cost: int = 0  # iterations that take as long as a gap does, if those are many
    due_at: float = math.inf  # the next check, unless the gain asks for an earlier one
    gap: float = math.inf
    gain: float = math.inf  # in the last batch, or its rounding if that is more
    is_at_rest: bool = False  # whether it was only rounding
    drift: float = 0.0  # the energy of the rounding that x gathered in that batch
    is_finished: bool = False
    _is_still: bool = False  # whether x itself has stopped, which the dual value does far earlier
    _gap_per_gain: float = 1.0  # at the last check
    _halved_gap: float = math.inf  # the gap when it last fell below half of this figure
    _halved_at: float = math.inf  # and `done` at that time

    def note_value(self, value: float, drift: float, precision: float) -> bool:
        """Take the gain from the dual value, which has a relative `precision`.

        Tells whether the value has fallen by more than its rounding.
        """
        gain = value - self.value
        rounding = abs(value) * precision
        self.value = value
        self.drift = drift
        self.gain = max(gain, rounding)
        self.is_at_rest = gain <= rounding
        return gain < -rounding

    def note_move(self, gain: float, mean_square: float) -> None:
        """Take a gain of any other kind, and how far x has moved in its last step."""
        self.gain = gain
        self._is_still = mean_square < _STILL
        self.is_at_rest = self._is_still

    def is_due(self, done: int, goal: float) -> bool:
        """Tell whether the gap may have met the goal, or has long gone unmeasured."""
        is_likely = self.gain * self._gap_per_gain <= goal
        return is_likely or self.is_at_rest or done >= self.due_at

    def note_check(self, done: int, gap: float, goal: float) -> None:
        """Learn from a gap that was due."""
        self.gap = gap
        self.is_finished = gap <= goal
        self.due_at = _RECHECK * done + 3 * self.check_cost
        self._gap_per_gain = gap / (self.gain + 1e-300)
        if gap < self._halved_gap / 2:
            self._halved_gap = gap
            self._halved_at = done

    def needs_float64(self, done: int, goal: float) -> bool:
        """Tell whether float32 would keep the run from its goal."""
        is_drifting = self.drift * _DRIFT_MARGIN > goal
        # With p = 2 the gap feels rounding long before the drift or the dual value shows it.
        return is_drifting or self._has_stalled(done, _STALL) or done > _LONGEST_FLOAT32_RUN

    def is_hopeless(self, done: int) -> bool:
        """Tell whether this precision will give no smaller gap."""
        return self._is_still or self._has_stalled(done, _HOPELESS)

    def should_stop(self, done: int, budget: int, *, is_precise: bool = True) -> bool:
        """Tell whether a run ends at this check. One that is not in float64 never gives up."""
        return self.is_finished or done >= budget or (is_precise and self.is_hopeless(done))

    def _has_stalled(self, done: int, patience: float) -> bool:
        """Tell whether the gap has stopped falling, while the gain is only rounding."""
        return self.is_at_rest and done >= max(patience * self._halved_at, SHORT_RUN)
