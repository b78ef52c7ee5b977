"""From a table to clusters of its rows and of its columns: two paths, and one certified solve."""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.candidates import GraphSummary, hierarchies_on_path
from graphfuse.clustering.choosing import Attempt, choose, clusters_like, solve_until_wanted
from graphfuse.clustering.geometry import spacings_and_dimension, unit_of
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.request import Request
from graphfuse.clustering.sample_graph import problem_of, steep_weights
from graphfuse.graphs.graph import Graph, adopt, arrays_of
from graphfuse.graphs.knn import knn_graph
from graphfuse.graphs.weights import edge_lengths
from graphfuse.losses.forms import Quadratic
from graphfuse.paths.grid import SAMPLED_EDGES, fusion_thresholds
from graphfuse.solvers.biclustering import BiclusterSolution, BiclusterSolver
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices


def _typical_threshold(lines: Floats, graph: Graph, p: float) -> float:
    """Return an alpha at which a typical edge among some rows, or columns, starts to close."""
    edges, weights = arrays_of(graph)
    problem = Problem(Quadratic(lines, np.ones((1, 1))), edges, weights, p)
    thresholds = fusion_thresholds(problem, SAMPLED_EDGES)
    return float(np.median(thresholds)) if len(thresholds) else 1.0


def _connected_graph(lines: Floats, n_neighbors: int, weighting: str, options: Options) -> Graph:
    return knn_graph(lines, n_neighbors, weighting, connect=True, n_jobs=options.n_jobs)


def table_graphs(
    table: Floats, n_neighbors: int, weighting: str, options: Options
) -> tuple[Graph, Graph]:
    """Return connected graphs of the rows and the columns, which start to fuse at one alpha."""
    columns = np.ascontiguousarray(table.T)
    row_graph = _connected_graph(table, n_neighbors, weighting, options)
    column_graph = _connected_graph(columns, n_neighbors, weighting, options)
    row_alpha = _typical_threshold(table, row_graph, options.p)
    column_alpha = _typical_threshold(columns, column_graph, options.p)
    edges, weights = arrays_of(column_graph)
    return row_graph, adopt(edges, column_alpha / row_alpha * weights, column_graph.n_nodes)


class _Side(NamedTuple):
    """The rows or the columns, with the clusters and the alpha that their own path suggests."""

    graph: GroupGraph
    request: Request
    wanted: Indices
    alpha: float

    @classmethod
    def of(
        cls, lines: Floats, neighbors: Graph, weighting: str, options: Options, k: int | None
    ) -> "_Side":
        """Weigh the edges of `neighbors` as a fit does, and follow the path."""
        lines = np.ascontiguousarray(lines)
        n_lines, width = lines.shape
        edges, _ = arrays_of(neighbors)
        lengths = edge_lengths(edges, lines)
        weights = steep_weights(lengths, unit_of(lengths), weighting)
        graph = GroupGraph.of(lines, np.ones(n_lines), edges, weights)
        _, dimension = spacings_and_dimension(edges, lengths, n_lines, width)
        summary = GraphSummary(n_lines, len(edges), dimension)
        request = Request(k)
        work = Workspace(problem_of(graph, options.p), options)
        choice = choose(hierarchies_on_path(work, summary, k, graph.volumes), summary, request)
        return cls(graph, request, choice.wanted, choice.alpha)

    def graph_for(self, alpha: float) -> Graph:
        """Return the graph, weighed so that it reaches the wanted clusters at `alpha`."""
        weights = self.graph.weights * (self.alpha / alpha)
        return adopt(self.graph.edges, weights, self.graph.n_groups)

    def labels_in(self, groups: Indices) -> Attempt[Indices]:
        """Return each line's cluster, given its group in a solution."""
        group_graph = self.graph.contract(groups)
        clusters = clusters_like(self.wanted, groups, self.graph.masses, group_graph, self.request)
        return Attempt(clusters.labels[groups], clusters.is_as_wanted)


def bicluster(
    table: Floats, graphs: tuple[Graph, Graph], weighting: str, options: Options, counts: list
) -> tuple[BiclusterSolution, tuple[Graph, Graph]]:
    """Return a certified solution with clusters around its large groups, and its graphs.

    Those have the edges of `graphs`, weighed so that both sides reach their clusters at one alpha.
    """
    rows = _Side.of(table, graphs[0], weighting, options, counts[0])
    columns = _Side.of(table.T, graphs[1], weighting, options, counts[1])
    weighed = rows.graph_for(rows.alpha), columns.graph_for(rows.alpha)
    solver = BiclusterSolver(table, weighed, options)

    def attempt(alpha: float) -> Attempt[BiclusterSolution]:
        solution = solver.solve(alpha)
        row_groups, column_groups = solution.labels
        of_rows = rows.labels_in(row_groups)
        of_columns = columns.labels_in(column_groups)
        labelled = solution._replace(labels=(of_rows.found, of_columns.found))
        return Attempt(labelled, of_rows.is_as_wanted and of_columns.is_as_wanted)

    # Both penalties move each entry, so things fuse at about half of the alpha that one needs.
    return solve_until_wanted(attempt, rows.alpha / 2), weighed
