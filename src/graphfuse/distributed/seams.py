"""Find the flows on the cut edges first, so that each part can then solve its inside alone.

The *seam* is the rows within some hops of a cut edge. One worker solves it: with the rest left out
where clusters are short, and contracted to groups where they are long. This is an overlapping
Schwarz step with a coarse space (Toselli and Widlund, 2005); its form for flows is ours.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from graphfuse.distributed.parts import Part, Parts
from graphfuse.distributed.subproblem import Subproblem
from graphfuse.distributed.workers import Futures, item
from graphfuse.engine.layout import neighbor_lists
from graphfuse.graphs.contraction import Contraction, pool_rows
from graphfuse.losses.forms import Quadratic, weighted_squares
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Array, Floats, Indices, renumber, union

MOST_NODES, _MOST_VALUES = 1 << 19, 1 << 23  # for the one worker
_HOPS = 10  # in a plane, a further row hardly changes a cut edge's flow
_FEWEST_HOPS = 4  # a thinner seam with nothing behind it saves no rounds
_LARGEST_SHARE = 0.3  # of a part's rows, so that no worker gets most of the data
_ALPHA_SHARES = (1 / 16, 1 / 4, 1)  # for the groups: the first that leaves few enough
_GROUPING_TOL = 1e-3  # a wrong group only makes the start worse
# Of the tolerance. A seam alone has little of the objective, and with the groups nearly all of it.
_TOL_ALONE, _TOL_WITH_GROUPS = 4.0, 0.5
_MOST_ITERATIONS = 3000


class _Nodes(NamedTuple):
    """What a part adds to the seam's problem."""

    of_rows: Indices  # the node of each of its own rows, or -1
    n_hops: int


def _solve(problem: Problem, alpha: float, options: Options, tol: float) -> Solution:
    rough = dataclasses.replace(options, tol=min(tol, 0.1), max_iter=_MOST_ITERATIONS)
    return Solver(problem, rough).solve(alpha)


def _seam_of(part: Part, most: float) -> tuple[Array, int]:
    """Mark up to `most` of a part's own rows, hop by hop from its border. Also count the hops."""
    starts, neighbors = neighbor_lists(part.edges, len(part.ids))
    is_in, front = np.arange(len(part.ids)) >= part.n_own, np.unique(part.lent)
    for n_hops in range(_HOPS + 1):
        if n_hops == _HOPS or (most := most - len(front)) < 0:
            break
        is_in[front] = True
        reached = _neighbors_of(front if n_hops else part.border, starts, neighbors)
        front = union(reached[~is_in[reached]])
    return is_in[: part.n_own], n_hops


def _neighbors_of(nodes: Indices, starts: Indices, neighbors: Indices) -> Indices:
    firsts, ends = starts[nodes].astype(np.int64), starts[nodes + 1].astype(np.int64)
    counts = ends - firsts
    return neighbors[np.repeat(ends - np.cumsum(counts), counts) + np.arange(counts.sum())]


def _groups(state: Subproblem, most: int) -> Indices:
    part, own = state.part, state.data.take(np.arange(state.part.n_own))
    inner = part.edges[~part.is_cut], part.weights[~part.is_cut]
    problem = Problem(weighted_squares(own.center, own.diagonal), *inner, state.options.p)
    for share in _ALPHA_SHARES:
        found = _solve(problem, share * state.alpha, state.options, _GROUPING_TOL)
        if found.n_clusters <= most:
            break
    return found.labels


def _nodes(state: Subproblem, most: int, with_groups: bool) -> _Nodes:
    n = state.part.n_own
    is_seam, n_hops = _seam_of(state.part, min(most / 2, _LARGEST_SHARE * n))
    if with_groups:
        groups = _groups(state, most // 2)
        return _Nodes(renumber(np.where(is_seam, n + np.arange(n), groups)), n_hops)
    return _Nodes(np.where(is_seam, np.cumsum(is_seam) - 1, -1), n_hops)


def _outline(nodes: _Nodes) -> tuple[int, int]:
    return int(nodes.of_rows.max()) + 1, nodes.n_hops


def _numbered_from(nodes: _Nodes, first: int) -> Indices:
    return np.where(nodes.of_rows < 0, -1, first + nodes.of_rows)


class _Share(NamedTuple):
    """A part's nodes and edges in the seam's problem. Its cut edges come first."""

    means: Floats
    masses: Floats
    edges: Indices
    weights: Floats
    n_cut: int
    spread: float  # the loss of its rows at their nodes' means


def _share(state: Subproblem, nodes: Indices) -> _Share:
    part, own = state.part, np.flatnonzero(nodes[: state.part.n_own] >= 0)
    first, rows = int(nodes[own].min()) if len(own) else 0, state.data.take(own)
    means, masses = pool_rows(rows.center, rows.diagonal[:, 0], nodes[own] - first)
    offsets = rows.center - means.take(nodes[own] - first, axis=0)
    is_kept = (nodes >= 0).take(part.edges)
    inner = np.flatnonzero(is_kept[:, 0] & is_kept[:, 1] & ~part.is_cut)
    within = part.edges.take(inner, axis=0), part.weights[inner], nodes - first
    edges, weights = Contraction.of_edges(*within, len(means))
    cut = nodes[part.edges[part.is_cut]]
    edges, weights = (
        np.concatenate([cut, first + edges]),
        np.append(part.weights[part.is_cut], weights),
    )
    return _Share(
        means, masses, edges, weights, len(cut), float(np.sum(rows.diagonal * offsets**2))
    )


def _solve_seam(shares: list[_Share], alpha: float, options: Options, tol: float) -> list[object]:
    """Return each part's dual on its cut edges, and last the objective over all rows used."""
    *arrays, counts, spreads = zip(*shares, strict=True)
    means, masses, edges, weights = map(np.concatenate, arrays)
    form: Quadratic = weighted_squares(means, masses[:, None])
    found = _solve(Problem(form, edges.astype(np.int32), weights, options.p), alpha, options, tol)
    starts = np.cumsum([0, *(len(share.edges) for share in shares[:-1])])
    duals = [found.dual[k : k + count].copy() for k, count in zip(starts, counts, strict=True)]
    return [*duals, found.objective + sum(spreads)]


def solve_seam(
    parts: Parts, states: Futures, alpha: float, options: Options, width: int, are_long: bool
) -> tuple[Futures, object] | None:
    """Return states with flows on the cut edges alone, or None if one worker cannot find those.

    With long clusters there is also the future of an estimate of the objective; else that is 0.
    """
    workers, most = parts.workers, min(MOST_NODES, _MOST_VALUES // width)
    nodes = workers.map(_nodes, states, shared=(most // len(states), are_long))
    counts, hops = zip(*workers.ask(_outline, nodes), strict=True)
    if not 0 < sum(counts) <= most or not (are_long or min(hops) >= _FEWEST_HOPS):
        return None
    nodes = parts.with_ghosts(
        workers.map(_numbered_from, nodes, np.cumsum([0, *counts[:-1]]).tolist())
    )
    tol = options.tol * (_TOL_WITH_GROUPS if are_long else _TOL_ALONE)
    found = workers.submit(_solve_seam, workers.map(_share, states, nodes), alpha, options, tol)
    duals = [workers.submit(item, found, k) for k in range(len(states))]
    objective = workers.submit(item, found, -1) if are_long else 0.0
    return workers.map(Subproblem.with_cut_flows, states, duals), objective
