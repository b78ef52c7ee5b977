"""Clusters of a Dask array: a graph, one certified solve for the groups, and the fit's rule."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.clustering.communities.groups import enough_groups, solve_for_groups
from graphfuse.clustering.communities.rule import Request, choose_clusters, keep_large_groups
from graphfuse.distributed import contraction
from graphfuse.distributed.certificate import pieces_of
from graphfuse.distributed.chunks import as_dask_table, assemble
from graphfuse.distributed.joining import Groups, count_marks, find_groups, first_rows
from graphfuse.distributed.knn import Network, Recipe, Senders, build_network
from graphfuse.distributed.parts import Part, Parts
from graphfuse.distributed.rounds import solve_parts
from graphfuse.distributed.stages import Result, Stages
from graphfuse.distributed.workers import Workers, item
from graphfuse.graphs.contraction import pool_rows
from graphfuse.preprocessing.coordinates import CoordinateMap
from graphfuse.solvers.options import Options, check_alpha
from graphfuse.solvers.solution import Progress
from graphfuse.solvers.solver import warn_unless_converged
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.progress import progress_bar
from graphfuse.support.validation import as_count, as_flag

_DEFAULTS: dict[str, Any] = {
    "alpha": None, "n_neighbors": 10, "weights": "inverse", "metric": "euclidean",
    "min_cluster_size": None, "label_noise": False, "progress": False,
    "p": Options.p, "tol": Options.tol, "max_iter": Options.max_iter, "n_jobs": 1,
}  # fmt: skip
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


class Settings(NamedTuple):
    """All that decides a job, besides its rows."""

    alpha: float | None
    recipe: Recipe
    options: Options
    request: Request

    @classmethod
    def checked(cls, n_rows: int, k: int | None, keywords: dict[str, Any]) -> "Settings":
        """Check the arguments of `cluster`."""
        for name in sorted(keywords.keys() - _DEFAULTS.keys()):
            if name not in _NOT_AVAILABLE:
                raise TypeError(f"unknown option {name!r}; the options are {', '.join(_DEFAULTS)}")
            if keywords[name] is not None and keywords[name] is not False:
                raise ValueError(f"{name} is not available in a distributed fit")
        given = _DEFAULTS | keywords
        if (alpha := given["alpha"]) is not None and k is not None:
            raise ValueError("give n_clusters or alpha, not both")
        if k is not None and (k := as_count("n_clusters", k)) > n_rows:
            raise ValueError(f"n_clusters={k} is more than the {n_rows} rows of X")
        size = given["min_cluster_size"]
        size = 0 if size is None else as_count("min_cluster_size", size)
        if size * (k or 1) > n_rows:
            raise ValueError(
                f"min_cluster_size={size} is too large: {k or 1} such cluster(s) need more than "
                f"the {n_rows} rows of X"
            )
        return cls(
            None if alpha is None else check_alpha(alpha, np.ones(1)),
            Recipe.checked(given["n_neighbors"], given["weights"], given["metric"]),
            Options(**{name: given[name] for name in ("p", "tol", "max_iter", "n_jobs")}),
            Request(k, size, marks_noise=as_flag("label_noise", given["label_noise"])),
        )


class Certificate(NamedTuple):
    """The figures of the solve behind the clusters."""

    alpha: float
    objective: float
    gap: float
    converged: bool
    n_iter: int
    n_groups: int


def _graph_stage(workers: Workers, X: Any, settings: Settings) -> Result:
    known = settings.recipe, settings.options.n_jobs
    parts, *held, bounds, typical = build_network(
        workers, X, *known, pools_copies=settings.alpha is None
    )
    futures = dict(
        zip(("parts", "tables", "senders", "places"), [parts.futures, *held], strict=True)
    )
    return futures, {"bounds": bounds, "typical": typical}


def _groups_stage(
    network: Network, settings: Settings, report: Callable[[Progress], object] | None
) -> Result:
    parts, workers, options = network.parts, network.parts.workers, settings.options

    def solve(alpha: float) -> Result:
        found = solve_parts(parts, network.tables, alpha, options, report)
        groups = find_groups(parts, workers.map(pieces_of, found.points))
        count = workers.gather(workers.submit(count_marks, first_rows(parts, groups)))
        figures = found.objective, found.gap, found.converged, found.n_iter
        return {"groups": groups}, Certificate(alpha, *figures, count)._asdict()

    if settings.alpha is not None:
        return solve(settings.alpha)
    n_nodes, n_edges = contraction.count_nodes_and_edges(network)
    alpha = contraction.small_alpha(network, options.p, n_edges)
    needed = enough_groups(n_nodes, settings.request.k)
    return solve_for_groups(solve, alpha, lambda result: result[1]["n_groups"] >= needed)


def _choose(
    contracted: tuple[Indices, GroupGraph], settings: Settings
) -> tuple[tuple[Indices, Indices], Floats]:
    """Return the nodes' names with their labels, and the clusters' centres."""
    (names, graph), request = contracted, settings.request
    labels: Indices = np.arange(len(names))
    if settings.alpha is None:
        # Along the first column, as in one process: the order of the rows then hardly matters.
        ranks = np.argsort(np.argsort(graph.means[:, 0], kind="stable"))
        labels = choose_clusters(graph.contract(ranks), request, with_levels=False).labels[ranks]
    elif request.least_mass or request.marks_noise:
        labels = keep_large_groups(graph, request).labels
    kept = labels >= 0
    means = pool_rows(graph.means[kept], graph.masses[kept], labels[kept])[0]
    return (names, labels), CoordinateMap(settings.recipe.metric).restore(means, means.shape[1])


def _look_up(firsts: Indices, chosen: tuple[Indices, Indices]) -> Indices:
    return chosen[1][np.searchsorted(chosen[0], firsts)].astype(np.int64)


def _clusters_stage(
    network: Network, groups: list[Any], n_groups: int, settings: Settings
) -> Result:
    workers = network.parts.workers
    shrinks = settings.alpha is None and n_groups > contraction.MOST_NODES
    firsts, contracted = contraction.contract(network, groups, shrinks=shrinks)
    chosen = workers.submit(_choose, contracted, settings)
    labels = workers.map(_look_up, firsts, shared=(workers.submit(item, chosen, 0),))
    return {"labels": labels}, {"centers": workers.gather(workers.submit(item, chosen, 1))}


def _by_sender(senders: Senders, labels: Indices) -> tuple[Indices, Indices]:
    return senders.ids, labels[senders.nodes]


def run_job(
    workers: Workers,
    X: Any,
    settings: Settings,
    stages: Stages,
    report: Callable[[Progress], object] | None = None,
) -> tuple[DistributedClustering, Certificate]:
    """Cluster what `as_dask_table` gave, stage by stage."""
    kinds = {"parts": Part, "senders": Senders, "groups": Groups}
    held, figures = stages.run("graph", kinds, lambda: _graph_stage(workers, X, settings))
    parts = Parts.of(workers, held["parts"], X.shape[0])
    network = Network(parts, held["tables"], held["senders"], held["places"], **figures)

    held, figures = stages.run("groups", kinds, lambda: _groups_stage(network, settings, report))
    groups, proof = held["groups"], Certificate(**figures)
    warn_unless_converged(proof, settings.options, stacklevel=4)

    held, figures = stages.run(
        "clusters", kinds, lambda: _clusters_stage(network, groups, proof.n_groups, settings)
    )
    count, (k, least, *_) = len(figures["centers"]), settings.request
    if k is not None and count < k:
        kind = "of min_cluster_size" if least else "of distinct rows"
        warnings.warn(
            f"Found {count} clusters where n_clusters={k}: X has no more groups {kind} than that.",
            stacklevel=3,
        )
    sources = [(_by_sender, *pair) for pair in zip(network.senders, held["labels"], strict=True)]
    labels = assemble(sources, network.bounds, np.empty(0, np.int64), places=network.places)
    return DistributedClustering(labels, count, figures["centers"], *proof[:3]), proof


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
    n_clusters : int, optional
        The number of clusters to find. With neither this nor `alpha`, it is chosen from the data.
    **options
        Those of `ConvexClustering`, except `connectivity` and missing cells. `n_jobs` is the
        threads for each task, by default 1.

    Returns
    -------
    DistributedClustering
        It has `labels`, which is a Dask array, `n_clusters`, `cluster_centers`, `alpha`,
        `objective` and `gap`.
    """
    workers, X = Workers.of(client), as_dask_table("X", X)
    settings = Settings.checked(X.shape[0], n_clusters, options)
    with progress_bar(as_flag("progress", options.get("progress", False)), "stage", 3) as bar:
        return run_job(workers, X, settings, Stages(workers, bar.announce))[0]
