"""A fit's choice on workers: the parts take the path's first steps, and one worker the rest."""

import numpy as np

from graphfuse.clustering.candidates import GraphSummary, first_alpha, hierarchies_on_path
from graphfuse.clustering.choosing import choose, clusters_like
from graphfuse.clustering.membership import noise_limits
from graphfuse.clustering.noise import with_noise
from graphfuse.clustering.request import Request
from graphfuse.clustering.sample_graph import problem_of
from graphfuse.distributed.contraction import Contracted, Geometry, Measured, by_name, look_up
from graphfuse.distributed.joining import least
from graphfuse.distributed.parts import Part
from graphfuse.distributed.workers import Futures, concatenate_fields, item
from graphfuse.losses.forms import weighted_squares
from graphfuse.paths.agglomeration import agglomerate
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices, pair_keys, split_keys, sum_by_group

MOST_NODES = 100_000  # for the one worker, unless fewer would pass the levels that hold clusters
_TOO_FUSED = 0.1  # of a part's mass: with more in groups the size of a core, those levels are near
_SAMPLED_SPACINGS = 100_000  # from which each cluster's threshold for noise is found

Named = tuple[Indices, Indices]  # as `by_name` returns


def _first_steps(
    part: Part, table: Floats, summary: GraphSummary, n_rows: int, options: Options
) -> Indices:
    """Follow the path inside a part, and name each row's group by its first row."""
    ids = part.own_ids
    most = MOST_NODES * part.n_own / summary.n_nodes
    if len(ids) <= most:
        return ids
    form = weighted_squares(np.ascontiguousarray(table[:, :-1]), table[:, -1:].copy())
    edges, weights = part.inner_edges()
    problem = Problem(form, edges, weights, options.p)
    levels = agglomerate(Workspace(problem, options), first_alpha(problem), summary.step)
    kept = next(levels)
    for level in levels:
        is_large = level.masses >= summary.least_core * n_rows
        if level.masses[is_large].sum() > _TOO_FUSED * level.masses.sum():
            break
        kept = level
        if len(level.masses) <= most:
            break
    return least(kept.of_nodes(), ids).astype(np.int32)


def _last_steps(
    contracted: Contracted, summary: GraphSummary, request: Request, options: Options
) -> tuple[Named, float]:
    graph = contracted.graph
    request = request.within(graph.masses)
    work = Workspace(problem_of(graph, options.p), options)
    hierarchies = hierarchies_on_path(work, summary, request.k, graph.volumes)
    choice = choose(hierarchies, summary, request)
    return by_name(contracted, choice.wanted), choice.alpha


def choose_on_path(
    measured: Measured, summary: GraphSummary, request: Request, options: Options
) -> tuple[Futures, float]:
    """Return the cluster that the path suggests for each part's rows, and an alpha."""
    parts = measured.parts
    workers = parts.workers
    firsts = workers.map(
        _first_steps, parts.futures, measured.tables, shared=(summary, parts.n_rows, options)
    )
    contracted = measured.contract(firsts, is_sorted=True)
    chosen = workers.submit(_last_steps, contracted, summary, request, options)
    wanted = workers.map(look_up, firsts, shared=(workers.submit(item, chosen, 0),))
    return wanted, workers.gather(workers.submit(item, chosen, 1))


def _overlaps(firsts: Indices, wanted: Indices, table: Floats) -> tuple[Indices, Indices, Floats]:
    """Return the mass that each group of a part has in each wanted cluster."""
    keys, members = np.unique(pair_keys(firsts, wanted), return_inverse=True)
    names, clusters = split_keys(keys)
    return names, clusters, sum_by_group(members, table[:, -1])


def _some_spacings(firsts: Indices, geometry: Geometry, step: int) -> tuple[Indices, Floats]:
    return firsts[::step].copy(), geometry.spacings[::step].copy()


def _clusters(
    contracted: Contracted, overlaps: list[tuple], samples: list[tuple], request: Request
) -> tuple[Named, bool]:
    graph = contracted.graph
    names, wanted, masses = concatenate_fields(overlaps)
    clusters = clusters_like(wanted, contracted.nodes_of(names), masses, graph, request)
    labels = clusters.labels
    if request.marks_noise:
        names, spacings = concatenate_fields(samples)
        # Each core stands in with no weight, in case the sample has none of its cluster.
        counts = np.append(np.ones(len(names)), np.full(len(clusters.cores), 1e-6))
        groups = np.append(contracted.nodes_of(names), clusters.cores)
        spacings = np.append(spacings, contracted.spacings[clusters.cores])
        outlier_limits = noise_limits(spacings, labels[groups], counts)
        labels, _ = with_noise(
            graph, clusters, contracted.spacings, outlier_limits, request.least_mass
        )
    return by_name(contracted, labels), clusters.is_as_wanted


def clusters_in_solution(
    measured: Measured, summary: GraphSummary, firsts: Futures, wanted: Futures, request: Request
) -> tuple[Futures, bool]:
    """Return each part's labels, given its rows' groups, and whether they are as wanted."""
    workers = measured.parts.workers
    samples = []
    if request.marks_noise:
        step = max(summary.n_nodes // _SAMPLED_SPACINGS, 1)
        samples = workers.map(_some_spacings, firsts, measured.geometry, shared=(step,))
    overlaps = workers.map(_overlaps, firsts, wanted, measured.tables)
    request = request.at_most(summary.n_nodes)
    contracted = measured.contract(firsts, is_sorted=True)
    found = workers.submit(_clusters, contracted, overlaps, samples, request)
    labels = workers.map(look_up, firsts, shared=(workers.submit(item, found, 0),))
    return labels, workers.gather(workers.submit(item, found, 1))
