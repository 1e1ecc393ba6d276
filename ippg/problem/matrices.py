"""When a matrix is dense and when sparse, and how large a dense one may be."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, dense

#: Up to this many entries, scipy.sparse costs more in overhead than it saves.
SMALL_ENTRIES = 10_000
#: Hessians of up to this many variables are always dense.
SMALL_HESSIAN = 100
#: 32 GB for one copy, and a solve needs several.
MAX_DENSE_ENTRIES = 4_000_000_000


def check_dense_size(shape: tuple[int, int], what: str, way_out: str) -> None:
    rows, columns = shape
    if rows * columns > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{what} would be a dense {rows:,} x {columns:,} array of "
            f"{8e-9 * rows * columns:,.0f} GB, past the limit of {MAX_DENSE_ENTRIES:,} "
            f"entries. {way_out}"
        )


def own_csr(matrix: Any, dtype: Any = float) -> Matrix:
    """A copy of a sparse matrix in any format. A 1-d one becomes a row."""
    if len(matrix.shape) == 1:
        matrix = matrix.reshape((1, -1))
    if type(matrix) is sparse.csr_array and matrix.dtype == dtype:
        own = with_entries(matrix, matrix.data.copy())
        own.indices, own.indptr = matrix.indices.copy(), matrix.indptr.copy()
    else:
        own = sparse.csr_array(matrix, dtype=dtype, copy=True)
    own.sum_duplicates()
    return own


def with_entries(matrix: Matrix, entries: Array) -> Matrix:
    """A csr_array that shares the pattern of another. It skips the constructor's slow checks."""
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix), data=entries)
    return twin


def row_of_each(matrix: Matrix) -> Array:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.intp), np.diff(matrix.indptr))


def stack(parts: Sequence[Matrix], n: int) -> Matrix:
    """The rows of all parts: sparse if some part is and the whole is not small."""
    if not parts:
        return np.zeros((0, n))
    small = n * sum(part.shape[0] for part in parts) <= SMALL_ENTRIES
    if small or all(isinstance(part, np.ndarray) for part in parts):
        return dense(parts[0]) if len(parts) == 1 else np.concatenate([dense(p) for p in parts])
    if len(parts) == 1:
        return parts[0]
    blocks = [p if type(p) is sparse.csr_array else sparse.csr_array(p) for p in parts]
    entries = np.concatenate([block.data[: block.indptr[-1]] for block in blocks])
    columns = np.concatenate([block.indices[: block.indptr[-1]] for block in blocks])
    counts = np.concatenate([[0], *(block.indptr[1:] - block.indptr[:-1] for block in blocks)])
    starts = counts.cumsum(dtype=columns.dtype if entries.size < 2**31 else np.int64)
    return sparse.csr_array((entries, columns, starts), shape=(starts.size - 1, n))


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    return with_entries(matrix, matrix.data * factors.repeat(np.diff(matrix.indptr)))


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    return with_entries(matrix, matrix.data * factors.take(matrix.indices))


def largest(matrix: Matrix, axis: int, least: float) -> Array:
    """The maximum along an axis, or `least` if that is larger. NaN is passed over."""
    if isinstance(matrix, np.ndarray):
        return np.fmax.reduce(matrix, axis=axis, initial=least)
    result, matrix = np.full(matrix.shape[1 - axis], least), matrix.tocsr()
    np.fmax.at(result, row_of_each(matrix) if axis else matrix.indices, matrix.data)
    return result
