"""Accelerated sweeps for ``½ Σ mass |x - target|² + Σ radius |x_i - x_j|_p``.

A forward and a backward sweep of dual coordinate ascent take Nesterov's momentum, as in Chambolle
and Pock (2015), "A remark on accelerated block coordinate descent for computing the proximity
operators of a sum of convex functions". The momentum restarts when the dual value falls, as in
O'Donoghue and Candès (2015), "Adaptive restart for accelerated gradient schemes".

A run starts with damped sweeps that all go forward, and extrapolates after each. That scheme is
ours. It saves about a quarter of the sweeps, but has no proof, and ends as `pacing.py` says.
"""

from collections.abc import Callable

import numpy as np

from graphfuse.engine.flows import Flows
from graphfuse.engine.monitor import Monitor
from graphfuse.engine.pacing import SHORT_RUN, GapRecord, Pace
from graphfuse.engine.units import Units
from graphfuse.kernels import coarsen, sweep
from graphfuse.kernels.union_find import number_sets, singletons
from graphfuse.support.arrays import Array, Floats, Indices, aligned_zeros

_AMPLE = 8  # a gap so many times below the goal means that half the iterations would have done
_LONGEST_BATCH = 32  # iterations; between two recomputations of x, float32 must not drift far
_BATCH_GROWTH = 6  # a batch is at least the run so far, over this
_DAMPING = 0.85  # of the extrapolation over alpha, which magnifies the last two solves' errors
_LONGEST_EXTRAPOLATION = 3  # times the last step in alpha; the line can tell nothing beyond
_ROUNDING = {4: 2.0**-25, 8: 2.0**-54}  # of a dual value, by the bytes of a flow


class Sweeps:
    """Drives the sweeps in batches, and pays for a gap only when the dual has nearly settled."""

    def __init__(self, flows: Flows, target: Floats) -> None:
        self.flows = flows
        self.rows = target  # `self.target` has the same values in node blocks
        self.value = 0.0  # of the dual, at the end of the last run
        self.gap = 0.0  # at the same time
        self._earlier: tuple[float, Array] | None = None  # the factor and flows before the present
        self.is_predicted = False  # whether the flows were extrapolated from the last two alphas
        self.is_near = False  # whether they start near their goal, for any reason
        self._expected = 0  # if positive, the iterations that should meet the goal
        self._load_target()

    def _load_target(self) -> None:
        flows = self.flows
        self.target = flows.node_zeros()
        self.centers = flows.node_zeros()
        flows.to_blocks(self.rows, self.target)
        self.last_x = flows.node_zeros()
        self._divergence = flows.node_zeros()

    def set_factor(self, factor: float) -> None:
        """Move to another alpha, with flows on the line through those of the last two."""
        flows = self.flows
        last_factor = flows.factor
        self.is_predicted = False
        if last_factor and factor != last_factor:
            earlier = self._earlier
            last_flows = flows.latest()
            self._earlier = last_factor, last_flows
            if earlier is not None:
                earlier_factor, earlier_flows = earlier
                if earlier_factor != last_factor:
                    step = (factor - last_factor) / (last_factor - earlier_factor)
                    self._extrapolate(earlier_flows, last_flows, step)
        flows.set_factor(factor)

    def _extrapolate(self, earlier: Array, last: Array, step: float) -> None:
        """Start from about ``last + step * (last - earlier)``. This overwrites `earlier`."""
        if -1 <= step <= _LONGEST_EXTRAPOLATION:
            predicted = earlier
            predicted -= last
            predicted *= -_DAMPING * step
            predicted += last
            self.flows.assign(predicted)
            self.is_predicted = True

    def expect(self, n_iter: int) -> None:
        """Have the next run first measure its gap after so many iterations, unless that is 0."""
        self._expected = n_iter

    def promote(self) -> None:
        """Carry on in float64."""
        if self.flows.dtype == np.float32:
            self.flows.promote()
            self._load_target()
            self.resync(self.flows.all_blocks)

    def demote(self) -> None:
        """Go back to float32. x is out of date until the next restart."""
        if self.flows.dtype == np.float64:
            self.flows.convert(np.float32)
            self._load_target()

    def resync(self, blocks: Indices, *, last: bool = False) -> tuple[Floats, Floats]:
        """Recompute x, or the last x, from the flows.

        Returns each block's dual value, and its *drift*: the energy of the rounding that x had.
        """
        flows = self.flows
        flows.add_divergence(blocks, self._divergence, last=last)
        n_chunks = -(-flows.x[0].size // sweep.NODE_CHUNK)
        sums = np.empty((2, len(blocks), n_chunks))
        sweep.resync(
            flows.n_threads,
            flows.blocking.lanes,
            blocks,
            self.target,
            flows.mobility,
            self._divergence,
            self.last_x if last else flows.x,
            self.last_x,
            sums,
        )
        values, drifts = np.add.reduce(sums, axis=2)
        return values, drifts

    def restart(self) -> Floats:
        """Take up flows that were set from outside. Return each block's dual value."""
        flows = self.flows
        flows.drop_momentum()
        self._pace = Pace.of(flows, self.is_near)
        flows.stride = self._pace.stride
        flows.one_way_left[:] = self._pace.one_way_iterations
        values, _ = self.resync(flows.all_blocks)
        return values

    def advance(self, count: int) -> None:
        """Run a fixed number of iterations on every block."""
        self.flows.iterate(self.flows.all_blocks, count, self.last_x)

    def measure(self, blocks: Indices) -> Floats:
        """Snap x into `centers`, and return each block's gap there."""
        moved = self.flows.snap(blocks, self.flows.x, self.centers)
        return moved + self.flows.edge_gap(blocks, self.centers)

    def groups(self) -> tuple[Indices, int]:
        """Return each row's cluster in `centers`, and the number of clusters."""
        flows = self.flows
        order = flows.layout.order
        if flows.p == 1:  # the forests are by feature
            parents = singletons(len(order) + 1)
            net = flows.net
            coarsen.join_equal_rows(flows.n_threads, net.heads, net.tails, self.centers, parents)
        else:
            parents = flows.parents[0]
        by_node, groups = np.empty((2, len(order)), np.int64)
        count = number_sets(parents, by_node)
        groups[order] = by_node
        return groups, count

    def run(
        self,
        monitor: Monitor,
        *,
        feasible: bool = False,
        pause: int | None = None,
        gives_up: Callable[[int], bool] | None = None,
    ) -> bool:
        """Iterate until each block meets the goal, and tell whether all did.

        With `feasible`, the starting flows are tested first. `pause` limits this call's iterations.
        `gives_up` is told their number after each batch, and may end the run with no gap measured.
        """
        flows = self.flows
        budget = monitor.budget(pause)
        values = self.restart().tolist()
        records = [GapRecord(value, self._pace.check_cost) for value in values]
        if feasible or budget == 0:
            self._check_start(records, monitor)
        active = [block for block, record in enumerate(records) if not record.is_finished]
        if self._pace.first_age:  # the momentum starts at rest, but with that age's weight
            flows.follow(flows)
            self.last_x[...] = flows.x
            flows.set_age(self._pace.first_age)
        done = 0
        while active and done < budget:
            count = min(self._batch_length(done), budget - done)
            done += count
            monitor.spend(count)
            must_check = done in (self._expected, budget)
            for wave in flows.waves(np.array(active)):
                self._run_batch(wave, count, records)
                self._check(wave, done, must_check, records, monitor)
            self._report(records, monitor)
            active = [block for block in active if not records[block].is_finished]
            for block in active:
                record = records[block]
                if record.needs_float64(done, monitor.goal(abs(record.value), len(records))):
                    self.promote()
            if active and gives_up and gives_up(done):
                break
        self.value = sum(record.value for record in records)
        self.gap = sum(record.gap for record in records)
        self._plan_next_run(done, monitor)
        return not active

    def _check_start(self, records: list[GapRecord], monitor: Monitor) -> None:
        """Measure every block before any iteration."""
        gaps = self.measure(self.flows.all_blocks).tolist()
        for record, gap in zip(records, gaps, strict=True):
            record.gap = gap
            record.is_finished = gap <= monitor.goal(record.value + gap, len(records))
        self._report(records, monitor)

    def _batch_length(self, done: int) -> int:
        """Return the iterations of the next batch, in a run that has taken `done`."""
        if done < self._expected:
            wanted = self._expected - done
        else:
            wanted = max(self._pace.least_batch, done // _BATCH_GROWTH)
        return min(wanted, _LONGEST_BATCH)

    def _plan_next_run(self, done: int, monitor: Monitor) -> None:
        """Along a path, expect one batch to do if it did this time, or if two were ample."""
        self._expected = 0
        if self.is_predicted:
            batch = self._pace.least_batch
            margin = monitor.goal(self.value) / max(self.gap, 1e-300)
            if (done <= batch and margin >= 1) or (done <= 2 * batch and margin >= _AMPLE):
                self._expected = batch

    def _run_batch(self, blocks: Indices, count: int, records: list[GapRecord]) -> None:
        """Iterate, and note what each block's dual value has gained."""
        flows = self.flows
        with_momentum = blocks[flows.ages[blocks] > SHORT_RUN]
        if len(with_momentum):
            self.resync(with_momentum, last=True)  # or the momentum would carry the drift on
        flows.iterate(blocks, count, self.last_x)
        values, drifts = self.resync(blocks)
        precision = _ROUNDING[flows.dtype.itemsize]
        for block, value, drift in zip(
            blocks.tolist(), values.tolist(), drifts.tolist(), strict=True
        ):
            has_fallen = records[block].note_value(value, drift, precision)
            if has_fallen:  # restart the momentum
                if flows.ages[block] <= self._pace.overshoot_age:  # one-way sweeps are unstable
                    flows.one_way_left[block] = 0
                flows.ages[block] = 0

    def _check(
        self,
        blocks: Indices,
        done: int,
        is_forced: bool,
        records: list[GapRecord],
        monitor: Monitor,
    ) -> None:
        """Measure the blocks that may be done, while their flows are in cache."""
        n_blocks = len(records)
        goals = {
            block: monitor.goal(abs(records[block].value), n_blocks) for block in blocks.tolist()
        }
        if is_forced:
            due = list(goals)
        elif done < self._expected:
            due = []
        else:
            due = [block for block in goals if records[block].is_due(done, goals[block])]
        measured = list(goals) if monitor.callback else due
        if measured:
            for block, gap in zip(measured, self.measure(np.array(measured)).tolist(), strict=True):
                records[block].gap = gap
        for block in due:
            records[block].note_check(done, records[block].gap, goals[block])

    def _report(self, records: list[GapRecord], monitor: Monitor) -> None:
        if monitor.callback:
            gap = sum(record.gap for record in records)
            monitor.report(sum(record.value for record in records) + gap, gap)

    def centers_in(self, units: Units) -> Floats:
        """Return the centres that were last measured, as the caller's rows."""
        rows = np.empty(self.rows.shape)
        centers = self.centers
        return self.flows.mix_to_rows(units.length, centers, 0.0, centers, units.origin, rows)

    def pool(self, rows: Floats) -> Floats:
        """Average exact n x d rows over the clusters that were last measured."""
        flows = self.flows
        rows = flows.to_blocks(rows)  # which frees the caller's array, if that was a temporary
        pooled = aligned_zeros(flows.node_shape, np.float64)
        flows.average(flows.all_blocks, rows, pooled)
        return flows.to_rows(pooled)
