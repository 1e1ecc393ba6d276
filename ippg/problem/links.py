"""The Jacobian [[J, 0], [A, -I]] of a lifted problem, which is built only if a method reads it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import Array, Matrix, dense, length_of
from ippg.maps import Map, Products
from ippg.problem.matrices import stack
from ippg.problem.point import Point

#: Beside a dense A of more rows per column, the identity would be nearly all zeros.
_TALL = 4


class Links:
    """The rows A x - u. `constant` says that the user's own Jacobian J never changes."""

    def __init__(self, lifting: Map, small: bool, constant: bool) -> None:
        self.lifting, self.constant = lifting, constant
        k, n = lifting.shape
        self.is_dense = isinstance(lifting, np.ndarray) and (small or k <= _TALL * n)
        self._last: Matrix | None = None

    def below(self, own: Matrix) -> Matrix:
        """The whole Jacobian."""
        if self._last is None or not self.constant:
            self._last = self._stacked(own)
        return self._last

    def _stacked(self, own: Matrix) -> Matrix:
        if isinstance(self.lifting, LinearOperator):
            return LinkedJacobian(own, self.lifting)
        m, n = own.shape[0], self._matrix.shape[1]
        if not m:
            return self._matrix
        own = own if self.is_dense else sparse.csr_array(own)
        return stack([enlarged(own, (m, n)), self._matrix], n)

    @cached_property
    def _matrix(self) -> Matrix:
        """[A, -I]."""
        lifting, (k, n) = self.lifting, self.lifting.shape
        if not isinstance(lifting, np.ndarray):
            return sparse.csr_array(
                sparse.hstack([lifting, -sparse.identity(k, format="csr")], "csr")
            )
        if self.is_dense:
            return np.hstack([lifting, -np.eye(k)])
        # Written straight into place, since a conversion would take several copies of A.
        index = np.int32 if k * (n + 1) < 2**31 else np.int64
        entries, columns = np.empty((k, n + 1)), np.empty((k, n + 1), index)
        entries[:, :n], entries[:, n] = lifting, -1.0
        columns[:, :n], columns[:, n] = np.arange(n), n + np.arange(k)
        starts = (n + 1) * np.arange(k + 1, dtype=index)
        links = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(k, n + k))
        links.eliminate_zeros()
        return links


class LiftedPoint(Point):
    """It keeps the inner problem's point, and fills in its two Jacobians when they are read."""

    __slots__ = ("inner", "links")
    inner: Point
    links: Links

    def defer_jacobian(self, inner: Point, links: Links) -> None:
        self.inner, self.links = inner, links
        del self.jacobian
        if inner.jacobian_error is not None:
            del self.jacobian_error

    def __getattr__(self, name: str) -> Any:
        if name == "jacobian":
            self.jacobian = self.links.below(self.inner.jacobian)
            return self.jacobian
        if name == "jacobian_error":
            error = self.inner.jacobian_error
            error = (
                dense(error) if isinstance(self.jacobian, np.ndarray) else sparse.csr_array(error)
            )
            self.jacobian_error = enlarged(error, self.jacobian.shape)
            return self.jacobian_error
        raise AttributeError(name)

    def is_finite(self) -> bool:
        if not hasattr(self, "inner"):  # a copy, whose Jacobian is filled in
            return Point.is_finite(self)
        size = length_of(self.c)
        return self.inner.is_finite() and math.isfinite(size * size)


class LinkedJacobian(Products):
    """[[J, 0], [A, -I]] by its products, where J is the user's `own`."""

    def __init__(self, own: Matrix, lifting: Map) -> None:
        (m, n), k, transposed = own.shape, lifting.shape[0], lifting.T

        def forward(d: Array) -> Array:
            return np.concatenate([own @ d[:n], lifting @ d[:n] - d[n:]])

        def backward(y: Array) -> Array:
            return np.concatenate([own.T @ y[:m] + transposed @ y[m:], -y[m:]])

        super().__init__((m + k, n + k), forward, backward)
        self.own = own


def enlarged(matrix: Matrix, shape: tuple[int, int]) -> Matrix:
    """Add rows and columns of zeros."""
    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray):
        large = np.zeros(shape)
        large[:rows, :columns] = matrix
        return large
    indptr = np.pad(matrix.indptr, (0, shape[0] - rows), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, indptr), shape=shape)
