"""L-BFGS for the inverse Hessian, with a first matrix that may change at every step."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf, sqrt

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import EPS, Array, largest
from ippg.hessians.curvature import Curvature
from ippg.hessians.secant_diagonal import SecantDiagonal
from ippg.kkt.principal import CompactHessian, DenseHessian, Hessian

#: Two pairs fit one quadratic if s1 @ y2 and s2 @ y1 agree to this share.
_SYMMETRY = 0.1
#: A conjugated pair that keeps less than this share of its curvature is mostly error.
_LEAST_LEFT = 1e-2


class InverseBFGS:
    """H = V.T @ diag(first) @ V + U.T @ U, with U = inv(R) @ S and V = I - Y.T @ U.

    This is the two-loop recursion as matrix products. The rows of S and Y are steps and changes
    of the gradient, scaled to s @ y = 1. R has s_i @ y_j wherever pair i is no newer than pair j.
    The rows form a ring: to drop the oldest pair is to clear its row of inv(R).
    """

    def __init__(self, memory: int, first: Array, guessed: bool = False) -> None:
        """A `guessed` first matrix comes from magnitudes, not from curvature, and has no size."""
        self._pairs = np.empty((2, memory, first.size))
        self._nonzero = np.empty((memory, first.size), bool)  # of the steps
        self._triangle = np.zeros((memory, memory))  # inv(R)
        self._diagonal = SecantDiagonal(first, memory, guessed)
        self.memory, self.first = memory, self._diagonal.shape if guessed else first
        self.forget()

    def forget(self) -> None:
        """Drop the pairs, but keep the first matrix."""
        self.count = self._in_triangle = self._in_nonzero = 0
        self._steps = self._changes = self._pairs[0, :0]

    def update(
        self,
        step: Array,
        change: Array,
        covered: Array | slice = slice(None),
        free: Array | None = None,
    ) -> bool:
        """Learn from a pair, unless its curvature is not positive.

        Only the `covered` entries could move, and of those only the ones that `free` marks. The
        others say nothing of the curvature among them, so the first matrix ignores them.
        """
        moves, seen = step[covered], change[covered] if free is None else change[covered] * free
        curvature = float(moves.dot(seen))
        if not 0 < curvature < inf:
            return False
        first = self._diagonal.update(moves, seen, curvature, covered)
        if first is not None:
            self.first = first
        if self.count:
            # Where the function looks quadratic on this face, the pair loses its part along the
            # last one. That one's secant equation then lasts, as after an exact line search.
            last_step, last_change = self._newest
            share = float(last_change[covered].dot(moves))
            if abs(share - last_step[covered].dot(seen)) <= _SYMMETRY * abs(share):
                new_step, new_change = step - share * last_step, change - share * last_change
                if (left := float(new_step.dot(new_change))) > _LEAST_LEFT * curvature:
                    step, change, curvature = new_step, new_change, left
        self._store(step, change, 1 / sqrt(curvature))
        return True

    def _store(self, step: Array, change: Array, factor: float) -> None:
        at, pairs = self.count % self.memory, self._pairs
        self.count += 1
        if self.count <= self.memory:
            self._steps, self._changes = pairs[0, : self.count], pairs[1, : self.count]
        self._newest = (
            np.multiply(step, factor, pairs[0, at]),
            np.multiply(change, factor, pairs[1, at]),
        )

    def _inverse_triangle(self, free: Array | None) -> Array:
        """inv(R), brought up to date for products on the `free` entries."""
        steps, changes, size = self._steps, self._changes, len(self._steps)
        inverse = self._triangle[:size, :size]
        if self.count == self._in_triangle + 1:
            at = self._in_triangle % size
            inverse[at] = 0.0
            products = steps.dot(changes[at] if free is None else changes[at] * free)
            products[at] = 0.0
            inverse[:, at] = -inverse.dot(products)
            inverse[at, at] = 1.0
        elif self.count > self._in_triangle:
            rows = self._oldest_first()
            products = steps[rows].dot(changes[rows].T)
            inverse[np.ix_(rows, rows)] = lapack.dtrtri(np.triu(products, 1) + np.eye(size))[0]
        self._in_triangle = self.count
        return inverse

    def _oldest_first(self) -> Array:
        size = len(self._steps)
        return np.arange(self.count - size, self.count) % size

    def solve(self, vector: Array, free: Array | None = None) -> Array:
        """H @ vector. With `free`, the pairs are cut down to those entries; so must `vector` be."""
        steps, changes = self._steps, self._changes
        inverse = self._inverse_triangle(free)
        shares = inverse.dot(steps.dot(vector))
        image = vector - shares.dot(changes)
        image *= self.first
        if free is not None:
            image *= free
        shares -= changes.dot(image)
        image += shares.dot(inverse).dot(steps)
        if free is not None:
            image *= free
        return image

    def moved(self) -> Array:
        """Marks the entries in which some stored step is not 0."""
        size = len(self._steps)
        for number in range(max(self._in_nonzero, self.count - size), self.count):
            np.not_equal(self._steps[number % size], 0.0, self._nonzero[number % size])
        self._in_nonzero = self.count
        return np.logical_or.reduce(self._nonzero[:size])

    def hessian(self, index: Array | None = None) -> Hessian:
        """inv(H), or its principal submatrix on an `index` that covers `moved`."""
        steps, changes, first, size = self._steps, self._changes, self.first, len(self._steps)
        if index is not None:
            steps, changes, first = steps.take(index, 1), changes.take(index, 1), first[index]
        if first.size <= 2 * size:
            rows = self._oldest_first()
            return DenseHessian(steps.take(rows, 0), changes.take(rows, 0), first)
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
        diagonal = np.abs(hessian.diagonal())
        first = np.divide(1.0, diagonal, fallback.copy(), where=diagonal > 0)
        root = np.sqrt(first)
        values, vectors, failed = lapack.dsyevd(hessian * root * root[:, None])
        model = cls(memory + first.size, first)
        if not failed and np.isfinite(values).all():
            values = np.abs(values)
            values = np.maximum(values, EPS * max(largest(values), 1.0))
            for value, vector in zip(values, vectors.T, strict=True):
                model._store(vector * root, value * vector / root, 1 / sqrt(value))
        return model
