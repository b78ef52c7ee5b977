"""Refuse work that cannot fit in memory, before the operating system kills the process."""

import contextlib
import os
from pathlib import Path

_ALWAYS_FITS = 1 << 27


class TooLargeError(MemoryError, ValueError):
    """The problem needs more memory than this process may use."""


def _control_group_files() -> list[Path]:
    """List the limits that a container or a batch scheduler may have set, at any level."""
    files = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(path.lstrip("/"))
            files += [Path("/sys/fs/cgroup", controllers, g, name) for g in (group, *group.parents)]
    return files


def memory_limit() -> float:
    """Return the bytes that this process may use, or inf where the system does not tell."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):
        for file in _control_group_files():
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, purpose: str) -> None:
    """Raise `TooLargeError` if `n_bytes` is beyond the limit."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        raise TooLargeError(
            f"{purpose} needs about {n_bytes / 2**30:,.1f} GiB of memory, "
            f"but this process may use {limit / 2**30:,.1f} GiB"
        )
