"""L-BFGS for the inverse Hessian, with a first matrix that may change at every step."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf, sqrt

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import EPS, Array, largest
from ippg.linalg.curvature import Curvature
from ippg.linalg.principal import CompactHessian, DenseHessian, Hessian
from ippg.linalg.secant_diagonal import SecantDiagonal

#: Two pairs fit one quadratic if s1 @ y2 and s2 @ y1 agree to this share.
_SYMMETRY = 0.1
#: A conjugated pair that keeps less than this share of its curvature is mostly error.
_LEAST_LEFT = 1e-2
#: The first matrix is sized this far, in logarithms, from the short step of Barzilai and Borwein
#: to the long one. BFGS mends steps that are too long more quickly than steps that are too short.
_BOLDNESS = 0.25


class InverseBFGS:
    """H = V.T @ diag(first) @ V + U.T @ U, with U = inv(R) @ S and V = I - Y.T @ U.

    This is the two-loop recursion as matrix products. The rows of S and Y are steps and changes
    of the gradient, scaled to s @ y = 1. R has s_i @ y_j wherever pair i is no newer than pair j.
    The rows form a ring: to drop the oldest pair is to clear its row of inv(R).
    """

    def __init__(self, memory: int, first: Array) -> None:
        self.memory, self.first = memory, first
        self._pairs = np.empty((2, memory, first.size))
        self._nonzero = np.empty((memory, first.size), bool)  # of the steps
        self._triangle = np.zeros((memory, memory))  # inv(R)
        self._diagonal = SecantDiagonal(first)
        self.forget()

    def forget(self) -> None:
        """Drop the pairs, but keep the first matrix."""
        self.count = 0
        self._view()

    def _view(self) -> None:
        size = min(self.count, self.memory)
        self._steps, self._changes = self._pairs[0, :size], self._pairs[1, :size]
        self._inverse = self._triangle[:size, :size]

    def update(self, step: Array, change: Array, moved: Array | None = None) -> bool:
        """Learn from a pair, unless its curvature is not positive.

        `moved` marks the entries that were free to move, if some were not. The others say nothing
        of the curvature among these, so the first matrix ignores them.
        """
        curvature = float(step.dot(change))
        if not 0 < curvature < inf:
            return False
        self._fit_first(step, change if moved is None else change * moved, curvature)
        if self.count:
            step, change, curvature = self._conjugated(step, change, curvature)
        self._store(step, change, 1 / sqrt(curvature))
        return True

    def _fit_first(self, step: Array, change: Array, curvature: float) -> None:
        self._diagonal.update(step, change, curvature)
        shape = self._diagonal.inverse
        short = curvature / change.dot(shape * change)
        long = step.dot(step / shape) / curvature
        if 0 < short < inf and 0 < long < inf:
            self.first = shape * (short * (long / short) ** _BOLDNESS)

    def _conjugated(
        self, step: Array, change: Array, curvature: float
    ) -> tuple[Array, Array, float]:
        """The pair less its part along the last one, where the function looks quadratic.

        The update then keeps the last secant equation, as it would after an exact line search.
        """
        at = (self.count - 1) % self.memory
        last_step, last_change = self._steps[at], self._changes[at]
        share, mirrored = float(last_change.dot(step)), float(last_step.dot(change))
        left = curvature - share * mirrored
        if abs(share - mirrored) <= _SYMMETRY * abs(share) and left > _LEAST_LEFT * curvature:
            return step - share * last_step, change - share * last_change, left
        return step, change, curvature

    def _store(self, step: Array, change: Array, factor: float) -> None:
        at = self.count % self.memory
        self.count += 1
        if self.count <= self.memory:
            self._view()
        np.multiply(step, factor, self._steps[at])
        change = np.multiply(change, factor, self._changes[at])
        self._nonzero[at] = step
        inverse = self._inverse
        inverse[at] = inverse[:, at] = 0.0
        inverse[:, at] = -inverse.dot(self._steps.dot(change))
        inverse[at, at] = 1.0

    def solve(self, vector: Array, free: Array | None = None) -> Array:
        """H @ vector. With `free`, the pairs are cut down to those entries; so must `vector` be."""
        shares = self._inverse.dot(self._steps.dot(vector))
        image = vector - shares.dot(self._changes)
        image *= self.first
        if free is not None:
            image *= free
        shares -= self._changes.dot(image)
        image += shares.dot(self._inverse).dot(self._steps)
        if free is not None:
            image *= free
        return image

    def moved(self) -> Array:
        """Marks the entries in which some stored step is not 0."""
        return np.logical_or.reduce(self._nonzero[: len(self._steps)])

    def hessian(self, index: Array | None = None) -> Hessian:
        """inv(H), or its principal submatrix on an `index` that covers `moved`."""
        steps, changes, first, size = self._steps, self._changes, self.first, len(self._steps)
        if index is not None:
            steps, changes, first = steps.take(index, 1), changes.take(index, 1), first[index]
        if first.size <= 2 * size:
            return DenseHessian(steps, changes, first, self._inverse)
        return CompactHessian(steps, changes, first, (np.arange(size) - self.count) % size)

    def curvature(self) -> Curvature:
        return self.hessian().curvature() if self.count else Curvature(1 / self.first)

    def save(self) -> dict[str, Array]:
        """The model as plain arrays. They are not copies, so the next update outdates them."""
        pairs = self._pairs[:, : len(self._steps)]
        return {"pairs": pairs, "pair_count": np.array(self.count), "first_matrix": self.first}

    @classmethod
    def restored(cls, memory: int, n: int, saved: Mapping[str, Array]) -> InverseBFGS | None:
        """The model that `save` described; None if it has no pairs or `saved` is something else."""
        try:
            pairs, count, first = saved["pairs"], int(saved["pair_count"]), saved["first_matrix"]
        except KeyError:
            return None
        if first.shape != (n,) or pairs.shape[::2] != (2, n) or not pairs.size:
            return None
        if not (np.isfinite(pairs).all() and ((first > 0) & (first < inf)).all()):
            return None
        model, size = cls(memory, first), pairs.shape[1]
        for number in range(count - min(size, memory), count):
            model._store(pairs[0, number % size], pairs[1, number % size], 1.0)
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
            model._triangle[:n, :n], model._nonzero[:n], model.count = np.eye(n), True, n
            model._view()
        return model
