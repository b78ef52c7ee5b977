"""The limits on CPUs and memory that a container, a batch scheduler or the environment sets.

They come from Linux's control groups, and from OMP_NUM_THREADS. Dask sets that variable too: for
its workers, but in the caller's process.
"""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

_THREADS_VARIABLE = "OMP_NUM_THREADS"

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


def _mount(controllers: str, controller: str) -> Path:
    """Return the folder at which the groups of some controllers, joined by commas, are mounted."""
    if (_ROOT / controllers).exists():
        return _ROOT / controllers
    for path in _ROOT.iterdir():  # in version 1, its name may list them in another order
        if controller in path.name.split(","):
            return path
    return _ROOT


def _folders(controller: str) -> list[Path]:
    """List this process's groups and all above them, in versions 1 and 2."""
    folders = []
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount = _mount(controllers, controller)
                group = Path(path.lstrip("/"))
                folders += [mount / level for level in (group, *group.parents)]
    return folders


def _limits(controller: str, *names: str) -> list[list[int]]:
    """Return the numbers in some files, for each group in which they set a limit."""
    found = []
    for folder in _folders(controller):
        with contextlib.suppress(OSError, ValueError):
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                found.append(numbers)
    return found


def memory_quota() -> float:
    """Return the bytes that this process may use, or inf."""
    limits = _limits("memory", "memory.max") + _limits("memory", "memory.limit_in_bytes")
    return min((limit[0] for limit in limits), default=math.inf)


@functools.cache
def cpu_quota() -> float:
    """Return the CPUs whose time this process may use, rounded up, or inf."""
    limits = _limits("cpu", "cpu.max") + _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    # Each has the time that may be used in a period, and then the period.
    return min((math.ceil(limit[0] / limit[-1]) for limit in limits), default=math.inf)


def _may_be_set_by_dask() -> bool:
    """Tell whether all the variables that Dask sets before it starts a worker are set."""
    if "distributed.nanny" not in sys.modules:
        return False
    wanted = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {})
    is_complete = all(name in os.environ for name, value in wanted.items() if value is not None)
    return is_complete and str(wanted.get(_THREADS_VARIABLE)) == os.environ.get(_THREADS_VARIABLE)


def _value_before_dask() -> str:
    """Return the variable as the user set it, where that can still be found out."""
    if not _may_be_set_by_dask():
        return os.environ.get(_THREADS_VARIABLE, "")
    with contextlib.suppress(OSError):  # Linux keeps the environment that a process started with
        for entry in os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0"):
            name, _, value = entry.partition("=")
            if name == _THREADS_VARIABLE:
                return value
    return ""


_VALUE_AT_IMPORT = _value_before_dask()


def _is_dask_task() -> bool:
    """Tell whether a Dask worker runs this thread, without importing Dask."""
    thread_state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return hasattr(thread_state, "key")


def openmp_limit(n_jobs: int | None) -> float:
    """Return the threads that OMP_NUM_THREADS allows a call, or inf.

    A positive `n_jobs` overrides it, and in a Dask task a negative one does too.
    """
    if n_jobs is not None and (n_jobs > 0 or _is_dask_task()):
        return math.inf
    if _may_be_set_by_dask() and not _is_dask_task():
        value = _VALUE_AT_IMPORT
    else:
        value = os.environ.get(_THREADS_VARIABLE, "")
    outermost = value.partition(",")[0].strip()  # it may list a number for each level of nesting
    if outermost.isdecimal() and int(outermost) > 0:
        return int(outermost)
    return math.inf
