"""Copies of a stream's problem and solution, with rows in the order of their ids."""

import dataclasses

import numpy as np

from graphfuse.clustering.fit import ClusteringProblem
from graphfuse.engine.flows import DUAL_NORM
from graphfuse.graphs.graph import Graph
from graphfuse.graphs.weights import edge_lengths, typical_length
from graphfuse.losses.squared import SquaredLoss
from graphfuse.solvers.by_columns import solve_cold
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.support.arrays import Floats
from graphfuse.tracking.live_fit import Live
from graphfuse.tracking.stream_state import StreamState


def loss_of(state: StreamState, by_slot: Floats) -> SquaredLoss:
    """Return the loss of the rows in use, given the state's `points` or its `components`."""
    slots = state.slot_table.slots_by_id()
    weights = state.masses(slots) if state.is_weighted else None
    return SquaredLoss(by_slot.take(slots, axis=0), weights)


def tracked_problem(live: Live) -> ClusteringProblem:
    """Copy out the problem that the stream keeps solved, in which each row is a node."""
    state = live.state
    graph = state.copy_graph().graph
    loss = loss_of(state, state.components)
    return ClusteringProblem(loss, graph, live.fit.alpha, np.arange(graph.n_nodes))


def tracked_solution(live: Live) -> tuple[Graph, Solution]:
    """Copy out the graph and the solution of that problem."""
    fit = live.fit
    slots = live.state.slot_table.slots_by_id()
    copy = live.state.copy_graph()
    dual = fit.dual.take(copy.edge_slots, axis=0)
    dual[copy.reversed_edges] *= -1
    objective, gap = fit.terms()
    solution = Solution(
        x=fit.x.take(slots, axis=0),
        centers=fit.centers.take(slots, axis=0),
        dual=dual,
        labels=fit.groups.labels(slots),
        objective=objective,
        gap=gap,
        converged=gap <= live.state.settings.options.tol * objective,
        n_iter=0,
        alpha=fit.alpha,
        method=live.method,
    )
    return copy.graph, solution


def _alpha_in_all_columns(live: Live, graph: Graph) -> float:
    """Scale alpha from the principal components to the rows' own columns.

    Edges close by their length in the dual norm, which changes with the axes unless p is 2.
    """
    state = live.state
    slots = state.slot_table.slots_by_id()
    norm = DUAL_NORM[state.settings.options.p]

    def typical_in(by_slot: Floats) -> float:
        return typical_length(edge_lengths(graph.edges, by_slot.take(slots, axis=0), norm))

    in_components = typical_in(state.components)
    if not in_components:
        return live.fit.alpha
    return live.fit.alpha * min(typical_in(state.points) / in_components, 1)


def _solve_all_columns(
    live: Live, loss: SquaredLoss, graph: Graph, *, keeps_dual: bool
) -> Solution:
    options = dataclasses.replace(live.state.settings.options, callback=None)
    alpha = _alpha_in_all_columns(live, graph)
    return solve_cold(Problem.of(loss, graph, options), options, alpha, keeps_dual=keeps_dual)


def snapshot(live: Live) -> tuple[SquaredLoss, Graph, Solution]:
    """Copy out the rows, their graph and a solution in their own columns."""
    state = live.state
    loss = loss_of(state, state.points)
    if state.frame.axes is None:
        graph, solution = tracked_solution(live)
    else:
        graph = state.copy_graph().graph
        solution = _solve_all_columns(live, loss, graph, keeps_dual=True)
    return loss, graph, solution


def centers_in_all_columns(live: Live) -> Floats:
    """Return by slot the centres of a stream that tracks only principal components."""
    state = live.state
    loss = loss_of(state, state.points)
    solution = _solve_all_columns(live, loss, state.copy_graph().graph, keeps_dual=False)
    centers = np.empty_like(state.points)
    centers[state.slot_table.slots_by_id()] = solution.centers
    return centers
