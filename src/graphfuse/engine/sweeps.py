"""Accelerated sweeps for ``½ Σ mass |x - target|² + Σ radius |x_i - x_j|_p``.

A forward and a backward sweep of dual coordinate ascent take Nesterov's momentum, as in Chambolle
and Pock (2015), "A remark on accelerated block coordinate descent for computing the proximity
operators of a sum of convex functions". The momentum restarts when the dual value falls, as in
O'Donoghue and Candès (2015), "Adaptive restart for accelerated gradient schemes".

A run starts with damped sweeps that all go forward, and extrapolates after each. That scheme is
ours. It needs about half the sweeps, but has no proof, and so ends if the dual value falls.
"""

import numpy as np

from graphfuse.engine.flows import Flows, aligned_zeros
from graphfuse.engine.monitor import Monitor
from graphfuse.kernels import coarsen, sweep
from graphfuse.kernels.union_find import number_sets, singletons
from graphfuse.support.arrays import Array, Floats, Indices

_DRIFT_MARGIN = 20  # float32 serves while the drift of x is this many times below the goal
_LONGEST_FLOAT32_RUN = 1000  # iterations; so slow a run gains less in each than rounding takes
_STALL = 1.25  # times the iterations at which the gap last halved: from then, it may be rounding
_AMPLE = 8  # a gap so many times below the goal means that half the iterations would have done
_BATCH_VALUES = 600_000  # on less work, the calls around a batch cost more than its iterations
_RECHECK = 1.3  # times the iterations at the last check: the most that a bad prediction can waste
_LONGEST_BATCH = 32  # iterations; between two recomputations of x, float32 must not drift far
# For each p, the share of its exact step that an edge takes in one-way sweeps. With more, or in a
# longer run, the momentum swings where few flows are at their bounds.
_STRIDE = {1.0: 0.7, 2.0: 0.5, np.inf: 0.5}
_ONE_WAY_ITERATIONS = 64  # after a restart
_NEAR_STRIDE, _NEAR_ITERATIONS = 0.9, 20  # from a good start, a run ends before that can happen
_YOUNG = 64  # extrapolations; so little momentum cannot build up the rounding of the last step
_DAMPING = 0.85  # of the extrapolation over alpha, which magnifies the last two solves' errors


class _Record:
    """What a run knows of each block."""

    def __init__(self, values: Floats) -> None:
        self.values = values  # of the dual
        self.gaps, self.checked_at = np.full((2, len(values)), np.inf)
        self.gap_per_gain = np.ones(len(values))  # predicts the gap from the last batch's gain
        self.mark, self.marked_at = np.full((2, len(values)), np.inf)  # the gap when it last halved
        self.is_finished, self.is_noisy = np.zeros((2, len(values)), bool)


class Sweeps:
    """Drives the sweeps in batches, and pays for a gap only when the dual has nearly settled."""

    def __init__(self, flows: Flows, target: Floats) -> None:
        self.flows, self.rows = flows, target
        self.value = self.gap = 0.0  # the dual value and the gap at the end of the last run
        self._earlier: tuple[float, Array] | None = None
        self.is_predicted = self.is_near = False  # from the last two alphas; by any means
        self._first_batch = 0  # if positive, so few iterations may meet the goal
        self._least_batch = int(np.clip(_BATCH_VALUES // flows.values.size, 4, 12))
        self._load_target()

    def _load_target(self) -> None:
        flows = self.flows
        self.target, self.centers = flows.node_zeros(), flows.node_zeros()
        self.target[...] = flows.to_blocks(self.rows)
        self.last_x, self._divergence = flows.node_zeros(), flows.node_zeros()

    def set_factor(self, factor: float) -> None:
        """Move to another alpha, with flows on the line through those of the last two."""
        flows, last = self.flows, self.flows.factor
        self.is_predicted = False
        if last and factor != last:
            earlier, self._earlier = self._earlier, (last, flows.latest())
            stride = last - earlier[0] if earlier else 0.0
            # A far longer step than the last one is beyond what the line can tell.
            if earlier and stride and -1 <= (step := (factor - last) / stride) <= 3:
                now, ahead = self._earlier[1], earlier[1]
                ahead -= now
                ahead *= -_DAMPING * step
                ahead += now
                flows.assign(ahead)
                self.is_predicted = True
        flows.set_factor(factor)

    def expect(self, n_iter: int) -> None:
        """Have the next run measure its gap after so few iterations; or, with 0, as usual."""
        self._first_batch = n_iter

    def promote(self) -> None:
        """Carry on in float64."""
        if self.flows.dtype == np.float32:
            self.flows.promote()
            self._load_target()
            self.resync(self.flows.all_blocks)

    def resync(self, blocks: Indices, *, last: bool = False) -> tuple[Floats, Floats]:
        """Recompute x, or the last x, from the flows. Return each block's dual value and drift."""
        flows = self.flows
        flows.add_divergence(blocks, self._divergence, last=last)
        sums = np.empty((len(blocks) * -(-flows.x[0].size // sweep.NODE_CHUNK), 2))
        state = (
            self.target,
            flows.mobility,
            self._divergence,
            self.last_x if last else flows.x,
            self.last_x,
        )
        sweep.resync(flows.n_threads, flows.blocking.lanes, blocks, *state, sums)
        values, drifts = sums.reshape(len(blocks), -1, 2).sum(axis=1).T
        return values, drifts

    def restart(self) -> Floats:
        """Take up flows that were set from outside. Return each block's dual value."""
        flows = self.flows
        flows.drop_momentum()
        flows.stride = _NEAR_STRIDE if self.is_near else _STRIDE[flows.p]
        flows.one_way_left[:] = _NEAR_ITERATIONS if self.is_near else _ONE_WAY_ITERATIONS
        return self.resync(flows.all_blocks)[0]

    def advance(self, count: int) -> None:
        """Run a fixed number of iterations on every block."""
        self.flows.iterate(self.flows.all_blocks, count, self.last_x)

    def measure(self, blocks: Indices) -> Floats:
        """Snap x into `centers`, and return each block's gap there."""
        moved = self.flows.snap(blocks, self.flows.x, self.centers)
        return moved + self.flows.edge_gap(blocks, self.centers)

    def _batch(self, blocks: Indices, count: int, values: Floats) -> tuple[Floats, Floats]:
        """Iterate, update the blocks' dual `values`, and return their gains and their drifts."""
        flows = self.flows
        if len(moving := blocks[flows.ages[blocks] > _YOUNG]):
            self.resync(moving, last=True)  # or the momentum would carry the drift on
        flows.iterate(blocks, count, self.last_x)
        new_values, drifts = self.resync(blocks)
        gains, values[blocks] = new_values - values[blocks], new_values
        # A fall within float32's rounding says nothing about the momentum.
        flows.drop_momentum(fallen := blocks[gains < -self._noise(new_values)])
        flows.one_way_left[fallen] = 0
        return gains, drifts

    def _noise(self, values: Floats) -> Floats:
        return abs(values) * np.finfo(self.flows.dtype).eps / 4

    def groups(self) -> tuple[Indices, int]:
        """Return each row's cluster in `centers`, and the number of clusters."""
        flows, order = self.flows, self.flows.layout.order
        if flows.p == 1:  # the forests are by feature
            parents = singletons(len(order) + 1)
            ends = flows.net.heads, flows.net.tails
            coarsen.join_equal_rows(flows.n_threads, *ends, self.centers, parents)
        else:
            parents = flows.parents[0]
        by_node, groups = np.empty((2, len(order)), np.int64)
        count = number_sets(parents, by_node)
        groups[order] = by_node
        return groups, count

    def run(self, monitor: Monitor, *, feasible: bool = False, pause: int | None = None) -> bool:
        """Iterate until each block meets the goal, and tell whether all did.

        With `feasible`, the starting flows are tested first. `pause` limits this call's iterations.
        """
        flows = self.flows
        active, n_blocks = flows.all_blocks, len(flows.all_blocks)
        budget = monitor.remaining if pause is None else min(pause, monitor.remaining)
        record = _Record(self.restart())
        values, gaps = record.values, record.gaps
        if feasible or budget == 0:
            gaps[:] = self.measure(active)
            monitor.report(values.sum() + gaps.sum(), gaps.sum())
            active = active[gaps > monitor.goal(values + gaps, n_blocks)]
        done = 0
        while len(active) and done < budget:
            is_short = bool(self._first_batch and not done)
            count = self._first_batch if is_short else max(self._least_batch, done // 6)
            count = min(count, _LONGEST_BATCH, budget - done)
            done += count
            monitor.spend(count)
            for wave in flows.waves(active):
                self._batch_and_check(
                    wave, count, done, is_short or done == budget, record, monitor
                )
            monitor.report(values.sum() + gaps.sum(), gaps.sum())
            active = active[~record.is_finished[active]]
            if record.is_noisy[active].any() or done > _LONGEST_FLOAT32_RUN:
                self.promote()
        self.value, self.gap = float(values.sum()), float(gaps.sum())
        # Along a path, one batch is likely to be enough if it was last time, or if two were ample.
        room = monitor.goal(self.value) / max(self.gap, 1e-300) if self.is_predicted else 0
        least = self._least_batch
        is_close = (done <= least and room >= 1) or (done <= 2 * least and room >= _AMPLE)
        self._first_batch = least if is_close else 0
        return not len(active)

    def _batch_and_check(
        self, blocks: Indices, count: int, done: int, check: bool, record: _Record, monitor: Monitor
    ) -> None:
        """Run a batch and, while its flows are in cache, measure the blocks that may be done."""
        gains, drifts = self._batch(blocks, count, record.values)
        values, gaps = record.values[blocks], record.gaps
        goals, noise = monitor.goal(abs(values), len(gaps)), self._noise(values)
        gains = np.maximum(gains, noise)
        due = (gains * record.gap_per_gain[blocks] <= goals) | (gains <= noise)
        due |= check or done >= _RECHECK * record.checked_at[blocks]
        if len(measured := blocks if monitor.callback else blocks[due]):
            gaps[measured] = self.measure(measured)
        checked = blocks[due]
        record.checked_at[checked] = done
        record.gap_per_gain[checked] = gaps[checked] / (gains[due] + 1e-300)
        record.is_finished[blocks] = due & (gaps[blocks] <= goals)
        halved = checked[gaps[checked] < record.mark[checked] / 2]
        record.mark[halved], record.marked_at[halved] = gaps[halved], done
        # With p = 2 the gap feels rounding long before the drift or the dual value shows it.
        is_stalled = (gains <= noise) & (
            done >= np.maximum(_STALL * record.marked_at[blocks], _YOUNG)
        )
        record.is_noisy[blocks] = (drifts * _DRIFT_MARGIN > goals) | is_stalled

    def pool(self, rows: Floats) -> Floats:
        """Average exact n x d rows over the clusters that were last measured."""
        flows = self.flows
        rows = flows.to_blocks(rows)  # which frees the caller's array, if that was a temporary
        flows.average(flows.all_blocks, rows, pooled := aligned_zeros(flows.node_shape, np.float64))
        return flows.to_rows(pooled)
