"""From a sample to its clusters: a graph, one certified solve for the groups, and the rule."""

import functools
from typing import NamedTuple

import numpy as np

from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.groups import enough_groups, small_alpha, solve_for_groups
from graphfuse.clustering.rule import (
    Choice,
    Request,
    choose_clusters,
    describe_clusters,
    keep_large_groups,
)
from graphfuse.clustering.sample import Nodes, Sample
from graphfuse.graphs.components import label_components
from graphfuse.graphs.graph import Graph, arrays_of, subgraph
from graphfuse.graphs.knn import connected_within, knn_graph
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.forms import weighted_squares
from graphfuse.paths.agglomerative_tree import merge_tree
from graphfuse.paths.linkage import MergeTree
from graphfuse.preprocessing.coordinates import missing_cells, require_observed_rows
from graphfuse.solvers.by_columns import solve_cold
from graphfuse.solvers.options import Options, check_alpha
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.solver import warn_unless_converged
from graphfuse.support.arrays import Indices, heaviest_label
from graphfuse.support.progress import progress_bar


class Settings(NamedTuple):
    """All that decides a fit, besides its rows."""

    alpha: float | None
    n_neighbors: int
    weighting: str
    connectivity: Graph | None
    options: Options
    request: Request


class Clustering(NamedTuple):
    """A choice of clusters for each row, and the solution whose groups it keeps whole."""

    choice: Choice
    solution: Solution


class _Network(NamedTuple):
    """The nodes that are solved for, their graph, and the node that stands for each row."""

    nodes: Nodes
    graph: Graph
    owners: Indices

    @classmethod
    def of(cls, sample: Sample, settings: Settings, *, pools_copies: bool) -> "_Network":
        nodes, given, n_jobs = sample.nodes(), settings.connectivity, settings.options.n_jobs
        if given is not None:
            owners = sample.owners(resolve_threads(n_jobs), given)
            return cls(nodes, subgraph(given, sample.used), owners)
        require_observed_rows("X", missing_cells(sample.rows))
        neighbors = settings.n_neighbors, settings.weighting
        if pools_copies:
            nodes, graph = nodes.pooled().with_graph(*neighbors, n_jobs, settings.request.k or 1)
        else:
            graph = knn_graph(nodes.coordinates, *neighbors, n_jobs=n_jobs)
        return cls(nodes, graph, nodes.of_rows[sample.owners(resolve_threads(n_jobs))])

    def complete_problem(self, p: float) -> Problem:
        """Return the squared loss with guesses for the missing cells."""
        form = weighted_squares(self.nodes.coordinates, self.nodes.masses[:, None])
        return Problem(form, *arrays_of(self.graph), p)

    def group_graph(self, groups: Indices, given: Graph | None) -> GroupGraph:
        """Contract the groups. On a given graph, rows of weight 0 keep their neighbours joined."""
        edges, weights = arrays_of(self.graph)[0], None
        if given is not None:
            islands = label_components(arrays_of(given)[0], given.n_nodes, given.weights == 0)
            has_rows = np.bincount(islands, self.nodes.is_row) > 0
            weights = given.weights * has_rows[islands[given.edges[:, 0]]]
            edges = self.owners.astype(np.int32)[given.edges]
        return GroupGraph.of(self.nodes.coordinates, self.nodes.masses, edges, groups, weights)


def cluster(sample: Sample, settings: Settings, progress: bool = False) -> Clustering:
    """Return the clusters of a sample's rows."""
    alpha, options, request = settings.alpha, settings.options, settings.request
    with progress_bar(progress, "step", 3) as bar:
        network = _Network.of(sample, settings, pools_copies=alpha is None)
        bar.announce("certifying the groups")
        problem = complete = network.complete_problem(options.p)
        if network.nodes.missing is not None:
            problem = Problem.of(network.nodes.loss(network.graph), network.graph, options)
        solve = functools.partial(solve_cold, problem, options, keeps_dual=False)
        if alpha is None:
            needed = enough_groups(problem.n_nodes, request.k)
            solution = solve_for_groups(
                solve, small_alpha(complete), lambda found: found.n_clusters >= needed
            )
        else:
            solution = solve(check_alpha(alpha, network.graph.weights))
        warn_unless_converged(solution, options, stacklevel=5)
        bar.announce(f"choosing among {solution.n_clusters:,} groups")
        if alpha is None or request.least_mass or request.marks_noise:
            graph = network.group_graph(solution.labels, settings.connectivity)
            rule = choose_clusters if alpha is None else keep_large_groups
            choice = rule(graph, request.feasible_on(graph))
        else:
            choice = Choice.of_labels(np.arange(solution.n_clusters))
        bar.advance()
    return Clustering(choice.take(solution.labels[network.owners]), solution)


def describe(sample: Sample, settings: Settings, labels: Indices) -> Choice:
    """Return the levels and strengths of the rows, around labels that they have already."""
    is_kept = labels >= 0
    if settings.alpha is not None or np.sum(is_kept & sample.used) < 2:
        return Choice.of_labels(labels)
    inliers = sample._replace(masses=sample.masses * is_kept)
    network = _Network.of(inliers, settings, pools_copies=True)
    voters = np.flatnonzero(inliers.used)
    of_nodes = heaviest_label(network.owners[voters], labels[voters], inliers.masses[voters])[1]
    numbers, firsts, members = np.unique(of_nodes, return_index=True, return_inverse=True)
    if len(numbers) <= labels.max():  # a cluster holds only copies of another's rows
        return Choice.of_labels(labels)
    graph = network.group_graph(np.arange(len(members)), None)
    choice = describe_clusters(graph, members, settings.request).renumbered(np.append(numbers, -1))
    # A row that differs from its node stands in for another node of its own cluster.
    nodes = np.where(of_nodes[network.owners] == labels, network.owners, firsts[labels])
    levels, strengths = choice.levels[:, nodes], choice.strengths[network.owners]
    return Choice(labels, np.where(is_kept, levels, -1), strengths * is_kept)


def tree_of_rows(sample: Sample, settings: Settings) -> MergeTree:
    """Return the order in which a sample's rows merge as alpha grows."""
    network, options = _Network.of(sample, settings, pools_copies=True), settings.options
    if (k := settings.request.k) and settings.connectivity is None:
        known = network.graph, network.nodes.coordinates, k, settings.weighting, options.n_jobs
        network = network._replace(graph=connected_within(*known))
    return merge_tree(network.complete_problem(options.p), options).over(network.owners)
