"""Two ways to accelerate Douglas-Rachford steps, and the choice between them.

Keeping the sweeps' momentum from step to step is ours, and is far faster where the loss is mostly
curved. Where it is nearly a linear programme the steps circle, and Halpern's pull towards an anchor
stops that: see Lu and Yang (2024), "Restarted Halpern PDHG for linear programming".
"""

import math
from typing import NamedTuple

import numpy as np

from graphfuse.solvers.methods.douglas_rachford.iteration import Iteration
from graphfuse.support.arrays import Array, squared_distance

_BATCH = 8  # steps between two updates of the step size
_SWEEPS = 2  # iterations for each step; with one, calling the loss would take most of the time
_RELAXATION = 0.8  # sweeps lag behind the target, so longer moves swing where the loss is flat
_LIGHT_RELAXATION = 1.2  # light edges make short clusters, in which sweeps keep up
_STIFFER = 1.2  # than the loss along the last moves; a softer step damps the momentum
_LARGEST_CHANGE = 3.0  # of the step in one update, since its estimate is noisy
_LEAST_CHANGE = 1.4  # a smaller change of the step does not repay rescaling the flows
_STEP_RANGE = 1e6  # around the first step; on a linear piece the estimate has no bound
_SURGE = 2.0  # a residual so many times its least shows that momentum swings on a flat loss
_HEAD_START = 8  # in long clusters, a healthy residual grows with the momentum's age plus this
_ANCHOR_LIFE = 0.3  # of the iterations so far, so that restarts grow rarer
_ANCHOR_FALL = 0.01  # an anchor is stale once the residual has fallen to this share
_FIRST_TRIAL = 200  # iterations; momentum finishes most solves in fewer
_TRIAL = 1.5  # a scheme is judged while the iterations grow by this factor
_GOOD_ORDER = 3.0  # a scheme is kept while the gap falls as this power of the iterations


class StepSize:
    """Follows the inverse curvature of the loss: the change in x over the change in slope."""

    def __init__(self, value: float, first: float, stiffer: float, most: float = math.inf) -> None:
        self.value = value
        self._stiffer = stiffer
        self._least = first / _STEP_RANGE
        self._most = min(first * _STEP_RANGE, most)
        self._earlier: tuple[Array, Array] | None = None

    def adapt(self, x: Array, slope: Array) -> None:
        """Move halfway, on a log scale, to the inverse curvature since the last call."""
        earlier = self._earlier
        self._earlier = x.copy(), slope
        if earlier is None:
            return
        earlier_x, earlier_slope = earlier
        x_change = squared_distance(x, earlier_x)
        slope_change = squared_distance(slope, earlier_slope)
        if not (x_change or slope_change):
            return
        wanted = math.sqrt(x_change / slope_change) / self._stiffer if slope_change else math.inf
        ratio = np.clip((wanted / self.value) ** 0.5, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        self.value = float(np.clip(ratio * self.value, self._least, self._most))


class MomentumSteps:
    """Lets the sweeps keep their momentum from step to step."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self._step = StepSize(
            iteration.step, iteration.first_step, _STIFFER, iteration.largest_step
        )
        self._least_residual = math.inf  # since the momentum or the step last changed
        self._harmless_gain = 0.0  # a surge that stays below it keeps the momentum
        iteration.flows.drop_momentum()

    def advance(self, done: int, budget: int) -> int:
        """Take a batch of steps, and return the iterations done by then."""
        iteration = self._iteration
        relaxation = _LIGHT_RELAXATION if iteration.has_light_edges else _RELAXATION
        for turn in range(_BATCH):
            X = iteration.loss_point()
            if turn == _BATCH - 1:
                self._step.adapt(X, iteration.slope(X))
            iteration.follow(X, relaxation)
            self._restart_on_surge()
            if not 1 / _LEAST_CHANGE < self._step.value / iteration.step < _LEAST_CHANGE:
                iteration.set_step(self._step.value)
                self._least_residual = math.inf
            done += iteration.sweep(min(_SWEEPS, budget - done))
            if done >= budget:
                break
        return done

    def _restart_on_surge(self) -> None:
        """Drop the momentum if the residual has grown far beyond its least."""
        iteration = self._iteration
        age = iteration.flows.ages[0]
        residual = iteration.residual
        if iteration.is_long:
            residual /= age + _HEAD_START
        if residual > _SURGE * self._least_residual and iteration.gain > self._harmless_gain:
            iteration.flows.drop_momentum()
            self._least_residual = math.inf
        elif age:
            self._least_residual = min(self._least_residual, residual)

    def note_check(self, is_routing: bool, goal: float) -> None:
        """While flow is being routed, let no surge below the goal drop the momentum."""
        self._harmless_gain = goal if is_routing else 0.0


class HalpernSteps:
    """Takes whole reflections with no momentum, each drawn back towards the last restart."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self._step = StepSize(iteration.first_step, iteration.first_step, stiffer=1.0)

    def advance(self, done: int, budget: int) -> int:
        """Run from one anchor, and return the iterations done by then."""
        iteration = self._iteration
        iteration.set_step(self._step.value)
        anchor = [array.copy() for array in iteration.state()]
        first_residual = 0.0
        n_steps = max(_BATCH, int(_ANCHOR_LIFE * done / _SWEEPS))
        for k in range(n_steps):
            iteration.follow(iteration.loss_point(), relaxation=2.0)
            if not first_residual:
                first_residual = iteration.residual
            iteration.blend(anchor, 1 / (k + 2))
            done += iteration.sweep(min(_SWEEPS, budget - done))
            is_stale = k >= _BATCH and iteration.residual < _ANCHOR_FALL * first_residual
            if done >= budget or is_stale:
                break
        return done

    def note_check(self, is_routing: bool, goal: float) -> None:
        """Balance the step by how far x and the dual have come since the last check."""
        iteration = self._iteration
        x = iteration.flows.x
        self._step.adapt(x, (iteration.target - x) / iteration.step)


class _GapAt(NamedTuple):
    """The gap after some iterations."""

    done: int
    gap: float


class Acceleration:
    """Starts with momentum, and from then on keeps to the scheme that last gained more."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self.scheme: MomentumSteps | HalpernSteps = MomentumSteps(iteration)
        # A scheme's order is the power of the iterations at which the gap fell in its last trial.
        self._order = 0.0
        self._idle_order = math.inf  # that of the other scheme, which is as yet untried
        self._trial: list[_GapAt] = []

    @property
    def wants_check(self) -> bool:
        """Whether each batch needs a check, as the long ones between Halpern's restarts do."""
        return isinstance(self.scheme, HalpernSteps)

    def note_check(self, done: int, gap: float, is_routing: bool, goal: float) -> None:
        """Take note of a gap that has missed the goal.

        If all that is left is to route flow through the clusters, only unbroken momentum helps.
        """
        self.scheme.note_check(is_routing, goal)
        self._trial.append(_GapAt(done, gap))
        if is_routing:
            if isinstance(self.scheme, HalpernSteps):
                self._switch()
        elif done >= max(_FIRST_TRIAL, _TRIAL * self._trial[0].done):
            self._end_trial()

    def _end_trial(self) -> None:
        """Work out the scheme's order, and switch if that is poor and the other's was better."""
        now = self._trial[-1]
        start = [check for check in self._trial if check.done * _TRIAL <= now.done][-1]
        self._trial = [now]
        self._order = np.log(start.gap / now.gap) / np.log(now.done / max(start.done, 1))
        if self._order < min(_GOOD_ORDER, self._idle_order):
            self._switch()

    def _switch(self) -> None:
        self._order, self._idle_order = self._idle_order, self._order
        if isinstance(self.scheme, HalpernSteps):
            self.scheme = MomentumSteps(self._iteration)
        else:
            self.scheme = HalpernSteps(self._iteration)
