"""Atomic operations on an array's entries, and a queue of jobs that threads share without barriers.

Jobs are numbered in phases, and one may start once all jobs of earlier phases have finished. Each
thread has a share of every phase, which keeps that data in its cache. It then takes from the other
shares, so a thread that is slow, or has not woken yet, delays nobody.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from graphfuse.kernels.jit import helper, inline
from graphfuse.support.arrays import Indices

_FINISHED = 0  # the place in a queue of the number of jobs finished; each share's next job follows
_LINE = 8  # places in a cache line, which no two counters share
_LEAST_SPINS = 2_000_000  # about a millisecond: longer than an interrupt, shorter than a time slice


def new_queues(count: int, n_workers: int) -> Indices:
    """Return queues from which no job has been taken."""
    return np.zeros((count, _LINE * (n_workers + 1)), np.int64)


def _entry_pointer(context: Any, builder: Any, array: Any, arguments: Any) -> Any:
    """Point into an array of the type `array`. The `arguments` start with it and a flat offset."""
    data = context.make_array(array)(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def compare_and_swap(_: Any, array: Any, offset: Any, expected: Any, value: Any) -> Any:
    """Write `value` if the entry is as `expected`, and tell whether it was."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _entry_pointer(context, builder, array, arguments)
        _, _, old, new = arguments
        found_and_success = builder.cmpxchg(pointer, old, new, "monotonic")
        return builder.extract_value(found_and_success, 1)

    return types.boolean(array, types.intp, array.dtype, array.dtype), emit


@intrinsic
def try_lock(_: Any, locks: Any, offset: Any) -> Any:
    """Set an entry to 1, and tell whether it was 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _entry_pointer(context, builder, locks, arguments)
        one = context.get_constant(locks.dtype, 1)
        previous = builder.atomic_rmw("xchg", pointer, one, "acquire")
        return builder.icmp_unsigned("!=", previous, one)

    return types.boolean(locks, types.intp), emit


@intrinsic
def unlock(_: Any, locks: Any, offset: Any) -> Any:
    """Set an entry to 0, after all writes that it guarded."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _entry_pointer(context, builder, locks, arguments)
        zero = context.get_constant(locks.dtype, 0)
        builder.store_atomic(zero, pointer, "release", locks.dtype.bitwidth // 8)

    return types.void(locks, types.intp), emit


@intrinsic
def _atomic_read(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry_pointer(context, builder, array, arguments), "acquire", 8)

    return array.dtype(array, types.intp), emit


@intrinsic
def _atomic_add(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _entry_pointer(context, builder, array, arguments)
        return builder.atomic_rmw("add", pointer, arguments[2], "release")

    return array.dtype(array, types.intp, array.dtype), emit


@helper
def take_job(queue: Indices, worker: int, first: int, count: int, spins: int) -> int:
    """Return the index of a job in the phase of `count` jobs from `first`, or `count` if none is.

    Returns -1 after a wait of over `spins`. The thread that it waited for has then lost its core,
    and can finish alone, so the caller should leave.
    """
    spins += _LEAST_SPINS
    while _atomic_read(queue, _FINISHED) < first:
        spins -= 1
        if spins < 0:
            return -1
    n_shares = len(queue) // _LINE - 1
    n_exhausted: Any = np.int64(0)
    while n_exhausted < n_shares:
        share = (worker + n_exhausted) % n_shares
        counter = _LINE * (share + 1)
        next_job = _atomic_read(queue, counter)  # it may be left from an earlier phase
        job = max(next_job - first, share * count // n_shares)
        if job >= (share + 1) * count // n_shares:
            n_exhausted += 1
        elif compare_and_swap(queue, counter, next_job, first + job + 1):
            return job
    return count


@inline
def finish_job(queue: Indices) -> None:
    """Publish the writes of a job that was taken."""
    _atomic_add(queue, _FINISHED, 1)
