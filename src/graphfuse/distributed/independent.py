"""Solves that fall into independent ones: by blocks of columns, or by components."""

import math
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from graphfuse.distributed.chunks import with_checked_shapes
from graphfuse.distributed.workers import Futures, Workers
from graphfuse.graphs.components import fused_labels, is_cut, label_components
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.kernels.simd import LANES
from graphfuse.losses.base import Loss, shape_of
from graphfuse.losses.builtin import part_of
from graphfuse.losses.squared import SquaredLoss, allows_missing, dask_array_of
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Array, Indices


class _Summary(NamedTuple):
    """The figures of one independent solve."""

    objective: float
    gap: float
    n_iter: int
    method: str | None

    @classmethod
    def of(cls, solution: Solution) -> "_Summary":
        return cls(solution.objective, solution.gap, solution.n_iter, solution.method)


def solve_whole(loss: Loss, graph: Graph, alpha: float, options: Options) -> Solution:
    """Solve on one worker."""
    return Solver(Problem.of(loss, graph, options), options).solve(alpha)


def _solve_columns(
    block: Any, first: int, arguments: dict[str, Any], graph: Graph, alpha: float, options: Options
) -> Solution:
    try:
        loss = block if isinstance(block, Loss) else SquaredLoss(block, **arguments)
        return solve_whole(loss, graph, alpha, options)
    except ValueError as error:
        raise ValueError(f"in the block of columns from {first} on, {error}") from None


def _summarize(solution: Solution, graph: Graph) -> tuple[_Summary, Array]:
    """Return the figures, and one bit an edge: whether its ends are in different clusters."""
    return _Summary.of(solution), np.packbits(is_cut(graph.edges, solution.labels))


def _start_columns(
    workers: Workers, loss: Loss, graph: Any, width: int, alpha: float, options: Options
) -> Futures:
    """Start a solve for each `width` columns. `graph` is a future."""
    n, d = shape_of(loss)
    firsts = range(0, d, width)
    lazy = dask_array_of(loss)
    if lazy is None:
        blocks = [part_of(loss, slice(None), slice(first, first + width)) for first in firsts]
    else:
        table = with_checked_shapes(workers, "A", lazy)
        blocks = workers.compute(table.reshape(n, d).rechunk((n, width)))
    solves = []
    for first, block in zip(firsts, blocks, strict=True):
        weights = loss.weights if isinstance(loss, SquaredLoss) else None
        if weights is not None and weights.size > n:
            weights = weights[:, first : first + width]
        keywords = {"weights": weights, "allow_missing": allows_missing(loss)}
        solves.append(workers.submit(_solve_columns, block, first, keywords, graph, alpha, options))
    return solves


def by_columns(
    workers: Workers, loss: Loss, graph: Graph, alpha: float, options: Options
) -> Solution:
    """Solve each block of columns on its own."""
    n, d = shape_of(loss)
    n_edges = len(graph.edges)
    width = min(LANES, math.ceil(d / workers.n_slots))
    sent_graph = workers.put(graph)
    solves = _start_columns(workers, loss, sent_graph, width, alpha, options)

    cut_bits = np.zeros(math.ceil(n_edges / 8), np.uint8)
    summaries = []
    for future in [workers.submit(_summarize, solve, sent_graph) for solve in solves]:
        summary, bits = workers.gather(future)
        summaries.append(summary)
        cut_bits |= bits

    def side_by_side(name: str, n_rows: int) -> Any:
        pieces = []
        for k, solve in enumerate(solves):
            shape = n_rows, min(width, d - k * width)
            pieces.append(dask.array.from_delayed(dask.delayed(getattr)(solve, name), shape, float))
        array = dask.array.concatenate(pieces, axis=1)
        return workers.fetch(array) if dask_array_of(loss) is None else array

    x = side_by_side("x", n)
    centers = side_by_side("centers", n)
    dual = side_by_side("dual", n_edges)
    labels = label_components(arrays_of(graph)[0], n, np.unpackbits(cut_bits, count=n_edges))
    return _combined(x, centers, dual, labels, sorted(summaries), alpha, options)


def _combined(
    x: Any,
    centers: Any,
    dual: Any,
    labels: Indices,
    summaries: list[_Summary],
    alpha: float,
    options: Options,
) -> Solution:
    """Add up the objectives and the gaps. The longest solve gives the iterations and the method."""
    objective = sum(summary.objective for summary in summaries)
    gap = sum(summary.gap for summary in summaries)
    converged = gap <= options.tol * abs(objective)
    n_iter, method = max((summary.n_iter, summary.method) for summary in summaries)
    return Solution(x, centers, dual, labels, objective, gap, converged, n_iter, alpha, method)


def _deal_components(components: Indices, n_parts: int) -> Indices:
    """Give each row a part, so that parts hold whole components and are of similar size."""
    sizes = np.bincount(components)
    order = np.argsort(sizes, kind="stable")
    parts = np.empty_like(order)
    parts[order] = (np.cumsum(sizes[order]) - 1) * n_parts // len(components)
    if np.ptp(parts) == 0:  # all fell into one part, so the largest gets its own
        parts[order[-1]] += 1
    return np.unique(parts, return_inverse=True)[1][components]


def by_components(
    workers: Workers, loss: Loss, graph: Graph, components: Indices, alpha: float, options: Options
) -> Solution:
    """Solve sets of whole components on their own."""
    row_parts = _deal_components(components, 2 * workers.n_slots)
    edge_parts = np.where(graph.weights > 0, row_parts[graph.edges[:, 0]], -1)
    jobs = []
    for part in range(row_parts.max() + 1):
        rows = np.flatnonzero(row_parts == part)
        edges = np.flatnonzero(edge_parts == part)
        piece = Graph(np.searchsorted(rows, graph.edges[edges]), graph.weights[edges], len(rows))
        share = part_of(loss, rows)
        jobs.append((rows, edges, workers.submit(solve_whole, share, piece, alpha, options)))
    x, centers = np.empty((2, *shape_of(loss)))
    dual = np.zeros((len(graph.edges), x.shape[1]))
    summaries = []
    for rows, edges, future in jobs:
        found = workers.gather(future)
        x[rows] = found.x
        centers[rows] = found.centers
        dual[edges] = found.dual
        summaries.append(_Summary.of(found))
    labels = fused_labels(arrays_of(graph)[0], centers)
    return _combined(x, centers, dual, labels, summaries, alpha, options)
