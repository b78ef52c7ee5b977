"""How many threads may run, and safe entry to Numba's thread pool."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from graphfuse.support.limits import cpu_quota, openmp_limit

_FLAGS_FIELD = 6  # in Linux's /proc/self/stat, counted from after the program's name
_FORKED_WITHOUT_EXEC = 0x40  # one of those flags
_WORK_PER_THREAD = 50_000  # with less, waking a thread costs more than it saves
_SPINS = 3000  # some tens of microseconds, which bridges the gap between two parallel loops
_USEFUL_SHARE = 0.75  # of a thread's CPU time; threads that share a core spend the rest spinning
# Limits on the balance of the seconds that threads have saved (credit) and lost (debt).
_MOST_CREDIT = 0.02  # enough to forgive a stray delay, but soon spent on busy cores
_MOST_DEBT = 0.002  # with none, waking threads for a short call pauses the next, long one
_PAUSE_PER_LOSS = 20  # so that trying threads again wastes about a twentieth of the time
_LONGEST_PAUSE = 2.0  # seconds; cores that have come free are noticed this soon


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _is_fork() -> bool:
    try:
        fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return False
    return bool(int(fields[_FLAGS_FIELD]) & _FORKED_WITHOUT_EXEC)


# GNU OpenMP kills a forked child that enters its parent's pool, so such a child stays serial.
_pool_inherited = _pool_started() and _is_fork()
_start_lock = threading.Lock()
_workqueue_lock = threading.Lock()
_requested = False


def _after_fork() -> None:
    global _pool_inherited, _start_lock, _workqueue_lock
    _pool_inherited = _pool_started()
    _start_lock = threading.Lock()
    _workqueue_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def pool_is_inherited() -> bool:
    """Tell whether this process is a fork of one that had started Numba's threads."""
    return _pool_inherited


def note_request(n_jobs: int | None) -> None:
    """Remember it if a caller has asked for several threads."""
    global _requested
    _requested = _requested or n_jobs not in (None, 1)


def threads_were_requested() -> bool:
    """Tell whether a caller in this process has asked for several threads."""
    return _requested


def allowed_threads(n_jobs: int | None = None) -> int:
    """Return the least of the limits that affinity, a quota, the environment and Numba set."""
    if _pool_inherited:
        return 1
    pool = numba.get_num_threads() if _pool_started() else numba.config.NUMBA_NUM_THREADS
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else pool
    return int(min(pool, cores, cpu_quota(), openmp_limit(n_jobs)))


def _start_pool() -> None:
    """Start Numba's threads with a short spin, unless the user has chosen how they wait.

    By default GNU OpenMP spins for milliseconds at every barrier, and two processes that share
    cores then slow each other a hundredfold. It reads the variable once, as it loads.
    """
    with _start_lock:
        if {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"}.isdisjoint(os.environ):
            os.environ["GOMP_SPINCOUNT"] = str(_SPINS)
            try:
                numba.get_num_threads()
            finally:
                del os.environ["GOMP_SPINCOUNT"]


@contextlib.contextmanager
def thread_team(n_threads: int) -> Iterator[None]:
    """Run parallel kernels on `n_threads` threads, then restore Numba's setting."""
    if not _pool_started():
        _start_pool()
    before = numba.get_num_threads()
    # The workqueue layer aborts the process if two Python threads enter it.
    exclusive = numba.threading_layer() == "workqueue"
    with _workqueue_lock if exclusive else contextlib.nullcontext():
        if n_threads == before:
            yield
            return
        try:
            numba.set_num_threads(n_threads)
            yield
        finally:
            numba.set_num_threads(before)


def _team_time(n_threads: int) -> float:
    """Read a clock of the CPU time that the threads of a parallel call use."""
    if numba.threading_layer() == "workqueue":  # its caller sleeps while the pool works
        return time.process_time()
    # The caller does a share. The process's clock would count the program's other threads too.
    return n_threads * time.thread_time()


class Contention:
    """Times parallel calls, and pauses the use of threads while they are slower than one thread.

    A call waits for its slowest thread, which on busy cores may be off its core for milliseconds.
    The threads' CPU time is about what the call would have taken alone.
    """

    def __init__(self) -> None:
        self._credit = 0.0  # seconds that threads have saved; negative if they have lost some
        self._paused_until = 0.0

    @property
    def is_paused(self) -> bool:
        """Whether kernels should run on one thread for now."""
        return time.perf_counter() < self._paused_until

    def run(self, n_threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a parallel kernel, and take note of the time that it saved or lost."""
        with thread_team(n_threads):
            started = time.perf_counter()
            cpu_before = _team_time(n_threads)
            result = function(*arguments)
            cpu_used = _team_time(n_threads) - cpu_before
            now = time.perf_counter()
        serial_estimate = _USEFUL_SHARE * cpu_used
        self._credit = min(self._credit + serial_estimate - (now - started), _MOST_CREDIT)
        if self._credit < -_MOST_DEBT:
            self._paused_until = now + min(-self._credit * _PAUSE_PER_LOSS, _LONGEST_PAUSE)
            self._credit = 0.0
        return result


CONTENTION = Contention()


def resolve_threads(n_jobs: int | None, work: float = float("inf")) -> int:
    """Return the threads to use for passes over `work` values; `n_jobs` counts as in joblib."""
    if work < _WORK_PER_THREAD * 2 or n_jobs == 1:
        return 1
    allowed = allowed_threads(n_jobs)
    if n_jobs is None:
        wanted = allowed
    elif n_jobs > 0:
        wanted = n_jobs
    else:
        wanted = allowed + 1 + n_jobs
    return int(max(1, min(wanted, allowed, work / _WORK_PER_THREAD)))
