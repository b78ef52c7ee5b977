"""The passes of the Douglas-Rachford method that move its target and polish its dual.

V = Qᵀλ is the dual's divergence, and its *excess* is how far it lies above what the loss asks for.
That costs most at a *flat* entry, where the loss has no curvature, so polishing moves it elsewhere.
"""

import numpy as np
from numba import prange

from graphfuse.kernels.jit import Columns, ParallelKernel, count_columns, helper, inline, kernel
from graphfuse.kernels.projections import pull_inside
from graphfuse.kernels.union_find import find, union
from graphfuse.support.arrays import Array, Floats, Indices

NODE_CHUNK = 1024  # in one parallel job: enough to hide the cost of its call
_SATURATIONS = 0.5, 0.9, 0.999  # a few passes with these limits stand in for sorting the edges


@helper
def _follow_chunk(
    columns: Columns,
    rows: Floats,
    order: Indices,
    origin: Floats,
    scale: float,
    share: float,
    mobility: Array,
    state: tuple[Array, Array, Array],
    chunk: int,
) -> float:
    """Do as `follow_rows` for one chunk of nodes, and return its weighted squares."""
    x, last_x, target = state
    d = count_columns(columns, rows.shape[1])
    width = count_columns(columns, x.shape[2])
    energy = 0.0
    for index in range(chunk * NODE_CHUNK, min((chunk + 1) * NODE_CHUNK, len(order))):
        node = np.uint64(index)
        row = np.uint32(order[node])
        squares = 0.0
        for block in range((d + width - 1) // width):
            for lane in range(min(width, d - block * width)):
                column = np.uint64(block * width + lane)
                step = (rows[row, column] - origin[column]) * scale - x[block, node, lane]
                # x moves by exactly what the target keeps after rounding, or the two would drift.
                before = target[block, node, lane]
                target[block, node, lane] = before + share * step
                move = target[block, node, lane] - before
                x[block, node, lane] += move
                last_x[block, node, lane] += move
                squares += step * step
        energy += squares / mobility[node]
    return energy


@ParallelKernel
def follow_rows(
    columns: Columns,
    rows: Floats,
    order: Indices,
    origin: Floats,
    scale: float,
    share: float,
    mobility: Array,
    x: Array,
    last_x: Array,
    target: Array,
    energies: Floats,
) -> None:
    """Move x, its last value and the target by a share of the step from x to the caller's rows.

    In x's units those are ``(rows[order] - origin) * scale``. `energies` receives each chunk's
    weighted squares of the whole step.
    """
    for job in prange(len(energies)):
        state = (x, last_x, target)
        chunk = np.int64(job)
        energies[job] = _follow_chunk(
            columns, rows, order, origin, scale, share, mobility, state, chunk
        )


@kernel
def pass_excess_on(
    edges: Indices, radii: Floats, p: float, is_flat: Array, excess: Floats, dual: Floats
) -> None:
    """Change each edge's dual, within its ball, to take the excess of V off flat entries."""
    d = dual.shape[1]
    for k in range(len(edges)):
        head = np.uint32(edges[k, 0])
        tail = np.uint32(edges[k, 1])
        size = 0.0  # the sum of the row's squares for p = 2, and of its magnitudes for p = inf
        if p != 1:
            for column in range(d):
                size += dual[k, column] ** 2 if p == 2 else abs(dual[k, column])
        for column in range(d):
            head_is_flat = is_flat[head, column]
            tail_is_flat = is_flat[tail, column]
            if not (head_is_flat | tail_is_flat):
                continue
            old = dual[k, column]
            # The change in flow that clears the flat end, or evens out two flat ends.
            wanted = tail_is_flat * excess[tail, column] - head_is_flat * excess[head, column]
            wanted *= 0.5 if head_is_flat & tail_is_flat else 1.0
            limit = 1.0
            if p != 1:  # the other entries leave this one only a part of the ball
                size -= old * old if p == 2 else abs(old)
                room = np.sqrt(max(1 - size, 0.0)) if p == 2 else 1 - size
                limit = max(room, abs(old))
            new = max(-limit, min(old + wanted / radii[k], limit))
            dual[k, column] = new
            size += new * new if p == 2 else abs(new)
            excess[head, column] += radii[k] * (new - old)
            excess[tail, column] -= radii[k] * (new - old)
        pull_inside(dual, k, d, p)


@inline
def _dual_norm(dual: Floats, edge: int, p: float, column: int, without: int) -> float:
    """Return the dual norm of the entries that share a ball with `column`, but for one of them.

    With p = 1, each entry has a ball of its own. A `without` of -1 leaves none out.
    """
    if p == 1:
        return abs(dual[edge, column]) if column != without else 0.0
    size = 0.0
    for other in range(dual.shape[1]):
        if other != without:
            size += dual[edge, other] ** 2 if p == 2 else abs(dual[edge, other])
    return np.sqrt(size) if p == 2 else size


@kernel
def span_clusters(
    edges: Indices,
    radii: Floats,
    centers: Floats,
    dual: Floats,
    p: float,
    column: int,
    parents: Indices,
    tree: Indices,
) -> int:
    """Choose a spanning forest of the edges closed in a column of `centers`, and return its size.

    Edges whose flows are far from saturated go first.
    """
    count = 0
    for saturation in _SATURATIONS:
        for k in range(len(edges)):
            head = np.uint32(edges[k, 0])
            tail = np.uint32(edges[k, 1])
            if (
                parents[head, 0] == parents[tail, 0]
                or centers[head, column] != centers[tail, column]
            ):
                continue
            is_apart = find(parents, head, np.uint32(0)) != find(parents, tail, np.uint32(0))
            if is_apart and radii[k] > 1e-300 and _dual_norm(dual, k, p, column, -1) < saturation:
                union(parents, head, tail, 0)
                tree[count] = k
                count += 1
    return count


@kernel
def route_excess(
    edges: Indices,
    radii: Floats,
    tree: Indices,
    order: Indices,
    links: Indices,
    p: float,
    column: int,
    excess: Floats,
    dual: Floats,
) -> None:
    """Pass each node's excess of V to its parent, as far as the edge between them has room.

    `order` has children before parents. ``tree[links[node]]`` is the edge to a node's parent, and
    a root's link is -1.
    """
    for node in order:
        if links[node] >= 0:
            k = tree[links[node]]
            sign = 1.0 if edges[k, 0] == node else -1.0
            old = dual[k, column]
            others = min(_dual_norm(dual, k, p, column, column), 1.0)
            room = np.sqrt(1 - others * others) if p == 2 else 1 - others
            dual[k, column] = max(-room, min(old - sign * excess[node] / radii[k], room))
            pull_inside(dual, k, dual.shape[1], p)
            excess[edges[k, 0]] += radii[k] * (dual[k, column] - old)
            excess[edges[k, 1]] -= radii[k] * (dual[k, column] - old)
