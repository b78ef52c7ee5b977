"""The limits that a container or a batch scheduler sets through Linux's control groups."""

import contextlib
import functools
import math
from pathlib import Path

_MEMBERSHIP, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> list[Path]:
    """List this process's groups and all above them, in versions 1 and 2."""
    folders = []
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                folders += [_ROOT / controllers / level for level in (group, *group.parents)]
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
    return min((math.ceil(limit[0] / limit[-1]) for limit in limits), default=math.inf)
