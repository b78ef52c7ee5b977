"""The losses that are not quadratic, and biclustering, beside Clarabel through CVXPY."""

import functools
import itertools

import numpy as np
from scipy.special import xlogy

import graphfuse as gf
from benchmarks.report import header, row
from benchmarks.suite.losses import LOSSES, pair
from benchmarks.suite.workloads import best_times

ALPHA = 0.3


def expression(name, loss, X):
    import cvxpy as cp

    times = cp.multiply
    if name == "missing":
        return cp.sum_squares(times(~np.isnan(loss.A), X - np.nan_to_num(loss.A)))
    if name == "huber":
        return cp.sum(cp.huber(X - loss.A, loss.delta))
    if name == "logistic":
        margins = times(1 - 2 * loss.y, cp.sum(times(loss.A, X), axis=1))
        return cp.sum(cp.logistic(margins)) + loss.gamma * cp.sum_squares(X)
    if name == "poisson":
        c = loss.counts
        sizes = loss.exposure
        return cp.sum(times(sizes, cp.exp(X)) - times(c, X)) + np.sum(xlogy(c, c / sizes) - c)
    c = loss.successes
    sizes = loss.trials
    least = np.sum(xlogy(c, c / sizes) + xlogy(sizes - c, 1 - c / sizes))
    return cp.sum(times(sizes, cp.logistic(X)) - times(c, X)) + least


def fusion(X, graph, p):
    import cvxpy as cp

    return graph.weights @ cp.norm(X[graph.edges[:, 0]] - X[graph.edges[:, 1]], p, axis=1)


def compare(cells, objective, call, value):
    """Clarabel's time is its own, without CVXPY's modelling."""
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(objective))
    try:
        problem.solve(cp.CLARABEL, tol_gap_rel=1e-6, tol_feas=1e-6, canon_backend="SCIPY")
    except cp.SolverError:
        row(*cells, "failed", "", "", "")
        return
    (ours,) = best_times(call, seconds=0.5)
    theirs = problem.solver_stats.solve_time
    row(*cells, theirs, ours, theirs / ours, f"{value / problem.value - 1:.0e}")


def run(workloads=("moons-2000", "blobs-2000-8")):
    import cvxpy as cp

    names = "loss", "data", "p", "its s", "our s", "speed-up", "our objective over its, less 1"
    header(f"Against Clarabel, alpha {ALPHA}", *names)
    for name in LOSSES:
        for data, p in itertools.product(workloads, (1, 2)):
            loss, _, _, graph = pair(name, data)
            if p == 1 or loss.shape[1] > 1:
                X = cp.Variable(loss.shape)
                call = functools.partial(gf.solve, loss, graph, ALPHA, p)
                objective = expression(name, loss, X) + ALPHA * fusion(X, graph, p)
                compare((name, data, p), objective, call, call().objective)
    rng = np.random.default_rng(0)
    table = np.tile(rng.normal(size=(4, 2)), (500, 4)) + 0.5 * rng.normal(size=(2000, 8))
    for p in (1, 2):
        model = gf.ConvexBiclustering(alpha=ALPHA, p=p).fit(table)
        X = cp.Variable(table.shape)
        penalty = fusion(X, model.row_graph_, p) + fusion(X.T, model.column_graph_, p)
        objective = cp.sum_squares(X - table) + ALPHA * penalty
        call = functools.partial(model.fit, table)
        compare(("biclustering", "2,000 x 8", p), objective, call, model.objective_)
