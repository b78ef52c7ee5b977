"""The checked problem that goes down from a public call."""

from typing import NamedTuple

from graphfuse.graphs.components import label_components
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.losses.base import Loss, form_of
from graphfuse.losses.quadratic import Quadratic
from graphfuse.solvers.options import Options
from graphfuse.support.arrays import Floats, Indices


class Problem(NamedTuple):
    """Everything that defines the objective, except alpha. Nothing writes to its arrays."""

    form: Quadratic
    edges: Indices
    weights: Floats
    p: float
    beta: float = 0.0
    s: float = 1.0

    @classmethod
    def of(cls, loss: Loss, graph: Graph, options: Options) -> "Problem":
        """Unwrap a loss and a graph that `check_problem` has accepted."""
        return cls(form_of(loss), *arrays_of(graph), options.p, options.beta, options.s)

    @property
    def n_nodes(self) -> int:
        """The number of rows."""
        return len(self.form.center)

    @property
    def size(self) -> int:
        """The values in a dual, which is the work of one pass over the edges."""
        return len(self.edges) * self.form.center.shape[1]

    def components(self) -> Indices:
        """Return the clusters at full fusion."""
        return label_components(self.edges, self.n_nodes, self.weights == 0)
