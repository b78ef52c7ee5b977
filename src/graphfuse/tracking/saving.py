"""A stream's plain state, as docs/file-format.md lists it, and the way back."""

import numpy as np

from graphfuse.clustering.request import Request
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.knn import count_neighbors
from graphfuse.losses.squared import SquaredLoss
from graphfuse.neighbors.lists import NeighborLists
from graphfuse.solvers.options import Options, check_problem
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution, Start
from graphfuse.support.arrays import next_rows
from graphfuse.support.pickling import State
from graphfuse.support.validation import as_indices
from graphfuse.tracking.fit import NO_ROWS, IncrementalFit
from graphfuse.tracking.live_clusters import Memory
from graphfuse.tracking.live_fit import Counters, Live, LiveFit, Scale
from graphfuse.tracking.ordering import Ordering
from graphfuse.tracking.slots import as_rows
from graphfuse.tracking.stream_state import Settings, StreamState


def snapshot(live: Live, fixed: Graph | None) -> tuple[SquaredLoss, Graph, Solution]:
    """Copy out the problem and its solution, with rows in the order of their ids."""
    held, fit = live.held, live.fit
    points, graph, point, slots = held.compact(fit, fixed)
    objective, gap = fit.terms()
    figures = objective, gap, gap <= fit.options.tol * objective, 0, fit.alpha, live.method
    solution = Solution(point.x, point.centers, point.dual, fit.clusters.labels(slots), *figures)
    return SquaredLoss(points, held.masses(slots) if held.is_weighted else None), graph, solution


def plain_state(engine: LiveFit, width: int) -> State:
    """Return all that an engine holds."""
    live, settings, table = engine.recovered(), engine.settings, engine.slot_table
    slots, request = table.slots[table.places()], settings.request
    state = {
        "points": np.empty((0, width)),
        "ids": table.ids[table.places()],
        "next_id": engine.counters.row,
        "cluster_ids": live.fit.ids[slots] if live else NO_ROWS,
        "next_cluster_id": engine.counters.cluster,
        "alpha": settings.alpha,
        "n_neighbors": settings.n_neighbors,
        "weights": settings.weighting,
        "typical_length": engine.scale.typical,
        "rows_at_scale": engine.scale.n_rows,
        "threshold": settings.threshold,
        "options": settings.options.settings() | {"n_jobs": settings.options.n_jobs},
        "n_clusters": request.k,
        "min_cluster_size": request.least_mass or None,
        "label_noise": request.marks_noise,
        "window": settings.window,
        "last_choice": engine.memory._asdict(),
    } | dict.fromkeys(("graph", "solution", "neighbors", "row_weights"))
    if live is not None:
        loss, state["graph"], state["solution"] = snapshot(live, settings.graph)
        state["points"], state["row_weights"] = loss.A, loss.weights
        if live.held.edges is not None:
            lists = live.held.edges.neighbors
            known = lists.lists[slots, : lists.k]
            state["neighbors"] = next_rows(slots, len(lists.lists)).astype(np.int32)[known]
    return state


def engine_of(saved: State, *, keeps_tolerance: bool = False) -> LiveFit:
    """Undo `plain_state`, and check what a damaged file could get wrong."""
    rows, graph, solution = as_rows("points", saved["points"]), saved["graph"], saved["solution"]
    options, fixed = (
        Options.from_keywords(saved["options"]),
        graph if saved["neighbors"] is None else None,
    )
    request = Request.checked(
        saved["n_clusters"], saved["min_cluster_size"], saved["label_noise"], fixed
    )
    known = saved["alpha"], saved["n_neighbors"], saved["weights"], fixed, saved["threshold"]
    settings = Settings(*known, options, request, saved["window"], keeps_tolerance).checked()
    alpha = solution.alpha if len(rows) else settings.alpha or 1.0
    scale = Scale(alpha, saved["typical_length"], saved["rows_at_scale"])
    counters, memory = (
        Counters(saved["next_id"], saved["next_cluster_id"]),
        Memory(**saved["last_choice"]),
    )
    if not (n := len(rows)):
        return LiveFit(settings, scale, counters, memory)
    check_problem(loss := SquaredLoss(rows, saved["row_weights"]), graph)
    masses = None if loss.weights is None else loss.weights.reshape(n)
    start = Start.checked("solution", solution, len(graph.edges), rows.shape)
    ids, names = (np.array(saved[key], np.int64).reshape(n) for key in ("ids", "cluster_ids"))
    if fixed is None:
        k = count_neighbors(settings.n_neighbors, n)
        nearest = as_indices("neighbors", saved["neighbors"], 0, n).reshape(n, k)
        old = NeighborLists(rows, k, nearest, options.n_jobs), np.arange(n)
        held = StreamState.of(rows, masses, ids, settings, scale.typical, old)
        fit = IncrementalFit(
            Problem.of(loss, graph, options), options, start, names, counters.cluster
        )
        fit = held.carried(fit, np.arange(n), is_named=True)
    else:
        held = StreamState.of(rows, masses, ids, settings, scale.typical)
        ordering = Ordering.of(*arrays_of(graph), n)
        point, names = ordering.point(start), names[ordering.order]
        fit = IncrementalFit(held.problem, options, point, names, counters.cluster, is_named=True)
    return LiveFit(settings, scale, counters, memory, Live(held, fit, solution.method))
