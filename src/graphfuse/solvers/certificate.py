"""The objective and the duality gap of the arrays that are returned, in float64.

The gap is summed from terms that are each non-negative. The difference of the two objectives would
lose it to rounding.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.arrays import Floats
from graphfuse.graphs.components import label_components
from graphfuse.graphs.graph import Graph
from graphfuse.kernels.edges import measure_edges, scatter_dual
from graphfuse.quadratic import Quadratic, dot
from graphfuse.solvers.options import Options
from graphfuse.solvers.solution import Solution

DUAL_NORM = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}


class Terms(NamedTuple):
    """The nodes' or the edges' part of the objective and of the gap."""

    objective: float
    gap: float


def entry_norm(values: Floats, order: float) -> float:
    """Return the 1, 2 or inf norm over all entries."""
    if order == 2:
        return dot(values, values) ** 0.5
    return float(abs(values).sum() if order == 1 else abs(values).max())


def divergence(graph: Graph, alpha: float, dual: Floats, n_threads: int) -> Floats:
    """Return V = Qᵀλ."""
    out = np.zeros((graph.n_nodes, dual.shape[1]))
    n_blocks = max(1, min(n_threads, dual.shape[1] // 32))  # narrower ones share cache lines
    scatter_dual(n_blocks, graph._edges, graph._weights, alpha, dual, out, n_blocks)
    return out


def displacement(form: Quadratic, V: Floats, n_threads: int = 1) -> Floats:
    """Return X(λ) minus the loss's own minimiser."""
    return form.solve(-0.5 * V, n_threads=n_threads)


def node_terms(
    form: Quadratic, x: Floats, centers: Floats, V: Floats, options: Options, n_threads: int = 1
) -> Terms:
    """Return the loss, and its Fenchel gap plus that of the beta term."""
    moved = x - form.center
    objective = form.floor + form.energy(moved, n_threads)
    moved -= displacement(form, V, n_threads)
    gap = form.energy(moved, n_threads)
    if options.beta:
        gap += max(options.beta * entry_norm(V, options.s) - dot(V, x - centers), 0.0)
    return Terms(objective, gap)


def edge_terms(
    graph: Graph, alpha: float, centers: Floats, dual: Floats, p: float, n_threads: int = 1
) -> tuple[Terms, Floats]:
    """Return the penalty and its excess over ``λ · QY``, and each edge's length."""
    lengths, gaps = np.empty((2, len(dual)))
    measure_edges(n_threads, graph._edges, centers, dual, p, lengths, gaps)
    return Terms(alpha * dot(graph._weights, lengths), alpha * dot(graph._weights, gaps)), lengths


def offset_within_reach(centers: Floats, offset: Floats, beta: float, s: float) -> Floats:
    """Return ``centers + offset``, pulled in where rounding would leave the ball of radius beta."""
    x = centers + offset
    if s == 1:
        while (outside := abs(x - centers) > beta).any():
            x[outside] = np.nextafter(x[outside], centers[outside])
        return x
    margin = 1e-14
    while (size := entry_norm(x - centers, DUAL_NORM[s])) > beta * (1 - 1e-15):
        offset = offset * (beta / size * max(1 - margin, 0))
        x, margin = centers + offset, margin * 4
    return x


def certify(
    form: Quadratic,
    graph: Graph,
    alpha: float,
    options: Options,
    arrays: tuple[Floats, Floats, Floats, Floats],
    n_iter: int,
    n_threads: int,
) -> Solution:
    """Build the solution for feasible `arrays`: x, the centres, the dual and its divergence."""
    x, centers, dual, V = arrays
    nodes = node_terms(form, x, centers, V, options, n_threads)
    edges, lengths = edge_terms(graph, alpha, centers, dual, options.p, n_threads)
    objective, gap = nodes.objective + edges.objective, nodes.gap + edges.gap
    labels = label_components(graph._edges, graph.n_nodes, lengths, n_threads)
    converged = gap <= options.tol * objective < np.inf
    return Solution(x, centers, dual, labels, objective, gap, converged, n_iter, alpha)
