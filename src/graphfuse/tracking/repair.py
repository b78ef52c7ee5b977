"""Cheap ways to lower a fit's gap. Each only proposes a fit; the certificate decides."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from graphfuse.graphs.components import label_components
from graphfuse.kernels.regions import grow_region, incident_edges
from graphfuse.solvers import certificate
from graphfuse.solvers.certificate import EdgeFigures
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Start
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.tracking.fit import Fit, Task

_LARGEST_REGION = 0.25  # of the rows; beyond it a warm solve of everything is as quick


def _fusion_patterns(edges: Indices, centers: Floats, p: float) -> Iterator[tuple[slice, Array]]:
    """Yield the columns that fuse together, and which edges are open in them."""
    apart = centers.take(edges[:, 0], axis=0) != centers.take(edges[:, 1], axis=0)
    if p != 1:
        yield slice(None), functools.reduce(np.logical_or, apart.T)
        return
    for column in range(centers.shape[1]):
        yield slice(column, column + 1), apart[:, column]


def _group_means(rows: Floats, weights: Floats, groups: Indices) -> Floats:
    """Return each row's group's weighted mean."""
    weights = np.broadcast_to(weights, rows.shape)
    means = [
        np.bincount(groups, weight * column) / np.bincount(groups, weight)
        for column, weight in zip(rows.T, weights.T, strict=True)
    ]
    return np.column_stack(means).take(groups, axis=0)


def _attach(centers: Floats, offset: Floats, problem: Problem) -> Floats:
    beta, s = problem.beta, problem.s
    return certificate.offset_within_reach(centers, offset, beta, s) if beta else centers


def _recenter(fit: Fit, task: Task, residual: Floats, allowed: float) -> Fit | None:
    """Give the old clusters new centres, unless that would gain too little."""
    problem, _, options, n_threads = task
    form = problem.form
    weights = np.broadcast_to(form.diagonal, residual.shape)
    shift = _group_means(residual, weights, fit.labels)
    if form.energy(residual - shift) > max(allowed, form.energy(residual) / 2):
        return None
    if options.p == 1:
        for columns, is_open in _fusion_patterns(problem.edges, fit.centers, 1):
            groups = label_components(problem.edges, problem.n_nodes, is_open, n_threads)
            shift[:, columns] = _group_means(residual[:, columns], weights[:, columns], groups)
    centers = fit.centers + shift
    x = _attach(centers, fit.x - fit.centers, problem)
    return Fit.build(task, x, centers, fit.dual, fit.V)


class Repairer:
    """Proposes repairs on one graph."""

    def __init__(self, edges: Indices, n_nodes: int) -> None:
        self.edges, self._n_nodes = edges, n_nodes
        self._incidence: tuple[Indices, Indices] | None = None

    def _region(self, seeds: Indices, hops: int) -> tuple[Array, Indices]:
        """Return a mask of the rows near the seeds, and the edges at those rows."""
        edges, n = self.edges, self._n_nodes
        if self._incidence is None:
            self._incidence = incident_edges(edges, n)
        inside, touched, queue = (
            np.zeros(n, bool),
            np.zeros(len(edges), bool),
            np.empty(n, np.int32),
        )
        queue[: len(seeds)] = seeds
        grow_region(*self._incidence, hops, inside, touched, queue, len(seeds))
        return inside, np.flatnonzero(touched)

    def proposals(self, fit: Fit, task: Task, allowed: float) -> Iterator[Fit]:
        """Yield fits whose gap may be within `allowed`, the cheapest first."""
        residual = fit.residual(task.problem.form)
        yield from self._local_repairs(fit, task, residual, allowed)
        if (recentered := _recenter(fit, task, residual, allowed)) is not None:
            yield recentered
            residual = recentered.residual(task.problem.form)
            yield from self._local_repairs(recentered, task, residual, allowed)

    def _local_repairs(
        self, fit: Fit, task: Task, residual: Floats, allowed: float
    ) -> Iterator[Fit]:
        """Solve again around the worst rows, with the flows on all other edges held."""
        options, most_rows = task.options, _LARGEST_REGION * len(residual)
        if options.beta and options.s != 1:
            return  # the beta term then couples all rows
        # Repair the worst rows, as many as leave half of the allowed gap to the others.
        energies = task.problem.form.row_energies(residual)
        ranked = np.sort(energies)
        spared = np.searchsorted(np.cumsum(ranked), max(allowed - fit.edge_terms.gap, 0) / 2)
        if not 0 < len(ranked) - spared <= most_rows / 4:
            return
        seeds = np.flatnonzero(energies >= ranked[spared])
        for hops in (2, 4):
            inside, touched = self._region(seeds, hops)
            if np.count_nonzero(inside) > most_rows or not len(touched):
                return
            fit = _solve_region(fit, task, inside, touched, allowed / 8)
            yield fit


def _solve_region(fit: Fit, task: Task, inside: Array, touched: Indices, max_gap: float) -> Fit:
    problem, alpha, options, _ = task
    form = problem.form
    rows = np.flatnonzero(inside)
    local_index = np.full(len(inside), len(rows), np.int32)  # one extra node stands for the outside
    local_index[rows] = np.arange(len(rows))
    edges, weights = problem.edges.take(touched, axis=0), problem.weights[touched]
    local_edges, duals = local_index.take(edges), fit.dual.take(touched, axis=0)
    leaves = np.maximum(local_edges[:, 0], local_edges[:, 1]) == len(rows)
    inner, border = np.flatnonzero(~leaves), np.flatnonzero(leaves)

    def outflow(weights: Floats) -> Floats:
        return certificate.divergence(local_edges, weights, alpha, duals, len(rows) + 1)[:-1]

    local_form = form.take(rows)
    held = certificate.displacement(local_form, outflow(weights * leaves))
    inner_edges, shifted = (
        local_edges.take(inner, axis=0),
        local_form._replace(center=local_form.center + held),
    )
    quiet = dataclasses.replace(options, callback=None)
    solver = Solver(
        problem._replace(form=shifted, edges=inner_edges, weights=weights[inner]), quiet
    )
    start = Start(fit.x[rows], fit.centers[rows], duals.take(inner, axis=0), alpha)
    local = solver.solve(alpha, start, max_gap=max_gap)
    duals[inner] = local.dual

    # A cluster that goes on outside the region keeps its centre, so that it stays whole.
    new_centers = local.centers.copy()
    border_rows = np.minimum(local_edges[border, 0], local_edges[border, 1])
    for (columns, was_open), (_, is_open) in zip(
        _fusion_patterns(edges[border], fit.centers, options.p),
        _fusion_patterns(inner_edges, local.centers, options.p),
        strict=True,
    ):
        groups = label_components(inner_edges, len(rows), is_open)
        anchors = np.full(len(rows), -1)
        anchors[groups[border_rows[~was_open]]] = border_rows[~was_open]
        anchored = anchors[groups] >= 0
        new_centers[anchored, columns] = start.centers[anchors[groups[anchored]], columns]

    centers = _patched(fit.centers, rows, new_centers)
    new_x = _attach(new_centers, local.x - local.centers, problem)
    x = _patched(fit.x, rows, new_x) if options.beta else centers
    lengths, gaps = EdgeFigures.measure(edges, centers, duals, options.p)
    figures = EdgeFigures(
        _patched(fit.edges.lengths, touched, lengths), _patched(fit.edges.gaps, touched, gaps)
    )
    dual, V = _patched(fit.dual, touched, duals), _patched(fit.V, rows, outflow(weights))
    return Fit.build(task, x, centers, dual, V, figures)


def _patched(array: Floats, rows: Indices, values: Floats) -> Floats:
    """Return a copy with some rows replaced: earlier solutions still share the original."""
    copy = array.copy()
    # As one item a row: NumPy scatters short rows several times faster that way.
    row = np.dtype((np.void, array.strides[0]))
    copy.view(row).ravel()[rows] = np.ascontiguousarray(values).view(row).ravel()
    return copy
