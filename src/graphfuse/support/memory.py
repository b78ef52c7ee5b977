"""Refuse work that cannot fit in memory, before the operating system kills the process."""

import contextlib
import os

import numpy as np

from graphfuse.support.limits import memory_quota

_ALWAYS_FITS = 1 << 27  # bytes; for so few, the limit is not even looked up


class TooLargeError(MemoryError, ValueError):
    """The problem needs more memory than this process may use."""


def memory_limit() -> float:
    """Return the bytes that this process may use, or inf where the system does not tell."""
    limits = [memory_quota()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, purpose: str, remedy: str = "") -> None:
    """Raise `TooLargeError` if `n_bytes` is beyond the limit."""
    if n_bytes <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if n_bytes > limit:
        advice = f"; {remedy}" if remedy else ""
        raise TooLargeError(
            f"{purpose} needs about {n_bytes / 2**30:,.1f} GiB of memory, "
            f"but this process may use {limit / 2**30:,.1f} GiB{advice}"
        )


def _array_bytes(value: object, seen: set[int]) -> int:
    """Add up the arrays in a list, a tuple or one of our objects. A shared buffer counts once."""
    if isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, list | tuple):
        return sum(_array_bytes(item, seen) for item in value)
    is_ours = isinstance(value, HoldsArrays) or type(value).__module__.startswith("graphfuse.")
    fields = getattr(value, "__dict__", {}) if is_ours else {}
    return sum(_array_bytes(item, seen) for item in fields.values())


class HoldsArrays:
    """Counts its arrays in `sys.getsizeof`, by which Dask decides what to move and to spill."""

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + _array_bytes(self, set())
