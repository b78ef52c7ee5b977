"""Sums of blocks of rows."""

import numpy as np

from graphfuse.kernels.jit import kernel
from graphfuse.support.arrays import Floats, Indices

BLOCK = 64


@kernel
def add_up_blocks(values: Floats, rows: Indices, sums: Floats) -> None:
    """Add up afresh, column by column, the blocks that hold some ascending rows."""
    done = -1
    for row in rows:
        block = row // BLOCK
        if block != done:
            for column in range(len(values)):
                total = 0.0
                for k in range(block * BLOCK, (block + 1) * BLOCK):
                    total += values[column, np.uint64(k)]
                sums[column, block] = total
            done = block
