"""Clusters of a Dask array: the stages of a job, which gives what a fit in one process does."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from graphfuse.clustering.candidates import GraphSummary
from graphfuse.clustering.choosing import Attempt, solve_until_wanted
from graphfuse.clustering.given_alpha import affinities_of, keep_large_groups
from graphfuse.clustering.request import Request
from graphfuse.distributed.certificate import pieces_of
from graphfuse.distributed.choosing import choose_on_path, clusters_in_solution
from graphfuse.distributed.chunks import as_dask_table, assemble, bounds_of
from graphfuse.distributed.contraction import (
    Contracted,
    Measured,
    by_name,
    keys_of,
    look_up,
    measure,
)
from graphfuse.distributed.joining import Groups, find_groups, number_groups
from graphfuse.distributed.knn import Recipe, Senders, SpreadGraph, build_network, lengths_of
from graphfuse.distributed.parts import Part, Parts
from graphfuse.distributed.rounds import Report, solve_parts
from graphfuse.distributed.sample_graph import measure_sample_graph
from graphfuse.distributed.stages import Result, Stages
from graphfuse.distributed.workers import Futures, Workers, concatenate_fields
from graphfuse.graphs.contraction import pool_rows
from graphfuse.preprocessing.coordinates import CoordinateMap
from graphfuse.solvers.options import Options, check_alpha
from graphfuse.solvers.solver import warn_unless_converged
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.progress import progress_bar
from graphfuse.support.validation import as_flag

_DEFAULTS: dict[str, Any] = {
    "alpha": None,
    "n_neighbors": 10,
    "weights": "inverse",
    "metric": "euclidean",
    "min_cluster_size": None,
    "label_noise": False,
    "progress": False,
    "p": Options.p,
    "tol": Options.tol,
    "max_iter": Options.max_iter,
    "n_jobs": 1,
}
# The classes of what a stage stores under each key, unless that is an array.
_STORED_KINDS = {"parts": Part, "senders": Senders, "groups": Groups}
_NOT_AVAILABLE = ("connectivity", "allow_missing")


@dataclasses.dataclass(frozen=True, eq=False)
class DistributedClustering:
    """What `cluster` found.

    Attributes
    ----------
    labels : dask.array.Array of shape (n,)
        The cluster of each row, in the chunks of X. Store it before closing the client.
    n_clusters : int
        The number of clusters.
    cluster_centers : ndarray of shape (n_clusters, d)
        The mean of each cluster's rows; on a sphere, its direction.
    alpha, objective, gap : float
        Those of the solution behind the clusters. It is certified on all rows, and rows that it
        fuses share a label.
    """

    labels: Any = dataclasses.field(repr=False)
    n_clusters: int
    cluster_centers: Floats = dataclasses.field(repr=False)
    alpha: float
    objective: float
    gap: float


class JobSettings(NamedTuple):
    """All that decides a job, besides its rows."""

    alpha: float | None
    recipe: Recipe
    options: Options
    request: Request

    @classmethod
    def checked(cls, n_rows: int, k: int | None, keywords: dict[str, Any]) -> "JobSettings":
        """Check the arguments of `cluster`."""
        for name in sorted(keywords.keys() - _DEFAULTS.keys()):
            if name not in _NOT_AVAILABLE:
                raise TypeError(f"unknown option {name!r}; the options are {', '.join(_DEFAULTS)}")
            if keywords[name] is not None and keywords[name] is not False:
                raise ValueError(f"{name} is not available in a distributed fit")
        given = _DEFAULTS | keywords
        alpha = given["alpha"]
        request = Request.checked(k, given["min_cluster_size"], given["label_noise"], graph=None)
        request.check_alpha(alpha)
        request.check_rows(n_rows, total_mass=n_rows)
        return cls(
            None if alpha is None else check_alpha(alpha, np.ones(1)),
            Recipe.checked(given["n_neighbors"], given["weights"], given["metric"]),
            Options(**{name: given[name] for name in ("p", "tol", "max_iter", "n_jobs")}),
            request,
        )


class Certificate(NamedTuple):
    """The figures of the solve behind the clusters."""

    alpha: float
    objective: float
    gap: float
    converged: bool
    n_iter: int

    @classmethod
    def of(cls, figures: dict[str, Any]) -> "Certificate":
        """Take them from those of a stage."""
        return cls(*(figures[name] for name in cls._fields))


def _graph_stage(workers: Workers, X: Any, settings: JobSettings) -> Result:
    pools_copies = settings.alpha is None
    network = build_network(
        workers, X, settings.recipe, settings.options.n_jobs, pools_copies=pools_copies
    )
    on_workers = {
        "parts": network.parts.futures,
        "tables": network.tables,
        "senders": network.senders,
        "places": network.places,
    }
    return on_workers, {"typical": network.typical}


def _solve(
    parts: Parts, tables: Futures, alpha: float, options: Options, report: Report
) -> tuple[Futures, Certificate]:
    """Return each part's `Groups` in a certified solution, and its figures."""
    found = solve_parts(parts, tables, alpha, options, report)
    groups = find_groups(parts, parts.workers.map(pieces_of, found.points))
    return groups, Certificate(alpha, found.objective, found.gap, found.converged, found.n_iter)


def _firsts(groups: Groups) -> Indices:
    return groups.firsts


def _pooled(table: Floats, labels: Indices) -> tuple[Indices, Floats, Floats]:
    """Return the clusters that a part has rows of, with those rows' means and masses."""
    kept = table[labels >= 0]
    present, places = np.unique(labels[labels >= 0], return_inverse=True)
    means, masses = pool_rows(np.ascontiguousarray(kept[:, :-1]), kept[:, -1].copy(), places)
    return present, means, masses


def _joined_centers(shares: list[tuple[Indices, Floats, Floats]], metric: str) -> Floats:
    labels, means, masses = concatenate_fields(shares)
    centers, _ = pool_rows(means, masses, labels)
    return CoordinateMap(metric).restore(centers, means.shape[1])


def _centers(network: SpreadGraph, labels: Futures, settings: JobSettings) -> Floats:
    workers = network.parts.workers
    shares = workers.map(_pooled, network.tables, labels)
    return workers.gather(workers.submit(_joined_centers, shares, settings.recipe.metric))


def _groups_stage(network: SpreadGraph, settings: JobSettings, report: Report) -> Result:
    assert settings.alpha is not None
    groups, proof = _solve(network.parts, network.tables, settings.alpha, settings.options, report)
    return {"groups": groups}, proof._asdict()


def _with_affinities(part: Part, lengths: Floats, typical: float) -> Part:
    return dataclasses.replace(part, weights=affinities_of(lengths / (typical or 1.0)))


def _large_groups(contracted: Contracted, n_rows: int, request: Request) -> tuple[Indices, Indices]:
    labels, _ = keep_large_groups(contracted.graph, contracted.spacings, n_rows, request)
    return by_name(contracted, labels)


def _clusters_stage(network: SpreadGraph, groups: Futures, settings: JobSettings) -> Result:
    """Label the groups of a given alpha."""
    parts = network.parts
    tables = network.tables
    request = settings.request
    workers = parts.workers
    if request.least_mass or request.marks_noise:
        lengths = workers.map(lengths_of, parts.futures, parts.with_ghosts(tables))
        weighed = workers.map(_with_affinities, parts.futures, lengths, shared=(network.typical,))
        parts = dataclasses.replace(parts, futures=weighed)
        geometry = measure(parts, lengths, network.typical)
        measured = Measured(parts, tables, workers.map(keys_of, tables), geometry)
        firsts = workers.map(_firsts, groups)
        contracted = measured.contract(firsts, is_sorted=False)
        named = workers.submit(_large_groups, contracted, parts.n_rows, request)
        labels = workers.map(look_up, firsts, shared=(named,))
    else:
        labels = number_groups(parts, groups)
    return {"labels": labels}, {"centers": _centers(network, labels, settings)}


def _path_stage(measured: Measured, summary: GraphSummary, settings: JobSettings) -> Result:
    wanted, alpha = choose_on_path(measured, summary, settings.request, settings.options)
    return {"wanted": wanted}, {"alpha": alpha}


def _solution_stage(
    network: SpreadGraph,
    measured: Measured,
    summary: GraphSummary,
    wanted: Futures,
    alpha: float,
    settings: JobSettings,
    report: Report,
) -> Result:
    """Certify the solution at the path's alpha, and find the clusters in it."""
    workers = measured.parts.workers

    def attempt(alpha: float) -> Attempt[tuple[Futures, Certificate]]:
        groups, proof = _solve(measured.parts, measured.tables, alpha, settings.options, report)
        firsts = workers.map(_firsts, groups)
        labels, is_as_wanted = clusters_in_solution(
            measured, summary, firsts, wanted, settings.request
        )
        return Attempt((labels, proof), is_as_wanted)

    labels, proof = solve_until_wanted(attempt, alpha)
    return {"labels": labels}, proof._asdict() | {"centers": _centers(network, labels, settings)}


def _by_sender(senders: Senders, labels: Indices) -> tuple[Indices, Indices]:
    return senders.ids, labels[senders.nodes]


def _run_given_alpha(
    network: SpreadGraph, settings: JobSettings, stages: Stages, report: Report
) -> Result:
    """Return the labels, with the centres and the figures of the certificate."""
    solved, proof = stages.run(
        "groups", _STORED_KINDS, lambda: _groups_stage(network, settings, report)
    )
    labelled, figures = stages.run(
        "clusters", _STORED_KINDS, lambda: _clusters_stage(network, solved["groups"], settings)
    )
    return labelled, proof | figures


def _run_choosing(
    network: SpreadGraph, settings: JobSettings, stages: Stages, report: Report
) -> Result:
    """Return the same as `_run_given_alpha`, at an alpha that the path suggests."""

    @functools.cache  # both stages need it, but a finished stage does not
    def measure_once() -> tuple[Measured, GraphSummary]:
        return measure_sample_graph(network, settings.recipe)

    def follow_path() -> Result:
        measured, summary = measure_once()
        return _path_stage(measured, summary, settings)

    chosen, figures = stages.run("path", _STORED_KINDS, follow_path)

    def solve() -> Result:
        measured, summary = measure_once()
        wanted = chosen["wanted"]
        alpha = figures["alpha"]
        return _solution_stage(network, measured, summary, wanted, alpha, settings, report)

    return stages.run("solution", _STORED_KINDS, solve)


def _labels_in_chunks(X: Any, network: SpreadGraph, labels: Futures) -> Any:
    """Return the parts' labels as a Dask array with the chunks of X."""
    of_filled_chunks = iter(network.places)
    places = [next(of_filled_chunks) if size else None for size in X.chunks[0]]
    no_labels = np.empty(0, np.int64)
    return assemble(_by_sender, [network.senders, labels], bounds_of(X), no_labels, places=places)


def run_job(
    workers: Workers,
    X: Any,
    settings: JobSettings,
    stages: Stages,
    report: Report = None,
) -> tuple[DistributedClustering, Certificate]:
    """Cluster what `as_dask_table` gave, stage by stage."""
    built, figures = stages.run("graph", _STORED_KINDS, lambda: _graph_stage(workers, X, settings))
    network = SpreadGraph(
        parts=Parts.of(workers, built["parts"], X.shape[0]),
        tables=built["tables"],
        senders=built["senders"],
        places=built["places"],
        typical=figures["typical"],
    )
    # Version 0.3 took the stages of a given alpha with any alpha, and may have left them finished.
    if settings.alpha is not None or stages.has("clusters"):
        labelled, figures = _run_given_alpha(network, settings, stages, report)
    else:
        labelled, figures = _run_choosing(network, settings, stages, report)
    proof = Certificate.of(figures)
    warn_unless_converged(proof, settings.options, stacklevel=4)
    centers = figures["centers"]
    settings.request.warn_if_fewer(len(centers), stacklevel=3)
    clustering = DistributedClustering(
        labels=_labels_in_chunks(X, network, labelled["labels"]),
        n_clusters=len(centers),
        cluster_centers=centers,
        alpha=proof.alpha,
        objective=proof.objective,
        gap=proof.gap,
    )
    return clustering, proof


def cluster(
    client: Any, X: Any, n_clusters: int | None = None, **options: Any
) -> DistributedClustering:
    """Cluster the rows of a Dask array as `ConvexClustering` does. No process holds all of them.

    Parameters
    ----------
    client : dask.distributed.Client
        The cluster. Its workers need graphfuse installed.
    X : dask.array.Array of shape (n, d) or (n,)
        The rows, in any order.
    n_clusters : int, default=None
        The number of clusters to find. With neither this nor `alpha`, it is chosen from the data.
    **options
        Those of `ConvexClustering`, except `connectivity` and missing cells. `n_jobs` is the
        threads for each task, by default 1.

    Returns
    -------
    DistributedClustering
        It has `labels`, which is a Dask array, `n_clusters`, `cluster_centers`, `alpha`,
        `objective` and `gap`.

    See Also
    --------
    graphfuse.ConvexClustering : The same fit in one process.
    solve : One solve on the workers, with a graph of your own.

    Examples
    --------
    >>> import dask.array
    >>> import numpy as np
    >>> from dask.distributed import Client
    >>> import graphfuse as gf
    >>> rows = np.random.default_rng(0).normal(size=(200, 2))
    >>> rows[120:] += 20
    >>> X = dask.array.from_array(rows, chunks=(50, 2))
    >>> with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0") as client:
    ...     labels = gf.distributed.cluster(client, X, n_clusters=2).labels.compute()
    >>> sorted(np.bincount(labels).tolist())
    [80, 120]
    """
    workers = Workers.of(client)
    X = as_dask_table("X", X)
    settings = JobSettings.checked(X.shape[0], n_clusters, options)
    shows_progress = as_flag("progress", options.get("progress", False))
    with progress_bar(shows_progress, "stage", 3) as bar:
        clustering, _ = run_job(workers, X, settings, Stages(workers, bar.announce))
    return clustering
