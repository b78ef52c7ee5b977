"""Cheap ways to lower a fit's gap. Each only proposes a fit; the certificate decides."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from graphfuse.arrays import Array, Floats, Indices
from graphfuse.graphs.components import label_components
from graphfuse.graphs.graph import Graph
from graphfuse.kernels.regions import grow_region, incident_edges
from graphfuse.solvers import certificate
from graphfuse.solvers.certificate import EdgeFigures
from graphfuse.solvers.solution import Start
from graphfuse.solvers.solver import Solver
from graphfuse.tracking.fit import Fit, Problem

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
    beta, s = problem.options.beta, problem.options.s
    return certificate.offset_within_reach(centers, offset, beta, s) if beta else centers


def _recenter(fit: Fit, problem: Problem, residual: Floats, allowed: float) -> Fit | None:
    """Give the old clusters new centres, unless that would gain too little."""
    form, graph, _, options, n_threads = problem
    weights = np.broadcast_to(form.diagonal, residual.shape)
    shift = _group_means(residual, weights, fit.labels)
    if form.energy(residual - shift) > max(allowed, form.energy(residual) / 2):
        return None
    if options.p == 1:
        for columns, is_open in _fusion_patterns(graph._edges, fit.centers, 1):
            groups = label_components(graph._edges, graph.n_nodes, is_open, n_threads)
            shift[:, columns] = _group_means(residual[:, columns], weights[:, columns], groups)
    centers = fit.centers + shift
    x = _attach(centers, fit.x - fit.centers, problem)
    return Fit.build(problem, x, centers, fit.dual, fit.V)


class Repairer:
    """Proposes repairs on one graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._incidence: tuple[Indices, Indices] | None = None

    def _region(self, seeds: Indices, hops: int) -> tuple[Array, Indices]:
        """Return a mask of the rows near the seeds, and the edges at those rows."""
        edges, n = self.graph._edges, self.graph.n_nodes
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

    def proposals(self, fit: Fit, problem: Problem, allowed: float) -> Iterator[Fit]:
        """Yield fits whose gap may be within `allowed`, the cheapest first."""
        residual = fit.residual(problem.form)
        yield from self._local_repairs(fit, problem, residual, allowed)
        if (recentered := _recenter(fit, problem, residual, allowed)) is not None:
            yield recentered
            residual = recentered.residual(problem.form)
            yield from self._local_repairs(recentered, problem, residual, allowed)

    def _local_repairs(
        self, fit: Fit, problem: Problem, residual: Floats, allowed: float
    ) -> Iterator[Fit]:
        """Solve again around the worst rows, with the flows on all other edges held."""
        options, most_rows = problem.options, _LARGEST_REGION * len(residual)
        if options.beta and options.s != 1:
            return  # the beta term then couples all rows
        # Repair the worst rows, as many as leave half of the allowed gap to the others.
        energies = problem.form.row_energies(residual)
        ranked = np.sort(energies)
        spared = np.searchsorted(np.cumsum(ranked), max(allowed - fit.edge_terms.gap, 0) / 2)
        if not 0 < len(ranked) - spared <= most_rows / 4:
            return
        seeds = np.flatnonzero(energies >= ranked[spared])
        for hops in (2, 4):
            inside, touched = self._region(seeds, hops)
            if np.count_nonzero(inside) > most_rows or not len(touched):
                return
            fit = _solve_region(fit, problem, inside, touched, allowed / 8)
            yield fit


def _solve_region(
    fit: Fit, problem: Problem, inside: Array, touched: Indices, max_gap: float
) -> Fit:
    form, graph, alpha, options, _ = problem
    rows = np.flatnonzero(inside)
    local_index = np.full(len(inside), len(rows), np.int32)  # one extra node stands for the outside
    local_index[rows] = np.arange(len(rows))
    edges, weights = graph._edges.take(touched, axis=0), graph._weights[touched]
    local_edges, duals = local_index.take(edges), fit.dual.take(touched, axis=0)
    leaves = np.maximum(local_edges[:, 0], local_edges[:, 1]) == len(rows)
    inner, border = np.flatnonzero(~leaves), np.flatnonzero(leaves)

    def outflow(weights: Floats) -> Floats:
        return certificate.divergence(local_edges, weights, alpha, duals, len(rows) + 1)[:-1]

    local_form = form.take(rows)
    held = certificate.displacement(local_form, outflow(weights * leaves))
    local_graph = Graph(local_edges.take(inner, axis=0), weights[inner], len(rows))
    quiet = dataclasses.replace(options, callback=None)
    solver = Solver(local_form._replace(center=local_form.center + held), local_graph, quiet)
    start = Start(fit.x[rows], fit.centers[rows], duals.take(inner, axis=0), alpha)
    local = solver.solve(alpha, start, max_gap=max_gap)
    duals[inner] = local.dual

    # A cluster that goes on outside the region keeps its centre, so that it stays whole.
    new_centers = local.centers.copy()
    border_rows = np.minimum(local_edges[border, 0], local_edges[border, 1])
    for (columns, was_open), (_, is_open) in zip(
        _fusion_patterns(edges[border], fit.centers, options.p),
        _fusion_patterns(local_graph._edges, local.centers, options.p),
        strict=True,
    ):
        groups = label_components(local_graph._edges, len(rows), is_open)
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
    return Fit.build(problem, x, centers, dual, V, figures)


def _patched(array: Floats, rows: Indices, values: Floats) -> Floats:
    """Return a copy with some rows replaced: earlier solutions still share the original."""
    copy = array.copy()
    # As one item a row: NumPy scatters short rows several times faster that way.
    row = np.dtype((np.void, array.strides[0]))
    copy.view(row).ravel()[rows] = np.ascontiguousarray(values).view(row).ravel()
    return copy
