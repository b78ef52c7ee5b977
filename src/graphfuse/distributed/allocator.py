"""Lets a worker's allocator reuse arrays of middling size.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_``, so that they hand free memory back. As a
side effect glibc then maps fresh pages for each block over 128 kB, which slows a solve by a third.
"""

import contextlib
import ctypes
import functools
from pathlib import Path

_M_MMAP_THRESHOLD = -3  # from glibc's malloc.h
_LARGEST_REUSED = 1 << 22  # bytes; for a larger array NumPy asks for huge pages, which are cheap


@functools.cache
def reuse_blocks() -> None:
    """Undo that side effect, unless the user has set the size. Memory is still handed back."""
    with contextlib.suppress(OSError, AttributeError):  # not Linux, or another C library
        at_start = b"\0" + Path("/proc/self/environ").read_bytes()
        if b"\0MALLOC_TRIM_THRESHOLD_=" in at_start and b"\0MALLOC_MMAP_THRESH" not in at_start:
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
