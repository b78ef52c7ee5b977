"""Row by row algebra with ``H_i = diag(c_i) + a_i a_iᵀ``, the curvature of a loss.

`diagonal` is 1 x 1, n x 1 or n x d. `vectors` holds the a_i, and is empty when there are none. With
them the diagonal is one row, whose entries after the first are equal.
"""

import numpy as np
from numba import prange

from graphfuse.kernels.jit import Columns, ParallelKernel, count_columns, inline
from graphfuse.support.arrays import Floats


@inline
def _entry(diagonal: Floats, row: int, column: int) -> float:
    """Index the diagonal as NumPy would broadcast it."""
    n_rows, n_columns = diagonal.shape
    return float(diagonal[row * (n_rows > 1), column * (n_columns > 1)])


@ParallelKernel
def solve_rows(diagonal: Floats, vectors: Floats, damping: float, values: Floats) -> None:
    """Replace each row v by ``(H_i + damping I)⁻¹ v``, by Sherman-Morrison."""
    d = values.shape[1]
    for row in prange(len(values)):
        if len(vectors):
            # The first column is eliminated on its own, since its diagonal entry may be zero.
            # What is left for the others is a multiple of the identity plus a term of rank one.
            lead = vectors[row, 0]
            first_entry = diagonal[0, 0] + damping
            other_entry = diagonal[0, min(1, diagonal.shape[1] - 1)] + damping
            inverse_pivot = 1 / (first_entry + lead * lead)
            carried = lead * values[row, 0] * inverse_pivot
            product = squares = 0.0
            for column in range(1, d):
                product += vectors[row, column] * values[row, column]
                squares += vectors[row, column] ** 2
            # The product of a_i and the solution: without the first column, and then with it.
            partial_product = 0.0
            if d > 1:
                denominator = other_entry + first_entry * inverse_pivot * squares
                partial_product = (product - carried * squares) / denominator
            whole_product = carried + first_entry * inverse_pivot * partial_product
            scale = 1 / other_entry
            for column in range(1, d):
                remainder = values[row, column] - whole_product * vectors[row, column]
                values[row, column] = remainder * scale
            values[row, 0] = (values[row, 0] - lead * partial_product) * inverse_pivot
        else:
            for column in range(d):
                values[row, column] /= _entry(diagonal, np.int64(row), column) + damping


@ParallelKernel
def row_energies(diagonal: Floats, vectors: Floats, values: Floats, out: Floats) -> None:
    """Write ``vᵀ H_i v`` for each row v."""
    for row in prange(len(values)):
        energy = product = 0.0
        for column in range(values.shape[1]):
            energy += _entry(diagonal, np.int64(row), column) * values[row, column] ** 2
            if len(vectors):
                product += vectors[row, column] * values[row, column]
        out[row] = energy + product * product


@ParallelKernel
def squared_terms(
    columns: Columns,
    diagonal: Floats,
    center: Floats,
    x: Floats,
    V: Floats,
    losses: Floats,
    gaps: Floats,
) -> None:
    """Write each row's loss and its Fenchel gap, for a curvature with no vectors."""
    for row in prange(len(x)):
        loss = gap = 0.0
        for column in range(count_columns(columns, x.shape[1])):
            weight = _entry(diagonal, np.int64(row), column)
            moved = x[row, column] - center[row, column]
            loss += weight * moved * moved
            error = moved + V[row, column] / (2 * weight)
            gap += weight * error * error  # a power would be one more function to compile
        losses[row] = loss
        gaps[row] = gap


@ParallelKernel
def combine(a: float, first: Floats, b: float, second: Floats, out: Floats) -> None:
    """Write ``a * first + b * second`` to `out`, which may be one of them."""
    for k in prange(len(out)):
        out[k] = a * first[k] + b * second[k]
