"""Coarse levels, which carry flow across large clusters faster than sweeps can.

This is aggregation multigrid in spirit; its form for flows is ours. Groups come from a short solve
at a much smaller alpha. The contracted problem is solved by this same method, and the change in its
flows is shared among the fine edges. That is only a starting point: the gap is always that of the
full problem.
"""

import enum
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from graphfuse.engine.coarsening import Coarsening, contract_flows
from graphfuse.engine.flows import DUAL_NORM, Flows
from graphfuse.engine.layout import sample_indices
from graphfuse.engine.monitor import Monitor
from graphfuse.engine.sweeps import Sweeps
from graphfuse.graphs.contraction import pool_rows
from graphfuse.graphs.weights import edge_lengths
from graphfuse.support.arrays import Array, Floats, Indices, dot

# An edge's pull is how far it can move its ends, in units of its own length.
_GROUPING_PULL = 1.25  # at this median pull, groups have a few nodes
_LONG_PULL = 8.0  # from this median pull, clusters are so long that a coarse level pays
_LONG_GRID_PULL = 24.0  # a grid's sweeps are far quicker than those of its coarse levels
_SAMPLE = 1000  # edges; enough for a median

# When a coarse level is built.
_FEWEST_NODES = 1000  # a smaller graph is swept in less time than it takes to contract
_LEAST_SHRINKAGE = 2.0  # a coarse level with more of the nodes costs more than it saves
_WARM_ITERATIONS = 32  # what a warm start gets before the coarse level replaces it
_CONTRACTION_VALUES = 2_500_000  # of a grid; sweeping them takes as long as contracting it
_LEAST_BUDGET = 400  # iterations; more than all the steps around a coarse solve can take

# How its groups are found.
_GROUPING_TRIES = 5  # each at twice the alpha of the last
_GROUPING_ITERATIONS = 16  # enough for groups of a few nodes to fuse
_GROUPING_SNAP_RATIO = 3.0  # low, as a wrong group only slows the solve down
_SETTLED = 3  # times the factor at which groups fused: from here on they are safely inside clusters

# The sweeps inside the groups, which spread a coarse correction.
_INSIDE_IF_NEAR = 2  # iterations: enough for a small correction
_INSIDE_BATCH = 4  # iterations between two looks at how fast x still moves
_MOST_INSIDE_BATCHES = 48  # beyond, sweeps over all edges do as well
_NEGLIGIBLE = 0.01  # of the goal: a move of x that is too small to go on for


def _quick_median(values: Array) -> float:
    """Return a median, for a tenth of the fixed cost of NumPy's. The values are reordered."""
    values.partition(len(values) // 2)
    return float(values[len(values) // 2])


class Readiness(enum.IntEnum):
    """What is known of the flows that a solve starts from."""

    COLD = 0  # of no use
    NEAR = 1  # worth keeping under a coarse correction
    WARM = 2  # worth some sweeps before any coarse level
    MAY_BE_DONE = 3  # feasible, and worth measuring before any sweep


class _CoarseLevel(NamedTuple):
    """The next coarser level."""

    groups: Indices  # of the finer level's rows
    coarsening: Coarsening
    sweeps: "Multilevel"


def _monitor_below(monitor: Monitor) -> Monitor:
    """Return one with the same goal for a coarse solve, whose iterations do not count."""
    return Monitor(monitor.remaining, max(monitor.tol, 1e-12), monitor.max_gap, monitor.unit)


class Multilevel(Sweeps):
    """Sweeps on one graph, started from a contracted copy of it where that pays."""

    def __init__(self, flows: Flows, target: Floats) -> None:
        self._below: _CoarseLevel | None = None
        self._tried_factor = 0.0  # the largest factor at which groups were sought
        super().__init__(flows, target)

    @functools.cached_property
    def _pull_per_factor(self) -> float:
        """The median pull at factor 1, or 0 where sweeps need no help."""
        flows = self.flows
        layout = flows.layout
        if len(layout.order) < _FEWEST_NODES:
            return 0.0
        sample = sample_indices(len(layout.heads), _SAMPLE)
        sample = sample[layout.weights[sample] > 0]
        if not len(sample):
            return 0.0
        heads = layout.heads[sample].astype(int)
        tails = layout.tails[sample].astype(int)
        # Breadth-first order keeps neighbours close only in a graph with long paths. In any other
        # graph, flow crosses a cluster in a few sweeps.
        planar_distance = 4 * len(layout.order) ** 0.5
        if not layout.is_grid and _quick_median(abs(heads - tails)) > planar_distance:
            return 0.0
        edges = layout.order[np.column_stack([heads, tails])]
        lengths = edge_lengths(edges, self.rows, DUAL_NORM[flows.p])
        pulls = layout.weights[sample] * (flows.exact_mobility[heads] + flows.exact_mobility[tails])
        has_length = lengths > 1e-100
        if not has_length.any():
            return 0.0
        return _quick_median(pulls[has_length] / lengths[has_length]) / 2

    @property
    def pull(self) -> float:
        """The median pull, or 0 where sweeps need no help."""
        return self._pull_per_factor * self.flows.factor

    @property
    def is_long(self) -> bool:
        """Whether clusters are so long that a coarse level pays."""
        return self.pull >= (_LONG_GRID_PULL if self.flows.layout.is_grid else _LONG_PULL)

    def solve(self, monitor: Monitor, start: Readiness) -> None:
        """Reach the monitor's goal at the flows' factor."""
        feasible = start is Readiness.MAY_BE_DONE
        is_near = start >= Readiness.NEAR or self.is_predicted
        self.is_near = is_near
        if self.flows.layout.is_grid:  # its first sweeps cost less than a look at coarse levels
            if self.run(monitor, feasible=feasible, gives_up=self._needs_coarse_level):
                return
            feasible = False
        elif start >= Readiness.WARM and len(self.rows) >= _FEWEST_NODES:
            if self.run(monitor, feasible=feasible, pause=_WARM_ITERATIONS):
                return
            feasible = False
        if self.restrict(monitor, is_near):
            assert self._below
            readiness = Readiness.NEAR if is_near else Readiness.COLD
            self._below.sweeps.solve(_monitor_below(monitor), readiness)
            self.prolong(monitor, is_near)
        self.run(monitor, feasible=feasible)

    def _needs_coarse_level(self, n_iter: int) -> bool:
        """Tell whether clusters are long, once the sweeps have cost what contracting would."""
        contraction_cost = _CONTRACTION_VALUES // self.flows.values.size  # in iterations
        return n_iter > _WARM_ITERATIONS + contraction_cost and self.is_long

    def keep_level(self, groups: Indices, coarsening: Coarsening, coarse: "Multilevel") -> None:
        """Remember the contraction on which a path goes on, for `solve_after_path`."""
        self._below = _CoarseLevel(groups, coarsening, coarse)

    def solve_after_path(self, factor: float, monitor: Monitor) -> None:
        """Solve at a factor that a path has passed, from the levels and the flows that it left."""
        flows = self.flows
        # The flows still have the factor at which the path contracted this level.
        is_settled = _SETTLED * flows.factor <= factor
        if flows.factor > factor:
            flows.scale(factor / flows.factor)
        flows.set_factor(factor)
        if self._below and is_settled and self.is_long and monitor.remaining > _LEAST_BUDGET:
            self._below.sweeps.solve_after_path(factor, _monitor_below(monitor))
            self.prolong(monitor, is_near=False)
            self._below = None
            self.run(monitor)
        else:
            self._below = None
            self.solve(monitor, Readiness.NEAR)

    def restrict(self, monitor: Monitor, is_near: bool) -> bool:
        """Give the coarse level these flows if clusters are long, and tell whether it has them."""
        if not self.is_long or monitor.remaining <= _LEAST_BUDGET:
            return False
        if not self._below:
            kept = self.flows.latest() if is_near else None  # finding groups replaces the flows
            self._below = self._contract(monitor)
            if kept is not None:
                self.flows.assign(kept)
                self.restart()
        if self._below:
            self._below.coarsening.restrict()
        return bool(self._below)

    def prolong(self, monitor: Monitor, is_near: bool) -> None:
        """Pass on what the coarse flows have changed since `restrict`."""
        assert self._below
        self._below.coarsening.correct()
        self.restart()
        # Sweeps over all edges would undo the coarse flow before it found its way through.
        with self._below.coarsening.without_crossing_edges():
            if is_near:
                self.advance(_INSIDE_IF_NEAR)
                monitor.spend(_INSIDE_IF_NEAR)
            else:
                self._sweep_inside(self._below.sweeps.value, monitor)

    def aim(self, target: Floats) -> None:
        """Switch to another target, on every level. x is out of date until the next restart."""
        self.rows = target
        self.flows.to_blocks(target, self.target)
        if self._below:
            means, _ = pool_rows(target, self.flows.row_masses(), self._below.groups)
            self._below.sweeps.aim(means)

    def grouping_factors(self, margin: float = 1.0) -> Iterator[float]:
        """Yield doubling factors, from where groups form up to the present one over `margin`."""
        present = self.flows.factor
        factor = _GROUPING_PULL / self._pull_per_factor if self._pull_per_factor else np.inf
        while margin * factor <= present and factor < np.inf:
            yield factor
            factor *= 2

    def find_groups(
        self, factors: Iterable[float], most: float, monitor: Monitor
    ) -> tuple[Indices, int]:
        """Sweep briefly at each factor, until at `most` so many groups are left.

        Returns the last groups and their number. The flows are replaced, but not their factor.
        """
        flows = self.flows
        present = flows.factor
        count = len(self.rows)
        groups: Indices = np.arange(count)
        for factor in factors:
            if factor < flows.factor:
                flows.scale(0)  # flows left from a larger alpha would join too much
            flows.set_factor(factor)
            self.restart()
            self.advance(_GROUPING_ITERATIONS)
            monitor.spend(_GROUPING_ITERATIONS)
            flows.snap(flows.all_blocks, flows.x, self.centers, _GROUPING_SNAP_RATIO)
            groups, count = self.groups()
            self._tried_factor = factor
            if count <= most:
                break
        flows.set_factor(present)
        return groups, count

    def _contract(self, monitor: Monitor) -> _CoarseLevel | None:
        """Build a level from the clusters at the first small alpha that halves the nodes."""
        factors = itertools.islice(self.grouping_factors(_SETTLED), _GROUPING_TRIES)
        untried = [factor for factor in factors if factor > self._tried_factor]
        most = len(self.rows) / _LEAST_SHRINKAGE
        groups, count = self.find_groups(untried, most, monitor)
        if count > most:
            return None
        means, masses = pool_rows(self.rows, self.flows.row_masses(), groups)
        contraction = contract_flows(self.flows, groups, len(masses))
        if not len(contraction.edges):
            return None
        coarsening = Coarsening(self.flows, contraction, masses)
        return _CoarseLevel(groups, coarsening, Multilevel(coarsening.coarse, means))

    def _sweep_inside(self, value: float, monitor: Monitor) -> None:
        """Sweep while that pays: briefly, unless the flows across the groups dwarf the data.

        `value` is the coarse level's dual value, which gives the scale of the objective.
        """
        moves = []  # the squared length of the last step of x in each batch
        negligible = _NEGLIGIBLE * monitor.goal(value)
        for _ in range(_MOST_INSIDE_BATCHES):
            self.advance(_INSIDE_BATCH)
            monitor.spend(_INSIDE_BATCH)
            step = self.flows.x - self.last_x
            moves.append(dot(step, step))
            has_slowed = len(moves) > 1 and moves[-1] > moves[-2] / 10
            began_small = moves[0] < value / 10
            if (has_slowed and began_small) or moves[-1] < negligible:
                return
