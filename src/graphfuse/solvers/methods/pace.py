"""How Douglas-Rachford steps adapt: their size, their sweeps, and when to pay for a gap."""

import math

from graphfuse.engine.relay import Relay
from graphfuse.losses.quadratic import dot
from graphfuse.support.arrays import Floats

_STIFFER = 1.5  # than the loss along the last moves; at 1 or below, more sweeps were needed
_LARGEST_CHANGE, _LEAST_CHANGE = 3.0, 1.4  # of the step, in one round
_STEP_RANGE = 1e6  # around the first step; on a linear piece the estimate has no bound
# Exact steps never grow. One this many times the least so far, or this many above it in a row,
# shows momentum that has run ahead of the target.
_SURGE, _SETBACKS = 3.0, 10
_MORE_SWEEPS, _MOST_SWEEPS = 1.2, 200
_RECHECK = 1.4  # times the iterations at the last check
_SETTLED = 10  # goals: the objective has changed less, so the primal point is good enough
_COOLING, _COOLEST = 3.0, 10.0


class Pace:
    """Watches one run."""

    def __init__(self, relay: Relay, *, is_flat: bool) -> None:
        self._relay, self._is_flat = relay, is_flat
        self._first_step = self._step = relay.step
        self._sweeps, self._cooling, self._may_cool = 2.0, 1.0, True
        self._earlier: tuple[Floats, Floats] | None = None
        self.move = self._least_move = self._due_move = self._objective = self._gap = math.inf
        self._setbacks, self._due_at = 0, 0.0

    @property
    def sweeps(self) -> int:
        """The pairs of sweeps for each step."""
        return int(self._sweeps)

    def _drop_momentum(self) -> None:
        self._relay.flows.ages[:], self._least_move, self._setbacks = 0, math.inf, 0

    def note_move(self, move: float) -> None:
        """Restart if the steps grow, and move towards exact ones, which always converge."""
        self.move = move
        self._setbacks = self._setbacks + 1 if move > self._least_move else 0
        if move > _SURGE * self._least_move:
            self._sweeps = min(self._sweeps * _MORE_SWEEPS, _MOST_SWEEPS)
            self._drop_momentum()
        elif self._setbacks > _SETBACKS:
            self._drop_momentum()
        elif self._relay.flows.ages.any():
            self._least_move = min(self._least_move, move)

    def suggest_step(self, X: Floats) -> float:
        """Return a step that suits the loss's curvature along the way that X has just come."""
        relay, earlier = self._relay, self._earlier
        self._earlier = X.copy(), relay.slope(X)
        if earlier:
            way, turn = (now - before for now, before in zip(self._earlier, earlier, strict=True))
            if (squares := dot(way, way)) + (turns := dot(turn, turn)):
                wanted = math.sqrt(squares / turns) / _STIFFER if turns else math.inf
                ratio = min(max((wanted / self._step) ** 0.5, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
                if 1 / _STEP_RANGE < ratio * self._step / self._first_step < _STEP_RANGE:
                    self._step *= ratio
        if 1 / _LEAST_CHANGE < self._step * self._cooling / relay.step < _LEAST_CHANGE:
            return relay.step
        self._least_move = math.inf
        return self._step * self._cooling

    def is_due(self, done: int) -> bool:
        """Tell whether the goal may have been met."""
        return done >= self._due_at or self.move / self._relay.step <= self._due_move

    def note_check(
        self, done: int, objective: float, gap: float, edge_gap: float, goal: float
    ) -> None:
        """Plan the next check, and calm the dual down if it alone is missing the goal.

        Where the loss is flat, the gap is of first order in the speed at which x still drifts.
        """
        self._due_at = _RECHECK * done
        self._due_move = self.move / self._relay.step * goal / gap if gap < math.inf else 0.0
        is_settled = abs(objective - self._objective) < _SETTLED * goal
        if self._cooling > 1 and gap > self._gap:
            self._cooling, self._may_cool = 1.0, False
        elif self._is_flat and is_settled and gap > 10 * edge_gap:
            self._drop_momentum()
            if self._may_cool:
                self._cooling = min(self._cooling * _COOLING, _COOLEST)
        self._objective, self._gap = objective, gap
