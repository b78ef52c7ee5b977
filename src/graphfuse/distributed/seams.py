"""Find the flows on the cut edges first, so that each part can then solve its inside alone.

The *seam* is the rows within some hops of a cut edge. One worker solves it: with the rest left out
where clusters are short, and contracted to groups where they are long. This is an overlapping
Schwarz step with a coarse space (Toselli and Widlund, 2005); its form for flows is ours.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from graphfuse.distributed.parts import Part, Parts
from graphfuse.distributed.subproblem import CutFlows, Subproblem
from graphfuse.distributed.workers import Futures, concatenate_fields, item
from graphfuse.engine.layout import neighbor_lists
from graphfuse.graphs.contraction import Contraction, pool_rows
from graphfuse.losses.forms import weighted_squares
from graphfuse.solvers.certificate import divergence
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Array, Floats, Indices, renumber, union

MOST_NODES = 1 << 19  # for the one worker
_MOST_VALUES = 1 << 23
_HOPS = 10  # in a plane, a further row hardly changes a cut edge's flow
_HOPS_TO_GROUPS = 6  # fewer do where groups stand for the rest
_FEWEST_HOPS = 4  # a thinner seam with nothing behind it saves no rounds
_LARGEST_SHARE = 0.35  # of a part's rows, for its seam and for its groups
_MOST_ITERATIONS = 3000


class _SeamTerms(NamedTuple):
    """What a part adds to the seam's problem."""

    means: Floats  # of each of its nodes there, which is a row or a group
    masses: Floats
    edges: Indices  # between those nodes
    weights: Floats
    cut_edges: Indices  # between rows of the whole data
    cut_weights: Floats
    ends: Indices  # its own rows at which any part's cut edges end
    end_nodes: Indices
    spread: Floats  # one value: the loss of its rows at their nodes' means


def _seam_of(part: Part, most: float, most_hops: int) -> tuple[Array, int]:
    """Mark up to `most` of a part's own rows, hop by hop from its border. Also count the hops."""
    starts, neighbors = neighbor_lists(part.edges, len(part.ids))
    is_reached = np.arange(len(part.ids)) >= part.n_own  # the ghosts
    front = np.unique(part.lent)
    room = most
    n_hops = 0
    while n_hops < most_hops and len(front) <= room:
        room -= len(front)
        is_reached[front] = True
        adjacent = _neighbors_of(front if n_hops else part.border, starts, neighbors)
        front = union(adjacent[~is_reached[adjacent]])
        n_hops += 1
    return is_reached[: part.n_own], n_hops


def _neighbors_of(nodes: Indices, starts: Indices, neighbors: Indices) -> Indices:
    """Return the neighbour lists of some nodes, end to end."""
    ends = starts[nodes + 1].astype(np.int64)
    counts = ends - starts[nodes].astype(np.int64)
    shifts = ends - np.cumsum(counts)  # from a place in the result to that in `neighbors`
    return neighbors[np.repeat(shifts, counts) + np.arange(counts.sum())]


def _seam_terms(state: Subproblem, most: int, with_groups: bool) -> _SeamTerms | None:
    """Return at `most` so many nodes, or None if so few cannot stand for the part."""
    n = state.part.n_own
    room = min(most / 2, _LARGEST_SHARE * n)
    is_seam, n_hops = _seam_of(state.part, room, _HOPS_TO_GROUPS if with_groups else _HOPS)
    if with_groups:
        kept = np.arange(n)
        alone = len(state.part.ids) + kept  # a number that no group has
        nodes = renumber(np.where(is_seam, alone, state.groups(room)))
    elif n_hops >= _FEWEST_HOPS:
        kept = np.flatnonzero(is_seam)
        nodes = np.arange(len(kept))
    else:
        return None
    if nodes.max(initial=0) >= most:
        return None
    return _contracted(state, kept, nodes)


def _contracted(state: Subproblem, kept: Indices, nodes: Indices) -> _SeamTerms:
    """Pool the `kept` rows into their `nodes`, and leave out the others with their edges."""
    part = state.part
    rows = state.data.take(kept)
    means, masses = pool_rows(rows.center, rows.diagonal[:, 0], nodes)
    spread = np.sum(rows.diagonal * (rows.center - means.take(nodes, axis=0)) ** 2)
    node_of = np.full(len(part.ids), -1)
    node_of[kept] = nodes
    is_kept = node_of >= 0
    inner = np.flatnonzero(is_kept.take(part.edges[:, 0]))
    inner = inner[is_kept.take(part.edges[inner, 1])]
    edges, weights = Contraction.of_edges(
        part.edges.take(inner, axis=0), part.weights[inner], node_of, len(means)
    )
    ends = part.cut_ends
    return _SeamTerms(
        means=means,
        masses=masses,
        edges=edges,
        weights=weights,
        cut_edges=part.ids[part.edges[part.cut]],
        cut_weights=part.weights[part.cut],
        ends=part.ids[ends],
        end_nodes=node_of[ends],
        spread=np.array([spread]),
    )


def _joined(shares: list[_SeamTerms]) -> _SeamTerms:
    """Put the parts' terms end to end, with their nodes numbered on."""
    shifted = []
    first = 0
    for share in shares:
        shifted.append(share._replace(edges=share.edges + first, end_nodes=share.end_nodes + first))
        first += len(share.means)
    return _SeamTerms(*concatenate_fields(shifted))


def _split(values: Array, sizes: list[int]) -> list[Array]:
    return np.split(values, np.cumsum(sizes[:-1]))


def _solve_seam(
    offered: list[_SeamTerms | None], alpha: float, options: Options, are_long: bool
) -> list[CutFlows | None]:
    """Return the flows on each part's cut edges, or None for each if there is no seam to solve."""
    shares = [share for share in offered if share is not None]
    if len(shares) < len(offered) or not any(len(share.cut_edges) for share in shares):
        return [None] * len(offered)
    seam = _joined(shares)
    order = np.argsort(seam.ends)
    cut = order[np.searchsorted(seam.ends, seam.cut_edges, sorter=order)].astype(np.int32)
    edges = np.concatenate([seam.end_nodes[cut], seam.edges], dtype=np.int32)
    weights = np.append(seam.cut_weights, seam.weights)
    form = weighted_squares(seam.means, seam.masses[:, None])
    capped = dataclasses.replace(options, max_iter=_MOST_ITERATIONS)
    found = Solver(Problem(form, edges, weights, options.p), capped).solve(alpha)

    dual = found.dual[: len(cut)].copy()
    V = divergence(cut, seam.cut_weights, alpha, dual, len(seam.ends))
    objective = found.objective + sum(seam.spread.tolist()) if are_long else 0.0
    duals = _split(dual, [len(share.cut_edges) for share in shares])
    divergences = _split(V, [len(share.ends) for share in shares])
    return [CutFlows(duals[k], divergences[k], objective) for k in range(len(shares))]


def start_from_seam(
    parts: Parts, states: Futures, alpha: float, options: Options, width: int, are_long: bool
) -> Futures:
    """Return states that should be near the optimum; the same, if the seam is too large."""
    workers = parts.workers
    most = min(MOST_NODES, _MOST_VALUES // width) // len(states)
    shares = workers.map(_seam_terms, states, shared=(most, are_long))
    found = workers.submit(_solve_seam, shares, alpha, options, are_long)
    cut_flows = [workers.submit(item, found, k) for k in range(len(states))]
    return workers.map(Subproblem.with_inside_solved, states, cut_flows, shared=(parts.n_rows,))
