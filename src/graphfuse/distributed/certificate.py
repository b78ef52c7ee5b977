"""The exact objective and gap of a solve by rows, each a sum over the parts."""

from typing import NamedTuple

import numpy as np

from graphfuse.distributed.joining import Border, join, least, totals
from graphfuse.distributed.parts import Parts
from graphfuse.distributed.subproblem import Inbox, Subproblem, Tally
from graphfuse.distributed.workers import Futures
from graphfuse.kernels.union_find import number_sets, singletons
from graphfuse.losses.forms import Quadratic
from graphfuse.solvers.certificate import Candidate, Terms, divergence, terms_of
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats, Indices, sum_by_group


class Point(NamedTuple):
    """A part's share of a certified point."""

    terms: Terms
    centers: Floats  # of its own rows
    pieces: Indices  # the sets of its nodes that its edges with equal centres join


class _Report(NamedTuple):
    border: Border
    sets: Indices
    dual: Floats
    V: Floats
    centers: Floats  # final for the sets that do not touch the border


def _report(state: Subproblem, tally: Tally, inbox: Inbox) -> _Report:
    """Pool X(λ) over each set. Sums are of offsets from one row, so equal rows keep their bits."""
    part, rows, sets = state.part, state.data.center, state.fused_sets(tally, inbox)
    dual = state.dual()
    V = divergence(part.edges, part.weights, state.alpha, dual, len(rows), state.n_threads)
    masses = state.data.diagonal[:, 0] * (np.arange(len(rows)) < part.n_own)
    centers, known = np.empty_like(rows), np.empty((3, len(part.border), rows.shape[1]))
    for column, values in enumerate(rows.T):
        if column < sets.shape[1]:
            roots = sets[:, column].astype(np.intp)
            weights = totals(roots, masses)
        origins = values[roots]
        moments = totals(roots, masses * (values - origins) - V[:, column] / 2)
        centers[:, column] = origins + moments / np.where(weights > 0, weights, 1)
        known[..., column] = [array[part.border] for array in (origins, weights, moments)]
    border = Border.of(part, sets, [*known, V[part.border]])
    border.values[1:3] *= border.is_leader
    return _Report(border, sets, dual, V, centers)


def _center_and_divergence(sets: Indices, rows: Indices, values: Floats) -> list[Floats]:
    origins, masses, moments, V = values
    origin = least(sets, origins)
    offsets = totals(sets, moments + masses * (origins - origin)) / totals(sets, masses)
    return [origin + offsets, sum_by_group(rows, V)[rows]]


def _point(state: Subproblem, report: _Report, joined: list[Floats]) -> Point:
    part, (means, whole) = state.part, np.concatenate(joined, axis=2)
    sets, centers, V = report.sets, report.centers.copy(), report.V.copy()
    np.put_along_axis(centers, sets[part.border], means, axis=0)
    centers = np.take_along_axis(centers, sets, axis=0)
    V[part.border], V[part.n_own :] = whole, 0
    # A ghost gets no terms of its own: its centre stands in for its data.
    rows = np.concatenate([state.data.center[: part.n_own], centers[part.n_own :]])
    problem = Problem(
        Quadratic(rows, state.data.diagonal), part.edges, part.weights, state.options.p
    )
    parents, pieces = singletons(len(rows)), np.empty(len(rows), np.int64)
    candidate = Candidate(centers, centers, report.dual, V)
    terms = terms_of(problem, state.alpha, candidate, state.n_threads, parents)
    number_sets(parents, pieces)
    return Point(terms, centers[: part.n_own], pieces)


def pieces_of(point: Point) -> Indices:
    """Return what `find_groups` needs."""
    return point.pieces


def _terms(point: Point) -> Terms:
    return point.terms


def certify(
    parts: Parts, heard: tuple[list, ...], border: tuple[int, int]
) -> tuple[Futures, Terms]:
    """Return each part's `Point`, and their sum.

    `heard` has the states, their tallies and their inboxes. `border` counts its nodes and columns.
    """
    states, reports = heard[0], parts.workers.map(_report, *heard)
    joined = join(parts, reports, _center_and_divergence, border)
    points = parts.workers.map(_point, states, reports, joined)
    objectives, gaps = zip(*parts.workers.ask(_terms, points), strict=True)
    return points, Terms(sum(objectives), max(sum(gaps), 0.0))
