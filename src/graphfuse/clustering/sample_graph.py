"""The one convex problem whose path holds a sample's clusters.

Neither k nor alpha shapes it, except that near copies stay apart if k needs them.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering import tuned
from graphfuse.clustering.candidates import GraphSummary
from graphfuse.clustering.geometry import spacings_and_dimension
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.sample import Nodes, Sample, lengths_among
from graphfuse.graphs.contraction import Contraction
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.weights import edge_lengths, typical_length, weigh
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.forms import weighted_squares
from graphfuse.preprocessing.coordinates import missing_cells, require_observed_rows
from graphfuse.preprocessing.projection import leading_components
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.progress import Report

_LONGEST = 1e4  # of the typical length: even an edge to a far outlier keeps some weight
_LIGHTEST = 1e-12  # of the heaviest weight in a caller's graph
_NEARLY_ALL = 0.9  # of the rows


def steep_weights(lengths: Floats, unit: float, weighting: str) -> Floats:
    """Return the weights of edges. Where they fall with the length, they fall steeply."""
    if weighting != "inverse":
        return weigh(lengths, unit, weighting)
    inverses = 1 / np.clip(lengths / (unit or 1.0), tuned.SHORTEST, _LONGEST)
    weights = inverses.copy()
    for _ in range(tuned.POWER - 1):  # several times faster than NumPy's power
        weights *= inverses
    return weights


def least_repeat_share(counts: Indices | Floats, n_rows: int, n_neighbors: int) -> float:
    """Return the share of the rows from which a row's copies are a cluster of their own.

    That takes more copies than a row has neighbours, and than there could be such clusters. Unless
    nearly all rows are in them, the result is 0, and copies are not special.
    """
    least = max(n_rows**0.5, n_neighbors + 1)
    n_repeated = counts[counts >= least].sum()
    return least / n_rows if n_repeated >= _NEARLY_ALL * n_rows else 0.0


class SampleGraph(NamedTuple):
    """A sample's nodes, in few columns, with their graph."""

    nodes: Nodes
    graph: GroupGraph  # in which each node is a group
    owners: Indices  # the node that stands for each of the sample's rows
    spacings: Floats  # the log of the usual length of each node's edges, in all columns
    summary: GraphSummary

    @classmethod
    def on_neighbors(
        cls,
        sample: Sample,
        n_neighbors: int,
        weighting: str,
        n_jobs: int | None,
        k: int | None,
        report: Report | None = None,
    ) -> "SampleGraph":
        """Pool the copies, and join nearest neighbours. Near copies stay apart if k needs them."""
        require_observed_rows("X", missing_cells(sample.rows))
        pooled = sample.nodes().pooled()
        nodes, edges, lengths = pooled.with_edges(n_neighbors, n_jobs, k or 1, report)
        del pooled  # it may be a second copy of the rows
        owners = nodes.of_rows[sample.owners(resolve_threads(n_jobs))]
        share = least_repeat_share(np.bincount(nodes.of_rows), len(nodes.of_rows), n_neighbors)
        built = cls.of(nodes._replace(of_rows=owners), edges, lengths, owners, weighting)
        return built.with_repeat_share(share)

    @classmethod
    def on_graph(
        cls, sample: Sample, given: Graph, weighting: str, n_jobs: int | None
    ) -> "SampleGraph":
        """Take a caller's graph. Rows of weight 0 hand their edges on, and so cut nothing apart."""
        nodes = sample.nodes()
        owners = sample.owners(resolve_threads(n_jobs), given)
        edges, weights = arrays_of(given)
        is_kept = (weights > 0) & sample.is_reached(given)[edges[:, 0]]
        edges, weights = Contraction.of_edges(
            edges[is_kept], weights[is_kept], owners, len(nodes.masses)
        )
        strengths = np.maximum(weights, _LIGHTEST * weights.max(initial=0))
        lengths = lengths_among(edges, nodes.coordinates)
        return cls.of(nodes, edges, lengths, owners, weighting, strengths)

    @classmethod
    def of(
        cls,
        nodes: Nodes,
        edges: Indices,
        lengths: Floats,
        owners: Indices,
        weighting: str,
        strengths: Floats | None = None,
    ) -> "SampleGraph":
        """Project some nodes and weigh their edges, whose `lengths` are in all columns."""
        n_nodes, n_features = nodes.coordinates.shape
        spacings, dimension = spacings_and_dimension(edges, lengths, n_nodes, n_features)
        components = leading_components(nodes.coordinates)
        if components.shape[1] < n_features:
            lengths = edge_lengths(edges, components)
            nodes = nodes._replace(missing=None)  # a component mixes cells, and their guesses
        weights = steep_weights(lengths, typical_length(lengths), weighting)
        if strengths is not None:
            weights *= strengths
        graph = GroupGraph.of(components, nodes.masses, edges, weights)
        summary = GraphSummary(n_nodes, len(edges), dimension)
        return cls(nodes._replace(coordinates=components), graph, owners, spacings, summary)

    def with_repeat_share(self, share: float) -> "SampleGraph":
        """Return a copy whose summary has this result of `least_repeat_share`."""
        return self._replace(summary=self.summary._replace(least_repeat_share=share))


def problem_of(graph: GroupGraph, p: float) -> Problem:
    """Return the squared loss of a graph's means, with its edges."""
    form = weighted_squares(graph.means, graph.masses[:, None])
    return Problem(form, graph.edges, graph.weights, p)
