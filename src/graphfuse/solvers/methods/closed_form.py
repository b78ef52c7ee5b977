"""Answers in closed form, for objectives so near 0 that iteration would drown in rounding."""

import numpy as np

from graphfuse.engine.flows import DUAL_NORM
from graphfuse.engine.monitor import Monitor
from graphfuse.kernels.projections import make_feasible
from graphfuse.solvers import certificate
from graphfuse.solvers.certificate import PrimalDual, entry_norm
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Start
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices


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


def _fused_for_free(problem: Problem) -> Floats | None:
    """Return centres within beta of the rows that are constant on each component, if any."""
    rows = problem.form.center
    beta = problem.beta
    s = problem.s
    for edge in range(min(len(problem.edges), 8)):  # one long edge settles it
        head, tail = problem.edges[edge]
        if problem.weights[edge] > 0 and abs(rows[head] - rows[tail]).max() > 2 * beta:
            return None
    components = problem.components()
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


class ClosedForm:
    """Leaves every row at its own minimiser, where that is or may be optimal."""

    name = "closed_form"

    def __init__(self, work: Workspace) -> None:
        self._work = work

    @staticmethod
    def applies(work: Workspace) -> bool:
        """Take any problem; whether there is an answer depends on alpha."""
        return True

    def solve(self, alpha: float, start: Start | None, monitor: Monitor) -> PrimalDual | None:
        """Propose the data itself, if alpha or beta allows."""
        work = self._work
        problem = work.problem
        rows = problem.convex.minimiser if problem.convex else problem.form.center
        centers = None
        if alpha == 0 or not work.heaviest:
            centers = rows.copy()
        elif not problem.convex:
            centers = _fused_for_free(problem)
        if centers is not None:
            dual = np.zeros((len(problem.edges), rows.shape[1]))
        elif work.is_negligible(alpha) and not problem.beta:
            centers = rows.copy()
            dual = aligned_dual(problem.edges, rows, problem.p)
        else:
            return None
        V = work.divergence(alpha, dual)
        if problem.convex:
            return certificate.at_limits(problem, centers, dual, V)
        return PrimalDual(rows.copy(), centers, dual, V)
