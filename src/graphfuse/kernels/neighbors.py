"""Pick each row's nearest neighbours from a block of inner products."""

import numpy as np

from graphfuse.kernels.jit import kernel
from graphfuse.support.arrays import Floats, Indices


@kernel
def keep_nearest(
    products: Floats, half_squares: Floats, first: int, scores: Floats, nearest: Indices
) -> None:
    """Merge the candidates ``first, first + 1, ...`` into each row's sorted list of the nearest.

    A candidate's score, half its squared norm minus the product, orders it as its distance does.
    """
    last = scores.shape[1] - 1
    for row in range(len(products)):
        worst = scores[row, last]
        for column in range(products.shape[1]):
            score = half_squares[np.uint64(first + column)] - products[row, column]
            if score < worst:
                place = last
                while place > 0 and scores[row, place - 1] > score:
                    scores[row, place] = scores[row, place - 1]
                    nearest[row, place] = nearest[row, place - 1]
                    place -= 1
                scores[row, place], nearest[row, place] = score, first + column
                worst = scores[row, last]
