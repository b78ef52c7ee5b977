"""What OMP_NUM_THREADS asks for. Dask sets it too: for its workers, but in the caller's process."""

import contextlib
import math
import os
import sys
from pathlib import Path

_NAME = "OMP_NUM_THREADS"


def _may_be_dasks() -> bool:
    """Tell whether all the variables that Dask sets before it starts a worker are set."""
    if "distributed.nanny" not in sys.modules:
        return False
    wanted = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {})
    is_complete = all(name in os.environ for name, value in wanted.items() if value is not None)
    return is_complete and str(wanted.get(_NAME)) == os.environ.get(_NAME)


def _value_before_dask() -> str:
    if not _may_be_dasks():
        return os.environ.get(_NAME, "")
    with contextlib.suppress(OSError):  # Linux keeps the environment that a process started with
        entries = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
        return dict(entry.partition("=")[::2] for entry in entries).get(_NAME, "")
    return ""


_AT_IMPORT = _value_before_dask()


def _is_dask_task() -> bool:
    return hasattr(getattr(sys.modules.get("distributed.worker"), "thread_state", None), "key")


def openmp_limit(n_jobs: int | None) -> float:
    """Return the limit on a call's threads. A number that the caller gives overrides it."""
    if n_jobs is not None and (n_jobs > 0 or _is_dask_task()):
        return math.inf
    is_overwritten = _may_be_dasks() and not _is_dask_task()
    value = (_AT_IMPORT if is_overwritten else os.environ.get(_NAME, "")).partition(",")[0].strip()
    return (int(value) if value.isdecimal() else 0) or math.inf
