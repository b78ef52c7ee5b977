"""The order in which the sweep visits a graph.

Nodes are cut into compact tiles. A task holds the edges between two tiles or inside one, and the
tasks of a phase share no tile, so threads need no locks. The layout does not depend on the number
of threads, and so neither does any result.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels import schedule
from graphfuse.kernels.hubs import Stars
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Floats, Indices, pair_keys

_TILE_NODES = 1500  # with their edges, about what a core's cache holds
_MOST_TILES = 128  # more would add phases; the number of a tile must also fit in a byte
HUB_DEGREE = 100  # a node with fewer edges does not slow the sweeps
_HUB_RATIO = 20  # times the mean degree: in a dense graph, no node is a hub
_VECTORS_APART = 4  # this many vectors in a row share no node, so the CPU can overlap them
_FEWEST_TILES = 4  # if there are several; with fewer, tasks between tiles could share no phase
_FEWEST_TILED_VALUES = 100_000  # a smaller graph stays in cache, and gets one thread
_PRIME = 2_654_435_761


class Blocking(NamedTuple):
    """How features are cut into blocks and padded to whole vectors."""

    n_features: int
    n_blocks: int
    width: int  # of a block: a power of two up to one vector, or else a multiple of that

    @classmethod
    def choose(cls, n_features: int, separable: bool) -> "Blocking":
        """Give independent features one vector a block, and keep coupled ones together."""
        if n_features <= LANES:
            power_of_two = 1 << (n_features - 1).bit_length()
            return cls(n_features, n_blocks=1, width=power_of_two)
        n_vectors = -(-n_features // LANES)
        if separable:
            return cls(n_features, n_blocks=n_vectors, width=LANES)
        return cls(n_features, n_blocks=1, width=n_vectors * LANES)

    @property
    def lanes(self) -> tuple[float, ...]:
        """The tuple whose type selects the kernels for this width; see `kernels/network.py`."""
        return (0.0,) * LANES if self.width > LANES else (0,) * self.width


class Layout(NamedTuple):
    """A graph's edges in slots, and its nodes renumbered."""

    order: Indices  # the caller's row for each node
    heads: Indices  # for each slot
    tails: Indices
    weights: Floats
    slots: Indices  # for each of the caller's edges; -1 for a self-loop or a zero weight
    edge_weights: Floats  # that of each edge's slot; negative if the slot points the other way
    task_starts: Indices  # in slots
    phase_starts: Indices  # in tasks
    hubs: Indices  # nodes of far more than the usual degree
    runs: Indices | None = None  # of a grid: the first head and the first tail of each vector

    @property
    def is_grid(self) -> bool:
        """Whether the slots are in runs, which are swept several times faster."""
        return self.runs is not None

    def without(self, edges: Indices) -> "Layout":
        """Return the same slots, with those of some of the caller's edges left empty."""
        heads = self.heads.copy()
        tails = self.tails.copy()
        weights = self.weights.copy()
        slots = self.slots[edges]
        emptied = slots[slots >= 0]
        spare_node = len(self.order)
        heads[emptied] = spare_node
        tails[emptied] = spare_node
        weights[emptied] = 0
        return self._replace(heads=heads, tails=tails, weights=weights)


def sample_indices(count: int, size: int) -> Indices:
    """Return `size` indices below `count`, in steps of a prime, which no grid's rows divide."""
    return np.arange(0, size * _PRIME, _PRIME, dtype=np.int64) % count


def power_of_two_within(count: int) -> int:
    """Return the largest power of two that is at most `count`, or 0 for 0."""
    return (1 << count.bit_length()) >> 1


def _count_tiles(n_nodes: int, n_edges: int, blocking: Blocking) -> int:
    is_small = n_edges * blocking.width < _FEWEST_TILED_VALUES
    # Threads can share out blocks instead, so with several only the cache asks for tiles.
    blocks_suffice = blocking.n_blocks > 1 and n_nodes < _FEWEST_TILES * _TILE_NODES
    if is_small or blocks_suffice:
        return 1
    # Powers of two divide evenly among the usual thread counts.
    return min(max(power_of_two_within(n_nodes // _TILE_NODES), _FEWEST_TILES), _MOST_TILES)


def neighbor_lists(edges: Indices, n_nodes: int) -> tuple[Indices, Indices]:
    """Return the start of each node's list of neighbours, and all lists end to end."""
    starts = np.zeros(n_nodes + 2, np.uint32)
    neighbors = np.empty(2 * len(edges), np.uint32)
    schedule.fill_adjacency(edges.view(np.uint32), starts, neighbors)
    return starts, neighbors


def order_nodes(edges: Indices, n_nodes: int, tile_size: int) -> tuple[Indices, Indices, Indices]:
    """Return an order with compact runs of `tile_size` nodes, its inverse, and the degrees."""
    starts, neighbors = neighbor_lists(edges, n_nodes)
    order = np.empty(n_nodes, np.int32)
    rank = np.full(n_nodes, -1, np.int32)
    schedule.grow_tiles(starts, neighbors, tile_size, order, rank)
    return order, rank, np.diff(starts[:-1])


def _plan_phases(counts: Indices, n_tiles: int) -> tuple[Indices, Indices]:
    """Return the pairs of tiles that have edges, phase by phase, and where each phase starts."""
    if n_tiles == 1:
        return np.zeros(1, np.int64), np.array([0, 1])
    # Large tasks first, so that tasks of a similar size share a phase.
    pairs = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    tiles = np.column_stack(np.divmod(pairs, n_tiles))
    phases = np.empty(len(pairs), np.int64)
    is_busy = np.zeros((n_tiles, 2 * n_tiles + 1), bool)  # greedy colouring needs no more phases
    schedule.color_tasks(tiles, is_busy, phases)
    # The heaviest phase goes last: there the sweep turns round, with its data still in cache.
    ranked = np.lexsort((pairs, -phases))
    return pairs[ranked], np.append(0, np.cumsum(np.bincount(phases)[::-1]))


def _sort_by_task(
    edges: Indices, rank: Indices, tile_size: int, n_tiles: int, n_threads: int
) -> tuple[Indices, Indices, Indices]:
    """Return ``(head, tail, edge)`` for each edge, and where each task and each phase starts."""
    tiles = (rank // tile_size).astype(np.uint8)
    records = np.empty((len(edges), 3), np.int32)
    cursors = np.zeros((n_threads, n_tiles, n_tiles), np.int32)
    # A counting sort: the first pass counts, and each count then becomes the start of its edges.
    schedule.deal_edges(n_threads, edges, rank, tiles, cursors, records[:0])
    counts = cursors.reshape(n_threads, -1)
    tasks, phase_starts = _plan_phases(counts.sum(axis=0), n_tiles)
    starts = np.append(0, np.cumsum(counts[:, tasks].T))
    counts[:, tasks] = starts[:-1].reshape(-1, n_threads).T
    schedule.deal_edges(n_threads, edges, rank, tiles, cursors, records)
    return records, starts[::n_threads].copy(), phase_starts


def build_layout(
    edges: Indices, edge_weights: Floats, n_nodes: int, blocking: Blocking, n_threads: int
) -> Layout:
    """Lay out a graph that has at least one proper edge."""
    proper = (edges[:, 0] != edges[:, 1]) & (edge_weights > 0)
    if not proper.all():
        layout = build_layout(edges[proper], edge_weights[proper], n_nodes, blocking, n_threads)
        slots = np.full(len(edges), -1, np.int32)
        slots[proper] = layout.slots
        return layout._replace(slots=slots, edge_weights=edge_weights)

    n_edges = len(edges)
    n_tiles = _count_tiles(n_nodes, n_edges, blocking)
    tile_size = -(-n_nodes // n_tiles)
    order, rank, degrees = order_nodes(edges, n_nodes, tile_size)
    least_hub_degree = max(HUB_DEGREE, _HUB_RATIO * 2 * n_edges / n_nodes)
    hubs = rank[degrees >= least_hub_degree]
    records, record_starts, phase_starts = _sort_by_task(edges, rank, tile_size, n_tiles, n_threads)

    edges_per_vector = LANES // len(blocking.lanes)
    places = np.empty(n_edges, np.int32)
    task_sizes = np.empty(len(record_starts) - 1, np.int64)
    seen = np.zeros((n_nodes, 2), np.int64)
    group_size = edges_per_vector * _VECTORS_APART
    schedule.pack_edges(
        n_threads,
        records,
        record_starts,
        phase_starts,
        tile_size,
        edges_per_vector,
        group_size,
        seen,
        places,
        task_sizes,
    )
    task_starts = np.append(0, np.cumsum(task_sizes))
    if task_starts[-1] >= 2**31:
        raise ValueError(f"graph has too many edges for 32-bit indices: {n_edges:,}")
    heads, tails = np.empty((2, task_starts[-1]), np.uint32)
    weights = np.empty(len(heads))
    slots = np.empty(n_edges, np.int32)
    schedule.fill_slots(
        n_threads,
        records,
        record_starts,
        places,
        task_starts,
        phase_starts,
        edge_weights,
        n_nodes,
        heads,
        tails,
        weights,
        slots,
    )
    return Layout(
        order, heads, tails, weights, slots, edge_weights, task_starts, phase_starts, hubs
    )


def find_stars(layout: Layout, mobility: Floats) -> Stars | None:
    """Return the hubs with their neighbours, or None if there are none."""
    if not len(layout.hubs):
        return None
    is_hub = np.zeros(len(layout.order) + 1, bool)
    is_hub[layout.hubs] = True
    outward = np.flatnonzero(is_hub[layout.heads])
    inward = np.flatnonzero(is_hub[layout.tails])
    hubs = np.append(layout.heads[outward], layout.tails[inward]).astype(np.int64)
    leaves = np.append(layout.tails[outward], layout.heads[inward]).astype(np.int64)
    # Of repeated edges only one takes part, since the step treats the neighbours as independent.
    _, chosen = np.unique(pair_keys(hubs, leaves), return_index=True)
    # A neighbour moves a heavier hub only by the ratio of their masses, and so counts for that
    # much. Thus a fused cluster with many edges needs no step of its own.
    influences = np.minimum(mobility[hubs[chosen]] / mobility[leaves[chosen]], 1)
    needs_step = np.bincount(hubs[chosen], influences) >= HUB_DEGREE / 2
    chosen = chosen[needs_step[hubs[chosen]]]
    if not len(chosen):
        return None
    centres, starts = np.unique(hubs[chosen], return_index=True)
    slots = np.append(outward, inward)[chosen]
    signs = np.where(chosen < len(outward), 1.0, -1.0)
    return Stars(centres, np.append(starts, len(chosen)), leaves[chosen], slots, signs)
