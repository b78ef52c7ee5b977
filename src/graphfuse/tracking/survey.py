"""A stream's rows as the code that chooses clusters sees them: with no unused slot."""

import dataclasses
from typing import NamedTuple

import numpy as np

from graphfuse.clustering.candidates import GraphSummary, hierarchies_on_path, subsample_nodes
from graphfuse.clustering.choosing import Choice, choose
from graphfuse.clustering.geometry import spacings_and_dimension
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.request import Request
from graphfuse.clustering.sample import Nodes
from graphfuse.clustering.sample_graph import SampleGraph, least_repeat_share, problem_of
from graphfuse.graphs.near_copies import find_near_copies
from graphfuse.graphs.weights import edge_lengths
from graphfuse.solvers.options import Options
from graphfuse.solvers.solver import Solver
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices, sample_rows
from graphfuse.tracking.stream_state import StreamState

_CROWDED = 0.2  # of the edges: with more between copies, the graph says little about the rest


def _near_edges(state: StreamState, slots: Indices, graph: GroupGraph) -> tuple[Indices, Floats]:
    """Return edges among some slots with their lengths in all columns; from the lists, if any."""
    if state.edges is None:
        return graph.edges, edge_lengths(graph.edges, state.points.take(slots, axis=0))
    lists = state.edges.neighbors
    places = np.empty(len(state.points), np.int32)
    places[slots] = np.arange(len(slots))
    edges = np.empty((len(slots), lists.k, 2), np.int32)
    edges[..., 0] = places[slots, None]
    edges[..., 1] = places.take(lists.lists.take(slots, axis=0)[:, : lists.k])
    return edges.reshape(-1, 2), lists.distances.take(slots, axis=0)[:, : lists.k].ravel()


def _crowding_copies(rows: Floats, edges: Indices, lengths: Floats) -> Indices | None:
    """Number the sets of copies, if those use up much of the rows' neighbours."""
    if not len(edges):
        return None
    sample = sample_rows(lengths, 2000)
    if np.mean(sample <= 1e-3 * sample.max()) <= _CROWDED:  # a quick test, which spares the search
        return None
    copies = find_near_copies(rows, edges, lengths)
    if copies is None:
        return None
    heads, tails = copies.take(edges.T)
    return copies if np.mean(heads == tails) > _CROWDED else None


def _distinct_rows(state: StreamState, slots: Indices, copies: Indices) -> SampleGraph:
    """Return the problem in which each set of copies is one heavier node."""
    settings = state.settings
    points = state.points.take(slots, axis=0)
    rows = Nodes(points, None, state.masses(slots), np.arange(len(slots)))
    nodes, edges, lengths = rows.merged(copies).with_edges(
        settings.n_neighbors, settings.options.n_jobs, least=1
    )
    return SampleGraph.of(nodes, edges, lengths, nodes.of_rows, settings.weighting)


class Survey(NamedTuple):
    """A graph of nodes that stand for the rows, and what is asked of its clusters."""

    nodes: Indices  # of each row, in the order of the ids
    graph: GroupGraph
    spacings: Floats  # the log of the usual length of each node's edges
    summary: GraphSummary
    request: Request
    options: Options

    @classmethod
    def of(cls, state: StreamState) -> "Survey":
        """Take the stream's own graph; or one of the distinct rows, if copies crowd it."""
        settings = state.settings
        slots = state.slot_table.slots_by_id()
        n_rows = len(slots)
        edges, weights = state.edges_among(slots)
        components = state.components.take(slots, axis=0)
        graph = GroupGraph.of(components, state.masses(slots), edges, weights)
        edges, lengths = _near_edges(state, slots, graph)
        copies = None if state.edges is None else _crowding_copies(graph.means, edges, lengths)
        if copies is None:
            nodes: Indices = np.arange(n_rows)
            width = state.points.shape[1]
            spacings, dimension = spacings_and_dimension(edges, lengths, n_rows, width)
            summary = GraphSummary(n_rows, len(graph.edges), dimension)
        else:
            distinct = _distinct_rows(state, slots, copies)
            nodes = distinct.nodes.of_rows
            graph = distinct.graph
            spacings = distinct.spacings
            share = least_repeat_share(np.bincount(nodes), n_rows, settings.n_neighbors)
            summary = distinct.with_repeat_share(share).summary
        request = settings.request.within(graph.masses).feasible_on(graph.edges, graph.n_groups)
        options = dataclasses.replace(settings.options, callback=None)
        return cls(nodes, graph, spacings, summary, request, options)

    @property
    def merges_copies(self) -> bool:
        """Whether the graph is one of distinct rows, and so not the one that the stream solves."""
        return self.graph.n_groups < len(self.nodes)

    def _workspace(self) -> Workspace:
        return Workspace(problem_of(self.graph, self.options.p), self.options, keeps_dual=False)

    def choose(self, former: Indices) -> Choice:
        """Follow the path, and choose as a fit does. `former` has each node's cluster, or -1."""
        work = self._workspace()
        hierarchies = hierarchies_on_path(work, self.summary, self.request.k, self.graph.volumes)
        present = former[subsample_nodes(self.graph.masses)]
        return choose(hierarchies, self.summary, self.request, present)

    def groups_at(self, alpha: float) -> Indices:
        """Solve the survey's own problem, and return the group of each node."""
        return Solver.on(self._workspace()).solve(alpha).labels
