"""Douglas-Rachford steps on coarse levels, for long clusters. The method is ours.

Sweeps take long to move a long cluster. So the problem is first solved with the rows of each group
tied together. The loss is still that of every row, but the penalty's prox is a coarse solve.
Such solves are cheap, so each has a monitor of its own, and its iterations do not count.
"""

from typing import NamedTuple

from graphfuse.engine.monitor import Monitor
from graphfuse.solvers.methods.douglas_rachford.acceleration import StepSize
from graphfuse.solvers.methods.douglas_rachford.iteration import Iteration

_RELAXATION = 1.3  # these steps are nearly exact, and so bear more than those around sweeps
_STIFFER = 2.0  # than the loss along the last moves; with a softer step, flat entries settle slowly
_STEP_TOLERANCE = 1e-4  # of a coarse solve; the target moves on, which would waste a tighter one
_TIGHTEST = 1e-6  # tolerance; clusters that split groups leave a larger error anyway
# Sweeps at a fixed target come last: until the rows have fused, the loss would follow their errors.
_SETTLING_TOLERANCE = 1e-5
_MOST_SETTLING = 30  # iterations; beyond, it is clusters that are slow to fuse, not the groups


class _Stage(NamedTuple):
    """Steps on one level."""

    is_coarsest: bool
    most_steps: int
    residual: float  # at which to stop, in tolerances


# A mostly flat loss takes many steps, which are cheap on the coarsest level. The last stage leaves
# most of the tolerance to the full graph.
_STAGES = (
    _Stage(is_coarsest=True, most_steps=100, residual=10.0),
    _Stage(is_coarsest=False, most_steps=30, residual=0.1),
)


def _take_steps(
    iteration: Iteration, stage: _Stage, step: StepSize, max_iter: int, tol: float
) -> None:
    """Step between the loss and one coarse level, until they nearly agree."""
    for turn in range(stage.most_steps):
        goal = Monitor(max_iter, _STEP_TOLERANCE)
        value = iteration.solve_on_groups(goal, is_near=True, is_coarsest=stage.is_coarsest)
        X = iteration.loss_point()
        if turn % 2:  # relaxed steps zigzag, which cancels over two
            step.adapt(X, iteration.slope(X))
        iteration.follow(X, _RELAXATION)
        if iteration.residual <= stage.residual * tol * value:
            return
        iteration.set_step(step.value)


def start_coarsely(iteration: Iteration, monitor: Monitor, is_near: bool) -> None:
    """Bring the target, the step and the flows near their goal, if clusters are long."""
    if iteration.exact or not iteration.restrict(monitor, is_near):
        return
    step = StepSize(iteration.step, iteration.first_step, _STIFFER)
    tol = max(monitor.tol, _TIGHTEST)
    # The first coarse solve also builds the levels below the first.
    iteration.solve_on_groups(Monitor(monitor.remaining, _STEP_TOLERANCE), is_near)
    for stage in _STAGES:
        _take_steps(iteration, stage, step, monitor.remaining, tol)
    iteration.solve_on_groups(Monitor(monitor.remaining, tol), is_near=True)
    iteration.prolong(monitor, is_near)
    at_fixed_target = Monitor(_MOST_SETTLING, max(tol, _SETTLING_TOLERANCE))
    iteration.run(at_fixed_target)
    monitor.spend(at_fixed_target.n_iter)
    iteration.limit_step()  # a few stray rows would ask for one at which long clusters swing
