"""L-BFGS for the inverse Hessian, with a first matrix that may change at every step."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf, sqrt

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import EPS, Array, largest
from ippg.hessians.curvature import Correction, Curvature
from ippg.hessians.principal import CompactHessian, DenseHessian, Hessian
from ippg.hessians.secant_diagonal import SecantDiagonal

#: Two pairs fit one quadratic if s1 @ y2 and s2 @ y1 agree to this share.
_SYMMETRY = 0.1
#: A conjugated pair that keeps less than this share of its curvature is mostly error.
_LEAST_LEFT = 1e-2


class InverseBFGS:
    """H = V.T @ diag(first) @ V + U.T @ U, with U = inv(R) @ S and V = I - Y.T @ U.

    This is the two-loop recursion as matrix products. The rows of S and Y are steps and changes
    of the gradient, scaled to s @ y = 1. R has s_i @ y_j wherever pair i is no newer than pair j.
    The rows form a ring: to drop the oldest pair is to clear its row of inv(R).

    The model may cover only some of the variables. Vectors then have the entries in `index`.
    """

    def __init__(self, memory: int, first: Array, guessed: bool = False) -> None:
        """A `guessed` first matrix comes from magnitudes, not from curvature, and has no size."""
        self.memory, self._n = memory, first.size
        self._pairs = np.empty((2, memory, first.size))
        self._diagonal = SecantDiagonal(first, memory, guessed)
        self.first = self._diagonal.shape if guessed else first
        self._index: Array | None = None
        self.forget()

    def forget(self) -> None:
        """Drop the pairs, but keep the first matrix."""
        self.count = self._in_triangle = 0
        self._steps = self._changes = self._pairs[0, :0]
        self._triangle = np.zeros((0, 0))  # inv(R)

    def update(self, step: Array, change: Array, free: Array | None = None) -> bool:
        """Learn from a pair, unless its curvature is not positive.

        Only the entries that `free` marks could move. The others say nothing of the curvature
        among them, so the first matrix ignores them.
        """
        seen = change if free is None else change * free
        curvature = float(step.dot(seen))
        if not 0 < curvature < inf:
            return False
        first = self._diagonal.update(step, seen, curvature)
        if first is not None:
            self.first = first
        if self.count:
            # Where the function looks quadratic on this face, the pair loses its part along the
            # last one. That one's secant equation then lasts, as after an exact line search.
            newest = (self.count - 1) % self.memory
            last_step, last_change = self._steps[newest], self._changes[newest]
            share = float(last_change.dot(step))
            if abs(share - last_step.dot(seen)) <= _SYMMETRY * abs(share):
                new_step, new_change = step - share * last_step, change - share * last_change
                if (left := float(new_step.dot(new_change))) > _LEAST_LEFT * curvature:
                    step, change, curvature = new_step, new_change, left
        self._store(step, change, 1 / sqrt(curvature))
        return True

    def _store(self, step: Array, change: Array, factor: float) -> None:
        at = self.count % self.memory
        self.count += 1
        if self.count <= self.memory:
            self._steps, self._changes = self._pairs[0, : at + 1], self._pairs[1, : at + 1]
        np.multiply(step, factor, self._steps[at])
        np.multiply(change, factor, self._changes[at])

    def _inverse_triangle(self, free: Array | None) -> Array:
        """inv(R), brought up to date for products on the `free` entries."""
        steps, changes, size = self._steps, self._changes, len(self._steps)
        inverse = self._triangle
        if len(inverse) < size:  # products would copy a corner of a larger array, each time
            self._triangle = np.zeros((size, size))
            self._triangle[: len(inverse), : len(inverse)] = inverse
            inverse = self._triangle
        if self.count == self._in_triangle + 1:
            at = self._in_triangle % size
            inverse[at] = 0.0
            products = steps.dot(changes[at] if free is None else changes[at] * free)
            products[at] = 0.0
            np.negative(inverse.dot(products), inverse[:, at])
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
        if not self.count:
            return self.first * vector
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

    def hessian(self) -> Hessian:
        """inv(H). There must be a pair."""
        steps, changes, first, size = self._steps, self._changes, self.first, len(self._steps)
        if first.size <= 2 * size:
            rows = self._oldest_first()
            return DenseHessian(steps.take(rows, 0), changes.take(rows, 0), first)
        return CompactHessian(steps, changes, first, (np.arange(size) - self.count) % size)

    @property
    def index(self) -> Array:
        return np.arange(self._n) if self._index is None else self._index

    def moved(self) -> Array:
        """Marks the entries in which some stored step is not 0."""
        return np.logical_or.reduce(self._steps != 0)

    def cover(self, kept: Array | None, admitted: Array) -> None:
        """Keep the entries at the places `kept`, or all, and append the variables `admitted`.

        What is dropped must not have `moved`. The pairs are 0 on what is new.
        """
        size, index, first = len(self._steps), self.index, self.first
        pairs = self._pairs[:, :size]
        if kept is not None:
            pairs, index, first = pairs.take(kept, 2), index.take(kept), first.take(kept)
        self._index = np.concatenate((index, admitted))
        self.first = np.concatenate((first, self._diagonal.guess(self.first, admitted)))
        self._diagonal.cover(kept, admitted)
        self._pairs = np.empty((2, self.memory, self._index.size))
        self._pairs[:, :size, : index.size], self._pairs[:, :size, index.size :] = pairs, 0.0
        self._steps, self._changes = self._pairs[:, :size]

    def diagonal(self) -> Array:
        """That of the first matrix's inverse, for all variables."""
        if self._index is None:
            return 1 / self.first
        first = self._diagonal.guess(self.first, slice(None))
        first[self._index] = self.first
        return 1 / first

    def curvature(self) -> Curvature:
        """inv(H), for all variables."""
        if not (self.count and self.first.size):
            return Curvature(self.diagonal())
        if self._index is None:
            return self.hessian().curvature()
        size = len(self._steps)
        order = (np.arange(size) - self.count) % size
        known = CompactHessian(self._steps, self._changes, self.first, order).curvature().correction
        if known is not None:
            known = Correction(self._spread(known.factor), known.core, known.inverse)
        return Curvature(self.diagonal(), None, known)

    def _spread(self, rows: Array) -> Array:
        whole = np.zeros((*rows.shape[:-1], self._n))
        whole[..., self._index] = rows
        return whole

    def save(self) -> dict[str, Array]:
        """The model as plain arrays. They are not copies, so the next update outdates them."""
        saved = {"pairs": self._pairs[:, : len(self._steps)], "pair_count": np.array(self.count)}
        if self._index is None:
            return saved | {"first_matrix": self.first}
        return saved | {"first_matrix": 1 / self.diagonal(), "covered": self._index}

    @classmethod
    def restored(cls, memory: int, n: int, saved: Mapping[str, Array]) -> InverseBFGS | None:
        """The model that `save` described; None if it has no pairs or `saved` is something else."""
        try:
            pairs, count, first = saved["pairs"], int(saved["pair_count"]), saved["first_matrix"]
        except KeyError:
            return None
        index = np.asarray(saved.get("covered", np.arange(n)), int)
        if first.shape != (n,) or pairs.shape[::2] != (2, index.size) or not pairs.size:
            return None
        if not 0 <= index.min() <= index.max() < n:
            return None
        if not (np.isfinite(pairs).all() and ((first > 0) & (first < inf)).all()):
            return None
        model, size, pair = cls(memory, first), pairs.shape[1], np.zeros((2, n))
        for number in range(count - min(size, memory), count):
            pair[:, index] = pairs[:, number % size]
            model._store(pair[0], pair[1], 1.0)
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
