"""The decorators that every kernel is compiled with, and constants of compile time.

A loop over two columns costs several times more when its length is known only at run time. So a
kernel can be told a small number of columns as the length of a tuple.

Three habits recur in the kernels. An index is cast to an unsigned type, which spares Numba's test
for a negative one. A literal or a ``prange`` index is cast to ``np.int64`` before a helper gets it,
or that helper would be compiled once more. And a hot loop adds a comparison to a counter instead of
branching on it, where the CPU could not predict the branch.
"""

import time
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from graphfuse.kernels.cache import KernelCache
from graphfuse.kernels.pipeline import HelperCompiler, KernelCompiler
from graphfuse.kernels.threads import CONTENTION, threads_were_requested

Columns = tuple[int, ...]
_MOST_FIXED = 4  # columns; longer loops gain little from a known length

# NumPy's error model lets a division by zero give inf, which spares a test in every division.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_REPAID_AFTER = 0.7  # seconds on one thread: about what a parallel twin takes to compile


def allocates(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a kernel or a helper that makes arrays. It goes below `kernel` or `helper`.

    Only such a function gets Numba's runtime, whose reference counting is much code to compile and
    to run. Any other that makes an array fails to compile, with "NRT required but not enabled".
    """
    vars(function)["allocates"] = True
    return function


def _options_of(function: Callable[..., Any]) -> dict[str, Any]:
    return _OPTIONS | {"_nrt": vars(function).get("allocates", False)}


def kernel(function: Callable[..., Any], *, parallel: bool = False) -> Any:
    """Compile on first call and keep the result on disk."""
    options = _options_of(function)
    dispatcher = numba.njit(function, parallel=parallel, pipeline_class=KernelCompiler, **options)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def helper(function: Callable[..., Any], *, forceinline: bool = False) -> Any:
    """Compile a function that only kernels call."""
    options = _options_of(function) | {"forceinline": forceinline}
    return numba.njit(function, no_cpython_wrapper=True, pipeline_class=HelperCompiler, **options)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper, and have LLVM inline it."""
    return helper(function, forceinline=True)


def _signature_key(argument: Any) -> Any:
    """Tell the signatures of one kernel apart, far faster than Numba's own types would."""
    if isinstance(argument, np.ndarray):
        return argument.dtype
    if hasattr(argument, "_fields"):
        return tuple(map(_signature_key, argument))
    if isinstance(argument, tuple) and argument:  # all its items have one type
        return len(argument), type(argument[0])
    return None


class ParallelKernel:
    """A kernel with ``prange`` loops, called as ``kernel(n_threads, *arguments)``.

    With one thread a serial build of the same source runs. It compiles faster and never touches
    Numba's thread pool, which makes it safe after a fork. Both builds give the same bits. So the
    parallel one waits until it is cached, threads are asked for, or the serial one has run long.
    The serial one also stands in while the cores are busy.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        # The cache goes by a function's name, so the parallel build needs a renamed copy.
        twin = types.FunctionType(function.__code__, function.__globals__)
        twin.__qualname__ = f"{function.__qualname__}_parallel"
        vars(twin).update(vars(function))
        self.serial = kernel(function)
        self.parallel = kernel(twin, parallel=True)
        self.__doc__ = function.__doc__
        self._seconds_alone: dict[tuple[Any, ...], float] = {}  # in the serial build, by signature

    def __call__(self, n_threads: int, *arguments: Any) -> Any:
        """Run the kernel on up to `n_threads` threads."""
        if n_threads == 1 or CONTENTION.is_paused:
            return self.serial(*arguments)
        if threads_were_requested():
            return CONTENTION.run(n_threads, self.parallel, *arguments)
        key = tuple(map(_signature_key, arguments))
        if key not in self._seconds_alone:
            signature = tuple(map(self.parallel.typeof_pyval, arguments))
            is_cached = self.parallel._cache.holds(signature, self.parallel.targetctx)
            self._seconds_alone[key] = np.inf if is_cached else 0.0
            if not is_cached:
                self.serial.compile(signature)  # or its compilation would count as its work
        if self._seconds_alone[key] > _REPAID_AFTER:
            return CONTENTION.run(n_threads, self.parallel, *arguments)
        started = time.perf_counter()
        result = self.serial(*arguments)
        self._seconds_alone[key] += time.perf_counter() - started
        return result


def columns_of(count: int) -> Columns:
    """Return a tuple whose length, which is part of its type, is `count` if that is small."""
    return (0,) * min(count, _MOST_FIXED + 1)


@inline
def count_columns(columns: Columns, count: int) -> int:
    """Return `count`, as a constant if `columns` tells it."""
    return len(columns) if len(columns) <= _MOST_FIXED else count
