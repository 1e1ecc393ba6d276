"""The Hessian of an L-BFGS model, in two forms that solve with any principal submatrix.

Both take the steps and the changes of the gradient as rows, scaled to s @ y = 1, and `first`, the
diagonal that the inverse starts from.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import EPS, Array
from ippg.hessians.curvature import Correction, Curvature


class DenseHessian:
    """For about as many pairs as variables, or more."""

    def __init__(self, steps: Array, changes: Array, first: Array) -> None:
        """The oldest pair comes first."""
        n = first.size
        # The inverse is a sum of two Gram matrices, so no cancellation makes it indefinite.
        u = lapack.dtrtrs(steps.dot(changes.T), steps, unitdiag=1)[0]
        v = changes.T.dot(u)
        v.flat[:: n + 1] -= 1.0
        inverse = (v.T * first).dot(v) + u.T.dot(u)
        inverse.flat[:: n + 1] *= 1 + 4 * n * EPS  # nor does rounding
        _, matrix, failed = lapack.dposv(inverse, np.eye(n))
        self._matrix = np.diag(1 / first) if failed else matrix

    def times(self, vector: Array) -> Array:
        return self._matrix.dot(vector)

    def solve(self, index: Array, vector: Array) -> Array | None:
        _, solution, failed = lapack.dposv(self._matrix.take(index, 0).take(index, 1), vector)
        return None if failed else solution

    def curvature(self) -> Curvature:
        return Curvature(np.zeros(len(self._matrix)), (self._matrix + self._matrix.T) / 2)


class CompactHessian:
    """The compact form of Byrd, Nocedal and Schnabel, in variables scaled by `first`."""

    def __init__(self, steps: Array, changes: Array, first: Array, order: Array) -> None:
        """`order` numbers the pairs from the oldest to the newest."""
        size, self._root = len(steps), np.sqrt(first)
        self._factor = factor = np.empty((2 * size, first.size))
        np.divide(steps, self._root, factor[:size])
        np.multiply(changes, self._root, factor[size:])
        products = factor[:size].dot(factor.T)
        products[:, size:] *= order[:, None] > order
        self._core = core = -np.eye(2 * size)
        core[:size], core[size:, :size] = products, products[:, size:].T

    @cached_property
    def _factored(self) -> tuple[Array, Array]:
        return lapack.dgetrf(self._core)[:2]

    def times(self, vector: Array) -> Array:
        scaled = vector / self._root
        shares = lapack.dgetrs(*self._factored, self._factor.dot(scaled))[0]
        return (scaled - shares.dot(self._factor)) / self._root

    def solve(self, index: Array, vector: Array) -> Array | None:
        """By the Sherman-Morrison-Woodbury formula."""
        factor, root = self._factor.take(index, 1), self._root[index]
        scaled, gram = vector * root, factor.dot(factor.T)
        *_, shares, failed = lapack.dgesv(self._core - gram, factor.dot(scaled))
        return None if failed else (scaled + shares.dot(factor)) * root

    def curvature(self) -> Curvature:
        inverse, singular = lapack.dgetri(*self._factored)
        correction = Correction(self._factor / self._root, self._core, inverse)
        return Curvature(self._root**-2, None, None if singular else correction)


Hessian = DenseHessian | CompactHessian
