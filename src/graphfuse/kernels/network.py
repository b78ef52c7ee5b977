"""The graph as the vector kernels see it.

Node arrays are ``[block][node][lane]`` with one spare node at the end, and flows are
``[block][slot][lane]``. A block is a set of features that is solved on its own.
"""

from typing import Any, NamedTuple

from graphfuse.kernels import simd
from graphfuse.kernels.jit import inline
from graphfuse.support.arrays import Array, Indices

# Only the type of this tuple matters, which selects a kernel's build. Its length is the number of
# lanes that one row takes in a vector. It holds floats if a row fills several vectors, else ints.
Lanes = tuple[float, ...]


class Network(NamedTuple):
    """The edges in sweep order, one to a slot. Empty slots have radius 0 at the spare node."""

    heads: Indices
    tails: Indices
    radius: Array  # the largest dual norm that the edge's flow may have
    head_mobility: Array  # 1 / mass; both are empty when every mass is 1
    tail_mobility: Array
    task_starts: Indices  # a task is a run of slots
    phase_starts: Indices  # a phase is a run of tasks that share no node
    p: float  # the norm of the penalty: 1, 2 or inf
    # In a grid, a vector's heads are consecutive nodes from these, and so are its tails. That goes
    # for empty slots too, whose radius keeps those nodes as they are.
    first_heads: Indices | None
    first_tails: Indices | None


@inline
def row_width(table: Array, lanes: Lanes) -> int:
    """Return the padded width of a row, as a compile-time constant if it fits in a vector."""
    return table.shape[-1] if isinstance(lanes[0], float) else len(lanes)


@inline
def ends_at(net: Network, lanes: Lanes, slot: int, width: int) -> tuple[Any, Any]:
    """Return where the rows of one vector's heads and tails lie, for `simd.gather`."""
    head_rows = simd.rows_at(net.heads, net.first_heads, slot, width, lanes)
    return head_rows, simd.rows_at(net.tails, net.first_tails, slot, width, lanes)


@inline
def has_runs(net: Network) -> bool:
    """Tell whether the graph is a grid, as a compile-time constant."""
    return net.first_heads is not None


@inline
def split_job(job: int, blocks: Indices, n_chunks: int) -> tuple[int, int]:
    """Turn a ``prange`` index into a block and a chunk; a thread's share stays in one block."""
    return blocks[job // n_chunks], job % n_chunks
