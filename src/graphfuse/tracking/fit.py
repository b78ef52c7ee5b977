"""A primal-dual point with the per-edge figures that make it cheap to certify on new data."""

from typing import NamedTuple

import numpy as np

from graphfuse.graphs.components import label_components
from graphfuse.losses.quadratic import Quadratic, dot
from graphfuse.solvers import certificate
from graphfuse.solvers.certificate import EdgeFigures, Terms
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats, Indices


class Task(NamedTuple):
    """One step's problem, and what stays the same from step to step."""

    problem: Problem
    alpha: float
    options: Options
    n_threads: int


class Fit(NamedTuple):
    """Everything here follows from `x`, `centers` and `dual`; none of it depends on the loss."""

    x: Floats
    centers: Floats
    dual: Floats
    V: Floats
    edges: EdgeFigures
    edge_terms: Terms
    labels: Indices

    @classmethod
    def build(
        cls,
        task: Task,
        x: Floats,
        centers: Floats,
        dual: Floats,
        V: Floats | None = None,
        edges: EdgeFigures | None = None,
    ) -> "Fit":
        """Work out whatever is not given."""
        problem, alpha, _, n_threads = task
        if V is None:
            V = certificate.divergence(
                problem.edges, problem.weights, alpha, dual, len(x), n_threads
            )
        if edges is None:
            edges = EdgeFigures.measure(problem.edges, centers, dual, problem.p, n_threads)
        labels = label_components(problem.edges, len(x), edges.lengths, n_threads)
        return cls(x, centers, dual, V, edges, edges.terms(problem.weights, alpha), labels)

    def certify(self, problem: Problem) -> Terms:
        """Return the objective and the gap, in one pass over the nodes."""
        nodes = certificate.node_terms(problem, self.x, self.centers, self.V)
        return Terms(nodes.objective + self.edge_terms.objective, nodes.gap + self.edge_terms.gap)

    def residual(self, form: Quadratic) -> Floats:
        """Return X(λ) - x: the move that the dual asks of each row."""
        return (form.center - self.x) + certificate.displacement(form, self.V)

    def conjugate(self, form: Quadratic) -> float:
        """Return f*(-V)."""
        # V sums to zero, so any row can be subtracted; that keeps an offset out of the rounding.
        linear = dot(self.V, np.subtract(form.center, form.center[0]))
        return -(form.floor + linear + dot(self.V, certificate.displacement(form, self.V)) / 2)
