"""Solve along a grid of alphas."""

from collections.abc import Iterator

import numpy as np

from graphfuse.paths.grid import AutomaticGrid, GivenGrid
from graphfuse.paths.path import Point
from graphfuse.paths.stretch import Stretch
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Progress, Solution, Start
from graphfuse.solvers.solver import Solver, warn_unless_converged

_SHORTEST_STRETCH = 2  # alphas


def _cross(solver: Solver, stretch: Stretch, alphas: list[float]) -> Iterator[Solution]:
    """Solve the last of these alphas, and mix the others from it and the stretch's start."""
    end, callback = solver.solve_in_detail(alphas[-1]), solver.work.options.callback
    is_quiet = stretch.close(end)
    for alpha in alphas[:-1]:
        mixed = stretch.between(alpha) if is_quiet else None
        if mixed is not None and callback is not None:
            callback(Progress(0, mixed.objective, mixed.gap))
        yield mixed or solver.solve(alpha)
    yield end.solution


def trace(
    problem: Problem, options: Options, grid: AutomaticGrid | GivenGrid, start: Start | None
) -> Iterator[Point]:
    """Yield a certified point for each alpha of the grid."""
    solver, points = Solver(problem, options), list[Point]()
    solver.work.keeps_dual = False
    while (alpha := grid.next_alpha(points)) is not None:
        result = solver.solve_in_detail(alpha, None if points else start)
        warn_unless_converged(result.solution, options, stacklevel=4)
        points.append(Point.of(result.solution))
        yield points[-1]
        ahead = grid.known_alphas(points)
        is_still = len(points) > 1 and np.array_equal(points[-1].labels, points[-2].labels)
        if len(ahead) < _SHORTEST_STRETCH or not is_still:
            continue
        stretch = Stretch(problem, options, result)
        if stretch.is_cheap and (count := stretch.reach(ahead)) >= _SHORTEST_STRETCH:
            for solution in _cross(solver, stretch, ahead[:count]):
                warn_unless_converged(solution, options, stacklevel=4)
                points.append(Point.of(solution))
                yield points[-1]
