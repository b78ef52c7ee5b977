"""Carry a fit over to other rows and edges."""

import numpy as np

from graphfuse.arrays import Floats, Indices
from graphfuse.graphs.graph import Graph
from graphfuse.graphs.rows import next_rows
from graphfuse.kernels.projections import make_feasible
from graphfuse.tracking.fit import Fit, Problem


def _pair_keys(edges: Indices) -> Indices:
    heads, tails = edges.T.astype(np.int64)
    return np.minimum(heads, tails) << 32 | np.maximum(heads, tails)  # negative if an end has left


def _aligned_dual(differences: Floats, p: float) -> Floats:
    """Return the dual under which edges with these differences have no gap."""
    if p == 1:
        return np.sign(differences)
    if p == 2:
        return differences / np.maximum(np.linalg.norm(differences, axis=1, keepdims=True), 1e-300)
    largest = abs(differences).argmax(axis=1)[:, None] == np.arange(differences.shape[1])
    return np.sign(differences) * largest


def _carry_dual(old_edges: Indices, old_dual: Floats, problem: Problem, centers: Floats) -> Floats:
    edges, p = problem.graph._edges, problem.options.p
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
    aligned = _aligned_dual(centers[edges[fresh, 0]] - centers[edges[fresh, 1]], p)
    make_feasible(1, aligned, p)
    dual[fresh] = aligned
    return dual


def carry_over(fit: Fit, old_graph: Graph, problem: Problem, previous: Indices | None) -> Fit:
    """Keep the rows and the duals that survive. A new row starts alone, at its own minimiser."""
    x, centers, old_edges = fit.x, fit.centers, old_graph._edges
    if previous is not None:
        arrived = previous[:, None] < 0
        x, centers = (
            np.where(arrived, problem.form.center, rows[previous]) for rows in (x, centers)
        )
        old_edges = next_rows(previous, old_graph.n_nodes)[old_edges]
    return Fit.build(problem, x, centers, _carry_dual(old_edges, fit.dual, problem, centers))
