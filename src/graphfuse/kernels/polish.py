"""Pass the last excess of a dual on, from the entries where it costs most."""

import numpy as np

from graphfuse.kernels.jit import kernel
from graphfuse.kernels.projections import pull_inside
from graphfuse.support.arrays import Array, Floats, Indices


@kernel
def pass_excess_on(
    edges: Indices, radii: Floats, p: float, is_flat: Array, excess: Floats, dual: Floats
) -> None:
    """Change each edge's dual, within its ball, to take the excess of V off flat entries."""
    d = dual.shape[1]
    for k in range(len(edges)):
        head, tail = np.uint32(edges[k, 0]), np.uint32(edges[k, 1])
        size = 0.0
        for column in range(d if p != 1 else 0):
            size += dual[k, column] ** 2 if p == 2 else abs(dual[k, column])
        for column in range(d):
            at_head, at_tail = is_flat[head, column], is_flat[tail, column]
            if not (at_head | at_tail):
                continue
            old = dual[k, column]
            wanted = at_tail * excess[tail, column] - at_head * excess[head, column]
            wanted *= 0.5 if at_head & at_tail else 1.0
            limit = 1.0
            if p != 1:
                size -= old * old if p == 2 else abs(old)
                limit = max(np.sqrt(max(1 - size, 0.0)) if p == 2 else 1 - size, abs(old))
            new = dual[k, column] = max(-limit, min(old + wanted / radii[k], limit))
            size += new * new if p == 2 else abs(new)
            excess[head, column] += radii[k] * (new - old)
            excess[tail, column] -= radii[k] * (new - old)
        pull_inside(dual, k, d, p)
