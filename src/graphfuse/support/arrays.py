"""Array types for annotations, and typed NumPy helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]


def sum_by_group(groups: Indices, values: Floats) -> Floats:
    """Add up the values of each group."""
    return np.bincount(groups, values).astype(np.float64, copy=False)
