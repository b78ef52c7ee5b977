"""The objective and the duality gap of the arrays that are returned, in float64.

The gap is summed from terms that are each non-negative. The difference of the two objectives would
lose it to rounding.
"""

from typing import NamedTuple, cast

import numpy as np

from graphfuse.engine.flows import DUAL_NORM, UnstoredDual
from graphfuse.kernels.edges import EDGE_CHUNK, join_closed_edges, measure_edges, scatter_dual
from graphfuse.kernels.jit import columns_of
from graphfuse.kernels.quadratic import squared_terms
from graphfuse.kernels.union_find import number_sets, singletons
from graphfuse.losses.forms import Quadratic
from graphfuse.losses.own import Checked
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.support.arrays import Floats, Indices, aligned_zeros, dot, row_blocks

Dual = Floats | UnstoredDual

_PART = 1 << 20  # values of a dual that are worked on at once


class Terms(NamedTuple):
    """The nodes' or the edges' part of the objective and of the gap."""

    objective: float
    gap: float


class EdgeFigures(NamedTuple):
    """Each edge's length in the p norm, and that length's excess over ``λ · (Y_i - Y_j)``."""

    lengths: Floats
    gaps: Floats

    @classmethod
    def measure(
        cls, edges: Indices, centers: Floats, dual: Floats, p: float, n_threads: int = 1
    ) -> "EdgeFigures":
        """Gather them from the centres."""
        lengths = np.empty(len(edges))
        gaps = np.empty(len(edges))
        columns = columns_of(centers.shape[1])
        measure_edges(n_threads, columns, edges, centers, dual, p, lengths, gaps)
        return cls(lengths, gaps)

    def weighted(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return each edge's penalty and its gap at an alpha of 1."""
        return weights * self.lengths, weights * self.gaps

    def terms(self, weights: Floats, alpha: float) -> Terms:
        """Sum them into the penalty and its gap."""
        return Terms(alpha * dot(weights, self.lengths), alpha * dot(weights, self.gaps))


class PrimalDual(NamedTuple):
    """A feasible point and a feasible dual, with the dual's divergence."""

    x: Floats
    centers: Floats
    dual: Dual
    V: Floats


class Certified(NamedTuple):
    """A solution, with what its certificate worked out on the way."""

    solution: Solution
    dual: Dual
    V: Floats


def entry_norm(values: Floats, order: float) -> float:
    """Return the 1, 2 or inf norm over all entries."""
    if order == 2:
        return dot(values, values) ** 0.5
    return float(abs(values).sum() if order == 1 else abs(values).max())


def _parts(dual: Dual) -> list[slice]:
    n_edges, width = dual.shape
    return row_blocks(n_edges, width, max(_PART, 4 * EDGE_CHUNK * width))


def divergence(
    edges: Indices, weights: Floats, alpha: float, dual: Dual, n_nodes: int, n_threads: int = 1
) -> Floats:
    """Return V = Qᵀλ."""
    out = aligned_zeros((n_nodes, dual.shape[1]), np.float64)
    n_blocks = max(1, min(n_threads, dual.shape[1] // 32))  # narrower ones share cache lines
    columns = columns_of(dual.shape[1])
    for part in _parts(dual):
        scatter_dual(
            n_blocks, columns, edges[part], weights[part], alpha, dual[part], out, n_blocks
        )
    return out


def displacement(form: Quadratic, V: Floats, n_threads: int = 1) -> Floats:
    """Return X(λ) minus the loss's own minimiser."""
    return form.solve(-0.5 * V, n_threads=n_threads)


def node_terms(
    problem: Problem, x: Floats, centers: Floats, V: Floats, n_threads: int = 1
) -> Terms:
    """Return the loss, and its Fenchel gap plus that of the beta term."""
    if problem.convex:
        return Terms(*problem.convex.terms(x, V))
    losses, gaps = row_terms(problem.form, 0.0, x, centers, V, n_threads)
    objective = problem.form.floor + float(losses.sum())
    gap = float(gaps.sum())
    if problem.beta:
        gap += beta_gap(problem, x, centers, V)
    return Terms(objective, gap)


def beta_gap(problem: Problem, x: Floats, centers: Floats, V: Floats) -> float:
    """Return the beta term's part of the gap."""
    return max(problem.beta * entry_norm(V, problem.s) - dot(V, x - centers), 0.0)


def row_terms(
    form: Quadratic, beta: float, x: Floats, centers: Floats, V: Floats, n_threads: int = 1
) -> tuple[Floats, Floats]:
    """Return each row's loss without the floor, and its gap with a beta term whose s is 1."""
    if len(form.vectors):
        moved = x - form.center
        losses = form.row_energies(moved, n_threads)
        gaps = form.row_energies(moved - displacement(form, V, n_threads), n_threads)
    else:
        losses, gaps = np.empty((2, len(x)))
        columns = columns_of(x.shape[1])
        squared_terms(n_threads, columns, form.diagonal, form.center, x, V, losses, gaps)
    if beta:
        gaps += np.maximum(beta * abs(V) - V * (x - centers), 0).sum(axis=1)
    return losses, gaps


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
        x = centers + offset
        margin *= 4
    return x


def checked_gap(problem: Problem, objective: float, gap: float) -> float:
    """Return a whole gap, which only rounding or a wrong loss can make negative."""
    if isinstance(problem.convex, Checked) and gap < -1e-9 * abs(objective):
        raise ValueError(
            f"the loss's methods contradict each other: they give the negative gap {gap:.3g} at an "
            f"objective of {objective:.6g}, so its conjugate is too small for its value"
        )
    return max(gap, 0.0)


def at_limits(problem: Problem, centers: Floats, dual: Dual, V: Floats) -> PrimalDual:
    """Finish a point of any loss: set what is infinite at the optimum, and keep the gap finite."""
    convex = problem.convex
    if convex and convex.limits:
        where = convex.limits.where
        dual = dual[:]
        centers[where] = convex.limits.values
        V[where] = 0
        dual[where[problem.edges[:, 0]]] = 0
    share = convex.feasible_share(V) if convex else 1.0
    if share < 1:
        dual = share * dual[:]
        V = share * V
    return PrimalDual(centers, centers, dual, V)


def terms_of(
    problem: Problem,
    alpha: float,
    point: PrimalDual,
    n_threads: int,
    parents: Indices | None = None,
) -> Terms:
    """Return the objective and the gap. With a forest of `parents`, also join the fused rows."""
    x, centers, dual, V = point
    objective, gap = node_terms(problem, x, centers, V, n_threads)
    for part in _parts(dual):
        edges = problem.edges[part]
        figures = EdgeFigures.measure(edges, centers, dual[part], problem.p, n_threads)
        terms = figures.terms(problem.weights[part], alpha)
        objective += terms.objective
        gap += terms.gap
        if parents is not None:
            join_closed_edges(n_threads, edges, figures.lengths, parents)
    return Terms(objective, gap)


def certify(
    problem: Problem,
    alpha: float,
    point: PrimalDual,
    tol: float,
    n_iter: int,
    n_threads: int,
    method: str,
    *,
    finds_labels: bool = True,
) -> Certified:
    """Build the solution that a point stands for."""
    x, centers, dual, V = point
    parents = singletons(len(x)) if finds_labels else None
    objective, gap = terms_of(problem, alpha, point, n_threads, parents)
    labels = np.empty(len(x) if finds_labels else 0, np.int64)
    if parents is not None:
        number_sets(parents, labels)
    gap = checked_gap(problem, objective, gap)
    goal = tol * abs(objective)
    converged = gap <= goal < np.inf
    stored = cast(Floats, dual if isinstance(dual, np.ndarray) else None)
    solution = Solution(
        x=x,
        centers=centers,
        dual=stored,
        labels=labels,
        objective=objective,
        gap=gap,
        converged=converged,
        n_iter=n_iter,
        alpha=alpha,
        method=method,
    )
    return Certified(solution, dual, V)
