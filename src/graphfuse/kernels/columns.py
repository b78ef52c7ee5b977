"""Let a kernel know a small number of columns at compile time.

A loop over two columns costs several times more when its length is known only at run time.
"""

from graphfuse.kernels.jit import inline

Columns = tuple[int, ...]

_MOST_FIXED = 4


def columns_of(count: int) -> Columns:
    """Return a tuple whose length, which is part of its type, is `count` if that is small."""
    return (0,) * min(count, _MOST_FIXED + 1)


@inline
def count_columns(columns: Columns, count: int) -> int:
    """Return `count`, as a constant if `columns` tells it."""
    return len(columns) if len(columns) <= _MOST_FIXED else count
