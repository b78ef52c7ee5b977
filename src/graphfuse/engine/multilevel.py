"""Coarse levels, which carry flow across large clusters faster than sweeps can.

Groups come from a short solve at a much smaller alpha. The contracted problem is solved, by this
same method, and its flows are shared among the fine edges. That is only a starting point: the gap
is always that of the full problem.
"""

import numpy as np

from graphfuse.engine.contraction import Contraction, pool_rows
from graphfuse.engine.flows import Flows
from graphfuse.engine.layout import build_layout
from graphfuse.engine.monitor import Monitor
from graphfuse.engine.sweeps import Sweeps
from graphfuse.kernels import coarsen
from graphfuse.kernels.threads import resolve_threads
from graphfuse.kernels.union_find import number_sets, singletons
from graphfuse.losses.quadratic import dot
from graphfuse.support.arrays import Floats, Indices

# "Reach" is how far a typical edge can pull its ends, in units of its own length.
_GROUPING_REACH = 1.25
_COARSEN_FROM_REACH = 8.0
_FEWEST_NODES = 1000
_LEAST_SHRINKAGE = 2.0
_GROUPING_ITERATIONS = 16
_INSIDE_BATCH, _MOST_INSIDE_BATCHES = 4, 48
_WARM_ITERATIONS = 32  # what a warm start gets before the coarse level replaces it
_PREDICTED_ITERATIONS = 100  # the same for a coarse level's predicted start
_LEAST_BUDGET = 400  # iterations; more than the steps above can take together
_SAMPLE = 1000


class Level(Sweeps):
    """Sweeps on one graph, started from a contracted copy of it where that pays."""

    def __init__(self, flows: Flows, target: Floats, *, is_coarse: bool = False) -> None:
        self._coarse: _Coarse | None = None
        self.is_coarse = self._trusts_prediction = is_coarse
        super().__init__(flows, target)
        self._reach_per_factor = self._measure_reach()

    def _measure_reach(self) -> float:
        """Return the median reach at factor 1, or 0 where sweeps need no help."""
        flows, layout = self.flows, self.flows.layout
        if len(layout.order) < _FEWEST_NODES:
            return 0.0
        sample = np.arange(_SAMPLE) * 2654435761 % len(layout.heads)
        sample = sample[layout.weights[sample] > 0]
        heads, tails = layout.heads[sample].astype(int), layout.tails[sample].astype(int)
        # Breadth-first order keeps neighbours close only in a graph with long paths. In any other
        # graph, flow crosses a cluster in a few sweeps.
        if not len(sample) or np.median(abs(heads - tails)) > 4 * np.sqrt(len(layout.order)):
            return 0.0
        differences = self.rows[layout.order[heads]] - self.rows[layout.order[tails]]
        lengths = np.linalg.norm(differences, {1: np.inf, 2: 2, np.inf: 1}[flows.p], axis=1)
        pulls = layout.weights[sample] * (flows.exact_mobility[heads] + flows.exact_mobility[tails])
        moved = lengths > 1e-100
        return float(np.median(pulls[moved] / lengths[moved])) / 2 if moved.any() else 0.0

    def solve(self, monitor: Monitor, *, warm: bool = False) -> None:
        """Reach the monitor's goal at the flows' factor. `warm` says that they may be close."""
        reach = self._reach_per_factor * self.flows.factor
        if reach >= _COARSEN_FROM_REACH and monitor.remaining > _LEAST_BUDGET:
            if warm and self.run(monitor, feasible=True, pause=_WARM_ITERATIONS):
                return
            if self.is_predicted and self._trusts_prediction:
                self._trusts_prediction = self.run(monitor, pause=_PREDICTED_ITERATIONS)
                if self._trusts_prediction:
                    return
            if self._coarse is None:
                self._coarse = self._contract(monitor)
            if self._coarse is not None:
                self._coarse.start(self, monitor)
            warm = False
        self.run(monitor, feasible=warm)

    def _contract(self, monitor: Monitor) -> "_Coarse | None":
        flows, factor = self.flows, self.flows.factor
        n_nodes = len(flows.layout.order)
        groups = np.empty(n_nodes + 1, np.int64)
        contraction = None
        flows.values[...] = 0  # flows left from a larger alpha would join too much
        for growth in (1, 2, 4, 8, 16):
            smaller = growth * _GROUPING_REACH / self._reach_per_factor
            if 3 * smaller > factor:
                break
            flows.set_factor(smaller)
            self.restart()
            self.advance(_GROUPING_ITERATIONS)
            monitor.n_iter += _GROUPING_ITERATIONS
            flows.snap(flows.all_blocks, flows.x, self.centers, caution=3.0)
            parents = singletons(n_nodes + 1)
            ends = flows.net.heads, flows.net.tails
            coarsen.join_equal_rows(flows.n_threads, *ends, self.centers, parents)
            n_groups = number_sets(parents, groups) - 1  # the last is the spare node
            if n_groups * _LEAST_SHRINKAGE <= n_nodes:
                contraction = _Coarse.build(self, groups, n_groups)
                break
        flows.set_factor(factor)
        return contraction


class _Coarse:
    """A coarse level, and the map from its edges to the fine slots that cross between groups."""

    def __init__(self, level: Level, contraction: Contraction) -> None:
        self.level = level
        self.crossing, self.sources, self.signed = contraction[2:]

    @classmethod
    def build(cls, fine: Level, groups: Indices, n_groups: int) -> "_Coarse | None":
        flows, layout = fine.flows, fine.flows.layout
        contraction = Contraction.of(layout.heads, layout.tails, layout.weights, groups, n_groups)
        edges, weights = contraction[:2]
        if not len(edges):
            return None
        row_groups = np.empty(len(layout.order), np.int64)
        row_groups[layout.order] = groups[:-1]
        row_masses = np.ones(len(row_groups)) if flows.masses is None else flows.masses
        target, masses = pool_rows(fine.rows, row_masses, row_groups)
        n_threads = resolve_threads(flows.n_threads, len(edges) * flows.blocking.n_features)
        coarse_layout = build_layout(edges, weights, n_groups, flows.blocking, n_threads)
        coarse = Flows(coarse_layout, flows.blocking, flows.p, flows.dtype, n_threads, masses)
        return cls(Level(coarse, target, is_coarse=True), contraction)

    def start(self, fine: Level, monitor: Monitor) -> None:
        """Solve the coarse problem and turn its flows into a start for the fine one."""
        flows = fine.flows
        self.level.set_factor(flows.factor)
        goal = Monitor(monitor.remaining, max(monitor.tol, 1e-12), monitor.max_gap, monitor.unit)
        if not fine.is_coarse:
            goal.tighten()  # which leaves the full problem most of the goal to spend
        self.level.solve(goal)
        coarse = self.level.flows.dual()
        coarse *= flows.factor

        def share(rows: Floats) -> None:
            edges = self.sources, self.signed, self.crossing
            coarsen.share_flows(flows.n_threads, rows, *edges, flows.values, flows.current)

        # Sweep inside the groups only, with the crossing edges taken out once they have moved x.
        # Sweeps over all edges would undo the coarse flow before it found its way through.
        share(coarse)
        fine.restart()
        share(np.zeros_like(coarse))
        radius = flows.net.radius.copy()
        flows.net.radius[self.crossing] = 0
        self._sweep_inside(fine, monitor)
        flows.net.radius[:] = radius
        share(coarse)

    def _sweep_inside(self, fine: Level, monitor: Monitor) -> None:
        """Sweep while that pays: briefly, unless the flows across the groups dwarf the data."""
        value, speeds = self.level.value, [np.inf]
        for _ in range(_MOST_INSIDE_BATCHES):
            fine.advance(_INSIDE_BATCH)
            monitor.n_iter += _INSIDE_BATCH
            step = fine.flows.x - fine.last_x
            speeds.append(dot(step, step))
            slow = speeds[-1] > speeds[-2] / 10 and speeds[1] < value / 10
            if slow or speeds[-1] < monitor.goal(value) / 100:
                return
