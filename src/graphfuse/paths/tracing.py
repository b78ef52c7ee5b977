"""Solve along a grid of alphas."""

from collections.abc import Iterator

import numpy as np

from graphfuse.paths.grid import AutomaticGrid, GivenGrid
from graphfuse.paths.path import Point
from graphfuse.paths.stretch import Stretch
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution, Start
from graphfuse.solvers.solver import Solver, warn_unless_converged


def trace(
    problem: Problem, options: Options, grid: AutomaticGrid | GivenGrid, start: Start | None
) -> Iterator[Point]:
    """Yield a certified point for each alpha of the grid."""
    solver, points = Solver(problem, options), list[Point]()
    solver.work.keeps_dual = False

    def record(solution: Solution) -> Point:
        warn_unless_converged(solution, options, stacklevel=5)
        points.append(Point.of(solution))
        return points[-1]

    while (alpha := grid.next_alpha(points)) is not None:
        result = solver.solve_in_detail(alpha, None if points else start)
        yield record(result.solution)
        is_still = len(points) > 1 and np.array_equal(points[-1].labels, points[-2].labels)
        if is_still and len(ahead := grid.known_alphas(points)) > 1:
            yield from map(record, Stretch(solver, result).cross(ahead))
