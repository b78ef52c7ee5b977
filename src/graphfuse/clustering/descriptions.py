"""What a fitted model works out on first use: its rows' strengths, its levels and its tree."""

import numpy as np

from graphfuse.clustering.candidates import hierarchies_on_path, subsample_nodes
from graphfuse.clustering.fit import FitSettings, graph_at_given_alpha
from graphfuse.clustering.levels import RESOLUTION_STRETCH, nested_levels
from graphfuse.clustering.membership import membership_strengths
from graphfuse.clustering.noise import without
from graphfuse.clustering.sample import Sample
from graphfuse.clustering.sample_graph import SampleGraph, problem_of
from graphfuse.clustering.votes import Election
from graphfuse.graphs.graph import arrays_of
from graphfuse.losses.forms import weighted_squares
from graphfuse.paths.agglomerative_tree import merge_tree
from graphfuse.paths.linkage import MergeTree
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices, heaviest_label, renumber


def _labels_of_nodes(sample_graph: SampleGraph, sample: Sample, labels: Indices) -> Indices:
    """Return the cluster that most of each node's rows have, with one more cluster for noise."""
    rows = np.flatnonzero(sample.used)
    numbers = np.where(labels < 0, labels.max() + 1, labels)
    _, of_nodes = heaviest_label(sample_graph.owners[rows], numbers[rows], sample.masses[rows])
    return of_nodes


def strengths_of(sample_graph: SampleGraph, sample: Sample, labels: Indices) -> Floats:
    """Return how firmly each row belongs to the cluster that it has."""
    of_nodes = _labels_of_nodes(sample_graph, sample, labels)
    strengths = membership_strengths(
        sample_graph.graph, of_nodes, sample_graph.spacings, sample_graph.summary.dimension
    )
    return np.where(labels < 0, 0.0, strengths[sample_graph.owners])


def levels_of(
    sample_graph: SampleGraph, sample: Sample, settings: FitSettings, labels: Indices
) -> Indices:
    """Return nested clusterings of the rows from the path, among which are `labels`."""
    graph = sample_graph.graph
    summary = sample_graph.summary
    owners = sample_graph.owners
    is_noise = labels < 0
    of_nodes = _labels_of_nodes(sample_graph, sample, labels)
    clusters_with_a_node, first_nodes = np.unique(of_nodes, return_index=True)
    # A cluster has no node if it holds only copies of another's rows.
    all_have_a_node = np.isin(np.arange(labels.max() + 1), clusters_with_a_node).all()
    if is_noise.all() or not all_have_a_node:
        return labels[None]

    work = Workspace(problem_of(graph, settings.options.p), settings.options)
    hierarchies = hierarchies_on_path(work, summary, None, graph.volumes)
    election = Election.of(hierarchies, summary, RESOLUTION_STRETCH)
    del hierarchies  # the election keeps those that it needs
    # Noise is a cluster that weighs nothing, so it sways no other and none of its parts is kept.
    masses = np.where(of_nodes > labels.max(), 1e-9, 1) * graph.masses
    nested = nested_levels(
        graph._replace(masses=masses),
        renumber(of_nodes),
        election,
        subsample_nodes(graph.masses),
        settings.request.least_mass,
    )

    # A row whose label differs from its node's follows another node, of its own cluster.
    nodes = np.where(of_nodes[owners] == labels, owners, first_nodes[labels])
    by_count = {}
    for level in nested:
        of_rows = without(level[nodes], is_noise)
        by_count[int(of_rows.max())] = of_rows
    by_count[int(labels.max())] = labels
    return np.array(list(by_count.values()))


def tree_of_rows(
    sample_graph: SampleGraph | None, sample: Sample, settings: FitSettings
) -> MergeTree:
    """Return the order in which rows merge as alpha grows. A given alpha has no `sample_graph`."""
    options = settings.options
    if sample_graph is not None:
        problem = problem_of(sample_graph.graph, options.p)
        return merge_tree(problem, options).over(sample_graph.owners)
    nodes = sample.nodes()
    if settings.connectivity is None:
        nodes = nodes.pooled()
    graph, owners = graph_at_given_alpha(sample, nodes, settings)
    edges, weights = arrays_of(graph)
    form = weighted_squares(nodes.coordinates, nodes.masses[:, None])
    return merge_tree(Problem(form, edges, weights, options.p), options).over(owners)
