"""Keep clusters current on top of a stream's groups. The method is ours.

A new row takes its neighbours' cluster. Once enough rows have changed to pay for it, the fit's rule
chooses again.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.communities.group_graph import GroupGraph, affinities_of
from graphfuse.clustering.communities.rule import (
    Choice,
    Request,
    choose_clusters,
    keep_large_groups,
)
from graphfuse.clustering.sample import Nodes
from graphfuse.graphs.components import label_components
from graphfuse.graphs.near_copies import find_near_copies
from graphfuse.graphs.weights import edge_lengths
from graphfuse.kernels.threads import resolve_threads
from graphfuse.neighbors.lists import NeighborLists
from graphfuse.support.arrays import Array, Floats, Indices, heaviest_label
from graphfuse.tracking.events import LAST_FEW
from graphfuse.tracking.fit import NO_ROWS, IncrementalFit
from graphfuse.tracking.identity import inherit_ids
from graphfuse.tracking.steadiness import favouring, steadied
from graphfuse.tracking.stream_state import Settings, StreamState

CHOICE_SHARE = 0.1  # of the rows: so many arrivals, moves and removals pay for a new choice
_UPHEAVAL = 0.4  # after changes to this share of the rows, a choice needs no second one
_LEAST_ROWS, _LEAST_SHARE = 3.5, 0.05  # a cluster reaches one of them
_PATIENCE = 3  # by which the changes grow between two early choices that find nothing
_ESTABLISHED = 20  # recent rows that count as much towards an id as one whose cluster was chosen
_MANY_COPIES = 0.02  # of the edges: with more between copies, the rule gets a graph without them
UNKNOWN = -2  # the id of a row that no neighbour could give one


class Memory(NamedTuple):
    """What the last choice left for the updates after it."""

    first_recent: int = 0  # the id from which rows have only their neighbours' cluster
    n_changes: int = 0  # since then
    hurry_from: int = 0  # the changes from which what looks like a new cluster brings a choice
    names: Indices = NO_ROWS  # the cluster ids, ascending
    peaks: Indices = NO_ROWS  # the most rows that each has had at a choice
    radii: Floats = np.empty(0)  # from how far off its rows a new row is noise
    proposed: Indices = NO_ROWS  # the moves between clusters that it asked for
    n_first_rows: int = 0  # at the first choice

    def peak_sizes(self) -> dict[int, int]:
        """Return `peaks` by cluster id."""
        return dict(zip(self.names.tolist(), self.peaks.tolist(), strict=True))

    def with_noise(self, ids: Indices, distances: Floats) -> Indices:
        """Replace by -1 the ids of rows that are too far from their cluster."""
        if not len(self.radii):
            return ids
        radii = self.radii[np.searchsorted(self.names, ids).clip(max=len(self.names) - 1)]
        return np.where((ids >= 0) & (distances > radii), -1, ids)


def ids_of_neighbors(lists: NeighborLists, ids: Indices, rows: Indices, memory: Memory) -> Indices:
    """Return the id that the neighbours of each of some ascending rows favour, or `UNKNOWN`."""
    nearest, distances = lists.lists[rows, : lists.k], lists.distances[rows, : lists.k]
    units = np.maximum(distances[:, -1:], 1e-300)
    weights, found = affinities_of(2 * distances / units), np.full(len(rows), UNKNOWN)
    places = np.searchsorted(rows, nearest).clip(max=len(rows) - 1)
    is_waiting, known = rows[places] == nearest, ids[nearest]
    while len(left := np.flatnonzero(found == UNKNOWN)):
        offers = np.where(is_waiting[left], found[places[left]], known[left])
        voters, choices = np.nonzero(offers != UNKNOWN)
        if not len(voters):
            break
        votes = offers[voters, choices] + 1, weights[left[voters], choices]
        decided, winners = heaviest_label(voters, *votes)
        found[left[decided]] = winners - 1
    if len(memory.radii):
        return memory.with_noise(found, np.exp(np.log(np.maximum(distances, 1e-300)).mean(axis=1)))
    return found


def ids_of_groups(fit: IncrementalFit, is_used: Array) -> tuple[Indices, Indices]:
    """Return the rows whose group has mostly another id, and that id."""
    groups = fit.clusters.labels()
    owners = np.empty(len(groups), np.int64)
    owners[groups] = fit.ids
    is_divided = np.zeros(len(groups), bool)
    is_divided[groups[owners[groups] != fit.ids]] = True
    rows = np.flatnonzero(is_divided[groups] & is_used)
    divided, winners = heaviest_label(groups[rows], fit.ids[rows] + 1, np.ones(len(rows)))
    owners[divided] = winners - 1
    rows = rows[owners[groups[rows]] != fit.ids[rows]]
    return rows, owners[groups[rows]]


def group_graph(
    held: StreamState, fit: IncrementalFit, settings: Settings, slots: Indices
) -> tuple[GroupGraph, Indices]:
    """Return the graph of the groups, and the group of each slot in use."""
    rows, masses = held.points.take(slots, axis=0), held.masses(slots)
    groups, (edges, weights) = fit.clusters.labels(slots), held.edges_among(slots)
    if settings.graph is not None:
        return GroupGraph.of(rows, masses, edges, groups, weights), groups
    lengths = edge_lengths(
        edges, rows, n_threads=resolve_threads(settings.options.n_jobs, rows.size)
    )
    if (copies := find_near_copies(rows, edges, lengths)) is not None:
        is_crowded = np.bincount(copies).max() > settings.n_neighbors / 2
        if is_crowded or np.equal(*copies.take(edges.T)).mean() > _MANY_COPIES:
            nodes = Nodes(rows, None, masses, np.arange(len(rows)), masses > 0).merged(copies)
            nodes, edges, _ = nodes.with_edges(settings.n_neighbors, settings.options.n_jobs, 1)
            # A group may hold several nodes, and a node the copies of several groups.
            n = len(nodes.masses)
            groups = label_components(np.column_stack([nodes.of_rows, n + groups]), n + len(rows))[
                :n
            ]
            found = GroupGraph.of(nodes.coordinates, nodes.masses, edges, groups)
            return found, groups[nodes.of_rows]
    return GroupGraph.of(rows, masses, edges, groups, lengths=lengths), groups


class Chosen(NamedTuple):
    """The id of each slot in use, the next unused one, and what to remember."""

    ids: Indices
    next_id: int
    memory: Memory


def choose_again(
    held: StreamState,
    fit: IncrementalFit,
    settings: Settings,
    memory: Memory,
    slots: Indices,
    n_changes: int,
) -> Chosen:
    """Choose clusters for the slots in use, and give them the ids that most of their rows had.

    Rows change their cluster once two choices in a row ask for it. A choice that comes before
    enough `n_changes` only looks for new clusters among the recent rows.
    """
    graph, groups = group_graph(held, fit, settings, slots)
    is_early = (share := n_changes / len(slots)) < CHOICE_SHARE
    row_ids, old = held.slot_table.id_at[slots], fit.ids[slots]
    is_established, request = row_ids < memory.first_recent, settings.request
    # Holding rows back could break a promise about the number, the sizes or the borders.
    is_free = request._replace(marks_noise=False) == Request()
    former, proposed = np.full(len(graph.masses), -1), memory.proposed
    if settings.alpha is None:
        is_spent = (
            np.bincount(old + 1, minlength=fit.next_id + 1)[memory.names + 1]
            < LAST_FEW * memory.peaks
        )
        former[groups[is_established]] = old[is_established]
        former[np.isin(former, memory.names[is_spent])] = -1  # nothing speaks for keeping these
        graph = favouring(graph, former) if former.max() >= 0 else graph
        request = request._replace(k=request.k and min(request.k, len(former)))
        if request == Request():  # a stray row or two are no event
            least = min(_LEAST_ROWS / len(slots), _LEAST_SHARE) * graph.masses.sum()
            request = Request(least_mass=least)
        choice: Choice = choose_clusters(
            graph, request.feasible_on(graph.edges, len(former)), with_levels=False
        )
    else:
        choice = keep_large_groups(graph, request)
    kept, counts = choice.labels[groups] >= 0, np.where(is_established, _ESTABLISHED, 1)

    def named(labels: Indices) -> tuple[Indices, int]:
        rows, ids = groups[kept], np.full(len(labels), -1)
        numbers = np.unique(labels, return_inverse=True)[1] - (labels.min() < 0)
        ids[rows], next_id = inherit_ids(old[kept], numbers[rows], fit.next_id, counts[kept])
        return ids, next_id

    ids, next_id = named(choice.labels)
    if former.max() >= 0 and is_free:
        confirmed = NO_ROWS if is_early else proposed if share < _UPHEAVAL else None
        held_back, moves = steadied(graph, former, ids, fit.next_id, confirmed)
        proposed = proposed if is_early else moves
        if (held_back != ids).any():
            ids, next_id = named(held_back)
    radii = np.empty(0)
    if choice.radii is not None and kept.any():
        some = np.flatnonzero(ids >= 0)
        radii = choice.radii[heaviest_label(ids[some], choice.labels[some], graph.masses[some])[1]]
    ids, before = ids[groups], memory.peak_sizes()
    sizes = np.bincount(ids + 1)[1:]
    alive = np.flatnonzero(sizes)
    peaks = np.maximum(sizes[alive], [before.get(name, 0) for name in alive.tolist()])
    first_recent = int(row_ids.max()) + 1
    remembered = Memory(
        first_recent,
        0,
        0,
        alive,
        peaks.astype(np.int64),
        radii,
        proposed,
        memory.n_first_rows or first_recent,
    )
    if is_early and next_id > fit.next_id:
        remembered = remembered._replace(n_changes=n_changes)
    elif is_early:  # it found nothing, so the recent rows stay undecided for a later try
        remembered = remembered._replace(
            first_recent=memory.first_recent, n_changes=n_changes, hurry_from=_PATIENCE * n_changes
        )
    return Chosen(ids, next_id, remembered)
