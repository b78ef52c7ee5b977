"""Solve a graph in parts by rounds, in each of which only the rows on its borders travel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphfuse.distributed.certificate import certify
from graphfuse.distributed.joining import BorderShape
from graphfuse.distributed.parts import Parts, reverse
from graphfuse.distributed.seams import start_from_seam
from graphfuse.distributed.subproblem import RoundPlan, Subproblem, Synced, Tally, with_copies
from graphfuse.distributed.workers import Futures
from graphfuse.engine.pacing import GapRecord
from graphfuse.solvers.certificate import Terms
from graphfuse.solvers.options import Options
from graphfuse.solvers.solution import Progress

# Iterations in a round. More than a few help only in a long run, so they grow with the rounds.
_FEWEST_ITERATIONS = 3
_MOST_ITERATIONS = 16
_ROUNDS_PER_EXTRA_ITERATION = 24
_LEAST_BUDGET = 400  # iterations; whoever allows fewer does not want to wait for the seam
# Of the goal. A smaller fall of the dual value is not worth losing the momentum for.
_LEAST_FALL = 0.2
# After a failed certificate, the parts' estimate of the gap is scaled by its error. That falls as
# they come to agree, so the scaling ends at round ``growth * (rounds done + these rounds)``.
_CORRECTION_ROUNDS = 6
_CORRECTION_GROWTH = 1.2
_ROUNDING = 100  # times the noise in the dual value: a gap that float64 cannot lower

Report = Callable[[Progress], object] | None


class SpreadSolution(NamedTuple):
    """A certified point that stays on the workers."""

    states: Futures  # each of a `Subproblem`
    points: Futures  # each of a `Point`
    alpha: float
    objective: float
    gap: float
    converged: bool
    n_iter: int


def _value_and_drift(tally: Tally) -> tuple[float, float]:
    return tally.value, tally.drift


def _outline(state: Subproblem) -> tuple[int, int, bool]:
    return len(state.part.border), state.data.center.shape[1], state.has_long_clusters


def _iterations_inside(state: Subproblem) -> int | None:
    return state.n_iter_inside


def _sync(parts: Parts, states: Futures) -> Synced:
    """Sum the divergence of each shared row at its owner, and send it back to the ghosts."""
    workers = parts.workers
    count = len(states)
    outflows = workers.exchange(Subproblem.outflow_to, reverse(parts.loans), count, states)
    tallies = workers.map(Subproblem.tally, states, outflows)
    inboxes = workers.exchange(Subproblem.divergence_for, parts.loans, count, states, tallies)
    return Synced(states, tallies, inboxes)


class _Rounds:
    """The client's side of a solve in parts."""

    def __init__(
        self, parts: Parts, tables: Futures, alpha: float, options: Options, report: Report
    ) -> None:
        self._parts = parts
        workers = parts.workers
        self._workers = workers
        self._alpha = alpha
        self._options = options
        self._report = report or (lambda progress: None)
        self._n_iter = 0
        self._n_rounds = 0
        self._age = 0  # rounds since the momentum restarted
        self._is_precise = False  # whether the parts sweep in float64
        self._record = GapRecord()
        self._figures: Futures = []  # each part's dual value and drift after the last round

        tables = parts.with_ghosts(workers.map(with_copies, parts.futures, tables))
        states = workers.map(Subproblem, parts.futures, tables, shared=(alpha, options))
        del tables  # so that the workers can free them
        sizes, widths, are_long = zip(*workers.ask(_outline, states), strict=True)
        self._border = BorderShape(sum(sizes), widths[0])
        if alpha and options.max_iter > _LEAST_BUDGET:
            states = start_from_seam(parts, states, alpha, options, widths[0], any(are_long))
        self._spent_inside = workers.map(_iterations_inside, states)
        self._synced = _sync(parts, states)

    @property
    def _precision(self) -> float:
        """The relative rounding error of the dual value."""
        return float(np.finfo(np.float64 if self._is_precise else np.float32).eps) / 4

    def _certify(self, *, is_final: bool) -> tuple[SpreadSolution | None, Terms]:
        """Return the solution, if it has converged or must do, and its objective and gap."""
        points, terms = certify(self._parts, self._synced, self._border)
        converged = terms.gap <= self._options.tol * terms.objective
        if not (converged or is_final):
            return None, terms
        solution = SpreadSolution(
            states=self._synced.states,
            points=points,
            alpha=self._alpha,
            objective=terms.objective,
            gap=terms.gap,
            converged=converged,
            n_iter=self._n_iter,
        )
        return solution, terms

    def certify_start(self) -> SpreadSolution | None:
        """Return the start from the seam, if there was one and it meets the tolerance."""
        spent = self._workers.gather(self._spent_inside)
        if None in spent:
            return None
        self._n_iter = max(spent)
        solution, terms = self._certify(is_final=False)
        self._report(Progress(self._n_iter, terms.objective, terms.gap))
        return solution

    def _take_round(self) -> None:
        """Start a round, and note the dual value of the one before, so that no worker waits."""
        earlier_figures = self._figures
        count = min(
            _FEWEST_ITERATIONS + self._n_rounds // _ROUNDS_PER_EXTRA_ITERATION,
            _MOST_ITERATIONS,
            self._options.max_iter - self._n_iter,
        )
        if count:
            plan = RoundPlan(count, self._age, self._is_precise)
            states = self._synced.each(self._workers, Subproblem.advanced, plan)
            self._synced = _sync(self._parts, states)
        self._figures = self._workers.map(_value_and_drift, self._synced.tallies)
        self._n_iter += count
        self._n_rounds += 1

        value, drift = np.sum(self._workers.gather(earlier_figures), axis=0).tolist()
        is_far_lower = value < self._record.value - _LEAST_FALL * self._options.tol * abs(value)
        has_fallen = self._record.note_value(value, drift, self._precision)
        has_overshot = self._age > 0 and has_fallen and is_far_lower
        self._age = 0 if has_overshot else self._age + 1

    def _estimate_gap(self) -> float:
        """Return the gap, as if no cluster went on across a border."""
        estimates = self._synced.each(self._workers, Subproblem.estimate_gap)
        return max(sum(self._workers.gather(estimates)), 0.0)

    def run(self) -> SpreadSolution:
        """Take rounds until the certificate meets the tolerance, or nothing is left to gain."""
        record = self._record
        self._figures = self._workers.map(_value_and_drift, self._synced.tallies)
        correction = 1.0  # the true gap over the parts' estimate, at the last certificate
        corrected_until = 0.0
        while True:
            self._take_round()
            done = self._n_rounds
            goal = self._options.tol * abs(record.value)
            noise = self._precision * abs(record.value)
            is_final = self._n_iter >= self._options.max_iter
            if is_final or record.is_due(done, goal):
                estimate = self._estimate_gap()
                gap = estimate * correction if done < corrected_until else estimate
                if self._is_precise and (gap <= _ROUNDING * noise or record.is_hopeless(done)):
                    is_final = True
                if is_final or gap <= goal:
                    solution, (_, gap) = self._certify(is_final=is_final)
                    if solution:
                        return solution
                    if estimate:
                        correction = max(gap / estimate, 1.0)
                    corrected_until = _CORRECTION_GROWTH * (done + _CORRECTION_ROUNDS)
                record.note_check(done, gap, goal)
                self._report(Progress(self._n_iter, record.value + gap, gap))
            if record.needs_float64(done, goal):
                self._is_precise = True


def solve_parts(
    parts: Parts, tables: Futures, alpha: float, options: Options, report: Report = None
) -> SpreadSolution:
    """Solve to the tolerance. `tables` hold each part's own rows, with their masses last."""
    rounds = _Rounds(parts, tables, alpha, options, report)
    return rounds.certify_start() or rounds.run()
