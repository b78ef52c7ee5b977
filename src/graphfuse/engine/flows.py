"""The state that every method works on: a flow on each edge, and the point x that they give.

Edges lie in the *slots* of a `Layout`, and features in *blocks* that are solved on their own. An
edge's *radius* bounds its flow, and is its weight times the *factor*: alpha in working units.
"""

import copy
from typing import Any

import numpy as np

from graphfuse.engine.layout import Blocking, Layout, find_stars
from graphfuse.kernels import snap, sweep, transfer
from graphfuse.kernels.atomics import new_queues
from graphfuse.kernels.hubs import relax_stars
from graphfuse.kernels.jit import columns_of
from graphfuse.kernels.network import Network
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices, aligned_zeros

DUAL_NORM = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}  # for each p, the norm in which a flow is bounded

# By the bytes of a flow. None comes near these radii in working units, and products stay finite.
_LARGEST_RADIUS = {4: 1e18, 8: 1e120}
_CACHED_BYTES = 1 << 20  # a core's own cache
_VALUES_PER_CALL = 1e8  # Python sees Ctrl-C only between kernel calls
# Snapping closes an edge whose gap is this many times the cost of closing it, for each p. With
# p = 2, short edges between clusters turn slowly, and so keep a gap for long.
_SNAP_RATIO = {1.0: 30.0, 2.0: 300.0, np.inf: 30.0}


class Flows:
    """Flows ``factor * weight * λ`` in sweep order, and the kernels that act on them."""

    def __init__(
        self,
        layout: Layout,
        blocking: Blocking,
        p: float,
        dtype: Any,
        n_threads: int,
        masses: Floats | None = None,
    ) -> None:
        self.layout = layout
        self.blocking = blocking
        self.p = p
        self.n_threads = n_threads
        self.masses = masses
        self._columns = columns_of(blocking.n_features)
        n_nodes = len(layout.order)
        # Whole vectors, with room for the spare node and for a run that starts at the last node.
        self.node_shape = (blocking.n_blocks, (n_nodes // LANES + 2) * LANES, blocking.width)
        self.all_blocks = np.arange(blocking.n_blocks)
        self.current = np.zeros(blocking.n_blocks, np.int64)  # which of two flows is the latest
        self.ages = np.zeros(blocking.n_blocks, np.int64)  # extrapolations since a restart
        self.one_way_left = np.zeros(blocking.n_blocks, np.int64)  # iterations; see `iterate`
        self.stride = 1.0  # the share of its exact step that an edge takes in those
        self.node_masses = np.ones(self.node_shape[1])
        self.exact_mobility = self.node_masses  # 1 / mass, in float64
        if masses is not None:
            self.node_masses[:n_nodes] = masses[layout.order]
            self.exact_mobility = 1 / self.node_masses
        n_forests = blocking.width if p == 1 else 1
        # The clusters that `snap` last found, as union-find forests.
        self.parents = np.empty((*self.node_shape[:2], n_forests), np.uint32)
        self.factor = 0.0
        self._largest_weight = float(layout.weights.max())
        self._stars = find_stars(layout, self.exact_mobility)
        largest_star = 0 if self._stars is None else int(np.diff(self._stars.starts).max())
        self._star_scratch = np.empty((3, largest_star, blocking.width))
        self._allocate(dtype)

    def _allocate(self, dtype: Any) -> None:
        layout = self.layout
        n_blocks, _, width = self.node_shape
        self.dtype = np.dtype(dtype)
        # Each block has its latest flow and the one before, from which the momentum comes.
        self.values = aligned_zeros((n_blocks, 2, len(layout.heads), width), dtype)
        self.x = self.node_zeros()
        self._build_network()

    def _build_network(self) -> None:
        """Give the kernels the layout and the masses. The radii are 0 until `set_factor`."""
        layout = self.layout
        self.mobility = self.exact_mobility.astype(self.dtype)
        is_weighted = self.masses is not None
        self.net = Network(
            heads=layout.heads,
            tails=layout.tails,
            radius=aligned_zeros(layout.heads.shape, self.dtype),
            head_mobility=self.mobility[layout.heads] if is_weighted else self.mobility[:0],
            tail_mobility=self.mobility[layout.tails] if is_weighted else self.mobility[:0],
            task_starts=layout.task_starts,
            phase_starts=layout.phase_starts,
            p=self.p,
            first_heads=None if layout.runs is None else layout.runs[0],
            first_tails=None if layout.runs is None else layout.runs[1],
        )

    def with_own_x(self) -> "Flows":
        """Return the same flows, with copies of x and of the sets that `snap` finds."""
        other = copy.copy(self)
        other.x = self.node_zeros()
        other.parents = self.parents.copy()
        other.x[...] = self.x
        return other

    def copy(self) -> "Flows":
        """Return flows that can be swept on without changing these. The radii stay shared."""
        other = self.with_own_x()
        other.values = aligned_zeros(self.values.shape, self.dtype)
        other.values[...] = self.values
        other._star_scratch = self._star_scratch.copy()
        other.current = self.current.copy()
        other.ages = self.ages.copy()
        other.one_way_left = self.one_way_left.copy()
        return other

    def take_over(self, other: "Flows", edges: Indices, dual: Floats) -> None:
        """Adopt the other's graph and masses, keeping these flows.

        Our layout must be ``other.layout.without(edges)``. Those edges get their flows from `dual`.
        """
        self.layout = other.layout
        self._largest_weight = other._largest_weight
        self._stars = other._stars
        self.masses = other.masses
        self.exact_mobility = other.exact_mobility
        self.node_masses = other.node_masses
        self._star_scratch = other._star_scratch.copy()
        self.one_way_left[:] = 0
        self._build_network()
        self.set_factor(self.factor)
        slots = self.layout.slots[edges]
        n_blocks, _, width = self.node_shape
        flows = np.zeros((len(edges), n_blocks, width))
        flows.reshape(len(edges), n_blocks * width)[:, : dual.shape[1]] = dual
        directions = np.sign(self.layout.edge_weights[edges])  # a slot may point against its edge
        flows *= directions[:, None, None]
        has_slot = slots >= 0
        slots = slots[has_slot]
        flows = flows[has_slot]
        for block, current in enumerate(self.current):
            self.values[block, current, slots] = flows[:, block] * self.net.radius[slots, None]

    def promote(self) -> None:
        """Carry on in float64, keeping the momentum."""
        self.convert(np.float64)

    def convert(self, dtype: Any) -> None:
        """Change the precision of the flows. x has to be worked out again."""
        values = self.values
        self._allocate(dtype)
        self.values[...] = values
        self.set_factor(self.factor)

    def set_factor(self, factor: float) -> None:
        """Give each slot the radius ``factor * weight``."""
        self.factor = factor
        largest = _LARGEST_RADIUS[self.dtype.itemsize]
        weights = self.layout.weights
        if factor * self._largest_weight >= largest:
            weights = np.minimum(weights, largest / factor)
        np.multiply(weights, factor, out=self.net.radius, casting="same_kind")

    def drop_momentum(self) -> None:
        """Restart Nesterov's sequence."""
        self.ages[:] = 0

    def set_age(self, age: int) -> None:
        """Give the next iteration the momentum that follows so many others."""
        self.ages[:] = age

    def follow(self, earlier: "Flows") -> None:
        """Have the next iteration extrapolate from another copy's current flow."""
        for block, (ours, theirs) in enumerate(zip(self.current, earlier.current, strict=True)):
            self.values[block, 1 - ours] = earlier.values[block, theirs]

    def assign(self, flows: Array) -> None:
        """Replace each block's current flow."""
        self.values[self.all_blocks, self.current] = flows

    def scale(self, ratio: float) -> None:
        """Multiply the current flows and the last ones."""
        self.values *= ratio

    def latest(self) -> Array:
        """Return a copy of each block's current flow."""
        return self.values[self.all_blocks, self.current]

    def row_masses(self) -> Floats:
        """Return the mass of each row."""
        return np.ones(len(self.layout.order)) if self.masses is None else self.masses

    def node_zeros(self) -> Array:
        """Allocate one value for each node and lane."""
        return aligned_zeros(self.node_shape, self.dtype)

    def to_blocks(self, rows: Floats, out: Array | None = None) -> Array:
        """Rearrange n x d rows into node blocks: those of `out`, or new ones in float64."""
        blocks = aligned_zeros(self.node_shape, np.float64) if out is None else out
        transfer.rows_to_blocks(self.n_threads, self._columns, rows, self.layout.order, blocks)
        return blocks

    def to_rows(self, blocks: Array) -> Floats:
        """Rearrange node blocks into n x d rows."""
        rows = np.empty((len(self.layout.order), self.blocking.n_features))
        return self.mix_to_rows(1.0, blocks, 0.0, blocks, np.zeros(rows.shape[1]), rows)

    def mix_to_rows(
        self, a: float, first: Array, b: float, second: Array, origin: Floats, out: Floats
    ) -> Floats:
        """Write ``origin + a * first + b * second`` from node blocks to the rows of `out`."""
        transfer.mix_to_rows(
            self.n_threads, self._columns, a, first, b, second, self.layout.order, origin, out
        )
        return out

    def load(self, dual: Floats) -> None:
        """Start from a feasible dual."""
        self.current[:] = 0
        self.drop_momentum()
        n_threads = 1 if self.layout.is_grid else self.n_threads  # repeated edges share a slot
        transfer.load_flows(
            n_threads,
            self._columns,
            dual,
            self.layout.slots,
            self.layout.edge_weights,
            self.factor,
            self.values,
        )

    def dual(self, edges: slice | Indices = slice(None)) -> Floats:
        """Return the feasible float64 dual, or some of its rows, in the caller's edge order."""
        slots = self.layout.slots[edges]
        weights = self.layout.edge_weights[edges]
        dual = np.empty((len(slots), self.blocking.n_features))
        largest = _LARGEST_RADIUS[self.dtype.itemsize]
        transfer.export_dual(
            self.n_threads,
            self._columns,
            self.values,
            self.current,
            slots,
            weights,
            self.factor,
            largest,
            self.p,
            dual,
        )
        return dual

    def waves(self, blocks: Indices) -> list[Indices]:
        """Group blocks so that each thread gets what stays in its cache, but at least one."""
        if len(blocks) == 1:
            return [blocks]
        size = self.n_threads * max(1, _CACHED_BYTES // self.values[0].nbytes)
        return [blocks[start : start + size] for start in range(0, len(blocks), size)]

    def iterate(self, blocks: Indices, count: int, last_x: Array | None = None) -> None:
        """Run pairs of sweeps with momentum. Without `last_x`, the caller has extrapolated `x`.

        While a block has `one_way_left`, both sweeps go forward, and each is extrapolated.
        """
        last_x = self.x[:, :0].copy() if last_x is None else last_x
        per_call = max(1, int(_VALUES_PER_CALL / self.values[0].size))
        if self._stars:  # hubs take their step after every iteration
            per_call = 1
        for wave in self.waves(blocks):
            for done in range(0, count, per_call):
                self._sweep(wave, min(per_call, count - done), last_x)
                if self._stars:
                    self._relax_stars(wave)

    def _relax_stars(self, blocks: Indices) -> None:
        radius = self.net.radius
        for block in blocks:
            x = self.x[block]
            flow = self.values[block, self.current[block]]
            relax_stars(self._stars, radius, self.mobility, self.p, x, flow, self._star_scratch)

    def _sweep(self, blocks: Indices, count: int, last_x: Array) -> None:
        """Run `count` iterations. A one-way iteration is two steps, each of one forward sweep."""
        numbers = blocks.tolist()  # for the usual one block, lists are far quicker than arrays
        is_one_way = [self.one_way_left[block] > 0 for block in numbers]
        steps = [2 * count if one_way else count for one_way in is_one_way]
        strides = [self.stride if one_way else 1.0 for one_way in is_one_way]
        sweep.iterate(
            self.n_threads,
            self.net,
            self.blocking.lanes,
            blocks,
            self.x,
            last_x,
            self.values,
            self.current,
            self.ages,
            np.array(steps, np.int64),
            np.array(strides),
            new_queues(len(blocks), self.n_threads),
            self.n_threads,
        )
        for block, n_steps in zip(numbers, steps, strict=True):
            self.current[block] = (self.current[block] + n_steps) % 2  # each step swaps the two
            self.ages[block] += n_steps
            self.one_way_left[block] -= count

    def add_divergence(self, blocks: Indices, out: Array, *, last: bool = False) -> None:
        """Add each node's net outflow to `out`, for the current flow or the one before."""
        which = 1 - self.current if last else self.current
        queues = new_queues(len(blocks), self.n_threads)
        sweep.add_divergence(
            self.n_threads,
            self.net,
            self.blocking.lanes,
            blocks,
            self.values,
            which,
            out,
            queues,
            self.n_threads,
        )

    def snap(self, blocks: Indices, point: Array, out: Array, ratio: float = 0.0) -> Floats:
        """Find the clusters of `point`, and do as `average`. A `ratio` of 0 means the usual one."""
        ratio = ratio or _SNAP_RATIO[self.p]
        snap.link(
            self.n_threads,
            self.net,
            self.blocking.lanes,
            blocks,
            point,
            self.values,
            self.current,
            ratio,
            self.parents,
        )
        return self.average(blocks, point, out)

    def average(self, blocks: Indices, point: Array, out: Array) -> Floats:
        """Write the means of `point` over the clusters that `snap` last found.

        Returns ``½ Σ mass |out - point|²`` for each block, which is the nodes' part of the gap.
        """
        masses = self.node_masses
        lanes = self.blocking.lanes
        moved = np.empty(len(blocks))
        if self.p == 1:
            n_threads = min(self.n_threads, len(blocks))
            snap.average_lanes(n_threads, lanes, blocks, point, masses, self.parents, out, moved)
        else:
            moved[0] = snap.average_rows(lanes, point[0], masses, self.parents[0], out[0])
        return moved

    def edge_gap(self, blocks: Indices, centers: Array) -> Floats:
        """Return the edges' part of the gap at `centers`, for each block."""
        n_chunks = -(-len(self.net.heads) // snap.SLOT_CHUNK)
        sums = np.empty(len(blocks) * n_chunks)
        snap.edge_gaps(
            self.n_threads,
            self.net,
            self.blocking.lanes,
            blocks,
            centers,
            self.values,
            self.current,
            sums,
        )
        return sums.reshape(len(blocks), -1).sum(axis=1)


class UnstoredDual:
    """Stands for a dual that is too large to keep: slicing it exports those rows."""

    def __init__(self, flows: Flows) -> None:
        self._flows = flows
        self.shape = (len(flows.layout.slots), flows.blocking.n_features)

    def __getitem__(self, edges: slice | Indices) -> Floats:
        return self._flows.dual(edges)
