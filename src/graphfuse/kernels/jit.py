"""The decorators that every kernel is compiled with."""

import types
from collections.abc import Callable
from typing import Any

import numba

from graphfuse.kernels.cache import KernelCache
from graphfuse.kernels.threads import thread_team

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], *, parallel: bool = False) -> Any:
    """Compile on first call and keep the result on disk."""
    dispatcher = numba.njit(function, parallel=parallel, **_OPTIONS)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call, and have LLVM inline it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


class ParallelKernel:
    """A kernel with ``prange`` loops, called as ``kernel(n_threads, *arguments)``.

    With one thread a serial build of the same source runs. It compiles faster and never touches
    Numba's thread pool, which makes it safe after a fork. Both builds give the same bits.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        twin = types.FunctionType(function.__code__, function.__globals__)
        twin.__qualname__ = f"{function.__qualname__}_parallel"
        self.serial = kernel(function)
        self.parallel = kernel(twin, parallel=True)
        self.__doc__ = function.__doc__

    def __call__(self, n_threads: int, *arguments: Any) -> Any:
        """Run the kernel on `n_threads` threads."""
        if n_threads == 1:
            return self.serial(*arguments)
        with thread_team(n_threads):
            return self.parallel(*arguments)
