"""A solve with no warm start. With p = 1, wide rows are solved a few columns at a time.

Columns are then independent, and their objectives and gaps add up. Only the parts in hand have
flows, which saves most of the memory, and each thread takes whole parts, so none waits for another.
"""

import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import cast

import numpy as np

from graphfuse.graphs.components import label_components
from graphfuse.graphs.weights import edge_lengths
from graphfuse.kernels.simd import LANES
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.solver import Solver
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats
from graphfuse.support.memory import require_memory

_LEAST_VECTORS = 40_000  # in a part's flows; with fewer, its Python calls outweigh its sweeps


def _parts(problem: Problem, options: Options) -> list[slice]:
    """Cut the columns into even runs. The threads have no say, so they change no result."""
    (n, d), m = problem.form.center.shape, len(problem.edges)
    # A forest has no flows to save, and a callback is told the gap of all columns.
    if not (problem.p == 1 and problem.is_plain) or m < n or d <= 2 * LANES or options.callback:
        return [slice(0, d)]
    count = -(-d // (LANES * -(-_LEAST_VECTORS // m)))
    return [slice(*ends) for ends in itertools.pairwise(np.arange(count + 1) * d // count)]


def solve_cold(problem: Problem, options: Options, alpha: float, *, keeps_dual: bool) -> Solution:
    """Solve at one alpha, and keep nothing for another."""
    work, parts = Workspace(problem, options, keeps_dual=keeps_dual), _parts(problem, options)
    if len(parts) == 1 or options.solver != "auto":
        return Solver.on(work).solve(alpha)
    (n, d), m, n_threads = problem.form.center.shape, len(problem.edges), work.n_threads
    require_memory(
        8 * d * (n + m * keeps_dual), f"solving for {n:,} rows, {d:,} features and {m:,} edges"
    )
    x, dual = np.empty((n, d)), np.empty((m * keeps_dual, d))
    n_at_once = n_threads if len(parts) >= n_threads else 1
    if n_at_once > 1:
        work.options = dataclasses.replace(options, n_jobs=1)

    def solve_part(columns: slice) -> tuple[int, str | None, float, float, bool]:
        form = problem.form._replace(center=problem.form.center[:, columns].copy())
        found = Solver.on(work.with_loss(dataclasses.replace(problem, form=form))).solve(alpha)
        x[:, columns] = found.x
        if keeps_dual:
            dual[:, columns] = found.dual
        return found.n_iter, found.method, found.objective, found.gap, found.converged

    with ThreadPoolExecutor(n_at_once) as pool:
        try:
            figures = list((pool.map if n_at_once > 1 else map)(solve_part, parts))
        finally:
            work.abandoned.set()  # Ctrl-C reaches only this thread
    (n_iter, method, *_), (_, _, objectives, gaps, verdicts) = (
        max(figures),
        zip(*figures, strict=True),
    )
    lengths = edge_lengths(problem.edges, x, np.inf, n_threads)
    labels, stored = (
        label_components(problem.edges, n, lengths),
        cast(Floats, dual if keeps_dual else None),
    )
    return Solution(
        x, x, stored, labels, sum(objectives), sum(gaps), all(verdicts), n_iter, alpha, method
    )
