"""What the rule for clusters needs of a graph in parts: a small alpha, and the `GroupGraph`."""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.communities.cores import connected_parts, core_resolution, louvain
from graphfuse.clustering.communities.group_graph import GroupGraph, affinities_of
from graphfuse.clustering.communities.groups import SAMPLED_EDGES, alpha_for
from graphfuse.clustering.geometry import dimension_of, local_geometry
from graphfuse.distributed.joining import Groups, least
from graphfuse.distributed.knn import Network, lengths_of
from graphfuse.distributed.parts import Part, reverse
from graphfuse.distributed.workers import Futures
from graphfuse.graphs.contraction import Contraction
from graphfuse.losses.forms import Quadratic
from graphfuse.paths.grid import fusion_thresholds
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import Floats, Indices, sum_by_group

MOST_NODES = 100_000  # for the one worker that chooses; more groups are gathered in their parts
_NODES_A_RESOLUTION = 10  # about the communities that Louvain finds at a resolution of 1
_SAMPLED_ROWS = 20_000  # for the intrinsic dimension


class _Visitors(NamedTuple):
    """Edges that another part holds, and that end at this part's rows."""

    ghosts: Indices  # the ghost at which each ends, counted among those of this part's rows
    others: Indices  # the row at its other end
    values: Floats


def _visitors(part: Part, values: Floats, lender: int) -> _Visitors:
    ghosts = part.ghosts_from(lender)
    edges, sides = np.nonzero((part.edges >= ghosts[0]) & (part.edges <= ghosts[-1]))
    others = part.ids[part.edges[edges, 1 - sides]]
    return _Visitors(part.edges[edges, sides] - ghosts[0], others, values[edges])


def _all_edges(part: Part, values: Floats, inbox: dict[int, _Visitors]) -> tuple[Indices, Floats]:
    """Return every edge at the part's own rows, and its value. Unknown ends become new nodes."""
    edges, joined, count = [part.edges], [values], len(part.ids)
    for borrower, (ghosts, others, more) in sorted(inbox.items()):
        rows, ends = np.unique(others, return_inverse=True)
        edges.append(np.column_stack([part.lent_to(borrower)[ghosts], count + ends]))
        joined.append(more)
        count += len(rows)
    return np.concatenate(edges, dtype=np.int32), np.concatenate(joined)


def _sum_at_ends(edges: Indices, values: Floats, count: int) -> Floats:
    return np.add(*(np.bincount(ends, values, count)[:count] for ends in edges.T), dtype=float)


def _visits(network: Network, values: Futures) -> list[dict]:
    parts = network.parts
    return parts.workers.exchange(
        _visitors, reverse(parts.loans), len(values), parts.futures, values
    )


def _weights(part: Part) -> Floats:
    return part.weights


def _with_mass_per_degree(part: Part, table: Floats, inbox: dict[int, _Visitors]) -> Floats:
    degrees = _sum_at_ends(*_all_edges(part, part.weights, inbox), part.n_own)
    return np.column_stack([table[:, :-1], table[:, -1] / np.maximum(degrees, 1e-100)])


def _thresholds(part: Part, table: Floats, p: float, share: float) -> Floats:
    # A row's speed is its degree over its mass. These masses make up for the edges held elsewhere.
    degrees = np.maximum(_sum_at_ends(part.edges, part.weights, len(table)), 1e-100)
    form = Quadratic(table[:, :-1].copy(), (table[:, -1] * degrees)[:, None])
    count = int(share * len(part.edges)) + 1
    return fusion_thresholds(Problem(form, part.edges, part.weights, p), count)


def _sizes(part: Part) -> tuple[int, int]:
    return part.n_own, len(part.edges)


def count_nodes_and_edges(network: Network) -> tuple[int, int]:
    """Return the size of the whole graph."""
    nodes, edges = zip(*network.parts.workers.ask(_sizes, network.parts.futures), strict=True)
    return sum(nodes), sum(edges)


def small_alpha(network: Network, p: float, n_edges: int) -> float:
    """Return the alpha that a fit in one process would choose, but for its sample of edges."""
    parts, workers = network.parts, network.parts.workers
    visits = _visits(network, workers.map(_weights, parts.futures))
    tables = workers.map(_with_mass_per_degree, parts.futures, network.tables, visits)
    known = p, SAMPLED_EDGES / max(n_edges, 1)
    samples = workers.ask(_thresholds, parts.futures, parts.with_ghosts(tables), shared=known)
    return alpha_for(np.concatenate(samples))


class _Geometry(NamedTuple):
    affinities: Floats  # of the part's edges
    volumes: Floats  # of its own rows
    spacings: Floats
    deviations: Floats  # a sample


def _geometry(
    part: Part, lengths: Floats, inbox: dict[int, _Visitors], unit: float, step: int
) -> _Geometry:
    edges, all_lengths = _all_edges(part, lengths, inbox)
    all_lengths /= unit
    affinities, n = affinities_of(all_lengths), part.n_own
    spacings, deviations = local_geometry(edges, all_lengths, max(edges.max(initial=0) + 1, n))
    volumes = _sum_at_ends(edges, affinities, n) + 1e-100  # divisors, so never 0
    spacings = spacings[:n] + np.log(unit)
    return _Geometry(affinities[: len(lengths)], volumes, spacings, deviations[:n:step].copy())


def _volume(geometry: _Geometry) -> float:
    return float(geometry.volumes.sum())


def _gathered(part: Part, geometry: _Geometry, groups: Groups, price: float | None) -> Indices:
    """Name each row's node of the contracted graph by its first row."""
    if price is None:
        return groups.firsts
    names, nodes = np.unique(groups.firsts, return_inverse=True)
    # A group that goes on in another part stays alone, or communities would chain along a border.
    is_free = np.append(~groups.is_shared, np.zeros(len(part.lenders), bool))
    kept = is_free[part.edges].all(axis=1)
    inner = part.edges[kept], geometry.affinities[kept]
    edges, affinities = Contraction.of_edges(*inner, nodes, len(names))
    communities = louvain(edges, affinities, sum_by_group(nodes, geometry.volumes), price)
    return least(connected_parts(edges, communities), names).astype(np.int32)[nodes]


class _Share(NamedTuple):
    """A part's terms of the contracted graph."""

    names: Indices
    sums: Floats  # for each name: its mass, its volume, and its spacing and its row times the mass
    edges: Indices  # between names
    affinities: Floats
    deviations: Floats


def _share(part: Part, table: Floats, geometry: _Geometry, firsts: Indices) -> _Share:
    names, nodes = np.unique(firsts, return_inverse=True)
    edges, affinities = Contraction.of_edges(part.edges, geometry.affinities, nodes, len(names))
    own, masses = np.unique(firsts[: part.n_own], return_inverse=True), table[:, -1]
    columns = [masses, geometry.volumes, geometry.spacings * masses, *(table[:, :-1].T * masses)]
    sums = np.column_stack([sum_by_group(own[1], column) for column in columns])
    return _Share(own[0], sums, names[edges], affinities.copy(), geometry.deviations)


def _whole(shares: list[_Share], n_nodes: int, n_edges: int) -> tuple[Indices, GroupGraph]:
    joined = _Share(*(np.concatenate(arrays) for arrays in zip(*shares, strict=True)))
    names, nodes = np.unique(joined.names, return_inverse=True)
    masses, volumes, spacings, *moments = (sum_by_group(nodes, column) for column in joined.sums.T)
    ends = np.searchsorted(names, joined.edges).astype(np.int32)
    edges = Contraction.of_edges(ends, joined.affinities, np.arange(len(names)), len(names))
    means = np.column_stack(moments) / masses[:, None]
    dimension = dimension_of(joined.deviations, len(moments))
    graph = GroupGraph(
        means, masses, volumes, spacings / masses, *edges, n_nodes, n_edges, dimension
    )
    return names, graph


def contract(network: Network, groups: Futures, *, shrinks: bool) -> tuple[Futures, object]:
    """Return each part's names for its rows' nodes, and the future of all names and their graph.

    If it `shrinks`, nodes are communities of groups, which are smaller than the rule's own cores.
    """
    parts, workers = network.parts, network.parts.workers
    n_nodes, n_edges = count_nodes_and_edges(network)
    lengths = workers.map(lengths_of, parts.futures, parts.with_ghosts(network.tables))
    known = network.typical or 1.0, max(1, n_nodes // _SAMPLED_ROWS)
    geometry = workers.map(
        _geometry, parts.futures, lengths, _visits(network, lengths), shared=known
    )
    del lengths
    price = None
    if shrinks:
        resolution = max(core_resolution(n_nodes), MOST_NODES / _NODES_A_RESOLUTION)
        price = resolution / sum(workers.ask(_volume, geometry))
    firsts = workers.map(_gathered, parts.futures, geometry, groups, shared=(price,))
    shares = workers.map(_share, parts.futures, network.tables, geometry, parts.with_ghosts(firsts))
    return firsts, workers.submit(_whole, shares, n_nodes, n_edges)
