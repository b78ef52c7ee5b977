"""The derivative of the penalty's proximal operator with respect to its argument.

Fused groups stay fused under a small change, and on them the objective is smooth, so the implicit
function theorem applies.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from graphfuse.graphs.components import fused_labels, label_components
from graphfuse.graphs.contraction import ContractedGraph, pool_rows
from graphfuse.graphs.graph import incidence_matrix
from graphfuse.solvers.solution import ConvergenceWarning
from graphfuse.support.arrays import Floats, Indices, dot, sum_by_group

Derivative = Callable[[Floats], Floats]

_LEAST_TOLERANCE = 1e-10  # of the linear solve
_MOST_STEPS = 20_000
_SOFTEST = 1e-100  # an edge's curvature, whose inverse has to stay finite


def derivative_at(x: Floats, edges: Indices, radii: Floats, p: float, tol: float) -> Derivative:
    """Return the derivative at the result `x`, for edges whose lengths have the factors `radii`."""
    if not radii.all():
        edges = edges[radii > 0]
        radii = radii[radii > 0]
    if p == 2 and x.shape[1] > 1:
        return _GroupSystem(x, edges, radii, max(tol, _LEAST_TOLERANCE))
    groups = [label_components(edges, len(x), np.not_equal(*column[edges.T])) for column in x.T]
    return functools.partial(_average_columns, groups)


def _average_columns(groups_by_column: list[Indices], direction: Floats) -> Floats:
    """With p = 1 an open edge pulls with a constant force, so a group follows its mean."""
    result = np.empty_like(direction)
    for column, groups in enumerate(groups_by_column):
        means = sum_by_group(groups, direction[:, column]) / np.bincount(groups)
        result[:, column] = means[groups]
    return result


class _GroupSystem:
    """For p = 2: solves with the Hessian on the graph of the groups, by conjugate gradients.

    An open edge resists a turn with the curvature ``radius / length``, and a stretch not at all.
    The unknowns are the changes of the edges' flows. Those of the groups' centres would take
    many times the steps, because the curvature of a short edge has no bound.
    """

    def __init__(self, x: Floats, edges: Indices, radii: Floats, tol: float) -> None:
        self._tol = tol
        self._groups = fused_labels(edges, x)
        graph = ContractedGraph.of(x, np.ones(len(x)), edges, radii, self._groups)
        centers = np.empty_like(graph.means)
        centers[self._groups] = x  # a mean would round away the shortest differences
        self._incidence = incidence_matrix(graph.edges, len(centers))
        self._moves_per_flow = self._incidence.T.multiply(1 / graph.masses[:, None]).tocsr()
        differences = self._incidence @ centers
        lengths = np.hypot.reduce(differences, axis=1, keepdims=True)
        self._directions = differences / lengths
        self._compliances = lengths / np.maximum(graph.weights[:, None], _SOFTEST * lengths)
        self._diagonal = self._compliances + abs(self._incidence) @ (1 / graph.masses[:, None])

    def _turns(self, moves: Floats) -> Floats:
        """Return the part of each edge's change that is at right angles to it."""
        changes = self._incidence @ moves
        changes -= self._directions * np.einsum("ij,ij->i", self._directions, changes)[:, None]
        return changes

    def _system_times(self, flat: Floats) -> Floats:
        flows = flat.reshape(self._directions.shape)
        return (self._turns(self._moves_per_flow @ flows) + self._compliances * flows).ravel()

    def __call__(self, direction: Floats) -> Floats:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import LinearOperator, cg

        means = pool_rows(direction, np.ones(len(direction)), self._groups)[0]
        turns = self._turns(means)
        if not turns.any():
            return means[self._groups]
        system = LinearOperator((turns.size, turns.size), self._system_times, dtype=np.float64)
        jacobi = diags_array(np.repeat(1 / self._diagonal, turns.shape[1]))
        # Not relative to the turns, which may be all rounding.
        goal = self._tol * dot(means, means) ** 0.5
        flows, failed = cg(system, turns.ravel(), rtol=0, atol=goal, maxiter=_MOST_STEPS, M=jacobi)
        if failed:
            message = f"The linear solve of jvp did not converge in {_MOST_STEPS:,} steps."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return (means - self._moves_per_flow @ flows.reshape(turns.shape))[self._groups]
