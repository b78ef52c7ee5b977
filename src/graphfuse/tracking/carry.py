"""Carry a fit over to other rows and edges."""

import numpy as np

from graphfuse.graphs.rows import next_rows
from graphfuse.solvers.methods.closed_form import aligned_dual
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats, Indices
from graphfuse.tracking.fit import Fit, Task


def _pair_keys(edges: Indices) -> Indices:
    heads, tails = edges.T.astype(np.int64)
    return np.minimum(heads, tails) << 32 | np.maximum(heads, tails)  # negative if an end has left


def _carry_dual(old_edges: Indices, old_dual: Floats, problem: Problem, centers: Floats) -> Floats:
    edges, p = problem.edges, problem.p
    if np.array_equal(edges, old_edges):
        return old_dual
    keys, old_keys = _pair_keys(edges), _pair_keys(old_edges)
    if len(old_keys):
        order = np.argsort(old_keys, kind="stable")
        source = order[np.searchsorted(old_keys[order], keys).clip(max=len(order) - 1)]
        dual = old_dual.take(source, axis=0)
        dual[old_edges[source, 0] != edges[:, 0]] *= -1
        fresh = old_keys[source] != keys
    else:
        dual, fresh = np.empty((len(edges), centers.shape[1])), np.ones(len(edges), bool)
    dual[fresh] = aligned_dual(edges[fresh], centers, p)
    return dual


def carry_over(fit: Fit, old_edges: Indices, task: Task, previous: Indices | None) -> Fit:
    """Keep the rows and the duals that survive. A new row starts alone, at its own minimiser."""
    x, centers, problem = fit.x, fit.centers, task.problem
    if previous is not None:
        arrived = previous[:, None] < 0
        x, centers = (
            np.where(arrived, problem.form.center, rows[previous]) for rows in (x, centers)
        )
        old_edges = next_rows(previous, len(fit.x))[old_edges]
    return Fit.build(task, x, centers, _carry_dual(old_edges, fit.dual, problem, centers))
