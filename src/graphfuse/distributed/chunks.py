"""Between a Dask array, whose chunks hold runs of rows, and parts, which hold any rows."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array
import numpy as np

from graphfuse.distributed.parts import Part, Parts
from graphfuse.distributed.workers import Futures, Workers, concatenate_fields
from graphfuse.preprocessing.coordinates import checked_rows, to_euclidean
from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.support.validation import as_table, is_sparse


class Chunks(NamedTuple):
    """Checked runs of rows on the workers."""

    futures: Futures
    bounds: list[int]  # the first row of each, and the number of rows


def as_dask_table(name: str, X: Any) -> Any:
    """Return a Dask array of rows, whose shape is known."""
    if not isinstance(X, dask.array.Array):
        X = dask.array.from_array(as_table(name, X), ("auto", -1), name=False)
    if any(math.isnan(size) for size in X.shape):
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes()")
    if X.ndim not in (1, 2) or not X.size:
        raise ValueError(f"{name} must be a non-empty table, but has shape {X.shape}")
    return X


def _place(name: str, k: int, start: int, stop: int) -> str:
    rows = f"rows {start} to {stop - 1}" if stop > start else "no rows"
    return f"chunk {k} of {name} ({rows})"


def _as_declared(
    block: Any, label: str, sizes: tuple[tuple[int, ...], ...], block_id: tuple[int, ...]
) -> Any:
    shape = tuple(along[k] for along, k in zip(sizes, block_id, strict=True))
    if np.shape(block) != shape:
        start = sum(sizes[0][: block_id[0]])
        place = _place(label, block_id[0], start, start + shape[0])
        raise ValueError(f"{place} has the shape {np.shape(block)}, where {label} declares {shape}")
    return block


def with_checked_shapes(workers: Workers, name: str, X: Any) -> Any:
    """Return X, with chunks that fail unless they have the shape that it declares.

    Dask takes that on trust, and joins or cuts chunks without looking.
    """
    # Dask optimises each job's tasks anew, and warns if a key comes back with another task.
    key = f"as-declared-{uuid.uuid4().hex}"
    checked = X.map_blocks(_as_declared, name, X.chunks, meta=X._meta, name=key)
    for k in np.flatnonzero(np.equal(X.chunks[0], 0)).tolist():  # no later task reads these
        workers.gather(workers.compute(checked.blocks[k]))
    return checked


def _coordinates(block: Any, name: str, place: str, metric: str) -> Floats:
    try:
        dense = as_table(name, block) if is_sparse(block) else block
        rows = checked_rows(name, dense, metric, None)
    except (TypeError, ValueError) as error:
        raise type(error)(f"in {place}, counting from its first row: {error}") from None
    return to_euclidean(rows, metric)


def read_chunks(workers: Workers, name: str, X: Any, metric: str = "euclidean") -> Chunks:
    """Start to load what `as_dask_table` gave, as coordinates for a Euclidean search."""
    X = with_checked_shapes(workers, name, X)
    if X.ndim == 2:
        X = X.rechunk({1: -1})
    futures = []
    bounds = [0]
    for k, (block, size) in enumerate(zip(workers.compute(X), X.chunks[0], strict=True)):
        if size:
            place = _place(name, k, bounds[-1], bounds[-1] + size)
            futures.append(workers.submit(_coordinates, block, name, place, metric))
            bounds.append(bounds[-1] + size)
    return Chunks(futures, bounds)


def bounds_of(X: Any) -> list[int]:
    """Return the first row of each of a Dask array's chunks, even an empty one, and the end."""
    return [0, *itertools.accumulate(X.chunks[0])]


def even_chunks(workers: Workers, table: Array, count: int) -> Chunks:
    """Send a table in memory to the workers."""
    bounds = even_bounds(len(table), count)
    runs = enumerate(itertools.pairwise(bounds))
    return Chunks([workers.put(table[start:stop], at=k) for k, (start, stop) in runs], bounds)


def even_bounds(n_rows: int, count: int) -> list[int]:
    """Return the bounds of at most `count` chunks, of which only the last may be shorter."""
    if not n_rows:
        return [0, 0]
    return [*range(0, n_rows, math.ceil(n_rows / count)), n_rows]


def _own_ids(part: Part, start: int, stop: int) -> Indices:
    """Return the places in a chunk of the part's own rows."""
    ids = part.own_ids
    bounds = np.array([start, stop], ids.dtype)  # or all ids would be converted
    first, end = np.searchsorted(ids, bounds)
    return ids[first:end] - start


def _take(chunk: Array, rows: Indices) -> Array:
    return chunk.take(rows, axis=0)


def deal(chunks: Chunks, parts: Parts) -> Futures:
    """Return each part's own rows."""
    workers = parts.workers
    runs = list(itertools.pairwise(chunks.bounds))
    tables = []
    for k, part in enumerate(parts.futures):
        pieces = []
        for chunk, (start, stop) in zip(chunks.futures, runs, strict=True):
            wanted = workers.submit(_own_ids, part, start, stop, at=k)
            pieces.append(workers.submit(_take, chunk, wanted))
        tables.append(workers.submit(np.concatenate, pieces, at=k))
    return tables


def _between(keyed: tuple[Indices, Array], start: int, stop: int) -> tuple[Indices, Array]:
    keys, values = keyed
    first, end = np.searchsorted(keys, [start, stop])
    return keys[first:end].copy(), values[first:end].copy()


def _in_order(pieces: list[tuple[Indices, Array]], places: Indices | None) -> Array:
    keys, values = concatenate_fields(pieces)
    order = np.argsort(keys, kind="stable")
    return values.take(order if places is None else order[places], axis=0)


def assemble(
    source: Callable[..., tuple[Indices, Array]],
    arguments: Sequence[Futures],
    bounds: Sequence[int],
    like: Array,
    sizes: Sequence[int] | None = None,
    places: Futures | None = None,
) -> Any:
    """Return a Dask array, for which nothing moves until it is computed.

    `source` takes a part's item of each list of `arguments`. It gives that part's ascending keys
    and their values, which are `like` an empty array. A chunk takes the keys between two `bounds`:
    `sizes` of them, if not all. With `places`, each of its rows has the value at that place among
    them.
    """
    name = f"assemble-{uuid.uuid4().hex}"
    tasks: dict[Any, Any] = {}  # in Dask's form: a function, and then its arguments
    for k, items in enumerate(zip(*arguments, strict=True)):
        tasks[f"keyed-{name}", k] = (source, *items)
    column_index = (0,) * (like.ndim - 1)
    for chunk, (start, stop) in enumerate(itertools.pairwise(bounds)):
        pieces = [(f"piece-{name}", chunk, k) for k in range(len(arguments[0]))]
        for k, piece in enumerate(pieces):
            tasks[piece] = (_between, (f"keyed-{name}", k), int(start), int(stop))
        tasks[name, chunk, *column_index] = (_in_order, pieces, places[chunk] if places else None)
    row_chunks = tuple(map(int, np.diff(bounds) if sizes is None else sizes))
    column_chunks = [(size,) for size in like.shape[1:]]
    return dask.array.Array(tasks, name, (row_chunks, *column_chunks), meta=like)
