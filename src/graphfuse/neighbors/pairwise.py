"""Edges and their lengths, from distances that the neighbour search does not measure itself."""

from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np

from graphfuse.support.arrays import Floats, Indices, pair_keys, row_blocks
from graphfuse.support.validation import as_real_array, as_sparse, is_sparse

_BLOCK = 1 << 22  # distances that are in memory at once
_FLOAT32_SUMS = 1e-5  # their relative error, which a later change to float64 hides


def _undirected(heads: Indices, tails: Indices, lengths: Floats) -> tuple[Indices, Floats]:
    """Return each pair once, sorted, with the lesser of its finite lengths."""
    kept = np.flatnonzero(np.isfinite(lengths) & (heads != tails))
    kept = kept[np.argsort(lengths[kept], kind="stable")]
    edges = np.sort(np.column_stack([heads[kept], tails[kept]]).astype(np.int32), axis=1)
    firsts = np.unique(pair_keys(edges[:, 0], edges[:, 1]), return_index=True)[1]
    return edges[firsts], lengths[kept[firsts]]


def _nearest_edges(blocks: Iterable[Floats], k: int) -> tuple[Indices, Floats]:
    """Join each row to its k nearest others, given a square matrix in blocks, which are changed."""
    tails = []
    lengths = []
    n_rows = 0
    for block in blocks:
        rows = np.arange(len(block))
        block[rows, n_rows + rows] = np.inf
        nearest = np.argpartition(block, max(k - 1, 0), axis=1)[:, :k].copy()
        tails.append(nearest.ravel())
        lengths.append(np.take_along_axis(block, nearest, axis=1).ravel())
        n_rows += len(block)
    heads = np.repeat(np.arange(n_rows), k)
    return _undirected(heads, np.concatenate(tails), np.concatenate(lengths))


def _row_blocks(n_rows: int, width: int) -> list[slice]:
    return row_blocks(n_rows, width, _BLOCK)


def _sparse_ranks(rows: Any, queries: Any) -> Iterator[Floats]:
    """Yield for blocks of queries their squared distances to the rows, less their own squares."""
    squares = rows.power(2).sum(axis=1)
    transposed = rows.T.tocsr()
    for block in _row_blocks(queries.shape[0], rows.shape[0]):
        yield squares - 2 * (queries[block] @ transposed).toarray()


def _refuse(row: int, column: int, value: float) -> NoReturn:
    raise ValueError(f"D must hold non-negative distances, but D[{row}, {column}] is {value}")


def _rounding(distances: Floats, given: np.dtype) -> float:
    """Return how far below 0 a difference such as ``1 - U @ U.T`` may have been rounded."""
    largest = float(distances.max(initial=0, where=np.isfinite(distances)))
    eps = float(np.finfo(given).eps) if given.kind == "f" else 0.0
    return max(_FLOAT32_SUMS * largest, 16 * eps)


def _dense_blocks(D: Any) -> Iterator[Floats]:
    """Yield checked float64 copies of a matrix's rows, a block at a time."""
    for rows in _row_blocks(len(D), len(D)):
        block = np.array(D[rows], np.float64)
        diagonal = np.arange(len(block)), rows.start + np.arange(len(block))
        # A row's distance to itself may be NaN, as from arccos(1 + eps).
        block[diagonal] = np.where(np.isnan(block[diagonal]), 0, block[diagonal])
        if not block.min() >= 0:
            is_bad = ~(block >= -_rounding(block, D.dtype))
            if is_bad.any():
                row, column = np.argwhere(is_bad)[0]
                _refuse(rows.start + row, column, block[row, column])
            np.maximum(block, 0, out=block)
        yield block


def edges_of_matrix(D: Any, k: int | None, default: int) -> tuple[Indices, Floats, int]:
    """Return the edges, their lengths and the number of nodes, for a matrix of distances.

    Each row keeps `k` neighbours. Without that, it keeps all that are stored, or `default` if the
    matrix is dense.
    """
    matrix: Any = as_sparse("D", D) if is_sparse(D) else as_real_array("D", D)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"D must be a square matrix, but has shape {matrix.shape}")
    n = matrix.shape[0]
    if is_sparse(D):
        edges, lengths = _stored_edges(matrix, D.dtype, k or n)
    else:
        edges, lengths = _nearest_edges(_dense_blocks(matrix), min(k or default, n - 1))
    return edges, lengths, n


def _stored_edges(matrix: Any, given: np.dtype, k: int) -> tuple[Indices, Floats]:
    """Join each row of a CSR matrix to the k nearest others that it stores."""
    heads = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    tails = matrix.indices
    lengths = matrix.data
    is_bad = ~(lengths >= -_rounding(lengths, given))
    if is_bad.any():
        first = is_bad.argmax()
        _refuse(heads[first], tails[first], lengths[first])
    lengths = np.maximum(lengths, 0)
    order = np.lexsort((lengths, heads == tails, heads))  # in a row, the diagonal comes last
    is_near = np.arange(len(order)) - matrix.indptr[heads] < k
    kept = order[is_near]
    return _undirected(heads[kept], tails[kept], lengths[kept])


def edges_of_sparse_rows(rows: Any, k: int) -> tuple[Indices, Floats]:
    """Search rows that stay sparse, in a time that grows with the square of their number.

    Products rank the pairs, and differences measure the edges.
    """
    edges, _ = _nearest_edges(_sparse_ranks(rows, rows), k)
    return edges, sparse_lengths(edges, rows)


def sparse_lengths(edges: Indices, rows: Any) -> Floats:
    """Return the distance between the ends of each edge among sparse rows."""
    squares = np.empty(len(edges))
    for some in _row_blocks(len(edges), rows.nnz // rows.shape[0]):
        heads, tails = edges[some].T
        squares[some] = (rows[heads] - rows[tails]).power(2).sum(axis=1)
    return np.sqrt(squares)


def nearest_sparse_rows(rows: Any, queries: Any) -> tuple[Indices, Floats]:
    """Return the nearest row for each query, both being sparse, and the distance to it."""
    nearest = np.concatenate([block.argmin(axis=1) for block in _sparse_ranks(rows, queries)])
    return nearest, np.sqrt((queries - rows[nearest]).power(2).sum(axis=1))


def _incomplete_distances(rows: Floats) -> Iterator[Floats]:
    """Yield the distances among rows in blocks. Rows that share no column are infinitely far."""
    from sklearn.metrics.pairwise import nan_euclidean_distances

    centred = rows - np.nanmedian(rows, axis=0)  # or the products would round
    for some in _row_blocks(len(rows), len(rows)):
        block = nan_euclidean_distances(centred[some], centred)
        block[np.isnan(block)] = np.inf
        yield block


def edges_of_incomplete_rows(rows: Floats, k: int) -> tuple[Indices, Floats]:
    """Search by the columns that two rows both have, scaled up to all columns."""
    edges, _ = _nearest_edges(_incomplete_distances(rows), k)
    mean_squares = np.empty(len(edges))
    for some in _row_blocks(len(edges), rows.shape[1]):
        heads, tails = edges[some].T
        mean_squares[some] = np.nanmean((rows[heads] - rows[tails]) ** 2, axis=1)
    return edges, np.sqrt(rows.shape[1] * mean_squares)
