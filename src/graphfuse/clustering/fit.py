"""From a sample to its clusters: one problem, its path, and a certified solve at one alpha."""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.candidates import hierarchies_on_path
from graphfuse.clustering.choosing import (
    Attempt,
    Clusters,
    choose,
    clusters_like,
    solve_until_wanted,
)
from graphfuse.clustering.given_alpha import contract_by_affinity, keep_large_groups
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.membership import noise_limits
from graphfuse.clustering.noise import with_noise
from graphfuse.clustering.request import Request
from graphfuse.clustering.sample import Nodes, Sample
from graphfuse.clustering.sample_graph import SampleGraph, problem_of
from graphfuse.graphs.graph import Graph, adopt, arrays_of, subgraph
from graphfuse.graphs.knn import knn_graph
from graphfuse.graphs.weights import WEIGHTINGS
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.squared import SquaredLoss
from graphfuse.preprocessing.coordinates import missing_cells, require_observed_rows
from graphfuse.solvers.by_columns import solve_cold
from graphfuse.solvers.options import Options, check_alpha
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.solver import Solver, warn_unless_converged
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Array, Floats, Indices, heaviest_label, sum_by_group
from graphfuse.support.progress import Bar, Report, progress_bar
from graphfuse.support.validation import check_choice


class FitSettings(NamedTuple):
    """All that decides a fit, besides its rows."""

    alpha: float | None
    n_neighbors: int
    weighting: str
    connectivity: Graph | None
    options: Options
    request: Request


class ClusteringProblem(NamedTuple):
    """The arguments of `solve` whose solution holds some clusters. Row i is node ``nodes[i]``."""

    loss: SquaredLoss
    graph: Graph
    alpha: float
    nodes: Indices


class Clustering(NamedTuple):
    """The clusters of a sample's rows, and the certified solution that holds them."""

    labels: Indices
    is_core: Array
    radii: Floats | None  # for each cluster: from how far off its rows a new row is noise
    problem: ClusteringProblem
    solution: Solution
    sample_graph: SampleGraph | None = None


def build_sample_graph(
    sample: Sample, settings: FitSettings, report: Report | None = None
) -> SampleGraph:
    """Return the nodes and the graph of a fit that chooses its alpha."""
    weighting = settings.weighting
    n_jobs = settings.options.n_jobs
    check_choice("weights", weighting, WEIGHTINGS)
    if settings.connectivity is not None:
        return SampleGraph.on_graph(sample, settings.connectivity, weighting, n_jobs)
    return SampleGraph.on_neighbors(
        sample, settings.n_neighbors, weighting, n_jobs, settings.request.k, report
    )


def cluster(sample: Sample, settings: FitSettings, progress: bool = False) -> Clustering:
    """Return the clusters of a sample's rows."""
    with progress_bar(progress, "step", 3) as bar:
        fit = _fit_at_chosen_alpha if settings.alpha is None else _fit_at_given_alpha
        clustering = fit(sample, settings, bar)
        bar.advance()
    warn_unless_converged(clustering.solution, settings.options, stacklevel=5)
    return clustering


class _Solved(NamedTuple):
    """A certified solution, the graph of its groups, and the clusters around its cores."""

    solution: Solution
    group_graph: GroupGraph
    clusters: Clusters


def _mark_noise(
    sample_graph: SampleGraph, solved: _Solved, least_mass: float
) -> tuple[Indices, Floats]:
    """Return each group's cluster or -1, and each cluster's radius."""
    groups = solved.solution.labels
    node_spacings = sample_graph.spacings
    node_labels = solved.clusters.labels[groups]
    outlier_limits = noise_limits(node_spacings, node_labels, np.ones(len(groups)))
    group_spacings = sum_by_group(groups, node_spacings) / np.bincount(groups)
    return with_noise(
        solved.group_graph, solved.clusters, group_spacings, outlier_limits, least_mass
    )


def _fit_at_chosen_alpha(sample: Sample, settings: FitSettings, bar: Bar) -> Clustering:
    options = settings.options
    sample_graph = build_sample_graph(sample, settings, bar.begin("finding neighbours"))
    nodes = sample_graph.graph
    summary = sample_graph.summary
    request = settings.request.within(nodes.masses).feasible_on(nodes.edges, nodes.n_groups)

    bar.announce("following the path")
    work = Workspace(problem_of(nodes, options.p), options, keeps_dual=False)
    hierarchies = hierarchies_on_path(work, summary, request.k, nodes.volumes, precedes_solve=True)
    wanted, alpha, _ = choose(hierarchies, summary, request)
    # The solve is the peak of the memory.
    del hierarchies
    wanted = wanted.astype(np.int32)

    bar.announce("certifying the solution")
    graph = adopt(nodes.edges, nodes.weights, nodes.n_groups)
    if sample_graph.nodes.missing is not None:  # the path took guesses for the missing cells
        work = work.with_loss(Problem.of(sample_graph.nodes.loss(graph), graph, options))

    def attempt(alpha: float) -> Attempt[_Solved]:
        solution = Solver.on(work).solve(alpha)
        groups = solution.labels
        group_graph = nodes.contract(groups)
        clusters = clusters_like(wanted, groups, nodes.masses, group_graph, request)
        return Attempt(_Solved(solution, group_graph, clusters), clusters.is_as_wanted)

    solved = solve_until_wanted(attempt, alpha)
    solution, _, clusters = solved
    labels = clusters.labels
    radii = None
    if request.marks_noise:
        labels, radii = _mark_noise(sample_graph, solved, request.least_mass)
    is_core = np.zeros(len(labels), bool)
    is_core[clusters.cores] = labels[clusters.cores] >= 0
    owners = sample_graph.owners
    group_of_row = solution.labels[owners]
    return Clustering(
        labels=labels[group_of_row],
        is_core=is_core[group_of_row] & sample.used,
        radii=radii,
        problem=ClusteringProblem(sample_graph.nodes.loss(graph), graph, solution.alpha, owners),
        solution=solution,
        sample_graph=sample_graph,
    )


def graph_at_given_alpha(
    sample: Sample, nodes: Nodes, settings: FitSettings
) -> tuple[Graph, Indices]:
    """Return the graph of the nodes, and the node that stands for each of the sample's rows."""
    given = settings.connectivity
    n_jobs = settings.options.n_jobs
    if given is not None:
        return subgraph(given, sample.used), sample.owners(resolve_threads(n_jobs), given)
    require_observed_rows("X", missing_cells(sample.rows))
    graph = knn_graph(nodes.coordinates, settings.n_neighbors, settings.weighting, n_jobs=n_jobs)
    return graph, nodes.of_rows[sample.owners(resolve_threads(n_jobs))]


def _fit_at_given_alpha(sample: Sample, settings: FitSettings, bar: Bar) -> Clustering:
    bar.begin("finding neighbours")
    nodes = sample.nodes()
    given = settings.connectivity
    request = settings.request
    graph, owners = graph_at_given_alpha(sample, nodes, settings)
    bar.announce("certifying the solution")
    assert settings.alpha is not None
    alpha = check_alpha(settings.alpha, graph.weights)
    loss = nodes.loss(graph)
    problem = Problem.of(loss, graph, settings.options)
    solution = solve_cold(problem, settings.options, alpha, keeps_dual=False)
    bar.announce(f"labelling {solution.n_clusters:,} groups")
    groups = solution.labels
    labels: Indices = np.arange(solution.n_clusters)
    radii = None
    if request.least_mass or request.marks_noise:
        edges = arrays_of(graph)[0]
        weights = None
        if given is not None:  # rows of weight 0 keep their neighbours joined
            edges = owners.astype(np.int32)[given.edges]
            weights = given.weights * sample.is_reached(given)[given.edges[:, 0]]
        contracted, spacings = contract_by_affinity(
            nodes.coordinates, nodes.masses, edges, groups, weights
        )
        labels, radii = keep_large_groups(contracted, spacings, len(groups), request)
    is_core = heaviest_groups(labels, sum_by_group(groups, nodes.masses))
    group_of_row = groups[owners]
    return Clustering(
        labels=labels[group_of_row],
        is_core=is_core[group_of_row] & sample.used,
        radii=radii,
        problem=ClusteringProblem(loss, graph, alpha, owners),
        solution=solution,
    )


def heaviest_groups(labels: Indices, masses: Floats) -> Array:
    """Mark the heaviest group of each cluster."""
    kept = np.flatnonzero(labels >= 0)
    marks = np.zeros(len(labels), bool)
    _, heaviest = heaviest_label(labels[kept], kept, masses[kept])
    marks[heaviest] = True
    return marks
