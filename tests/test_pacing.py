"""When a loop measures its gap and when it stops, on made-up runs."""

from unittest.mock import Mock

import pytest

from graphfuse.engine.pacing import GapRecord
from graphfuse.solvers.methods.douglas_rachford.acceleration import MomentumSteps


def run(gap_at, gain_at, goal, budget=10_000):
    """Return the iterations at which a loop checks, the last of which ends it."""
    record = GapRecord(due_at=1)
    checks = []
    for done in range(1, budget + 1):
        record.note_move(gain_at(done), mean_square=gain_at(done))
        if done == budget or record.is_due(done, goal):
            checks.append(done)
            record.note_check(done, gap_at(done), goal)
            if record.should_stop(done, budget):
                break
    return checks


def test_a_gain_that_follows_the_gap_finds_the_first_iteration_at_the_goal():
    checks = run(lambda done: 0.99**done, lambda done: 1e-3 * 0.99**done, goal=1e-6)
    assert checks[-1] == 1375  # log(1e-6) / log(0.99), rounded up
    assert len(checks) < 30


def test_a_gain_that_tells_nothing_wastes_at_most_a_third():
    checks = run(lambda done: 0.99**done, lambda done: 1.0, goal=1e-6)
    assert 1375 <= checks[-1] < 1375 * 4 / 3


def test_a_run_ends_at_its_budget_or_once_x_is_still():
    assert run(lambda done: 1.0, lambda done: 1.0, goal=0.0, budget=77)[-1] == 77
    assert run(lambda done: 1.0, lambda done: 1.0 if done < 50 else 0.0, goal=0.0)[-1] == 50


@pytest.mark.parametrize("is_falling", [False, True])
def test_a_dual_value_at_rest_ends_a_run_only_if_the_gap_has_stalled_too(is_falling):
    record = GapRecord(value=1.0)
    for done in range(1, 200):
        record.note_value(1.0, drift=0.0, precision=1e-16)
        record.note_check(done, 0.9**done if is_falling else 1.0, goal=0.0)
    assert record.needs_float64(done, goal=0.0) is not is_falling
    assert record.should_stop(done, budget=1000) is not is_falling
    assert not record.should_stop(done, budget=1000, is_precise=False)


@pytest.mark.parametrize(
    ("is_routing", "surge", "keeps_momentum"),
    [(False, 0.1, False), (True, 0.1, True), (True, 10.0, False)],
)
def test_routing_keeps_the_momentum_only_through_a_surge_below_the_goal(
    is_routing, surge, keeps_momentum
):
    iteration = Mock(step=1.0, first_step=1.0, largest_step=1.0, is_long=False)
    iteration.flows.ages = [50]
    steps = MomentumSteps(iteration)
    steps.note_check(is_routing, goal=1.0)
    iteration.flows.drop_momentum.reset_mock()
    for residual in (0.001, surge):
        iteration.residual = iteration.gain = residual
        steps._restart_on_surge()
    assert iteration.flows.drop_momentum.called != keeps_momentum
