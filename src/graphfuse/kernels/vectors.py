"""Element-wise steps of the splitting methods, on flat arrays and without temporaries."""

from numba import prange

from graphfuse.kernels.jit import ParallelKernel
from graphfuse.support.arrays import Floats


@ParallelKernel
def combine(a: float, first: Floats, b: float, second: Floats, out: Floats) -> None:
    """Write ``a * first + b * second`` to `out`, which may be one of them."""
    for k in prange(len(out)):
        out[k] = a * first[k] + b * second[k]
