"""Principal component analysis, in which all rows count alike so that no outlier decides."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from graphfuse.support.arrays import Floats


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController  # comes with scikit-learn

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(n_threads: int) -> Iterator[None]:
    """Limit the threads of matrix products."""
    too_many = any(library.num_threads > n_threads for library in _blas().lib_controllers)
    with _blas().limit(limits=n_threads) if too_many else contextlib.nullcontext():
        yield


def principal_axes(offsets: Floats) -> Floats:
    """Return all axes of centred rows, as orthonormal columns, widest first."""
    directions = offsets / np.maximum(abs(offsets).max(axis=1, keepdims=True), 1e-300)
    return np.ascontiguousarray(np.linalg.eigh(directions.T @ directions)[1][:, ::-1])
