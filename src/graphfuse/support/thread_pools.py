"""The threads that are not Numba's: those of Python, and those of NumPy's matrix products."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


def map_on_threads(
    function: Callable[[Job], Result], jobs: Sequence[Job], n_threads: int
) -> Iterator[Result]:
    """Share out jobs that release the GIL, and yield their results in order.

    An error or Ctrl-C drops the jobs that have not begun.
    """
    if n_threads == 1 or len(jobs) < 2:
        yield from map(function, jobs)
        return
    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(function, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _blas_controller() -> Any:
    from threadpoolctl import ThreadpoolController  # comes with scikit-learn

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(n_threads: int) -> Iterator[None]:
    """Run a block in which BLAS uses at most `n_threads`. A lower limit stays as it is."""
    controller = _blas_controller()
    if any(library.num_threads > n_threads for library in controller.lib_controllers):
        with controller.limit(limits=n_threads):
            yield
    else:
        yield
