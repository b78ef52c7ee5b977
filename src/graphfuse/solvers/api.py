"""The public `solve`."""

import dataclasses
from collections.abc import Callable

from graphfuse.graphs.graph import Graph
from graphfuse.losses import Loss
from graphfuse.solvers.options import MAX_ITER, Options, check_alpha, check_problem
from graphfuse.solvers.solution import Progress, Solution
from graphfuse.solvers.solver import Solver, warn_unless_converged
from graphfuse.validation import as_number, as_real_array, check_type, finite_copy


def _checked_warm_start(start: Solution, loss: Loss, graph: Graph) -> Solution:
    check_type("warm_start", start, Solution, "a Solution from solve or a Tracker")
    rows = loss._data.shape
    arrays = {}
    for name, shape in {"x": rows, "centers": rows, "dual": (len(graph.edges), rows[1])}.items():
        array = as_real_array(f"warm_start.{name}", getattr(start, name))
        if array.shape != shape:
            raise ValueError(
                f"warm_start.{name} has shape {array.shape}, but this problem needs {shape}"
            )
        arrays[name] = finite_copy(f"warm_start.{name}", array)
    return dataclasses.replace(start, alpha=as_number("warm_start.alpha", start.alpha), **arrays)


def solve(
    loss: Loss,
    graph: Graph,
    alpha: float,
    p: float = 1,
    beta: float = 0.0,
    s: float = 1,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    warm_start: Solution | None = None,
    n_jobs: int | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Solution:
    """Minimise ``loss(X) + alpha Σ w |Y_i - Y_j|_p`` subject to ``|Y - X|_s* <= beta``.

    Parameters
    ----------
    loss : SquaredLoss or RidgeLoss
        The data and its loss.
    graph : Graph
        The edges along which rows fuse, with one node for each row.
    alpha : float
        The strength of fusion, at least 0.
    p : {1, 2, numpy.inf}
        The norm of an edge's difference.
    beta : float
        The weight of the paper's dual regulariser ``|Qᵀλ|_s``. With 0, Y equals X.
    s : {1, 2, numpy.inf}
        That regulariser's norm, over all entries; s* is its dual.
    solver : {"auto", "admm"}
        The fastest route for the case, or the paper's Algorithm 2.
    tol : float
        Stop when ``gap <= tol * objective``.
    max_iter : int
        The most iterations. One is a pair of sweeps over the edges, or a round of the ADMM.
    warm_start : Solution, optional
        An earlier solution of the same shape. Its data, alpha and options may differ.
    n_jobs : int, optional
        The most threads to use; negative values count back from all allowed. The result does not
        depend on it.
    callback : callable, optional
        Called with a `Progress` every few iterations. What it returns is ignored.

    Returns
    -------
    Solution
        A feasible point and its true gap, converged or not.

    Warns
    -----
    ConvergenceWarning
        If the gap is still above the tolerance.
    """
    check_problem(loss, graph)
    alpha = check_alpha(alpha, graph)
    options = Options(p, beta, s, solver, tol, max_iter, n_jobs, callback)
    if warm_start is not None:
        warm_start = _checked_warm_start(warm_start, loss, graph)
    solution = Solver(loss._form, graph, options).solve(alpha, warm_start)
    warn_unless_converged(solution, options)
    return solution
