"""Keep a solution current as the data evolves."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.rows import check_previous_rows
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.base import Loss, check_loss, form_of
from graphfuse.losses.quadratic import Quadratic, dot
from graphfuse.solvers.certificate import Terms
from graphfuse.solvers.options import Options, check_alpha, check_problem
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import ConvergenceWarning, Solution, Start
from graphfuse.solvers.solver import Solver, warn_unless_converged
from graphfuse.support.arrays import Indices
from graphfuse.support.validation import as_number, check_choice, read_only
from graphfuse.tracking.carry import carry_over
from graphfuse.tracking.fit import Fit, Task
from graphfuse.tracking.identity import inherit_ids
from graphfuse.tracking.repair import Repairer

_PAPER_THRESHOLD = 10.0
_DEFAULT_SHARE_OF_SPREAD = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """What one update did.

    Attributes
    ----------
    solution : Solution
        The current answer, with its objective and gap on the current data. Its arrays are
        read-only, because steps share them.
    action : {"kept", "repaired", "solved"}
        The work done: none, new centres or a local repair, or a warm-started solve.
    metric : float
        What the trigger compared with the threshold: the change in the conjugate, or the error
        bound before any work.
    error_bound : float
        A proven bound on the Frobenius distance from ``solution.x`` to the exact solution.
    cluster_ids : ndarray of shape (n,)
        A name for each row's cluster that lasts from step to step, unlike its label.
    """

    solution: Solution
    action: str
    metric: float
    error_bound: float
    cluster_ids: Indices = dataclasses.field(repr=False)

    @property
    def refitted(self) -> bool:
        """Whether any work was done."""
        return self.action != "kept"


class _Outcome(NamedTuple):
    fit: Fit
    terms: Terms
    action: str
    n_iter: int = 0


class _State(NamedTuple):
    """All that an update changes. It is replaced whole, so a failed update changes nothing."""

    loss: Loss
    graph: Graph
    outcome: _Outcome
    conjugate_at_refit: float
    cluster_ids: Indices
    next_id: int


def _spread(form: Quadratic) -> float:
    """Return the size of the differences between rows, in the solution's unit."""
    offsets = form.center - form.center[0]
    sums = np.einsum("ij->j", offsets)
    scatter = max(dot(offsets, offsets) - dot(sums, sums) / len(offsets), 0.0)
    return math.sqrt(scatter + form.floor / form.modulus)


class Tracker:
    """Solves once, then follows the data with as little work as its trigger allows.

    Parameters
    ----------
    loss : SquaredLoss or RidgeLoss
        The first data.
    graph : Graph
        The first graph.
    alpha : float
        The strength of fusion.
    trigger : {"certified", "conjugate"}
        "certified" keeps ``solution.x`` provably within `threshold` of the exact solution.
        "conjugate" is the paper's Algorithm 1: solve again once the conjugate of the loss has
        changed by `threshold` since the last refit. That bounds nothing.
    threshold : float, optional
        For "certified", a Frobenius distance; the default is 0.001 times the distance of the
        current data from its mean. For "conjugate", the paper's c; the default is 10.
    **options
        `p`, `beta`, `s`, `solver`, `tol`, `max_iter`, `n_jobs` and `callback`, as for `solve`.
        The callback is not pickled or saved.
    """

    def __init__(
        self,
        loss: Loss,
        graph: Graph,
        alpha: float,
        trigger: str = "certified",
        threshold: float | None = None,
        **options: Any,
    ) -> None:
        check_problem(loss, graph)
        self._configure(check_alpha(alpha, graph.weights), trigger, threshold, options)
        task = self._task(loss, graph)
        outcome = self._solve(task, None, None)
        if trigger == "certified" and outcome.terms.gap > (
            allowed := self._allowed_gap(form_of(loss))
        ):
            outcome = self._solve(task, outcome.fit, allowed)
        labels = outcome.fit.labels
        conjugate = outcome.fit.conjugate(form_of(loss))
        self._state = _State(loss, graph, outcome, conjugate, labels, int(labels.max()) + 1)

    def _configure(
        self, alpha: float, trigger: str, threshold: float | None, options: dict[str, Any]
    ) -> None:
        check_choice("trigger", trigger, ("certified", "conjugate"))
        if threshold is not None:
            threshold = as_number("threshold", threshold, positive=trigger == "certified")
        self._alpha, self._trigger, self._threshold = alpha, trigger, threshold
        self._options = Options.from_keywords(options)
        # These hold only what follows from the graph, so results never depend on them.
        self._solver: Solver | None = None
        self._repairer: Repairer | None = None

    @property
    def solution(self) -> Solution:
        """The current solution."""
        return self._as_solution(self._state.outcome)

    @property
    def cluster_ids(self) -> Indices:
        """The lasting name of each row's current cluster."""
        return read_only(self._state.cluster_ids)

    @property
    def threshold(self) -> float:
        """The threshold in force for the current data."""
        return self._threshold_for(form_of(self._state.loss))

    def update(
        self, new_loss: Loss, graph: Graph | None = None, previous_rows: ArrayLike | None = None
    ) -> Step:
        """Move on to new data. If this raises, the tracker stays as it was.

        Parameters
        ----------
        new_loss : SquaredLoss or RidgeLoss
            All the current data, as a loss of the same kind and width as before.
        graph : Graph, optional
            The current graph, if it has changed. Duals carry over on the edges that survive.
        previous_rows : array_like of shape (n,), optional
            The old index of each row, or -1 for a new one. It needs a `graph`.

        Returns
        -------
        Step
        """
        state = self._state
        graph, previous = self._check_update(new_loss, graph, previous_rows)
        task, form = self._task(new_loss, graph), form_of(new_loss)
        fit, ids, next_id = state.outcome.fit, state.cluster_ids, state.next_id
        if graph is not state.graph or previous is not None:
            fit = carry_over(fit, arrays_of(state.graph)[0], task, previous)
            ids = ids if previous is None else np.where(previous < 0, -1, ids[previous])

        outcome = _Outcome(fit, fit.certify(task.problem), "kept")
        conjugate = state.conjugate_at_refit
        if self._trigger == "certified":
            metric = math.sqrt(outcome.terms.gap / form.modulus)
            if outcome.terms.gap > (allowed := self._allowed_gap(form)):
                outcome = self._repair(task, fit, allowed) or self._solve(task, fit, allowed)
        else:
            metric = abs(fit.conjugate(form) - conjugate)
            if metric >= self._threshold_for(form):
                outcome = self._solve(task, fit, None)
                conjugate = outcome.fit.conjugate(form)

        if outcome.fit is not state.outcome.fit:
            ids, next_id = inherit_ids(ids, outcome.fit.labels, next_id)
        self._state = _State(new_loss, graph, outcome, conjugate, ids, next_id)
        bound = math.sqrt(outcome.terms.gap / form.modulus)
        return Step(self.solution, outcome.action, metric, bound, self.cluster_ids)

    def _check_update(
        self, loss: Loss, graph: Graph | None, previous_rows: ArrayLike | None
    ) -> tuple[Graph, Indices | None]:
        old = self._state
        check_loss("new_loss", loss)
        if type(loss) is not type(old.loss):
            raise TypeError(f"new_loss must be a {type(old.loss).__name__}, like the first loss")
        if loss.A.shape[1] != old.loss.A.shape[1]:
            raise ValueError(
                f"new_loss has shape {loss.A.shape}, but the tracker has "
                f"{old.loss.A.shape[1]} features"
            )
        previous = check_previous_rows(previous_rows, old.graph.n_nodes, len(loss.A))
        if graph is None:
            if previous is not None:
                raise ValueError("previous_rows moves, adds or drops rows, so pass their graph too")
            return old.graph, None
        check_problem(loss, graph, "new_loss")
        check_alpha(self._alpha, graph.weights)
        unchanged = graph is old.graph or (
            graph.n_nodes == old.graph.n_nodes
            and np.array_equal(graph.weights, old.graph.weights)
            and np.array_equal(graph.edges, old.graph.edges)
        )
        return old.graph if unchanged else graph, previous

    def _task(self, loss: Loss, graph: Graph) -> Task:
        n_threads = resolve_threads(self._options.n_jobs, len(graph.edges) * loss.A.shape[1])
        return Task(Problem.of(loss, graph, self._options), self._alpha, self._options, n_threads)

    def _threshold_for(self, form: Quadratic) -> float:
        if self._threshold is not None:
            return self._threshold
        if self._trigger == "conjugate":
            return _PAPER_THRESHOLD
        return _DEFAULT_SHARE_OF_SPREAD * _spread(form)

    def _allowed_gap(self, form: Quadratic) -> float:
        threshold = self._threshold_for(form)
        return form.modulus * threshold * threshold * (1 - 1e-12)  # room for the square root

    def _repair(self, task: Task, fit: Fit, allowed: float) -> _Outcome | None:
        if self._repairer is None or self._repairer.edges is not task.problem.edges:
            self._repairer = Repairer(task.problem.edges, task.problem.n_nodes)
        for proposal in self._repairer.proposals(fit, task, allowed):
            terms = proposal.certify(task.problem)
            if terms.gap <= allowed:
                return _Outcome(proposal, terms, "repaired")
        return None

    def _solve(self, task: Task, fit: Fit | None, allowed: float | None) -> _Outcome:
        """Solve to the tolerance, or until the gap is within `allowed`."""
        problem = task.problem
        if self._solver is None or self._solver.work.problem.edges is not problem.edges:
            self._solver = Solver(problem, self._options)
        start = None if fit is None else Start(fit.x, fit.centers, fit.dual, self._alpha)
        # Stopping right at the limit would leave the next update no room.
        max_gap = None if allowed is None else allowed / 2
        self._solver.set_loss(problem.form)
        solution, _, V = self._solver.solve_in_detail(self._alpha, start, max_gap=max_gap)
        self._solver.release()
        if allowed is None:
            warn_unless_converged(solution, self._options, stacklevel=4)
        elif solution.gap > allowed:
            bound = math.sqrt(solution.gap / problem.form.modulus)
            message = f"The error bound {bound:.3g} is above the threshold; raise it or max_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        fit = Fit.build(task, solution.x, solution.centers, solution.dual, V)
        return _Outcome(fit, fit.certify(problem), "solved", solution.n_iter)

    def _as_solution(self, outcome: _Outcome) -> Solution:
        fit, (objective, gap) = outcome.fit, outcome.terms
        x, centers, dual, labels = map(read_only, (fit.x, fit.centers, fit.dual, fit.labels))
        converged = gap <= self._options.tol * objective
        return Solution(
            x, centers, dual, labels, objective, gap, converged, outcome.n_iter, self._alpha
        )

    def __getstate__(self) -> dict[str, Any]:
        state = self._state
        return {
            "loss": state.loss,
            "graph": state.graph,
            "solution": self.solution,
            "trigger": self._trigger,
            "threshold": self._threshold,
            "options": self._options.settings() | {"n_jobs": self._options.n_jobs},
            "conjugate_at_refit": state.conjugate_at_refit,
            "cluster_ids": state.cluster_ids,
            "next_id": state.next_id,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        loss, graph = saved["loss"], saved["graph"]
        check_problem(loss, graph)
        start = Start.checked("solution", saved["solution"], len(graph.edges), loss.A.shape)
        self._configure(start.alpha, saved["trigger"], saved["threshold"], saved["options"])
        task = self._task(loss, graph)
        fit = Fit.build(task, start.x, start.centers, start.dual)
        outcome = _Outcome(fit, fit.certify(task.problem), "kept", saved["solution"].n_iter)
        ids = np.array(saved["cluster_ids"], dtype=np.int64).reshape(graph.n_nodes)
        self._state = _State(
            loss, graph, outcome, saved["conjugate_at_refit"], ids, saved["next_id"]
        )


def set_threads(tracker: Tracker, n_jobs: int | None) -> None:
    """Give a loaded tracker the threads of the job that resumes it."""
    tracker._options.n_jobs = n_jobs
