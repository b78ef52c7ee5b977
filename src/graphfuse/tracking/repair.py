"""Lower a fit's gap without solving all rows. All three ways are ours.

`repair` solves again around the rows with the largest terms of the gap, with all other flows fixed.
`reroute` keeps the centres, and leads flows around the edges that a group has lost.
`recenter` keeps the dual, and moves each group to where that dual asks for it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from graphfuse.graphs.components import label_components
from graphfuse.graphs.weights import edge_lengths
from graphfuse.kernels.detours import even_out
from graphfuse.kernels.jit import columns_of
from graphfuse.kernels.projections import make_feasible
from graphfuse.kernels.regions import anchor_centers
from graphfuse.solvers import certificate
from graphfuse.solvers.methods.closed_form import aligned_dual
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Start
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Floats, Indices, put_rows, union
from graphfuse.support.journal import Journal
from graphfuse.tracking.fit import IncrementalFit
from graphfuse.tracking.incidence import Region

# A row is repaired when it has this many times its share of the allowed gap. The first level keeps
# regions small; the second clears what has crept up. Below, a solve of everything gains more.
_WORTHWHILE = 150, 30
_LEAST_LEVEL = 1 / 16  # of the allowed gap: what counts in data too small for the rule above
_MOST_WORK = 0.22  # of the rows, over all rounds; beyond it a solve of everything is as quick
_FEW_ROWS = 1500  # a solve of fewer costs mostly its calls
_ROUNDS = 4
_SPILL = 0.1  # of the gap: about what a region clears besides the terms of its seeds
_REGION_SHARE = 0.25  # of its rows' share of the allowed gap, which a region is solved to
# The hops around the rows with an excess, and the passes over those edges, in each round.
_DETOURS = (1, 16), (2, 24), (3, 64)
_DETOUR_LEVEL = 2e-4  # of the allowed gap: a row with more gets a further round
_MOST_GAP_LEFT = 0.7  # if a round leaves a larger share of the gap, detours will not clear it
_MOST_REROUTED = 0.25  # of the rows; beyond, a solve of everything is as quick


class _Reach(NamedTuple):
    """How far a region spreads from a row with a large term, in steps along closed edges."""

    least: int
    per_decade: int  # more for each factor of ten in that term
    open_cost: int  # what a step along an open edge counts for


# With p = 1, a change hardly crosses an open edge. With any other p, it turns the edge's flow.
_REACH_WITH_P_1 = _Reach(least=4, per_decade=3, open_cost=10)
_REACH_WITH_OTHER_P = _Reach(least=3, per_decade=2, open_cost=2)


def _fusing_together(fit: IncrementalFit) -> list[tuple[int, int]]:
    """Return the ranges of columns that have groups of their own."""
    d = fit.x.shape[1]
    return [(k, k + 1) for k in range(d)] if fit.problem.p == 1 else [(0, d)]


def _worst_rows(fit: IncrementalFit, level: float) -> tuple[Indices, Floats]:
    """Return the rows, with repeats, at which a term of the gap passes `level`, and those terms."""
    rows, row_gaps = fit.row_terms.above(level)
    edges, edge_gaps = fit.edge_terms.above(level / fit.alpha)
    ends = fit.problem.edges.take(edges, axis=0).ravel()
    return np.append(rows, ends), np.append(row_gaps, np.repeat(edge_gaps * fit.alpha / 2, 2))


def repair(fit: IncrementalFit, journal: Journal, allowed: float, n_rows: int) -> bool:
    """Try to bring the gap within `allowed`, and tell whether that worked."""
    shares = {min(times / n_rows, _LEAST_LEVEL) for times in _WORTHWHILE}
    for share in sorted(shares, reverse=True):
        if _repair_above(fit, journal, allowed, n_rows, level=allowed * share):
            return True
    return False


def _repair_above(
    fit: IncrementalFit, journal: Journal, allowed: float, n_rows: int, level: float
) -> bool:
    """Solve ever wider regions around the terms above `level`, for as long as that may pay."""
    if fit.is_coupled or not fit.alpha or not level:
        return False
    room = max(int(_MOST_WORK * n_rows), min(n_rows // 2, _FEW_ROWS))
    gap = fit.terms().gap
    reach = _REACH_WITH_P_1 if fit.problem.p == 1 else _REACH_WITH_OTHER_P
    crowding = max(np.log2(fit.x.shape[1]), 1) ** 1.5  # with more features, a step reaches far more
    one_step = 1 if fit.problem.p == 1 else reach.open_cost
    spans = _fusing_together(fit)
    for attempt in range(_ROUNDS):
        seeds, gaps = _worst_rows(fit, level)
        gap_elsewhere = gap - gaps.sum()
        if gap_elsewhere > allowed + _SPILL * gap or not 0 < len(seeds) <= room:
            return False
        decades = np.minimum(np.log10(gaps) - np.log10(level), 12)
        budgets = np.maximum((reach.least + reach.per_decade * decades) / crowding, one_step)
        budgets *= 1 + attempt / 2
        rows = fit.incidence.grow(seeds, budgets, fit.centers, spans, reach.open_cost, most=room)
        room -= len(rows)
        if room < 0:
            return False
        goal = _REGION_SHARE * allowed * len(rows) / n_rows
        _solve_region(fit, journal, fit.incidence.region(rows), goal)
        gap = fit.terms().gap
        if gap <= allowed:
            return True
    return False


def _problem_of_region(fit: IncrementalFit, region: Region) -> tuple[Problem, Indices]:
    """Return the problem on a region's rows, and the edges inside it.

    The flows on the edges that leave it are fixed, so they only shift the rows' targets.
    """
    problem = fit.problem
    is_leaving = region.is_leaving()
    border = region.touched[is_leaving]
    border_divergence = certificate.divergence(
        edges=region.local.compress(is_leaving, axis=0),
        weights=problem.weights[border],
        alpha=fit.alpha,
        dual=fit.dual.take(border, axis=0),
        n_nodes=len(region.rows) + 1,  # the last stands for all rows outside
    )
    form = problem.form.take(region.rows)
    targets = form.center + certificate.displacement(form, border_divergence[:-1])
    inner = np.flatnonzero(~is_leaving)
    inner_edges = region.touched[inner]
    part = dataclasses.replace(
        problem,
        form=form._replace(center=targets),
        edges=region.local.take(inner, axis=0),
        weights=problem.weights[inner_edges],
    )
    return part, inner_edges


def _solve_region(fit: IncrementalFit, journal: Journal, region: Region, max_gap: float) -> None:
    rows = region.rows
    part, inner_edges = _problem_of_region(fit, region)
    start = Start(
        x=fit.x.take(rows, axis=0),
        centers=fit.centers.take(rows, axis=0),
        dual=fit.dual.take(inner_edges, axis=0),
        alpha=fit.alpha,
        excess=np.inf,
    )
    solver = Solver(part, dataclasses.replace(fit.options, callback=None))
    found, _, _ = solver.propose(start, max_gap)

    # A group that goes on outside the region keeps its centre, so that it stays whole.
    centers = found.centers.copy()
    forest = np.empty((len(rows), 2), np.uint32)
    for first, stop in _fusing_together(fit):
        anchor_centers(region.edges, region.local, fit.centers, first, stop, forest, centers)
    x = centers
    if part.beta:
        x = certificate.offset_within_reach(centers, found.x - found.centers, part.beta, part.s)
    journal.write(fit.dual, inner_edges, found.dual[:])
    fit.move(journal, rows, x, centers)
    fit.recount(region)


def reroute(
    fit: IncrementalFit, journal: Journal, rewired: Indices, allowed: float, n_rows: int
) -> bool:
    """Try to bring the gap within `allowed` by new flows near some rows, and tell if that worked.

    In a long group, the flow through a row is far larger than anything that its loss asks for.
    """
    room = int(_MOST_REROUTED * n_rows)
    spans = [(0, fit.x.shape[1])]
    seeds = rewired
    for hops, n_passes in _DETOURS:
        if not 0 < len(seeds) <= room:
            return False
        budgets = np.full(len(seeds), hops)
        rows = fit.incidence.grow(seeds, budgets, fit.centers, spans, open_cost=1, most=room)
        if len(rows) > room:
            return False
        before = fit.terms().gap
        _even_out(fit, journal, fit.incidence.region(rows), n_passes)
        gap = fit.terms().gap
        if gap <= allowed:
            return True
        if gap > _MOST_GAP_LEFT * before:
            return False
        worst, _ = _worst_rows(fit, allowed * _DETOUR_LEVEL)
        seeds = union(worst)
    return False


def _even_out(fit: IncrementalFit, journal: Journal, region: Region, n_passes: int) -> None:
    """Align the flows of a region's open edges, and pass the excess on along its closed ones."""
    problem = fit.problem
    rows = region.rows
    inner = np.flatnonzero(~region.is_leaving())
    edges = region.touched[inner]
    ends = region.local.take(inner, axis=0)
    centers = fit.centers.take(rows, axis=0)
    form = problem.form.take(rows)
    dual = fit.dual.take(edges, axis=0)
    weights = problem.weights[edges]
    # By how much the flows at each row miss what its loss asks for.
    excess = fit.V.take(rows, axis=0) - 2 * form.diagonal * (form.center - centers)

    opened = np.flatnonzero(edge_lengths(ends, centers, np.inf))
    aligned = aligned_dual(ends[opened], centers, problem.p)
    if problem.p == 1:  # an open edge may still be closed in some columns
        heads, tails = centers.take(ends[opened].T, axis=0)
        is_closed = heads == tails
        aligned[is_closed] = dual[opened][is_closed]
    turn = aligned - dual[opened]
    excess += certificate.divergence(ends[opened], weights[opened], fit.alpha, turn, len(rows))
    dual[opened] = aligned

    radii = fit.alpha * weights
    radii[opened] = 0
    closed = np.flatnonzero(radii > 1e-300)
    radii = radii[closed]
    flows = dual.take(closed, axis=0) * radii[:, None]
    mobilities = 1 / form.mean_curvatures
    offsets = excess * mobilities[:, None]
    closed_ends = ends.take(closed, axis=0)
    even_out(columns_of(dual.shape[1]), closed_ends, radii, mobilities, offsets, flows, n_passes)
    flows /= radii[:, None]
    make_feasible(1, flows, problem.p)  # the bounds were those of p = 1, which are the widest
    put_rows(dual, closed, flows)
    journal.write(fit.dual, edges, dual)
    fit.recount(region, edges[opened])


def _group_means(rows: Floats, weights: Floats, groups: Indices) -> Floats:
    """Return each row's group's weighted mean."""
    means = [
        np.bincount(groups, weight * column) / np.bincount(groups, weight)
        for column, weight in zip(rows.T, weights.T, strict=True)
    ]
    return np.column_stack(means).take(groups, axis=0)


def recenter(fit: IncrementalFit, allowed: float) -> IncrementalFit | None:
    """Return the fit with the centres that its dual asks for, unless that would gain too little."""
    problem = fit.problem
    form = problem.form
    n, d = fit.x.shape
    residual = (form.center - fit.x) + certificate.displacement(form, fit.V)
    weights = np.broadcast_to(form.diagonal, (n, d))
    shift = _group_means(residual, weights, fit.groups.labels())
    if form.energy(residual - shift) > allowed:
        return None
    if problem.p == 1:  # each feature has groups of its own
        for column in range(d):
            heads, tails = fit.centers[:, column].take(problem.edges.T)
            groups = label_components(problem.edges, n, heads != tails)
            part = slice(column, column + 1)
            shift[:, part] = _group_means(residual[:, part], weights[:, part], groups)
    centers = fit.centers + shift
    x = centers
    if problem.beta:
        x = certificate.offset_within_reach(centers, fit.x - fit.centers, problem.beta, problem.s)
    return fit.successor(Start(x, centers, fit.dual, fit.alpha))
