"""Linear maps that are dense, sparse or known only by their products, and how they combine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import Array, dense

Map: TypeAlias = Any  # a 2-d ndarray, a csr_array or a LinearOperator

#: A matrix with at least this share of its entries stored is quicker to use as a dense one.
DENSE_SHARE = 0.25


class Products(LinearOperator):
    """A map from two functions of flat vectors. Its products skip scipy's checks."""

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
    ) -> None:
        super().__init__(np.dtype(float), shape)
        self.forward, self.backward = forward, backward

    def dot(self, x: Any) -> Any:
        return self.forward(x) if type(x) is np.ndarray and x.ndim == 1 else super().dot(x)

    __matmul__ = dot

    def _matvec(self, x: Array) -> Array:
        return self.forward(x.ravel())

    def _rmatvec(self, x: Array) -> Array:
        return self.backward(x.ravel())

    def _transpose(self) -> Products:
        return Products(self.shape[::-1], self.backward, self.forward)

    _adjoint = _transpose


def selection(columns: Array, n: int) -> Map:
    """The matrix that picks these of n entries."""
    k = len(columns)
    return sparse.csr_array((np.ones(k), columns, np.arange(k + 1)), shape=(k, n))


def chained(outer: Map, inner: Map) -> Map:
    if not (isinstance(outer, LinearOperator) or isinstance(inner, LinearOperator)):
        product = outer @ inner
        return sparse.csr_array(product) if sparse.issparse(product) else product
    first, second = outer.T, inner.T
    shape = outer.shape[0], inner.shape[1]
    return Products(shape, lambda x: outer @ (inner @ x), lambda y: second @ (first @ y))


def widened(matrix: Map, columns: Array, n: int) -> Map:
    """The map with n columns that has these at `columns` and zeros elsewhere."""
    if isinstance(matrix, LinearOperator):
        return chained(matrix, selection(columns, n))
    shape = (matrix.shape[0], n)
    if sparse.issparse(matrix) or len(columns) < DENSE_SHARE * n:
        rows, inner, values = sparse.find(matrix)
        return sparse.csr_array((values, (rows, columns[inner])), shape=shape)
    wide = np.zeros(shape)
    wide[:, columns] = matrix
    return wide


def stacked(maps: Sequence[Map]) -> Map:
    """The rows of all maps. A single one is not copied."""
    if len(maps) == 1:
        return maps[0]
    ends = np.cumsum([part.shape[0] for part in maps])
    shape = int(ends[-1]), maps[0].shape[1]
    if any(isinstance(part, LinearOperator) for part in maps):
        transposes = [part.T for part in maps]

        def backward(y: Array) -> Array:
            pairs = zip(transposes, np.split(y, ends[:-1]), strict=True)
            return np.sum([part @ rows for part, rows in pairs], axis=0)

        return Products(shape, lambda x: np.concatenate([part @ x for part in maps]), backward)
    in_dense_parts = sum(part.size for part in maps if isinstance(part, np.ndarray))
    if in_dense_parts >= DENSE_SHARE * shape[0] * shape[1]:
        return np.vstack([dense(part) for part in maps])
    return sparse.csr_array(sparse.vstack([sparse.csr_array(part) for part in maps], "csr"))


def formed(linear_map: Map) -> Map:
    """The matrix of a map. For an operator that takes one product for each row or column."""
    if not isinstance(linear_map, LinearOperator):
        return linear_map
    k, n = linear_map.shape
    if k > n:
        return sparse.csr_array(formed(linear_map.T).T)
    transposed, columns, entries = linear_map.T, [], []
    for i in range(k):
        row = transposed @ np.eye(1, k, i)[0]
        columns.append(np.flatnonzero(row))
        entries.append(row[columns[-1]])
    starts = np.cumsum([0, *map(len, columns)])
    return sparse.csr_array((np.concatenate(entries), np.concatenate(columns), starts), (k, n))
