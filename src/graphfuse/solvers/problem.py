"""The checked problem that goes down from a public call."""

from dataclasses import dataclass

import numpy as np

from graphfuse.graphs.components import label_components
from graphfuse.graphs.contraction import ContractedGraph
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.losses.base import Loss
from graphfuse.losses.forms import Convex, Quadratic
from graphfuse.losses.own import forms_of
from graphfuse.losses.squared import allows_missing
from graphfuse.solvers.options import Options
from graphfuse.support.arrays import Floats, Indices


def check_options_for_any_loss(options: Options, loss: Loss) -> None:
    """Refuse what only the paper's two losses have."""
    kind = "missing entries" if allows_missing(loss) else f"a {type(loss).__name__}"
    if options.beta or options.solver != "auto":
        option = "beta must be 0" if options.beta else "solver must be 'auto'"
        raise ValueError(
            f"{option} with {kind}: the paper's regulariser and its ADMM are only for a RidgeLoss "
            "or a SquaredLoss without allow_missing"
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the objective, except alpha. Nothing writes to its arrays."""

    form: Quadratic
    edges: Indices
    weights: Floats
    p: float
    beta: float = 0.0
    s: float = 1.0
    convex: Convex | None = None  # a loss that is not quadratic, for which `form` only stands in
    graph: Graph | None = None  # which keeps the layouts, if the edges and weights are its own

    @classmethod
    def of(cls, loss: Loss, graph: Graph, options: Options) -> "Problem":
        """Unwrap a loss and a graph that `check_problem` has accepted."""
        form, convex = forms_of(loss, *arrays_of(graph))
        if convex or allows_missing(loss):
            check_options_for_any_loss(options, loss)
        return cls(form, *arrays_of(graph), options.p, options.beta, options.s, convex, graph)

    @classmethod
    def of_contracted(cls, graph: ContractedGraph, p: float) -> "Problem":
        """Return the squared loss of a contracted graph."""
        return cls(Quadratic(graph.means, graph.masses[:, None]), graph.edges, graph.weights, p)

    @property
    def is_plain(self) -> bool:
        """Whether it is the squared loss with at most row weights, and no beta."""
        return self.form.is_isotropic and not (self.beta or self.convex)

    @property
    def modulus(self) -> float:
        """The μ of ``gap >= μ |X - X*|²``, which may be 0."""
        return (self.convex or self.form).modulus

    @property
    def n_nodes(self) -> int:
        """The number of rows."""
        return len(self.form.center)

    @property
    def size(self) -> int:
        """The values in a dual, which is the work of one pass over the edges."""
        return len(self.edges) * self.form.center.shape[1]

    @property
    def is_separable(self) -> bool:
        """Whether the penalty is a sum over features."""
        return self.p == 1 or self.form.center.shape[1] == 1

    def degrees(self) -> Floats:
        """Return the weight of all edges at each row."""
        degrees = np.zeros(self.n_nodes)
        for ends in self.edges.T:
            degrees += np.bincount(ends, self.weights, self.n_nodes)
        return degrees

    def top_speeds(self) -> Floats:
        """Return the fastest that each row of a squared loss can move as alpha grows."""
        return self.degrees() / (2 * self.form.diagonal.min(axis=1))

    def components(self) -> Indices:
        """Return the clusters at full fusion."""
        return label_components(self.edges, self.n_nodes, self.weights == 0)
