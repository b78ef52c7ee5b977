"""Even out the error of a dual along some edges, by successive over-relaxation."""

import numpy as np

from graphfuse.kernels.jit import Columns, count_columns, kernel
from graphfuse.support.arrays import Floats, Indices

_OVER_RELAXATION = 1.4  # times the exact step of an edge


@kernel
def even_out(
    columns: Columns,
    edges: Indices,
    bounds: Floats,
    mobilities: Floats,
    offsets: Floats,
    flows: Floats,
    n_passes: int,
) -> None:
    """Change flows within their bounds, so that the `offsets` of each edge's ends become equal.

    A flow raises the offset of its head, and lowers that of its tail, by their `mobilities`.
    """
    d = count_columns(columns, flows.shape[1])
    for _ in range(n_passes):
        for k in range(len(edges)):
            head = np.uint32(edges[k, 0])
            tail = np.uint32(edges[k, 1])
            head_mobility = mobilities[head]
            tail_mobility = mobilities[tail]
            step = _OVER_RELAXATION / (head_mobility + tail_mobility)
            for column in range(d):
                old = flows[k, column]
                wanted = old + step * (offsets[tail, column] - offsets[head, column])
                new = max(-bounds[k], min(wanted, bounds[k]))
                flows[k, column] = new
                offsets[head, column] += head_mobility * (new - old)
                offsets[tail, column] -= tail_mobility * (new - old)
