"""Run one peer on one saved problem: ``python peer_worker.py PEER PROBLEM.npz``.

It imports nothing from graphfuse, since a peer may need an environment of its own. It prints the
seconds in the solve alone, and the objective at each alpha.
"""

import json
import sys
import time

import numpy as np

MODULES = {"ccmm": "ccmmpy", "cut-pursuit": "pycut_pursuit", "clarabel": "cvxpy"}


def ccmm(A, edges, weights, alphas, **_):
    # The public class accepts only graphs that it built itself; this is the call that it makes.
    from ccmmpy._ccmmpy import _convex_clusterpath, _fusion_threshold

    origin = A.mean(axis=0)
    columns = (A - origin).T
    keys = np.vstack([edges, edges[:, ::-1]])
    order = np.lexsort(keys.T)
    graph = keys[order].T, np.tile(weights, 2)[order]
    defaults = 1e-6, _fusion_threshold(columns, 1e-3), False, True, 25, 5000  # with scale=False

    def solve():
        found = _convex_clusterpath(columns, *graph, alphas / 2, *defaults)
        return found["clusterpath"].T.reshape(len(alphas), *A.shape) + origin

    return solve


def cut_pursuit(A, edges, weights, alphas, **_):
    from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b

    order = np.argsort(edges[:, 0], kind="stable")
    starts = np.searchsorted(edges[order, 0], np.arange(len(A) + 1)).astype(np.uint32)
    ends = edges[order, 1].astype(np.uint32)
    radii = weights[order] * alphas[0] / 2
    columns = [np.ascontiguousarray(column) for column in A.T]

    def solve_column(column):
        if np.ptp(column) == 0:
            return column
        # Balancing its threads would cost it accuracy.
        parts, values = cp_d1_ql1b(
            column,
            1.0,
            starts,
            ends,
            radii,
            cp_dif_tol=1e-6,
            cp_it_max=100,
            verbose=0,
            balance_parallel_split=False,
        )
        return values[parts]

    return lambda: [np.column_stack([solve_column(column) for column in columns])]


def clarabel(A, edges, weights, alphas, p, beta, y, gamma):
    """Return the solver's own time, without CVXPY's modelling, and the objective."""
    import cvxpy as cp

    X = cp.Variable(A.shape)
    Y = cp.Variable(A.shape) if beta else X
    if gamma:
        fit = cp.sum_squares(cp.sum(cp.multiply(A, X), axis=1) - y) + gamma * cp.sum_squares(X)
    else:
        fit = cp.sum_squares(X - A)
    penalty = alphas[0] * weights @ cp.norm(Y[edges[:, 0]] - Y[edges[:, 1]], int(p), axis=1)
    problem = cp.Problem(cp.Minimize(fit + penalty), [cp.abs(Y - X) <= beta] if beta else [])
    problem.solve(cp.CLARABEL, tol_gap_rel=1e-6, tol_feas=1e-6, canon_backend="SCIPY")
    return problem.solver_stats.solve_time, [problem.value]


def measure(peer, problem):
    if peer == "clarabel":
        return clarabel(**problem)
    solve = {"ccmm": ccmm, "cut-pursuit": cut_pursuit}[peer](**problem)
    times = []
    while len(times) < 5 and sum(times) < 1.5:
        started = time.perf_counter()
        solutions = solve()
        times.append(time.perf_counter() - started)
    i, j = problem["edges"].T
    return min(times), [
        np.sum((x - problem["A"]) ** 2)
        + alpha * problem["weights"] @ np.linalg.norm(x[i] - x[j], problem["p"], axis=1)
        for alpha, x in zip(problem["alphas"], solutions, strict=True)
    ]


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], dict(np.load(sys.argv[2])))))
