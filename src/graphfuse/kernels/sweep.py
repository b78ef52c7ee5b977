"""One sweep of dual block coordinate ascent: each edge's flow takes its exact step in turn.

It minimises ``Σ mass_i |x_i|²`` with ``x = target - divergence(flow) / mass``, over flows whose
dual norm is at most each edge's radius. One visit to an edge gathers its ends, steps, projects and
scatters.

A *task* is a run of edges, and the tasks of one *phase* share no node, so threads can take them at
once. A node's *mobility* is 1 / mass. A *stride* is the share of its exact step that an edge takes.
The *age* counts the extrapolations since the momentum was last restarted.
"""

from typing import Any

import numpy as np
from numba import prange

from graphfuse.kernels import simd
from graphfuse.kernels.atomics import finish_job, take_job
from graphfuse.kernels.jit import ParallelKernel, helper, inline
from graphfuse.kernels.network import Lanes, Network, ends_at, has_runs, row_width
from graphfuse.kernels.simd import LANES
from graphfuse.support.arrays import Array, Floats, Indices

NODE_CHUNK = 8192  # values in one job of a pass over the nodes
_SPINS_PER_VALUE = 4  # a thread waits for another about as long as a whole sweep takes
_CACHED_VALUES = 400_000  # beyond this, rows miss the cache often enough to repay a prefetch
_PREFETCH_VALUES = 256  # how far a prefetch runs ahead in the flows


@inline
def _sweep(
    net: Network,
    lanes: Lanes,
    x: Array,
    flow: Array,
    out: Array,
    inertia: Any,
    stride: Any,
    task: int,
    is_backward: bool,
    p: float,
) -> None:
    """Visit a task's edges, a vector at a time. Write their new flows to `out`, and update `x`.

    Going forward, `out` holds the previous flows on entry, and a step starts from
    ``flow + inertia * (flow - out)``. Both `inertia` and `stride` are vectors of one value.
    """
    radii = net.radius
    head_mobilities = net.head_mobility
    tail_mobilities = net.tail_mobility
    width = row_width(x, lanes)
    edges_per_vector = LANES // len(lanes)
    start = net.task_starts[task]
    stop = net.task_starts[task + 1]
    zero = simd.splat(0, x)
    one = simd.splat(1, x)
    head_mobility = one
    tail_mobility = one
    step = stride * simd.splat(0.5, x)
    prefetching = len(lanes) >= 8 and x.size > _CACHED_VALUES
    slots_ahead = max(_PREFETCH_VALUES // width, 2)
    for visit in range((stop - start) // edges_per_vector):
        if is_backward:
            slot = stop - (visit + 1) * edges_per_vector
            coming_slot = max(slot - slots_ahead, start)
        else:
            slot = start + visit * edges_per_vector
            coming_slot = min(slot + slots_ahead, stop - edges_per_vector)
        head_rows, tail_rows = ends_at(net, lanes, slot, width)
        coming_heads, coming_tails = ends_at(net, lanes, coming_slot, width)
        radius = simd.spread(radii, slot, lanes)
        if len(head_mobilities):
            head_mobility = simd.spread(head_mobilities, slot, lanes)
            tail_mobility = simd.spread(tail_mobilities, slot, lanes)
            step = stride / (head_mobility + tail_mobility)

        # Returns the flow after a step with no bound, the flow before it, and x at both ends.
        def free_step(column: int) -> tuple[Any, Any, Any, Any]:
            before = simd.load(flow, slot * width + column)
            if not is_backward:
                last = simd.load(out, slot * width + column)
                before = simd.multiply_add(inertia, before - last, before)
            head = simd.gather(x, head_rows, column)
            tail = simd.gather(x, tail_rows, column)
            return simd.multiply_add(step, head - tail, before), before, head, tail

        # The projection clips at `limit` (box), scales by it (ball) or shrinks by it (l1 ball).
        limit = radius
        if p == 2:
            squares = zero
            for column in range(0, width, LANES):
                free, _, _, _ = free_step(column)
                squares = simd.multiply_add(free, free, squares)
            limit = simd.minimum(radius / simd.sqrt(simd.row_sum(squares, lanes)), one)
        elif p > 2:
            # Michelot (1986), "A finite algorithm for finding the projection of a point onto the
            # canonical simplex": the threshold rises to its exact value.
            limit = zero
            while True:
                excess = zero
                count = zero
                for column in range(0, width, LANES):
                    free, _, _, _ = free_step(column)
                    size = simd.absolute(free)
                    excess = excess + simd.where_greater(size, limit, size, zero)
                    count = count + simd.where_greater(size, limit, one, zero)
                count = simd.maximum(simd.row_sum(count, lanes), one)
                raised = (simd.row_sum(excess, lanes) - radius) / count
                if not simd.greater_bits(raised, limit):
                    break
                limit = simd.maximum(raised, limit)

        # Project, and move both ends by the change in the flow.
        for column in range(0, width, LANES):
            free, before, head, tail = free_step(column)
            if p == 1:
                after = simd.maximum(simd.minimum(free, limit), zero - limit)
            elif p == 2:
                after = free * limit
            else:
                after = simd.copysign(simd.maximum(simd.absolute(free) - limit, zero), free)
            if prefetching:
                simd.prefetch(flow, coming_slot * width + column)
                simd.prefetch(out, coming_slot * width + column)
                for row in coming_heads + coming_tails:
                    simd.prefetch(x, row + column)
            simd.store(out, slot * width + column, after)
            simd.scatter(
                x, head_rows, column, simd.multiply_add(head_mobility, before - after, head)
            )
            if has_runs(net):  # in a run, the empty lanes of one end may overlap the other
                tail = simd.gather(x, tail_rows, column)
            simd.scatter(
                x, tail_rows, column, simd.multiply_add(tail_mobility, after - before, tail)
            )


@inline
def momentum(age: int) -> float:
    """Return Nesterov's weight after `age` iterations without a restart."""
    return max(age - 1, 0) / (age + 3)


@inline
def _phase(net: Network, phase: int) -> tuple[int, int]:
    """Return a phase's first task and its number of tasks."""
    return net.phase_starts[phase], net.phase_starts[phase + 1] - net.phase_starts[phase]


@helper
def _sweep_task(
    net: Network,
    lanes: Lanes,
    x: Array,
    flow: Array,
    out: Array,
    age: int,
    stride: float,
    task: int,
    turn: int,
) -> None:
    """Sweep a task forward if `turn` is negative, back if it is positive, and both ways at zero."""
    inertia = simd.splat(momentum(age), x)
    strides = simd.splat(stride, x)
    # LLVM knows the value of each comparison that is passed as the direction, and of the constant
    # p. With the literals True and False, Numba would compile the sweep twice.
    has_own_loop_for_p1 = len(lanes) >= 8 or has_runs(net)  # tests of p would cost a tenth there
    if turn <= 0 and has_own_loop_for_p1 and net.p == 1:
        _sweep(net, lanes, x, flow, out, inertia, strides, task, turn > 0, np.float64(1))
    elif turn <= 0:
        _sweep(net, lanes, x, flow, out, inertia, strides, task, turn > 0, net.p)
    if turn >= 0:
        _sweep(net, lanes, x, out, out, inertia, strides, task, turn >= 0, net.p)


@helper
def _extrapolate(x: Array, last_x: Array, age: int, chunk: int) -> None:
    """Apply the momentum to a chunk of `x`, as the forward sweep does to the flows."""
    inertia = simd.splat(momentum(age), x)
    for offset in range(chunk * NODE_CHUNK, min((chunk + 1) * NODE_CHUNK, x.size), LANES):
        current = simd.load(x, offset)
        last_move = current - simd.load(last_x, offset)
        simd.store(x, offset, simd.multiply_add(inertia, last_move, current))
        simd.store(last_x, offset, current)


@inline
def _block_to_visit(worker: int, n_workers: int, visit: int, n_blocks: int) -> int:
    """Start each worker on a block of its own, and then have it help with the others."""
    return (worker * n_blocks // n_workers + visit) % n_blocks


@helper
def _iterate_block(
    net: Network,
    lanes: Lanes,
    x: Array,
    last_x: Array,
    flows: Array,
    current: int,
    age: int,
    count: int,
    stride: float,
    queue: Indices,
    worker: int,
) -> None:
    """Do one worker's part of `count` steps on a block.

    A step is a series of turns. The first extrapolates x. Negative turns then sweep the phases
    forward, turn 0 sweeps the last one both ways while it is in cache, and positive turns go back.
    """
    n_chunks = (last_x.size + NODE_CHUNK - 1) // NODE_CHUNK
    last_phase = len(net.phase_starts) - 2
    n_earlier_jobs = np.int64(0)
    last_turn = last_phase if stride == 1 else 0
    for done in range(count):
        flow = flows[(current + done) % 2]
        out = flows[(current + done + 1) % 2]
        for turn in range(-last_phase - 1, last_turn + 1):
            is_extrapolating = turn < -last_phase
            first_task, n_tasks = _phase(net, max(last_phase - abs(turn), 0))
            n_jobs = n_chunks if is_extrapolating else n_tasks
            while True:
                job = take_job(queue, worker, n_earlier_jobs, n_jobs, _SPINS_PER_VALUE * flow.size)
                if job < 0:  # the wait was too long, so the other workers finish
                    return
                if job == n_jobs:
                    break
                if is_extrapolating:
                    # A grid's x has the red nodes and then the black, and a thread's tasks use
                    # the same part of each half. So its jobs alternate between the halves.
                    interleaved = job // 2 + job % 2 * ((n_chunks + 1) // 2)
                    _extrapolate(x, last_x, age + done, interleaved if has_runs(net) else job)
                else:
                    _sweep_task(
                        net,
                        lanes,
                        x,
                        flow,
                        out,
                        age + done,
                        stride,
                        first_task + job,
                        turn if stride == 1 else -1,  # damped sweeps only go forward
                    )
                finish_job(queue)
            n_earlier_jobs += n_jobs


@ParallelKernel
def iterate(
    net: Network,
    lanes: Lanes,
    blocks: Indices,
    x: Array,
    last_x: Array,
    flows: Array,
    current: Indices,
    ages: Indices,
    steps: Indices,
    strides: Floats,
    queues: Indices,
    n_workers: int,
) -> None:
    """Take some steps on each of the given blocks: extrapolate, sweep forward, and sweep back.

    With a stride below 1, edges take that share of their exact step, and no sweep goes back.
    ``flows[block, current[block]]`` is a block's flow, and the other of the two is its last one.
    With no nodes in `last_x`, the caller has already moved `x` to the extrapolated point.
    Each block has one of the `queues`. The caller brings `current` and `ages` up to date.
    """
    for worker in prange(n_workers):
        for visit in range(len(blocks)):
            k = _block_to_visit(np.int64(worker), n_workers, visit, len(blocks))
            block = blocks[k]
            _iterate_block(
                net,
                lanes,
                x[block],
                last_x[block],
                flows[block],
                current[block],
                ages[block],
                steps[k],
                strides[k],
                queues[k],
                np.int64(worker),
            )


@inline
def _scatter_task(net: Network, lanes: Lanes, flow: Array, out: Array, task: int) -> None:
    """Add each of a task's flows to `out` at its head, and subtract it at its tail."""
    width = row_width(out, lanes)
    for slot in range(net.task_starts[task], net.task_starts[task + 1], LANES // len(lanes)):
        head_rows, tail_rows = ends_at(net, lanes, slot, width)
        for column in range(0, width, LANES):
            amount = simd.load(flow, slot * width + column)
            simd.scatter(out, head_rows, column, simd.gather(out, head_rows, column) + amount)
            simd.scatter(out, tail_rows, column, simd.gather(out, tail_rows, column) - amount)


@helper
def _scatter_block(
    net: Network, lanes: Lanes, flow: Array, out: Array, queue: Indices, worker: int
) -> None:
    """Do one worker's part of `add_divergence` on a block."""
    for phase in range(len(net.phase_starts) - 1):
        first, n_jobs = _phase(net, phase)
        while True:
            job = take_job(queue, worker, first, n_jobs, _SPINS_PER_VALUE * flow.size)
            if job < 0:  # the wait was too long, so the other workers finish
                return
            if job == n_jobs:
                break
            _scatter_task(net, lanes, flow, out, first + job)
            finish_job(queue)


@ParallelKernel
def add_divergence(
    net: Network,
    lanes: Lanes,
    blocks: Indices,
    flows: Array,
    current: Indices,
    out: Array,
    queues: Indices,
    n_workers: int,
) -> None:
    """Add each node's net outflow to `out`: Qᵀλ in sweep order."""
    for worker in prange(n_workers):
        for visit in range(len(blocks)):
            k = _block_to_visit(np.int64(worker), n_workers, visit, len(blocks))
            block = blocks[k]
            _scatter_block(
                net, lanes, flows[block, current[block]], out[block], queues[k], np.int64(worker)
            )


@helper
def _resync_chunk(
    lanes: Lanes,
    target: Array,
    mobility: Array,
    divergence: Array,
    x: Array,
    last_x: Array,
    chunk: int,
) -> tuple[float, float]:
    """Return a chunk's part of the dual value, and of ``½ Σ mass |correction of x|²``."""
    width = row_width(x, lanes)
    zero = simd.splat(0, x)
    value = drift = 0.0
    for offset in range(chunk * NODE_CHUNK, min((chunk + 1) * NODE_CHUNK, x.size), LANES):
        mobilities = simd.spread(mobility, offset // width, lanes)
        outflow = simd.load(divergence, offset)
        targets = simd.load(target, offset)
        exact = targets - mobilities * outflow
        correction = exact - simd.load(x, offset)
        simd.store(last_x, offset, simd.load(last_x, offset) + correction)
        simd.store(x, offset, exact)
        simd.store(divergence, offset, zero)
        value += simd.total(outflow * (targets + exact))
        drift += simd.total(correction * correction / mobilities)
    return value / 2, drift / 2


@ParallelKernel
def resync(
    lanes: Lanes,
    blocks: Indices,
    target: Array,
    mobility: Array,
    divergence: Array,
    x: Array,
    last_x: Array,
    sums: Floats,
) -> None:
    """Recompute `x` from `divergence`, which is cleared, and so undo the drift of rounding.

    `last_x` moves with it, so that the momentum does not take the correction for a step.
    ``sums[:, k, chunk]`` receives a part of the k-th block's dual value and of its drift's energy.
    """
    n_chunks = sums.shape[2]
    for job in prange(len(blocks) * n_chunks):
        k = np.int64(job) // n_chunks
        chunk = np.int64(job) % n_chunks
        block = blocks[k]
        sums[0, k, chunk], sums[1, k, chunk] = _resync_chunk(
            lanes, target[block], mobility, divergence[block], x[block], last_x[block], chunk
        )
