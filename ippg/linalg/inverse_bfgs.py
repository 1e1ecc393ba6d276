"""L-BFGS for the inverse Hessian, with a first matrix that may change at every step."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf, sqrt

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import EPS, Array, largest
from ippg.linalg.curvature import Correction, Curvature
from ippg.linalg.secant_diagonal import SecantDiagonal


class InverseBFGS:
    """H = V.T @ diag(first) @ V + U.T @ U, with U = inv(R) @ S and V = I - Y.T @ U.

    This is the two-loop recursion as matrix products. The rows of S and Y are steps and changes
    of the gradient, scaled to s @ y = 1. R has s_i @ y_j wherever pair i is no newer than pair j.
    The rows form a ring: to drop the oldest pair is to clear its row of inv(R).
    """

    def __init__(self, memory: int, first: Array) -> None:
        self.memory, self.first = memory, first
        self._pairs = np.empty((2, memory, first.size))
        self._triangle = np.zeros((memory, memory))  # inv(R)
        self._diagonal = SecantDiagonal(first)
        self.forget()

    def forget(self) -> None:
        """Drop the pairs, but keep the first matrix."""
        self.count = 0
        self._view()

    def _view(self) -> None:
        size = min(self.count, self.memory)
        self._steps, self._changes = self._pairs[:, :size]
        self._inverse = self._triangle[:size, :size]

    def update(self, step: Array, change: Array, moved: Array | None = None) -> None:
        """Learn from a pair, unless its curvature is not positive.

        The first matrix is fitted on the entries that `moved` marks, or else on all.
        """
        curvature = step.dot(change)
        if not 0 < curvature < inf:
            return
        pair = self._store(step, change, 1 / sqrt(curvature))
        size = self._diagonal.update(pair if moved is None else pair * moved)
        if 0 < size < inf:
            self.first = self._diagonal.inverse * (1 / size)

    def _store(self, step: Array, change: Array, factor: float) -> Array:
        at = self.count % self.memory
        pair = self._pairs[:, at]
        np.multiply(step, factor, pair[0])
        np.multiply(change, factor, pair[1])
        self.count += 1
        if self.count <= self.memory:
            self._view()
        inverse = self._inverse
        inverse[at] = inverse[:, at] = 0.0
        inverse[:, at] = -inverse.dot(self._steps.dot(pair[1]))
        inverse[at, at] = 1.0
        return pair

    def solve(self, vector: Array, free: Array | None = None) -> Array:
        """H @ vector. With `free`, the pairs are cut down to those entries; so must `vector` be."""
        first = self.first if free is None else self.first * free
        if not self.count:
            return first * vector
        shares = self._inverse.dot(self._steps.dot(vector))
        image = vector - shares.dot(self._changes)
        image *= first
        shares -= self._changes.dot(image)
        image += shares.dot(self._inverse).dot(self._steps)
        if free is not None:
            image *= free
        return image

    def explicit(self) -> Array:
        """The model of the Hessian itself, as a dense matrix."""
        n = self.first.size
        if self.count:
            u = self._inverse.dot(self._steps)
            v = self._changes.T.dot(u)
            v.ravel()[:: n + 1] -= 1.0
            whole = (v.T * self.first).dot(v) + u.T.dot(u)
            whole.ravel()[:: n + 1] *= 1 + 4 * n * EPS  # definite in spite of rounding
            _, hessian, failed = lapack.dposv(whole, np.eye(n))
            if not failed:
                return hessian
        return np.diag(1 / self.first)

    def curvature(self) -> Curvature:
        """The model of the Hessian itself, dense or in the compact form, whichever is smaller."""
        diagonal, size = 1 / self.first, len(self._steps)
        if not size:
            return Curvature(diagonal)
        if diagonal.size <= 2 * size:
            hessian = self.explicit()
            return Curvature(np.zeros(diagonal.size), (hessian + hessian.T) / 2)
        factor = np.concatenate([self._steps * diagonal, self._changes])
        products = self._steps.dot(factor.T)
        age = (np.arange(size) - self.count) % size
        products[:, size:] *= age[:, None] > age
        core = -np.eye(2 * size)
        core[:size], core[size:, :size] = products, products[:, size:].T
        inverse, singular = lapack.dgetri(*lapack.dgetrf(core)[:2])
        return Curvature(diagonal, None, None if singular else Correction(factor, core, inverse))

    def save(self) -> dict[str, Array]:
        oldest_first = np.arange(self.count - len(self._steps), self.count) % self.memory
        return {"pairs": self._pairs.take(oldest_first, 1), "first_matrix": self.first}

    @classmethod
    def restored(cls, memory: int, n: int, saved: Mapping[str, Array]) -> InverseBFGS | None:
        """The model that `save` described; None if `saved` is something else."""
        pairs, first = saved.get("pairs"), saved.get("first_matrix")
        if pairs is None or first is None or first.shape != (n,) or pairs.shape[::2] != (2, n):
            return None
        if not (pairs.size and np.isfinite(pairs).all() and ((first > 0) & (first < inf)).all()):
            return None
        model = cls(memory, first)
        for step, change in zip(*pairs[:, -memory:], strict=True):
            model._store(step, change, 1.0)
        return model

    @classmethod
    def of_matrix(cls, memory: int, hessian: Array, fallback: Array) -> InverseBFGS:
        """A model equal to `hessian` with its eigenvalues made positive, as n conjugate pairs.

        `fallback` is the first matrix for entries that have no curvature.
        """
        n, diagonal = len(hessian), np.abs(hessian.diagonal())
        first = np.where(diagonal > 0, 1 / diagonal, fallback)
        root = np.sqrt(first)
        values, vectors, failed = lapack.dsyevd(hessian * root * root[:, None])
        model = cls(memory + n, first)
        if not failed and np.isfinite(values).all():
            values = np.abs(values)
            values = np.sqrt(np.maximum(values, EPS * max(largest(values), 1.0)))[:, None]
            model._pairs[:, :n] = vectors.T * root / values, vectors.T / root * values
            model._triangle[:n, :n], model.count = np.eye(n), n
            model._view()
        return model
