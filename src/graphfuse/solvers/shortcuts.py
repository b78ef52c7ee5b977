"""Answers in closed form, for objectives so near 0 that iteration would drown in rounding."""

import numpy as np

from graphfuse.arrays import Floats, Indices
from graphfuse.graphs.components import label_components
from graphfuse.graphs.graph import Graph
from graphfuse.kernels.projections import make_feasible
from graphfuse.solvers.certificate import DUAL_NORM, entry_norm


def _central_values(rows: Floats, components: Indices, s: float) -> Floats:
    """Return for each component the row that is closest to its rows in the s* norm."""
    order = np.argsort(components, kind="stable")
    counts = np.bincount(components)
    starts = np.cumsum(counts) - counts
    if s == np.inf:
        middles = starts + counts // 2
        medians = [column[np.lexsort((column, components))[middles]] for column in rows.T]
        return np.column_stack(medians)
    grouped = rows[order]
    if s == 1:
        return (np.minimum.reduceat(grouped, starts) + np.maximum.reduceat(grouped, starts)) / 2
    firsts = grouped[starts]
    offsets = np.add.reduceat(grouped - np.repeat(firsts, counts, axis=0), starts)
    return firsts + offsets / counts[:, None]


def fused_for_free(rows: Floats, graph: Graph, beta: float, s: float) -> Floats | None:
    """Return centres within beta of `rows` that are constant on each component, if any exist."""
    for edge in range(min(len(graph._edges), 8)):  # one long edge settles it
        head, tail = graph._edges[edge]
        if graph._weights[edge] > 0 and abs(rows[head] - rows[tail]).max() > 2 * beta:
            return None
    components = label_components(graph._edges, graph.n_nodes, graph._weights == 0)
    # Rows that share a centre are at most 2 beta apart, which is cheaper to test than to find it.
    members = rows[np.flatnonzero(components == np.bincount(components).argmax())]
    half = len(members) // 2
    if half and entry_norm(members[:half] - members[-half:], DUAL_NORM[s]) > 2 * beta:
        return None
    centers = _central_values(rows, components, s)[components]
    return centers if entry_norm(rows - centers, DUAL_NORM[s]) <= beta else None


def aligned_dual(edges: Indices, centers: Floats, p: float) -> Floats:
    """Return the feasible dual under which these edges have no gap."""
    differences = centers[edges[:, 0]] - centers[edges[:, 1]]
    if p == 2:
        dual = differences / np.maximum(np.linalg.norm(differences, axis=1, keepdims=True), 1e-300)
    else:
        dual = np.sign(differences)
    if p == np.inf:
        dual *= abs(differences).argmax(axis=1)[:, None] == np.arange(centers.shape[1])
    make_feasible(1, dual, p)
    return dual
