"""Chooses a method, runs it, and calls converged only what the exact certificate confirms."""

import warnings
from typing import Any

from graphfuse.engine.monitor import Monitor
from graphfuse.solvers.certificate import Certified, PrimalDual, certify
from graphfuse.solvers.far_values import FarValues
from graphfuse.solvers.methods.closed_form import ClosedForm
from graphfuse.solvers.methods.coordinate_ascent import DualCoordinateAscent
from graphfuse.solvers.methods.douglas_rachford.method import DouglasRachford
from graphfuse.solvers.methods.forest import ForestProgramme
from graphfuse.solvers.methods.lagrangian.admm import Admm
from graphfuse.solvers.methods.lagrangian.multipliers import MethodOfMultipliers
from graphfuse.solvers.methods.link_reduction import LinkReduction
from graphfuse.solvers.methods.protocol import Method, first_proposal, is_iterative, methods_for
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import ConvergenceWarning, Progress, Solution, Start
from graphfuse.solvers.workspace import Workspace

_ATTEMPTS = 6  # after as many tighter goals, it is the rounding of the result that falls short
# In the order in which they are tried. The first iterative method that applies is the last.
_METHODS: tuple[type[Method], ...] = (
    ClosedForm,
    LinkReduction,
    ForestProgramme,
    DualCoordinateAscent,
    DouglasRachford,
    MethodOfMultipliers,
    Admm,
)


class Solver:
    """Solves on one graph, and keeps its layout and its flows for the next alpha or loss."""

    _far_values: FarValues | None

    def __init__(
        self,
        problem: Problem,
        options: Options,
        *,
        keeps_dual: bool = True,
        is_brief: bool = False,
    ) -> None:
        self.work = Workspace(problem, options, keeps_dual=keeps_dual, is_brief=is_brief)
        self.release()

    @classmethod
    def on(cls, work: Workspace) -> "Solver":
        """Return a solver for a workspace that exists."""
        solver = cls.__new__(cls)
        solver.work = work
        solver.release()
        return solver

    def set_loss(self, problem: Problem) -> None:
        """Switch to a problem that differs only in its loss."""
        self.work.set_loss(problem)
        self.release()

    def move_data(self, problem: Problem) -> None:
        """Switch to a plain problem that differs only in its data, and keep the flows."""
        self.work.set_loss(problem)
        self._far_values = FarValues(self.work, Solver)

    def release(self) -> None:
        """Free the flows. The next solve then depends only on its arguments."""
        self._methods = methods_for(self.work, _METHODS)
        self._far_values = FarValues(self.work, Solver)

    def only_iterate(self) -> None:
        """Until `release`, take no shortcut that would ignore a warm start."""
        self._methods = [method for method in self._methods if not isinstance(method, ClosedForm)]
        self._far_values = None

    def solve(self, alpha: float, warm_start: Start | None = None) -> Solution:
        """Solve to the tolerance. Without a `warm_start`, the last solve's flows are the start."""
        return self.solve_in_detail(alpha, warm_start).solution

    def propose(self, start: Start, max_gap: float) -> tuple[PrimalDual, int, str]:
        """Return a point that should be within `max_gap`, unchecked; its iterations and method."""
        monitor = self._monitor(max_gap)
        point, method = first_proposal(self._methods, start.alpha, start, monitor)
        return point, monitor.n_iter, method.name

    def _monitor(self, max_gap: float | None) -> Monitor:
        options = self.work.options
        return Monitor(
            options.max_iter,
            tol=options.tol if max_gap is None else 0.0,
            max_gap=max_gap or 0.0,
            unit=self.work.units.energy,
            callback=options.callback,
            abandoned=self.work.abandoned,
        )

    def solve_in_detail(
        self, alpha: float, warm_start: Start | None = None, *, max_gap: float | None = None
    ) -> Certified:
        """Solve, to the absolute `max_gap` if given, and also return the dual's divergence."""
        if self._far_values and max_gap is None:
            certified = self._far_values.solve(alpha, warm_start)
            if certified:
                return certified
        work = self.work
        options = self.work.options
        monitor = self._monitor(max_gap)

        def check(point: PrimalDual, name: str) -> Certified:
            return certify(
                work.problem,
                alpha,
                point,
                options.tol,
                monitor.n_iter,
                work.n_threads,
                name,
                finds_labels=not work.is_brief,
            )

        def is_enough(result: Certified) -> bool:
            return result.solution.converged if max_gap is None else result.solution.gap <= max_gap

        for method in self._methods:
            point = method.solve(alpha, warm_start, monitor)
            if point is None:
                continue
            result = check(point, method.name)
            del point
            if is_iterative(method):
                for _ in range(_ATTEMPTS):
                    if is_enough(result) or not monitor.remaining:
                        break
                    del result  # its dual is as large as the next
                    monitor.tighten()
                    result = check(method.improve(alpha, monitor), method.name)
            elif not is_enough(result) and alpha and work.heaviest:
                continue  # with a penalty to solve for, the next method may do better
            # A direct method has reported nothing, and a link reduction solves another objective.
            if options.callback and method.name in ("closed_form", "forest", "link_reduction"):
                found = result.solution
                options.callback(Progress(found.n_iter, found.objective, found.gap))
            return result
        raise AssertionError("every problem has an iterative method")


def warn_unless_converged(solution: Any, options: Options, stacklevel: int = 3) -> None:
    """Tell the caller of a public function that a solve fell short, and why."""
    if not solution.converged:
        cause = (
            f"max_iter={options.max_iter} was reached, so raise it or tol, or rescale the data"
            if solution.n_iter >= options.max_iter
            else "float64 cannot resolve a smaller gap for this data, so raise tol"
        )
        warnings.warn(
            f"The solve at alpha={solution.alpha:.6g} did not converge to tol={options.tol:g}: the "
            f"gap is {solution.gap:.3g} at an objective of {solution.objective:.6g}; {cause}.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
