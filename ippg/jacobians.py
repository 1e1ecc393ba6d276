"""The Jacobian P of a prox, in the forms that the linear algebra can exploit.

P is symmetric. Its products act on a vector, or on every row of a 2-d array at once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, Step

Product: TypeAlias = Callable[[Array], Array]

#: Up to this many vectors are kept in a dense array.
FEW_VECTORS = 8


class Jacobian(ABC):
    #: g at the output of the prox, where that came with no further work.
    value: float | None = None

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """``rows @ P``."""

    def scaled(self, factor: Step) -> Jacobian:
        """P times a factor of at least 0, which is constant on the entries that P couples.

        It may also be 0 on entries that P does not couple to others.
        """
        return Implicit(lambda rows: self.apply(rows) * factor)

    def resolvent(self, a: Step, b: Step) -> Product | None:
        """The product with the inverse of diag(a) + diag(b) P, if it has a closed form."""
        return None

    def through_resolvent(self, a: Step, b: Step) -> Product | None:
        """The product with P times that inverse, if it has a closed form."""
        resolvent = self.resolvent(a, b)
        return None if resolvent is None else lambda rows: self.apply(resolvent(rows))


class Diagonal(Jacobian):
    """P = diag(diagonal). A zero marks an entry that the prox holds still."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def apply(self, rows: Array) -> Array:
        return rows * self.diagonal

    def scaled(self, factor: Step) -> Diagonal:
        return Diagonal(self.diagonal * factor)

    def resolvent(self, a: Step, b: Step) -> Product:
        inverse = 1 / (a + b * self.diagonal)
        return lambda rows: rows * inverse


class LowRank(Jacobian):
    """P = diag(diagonal) + vectors.T @ diag(weights) @ vectors.

    `vectors` is a dense array of a few rows, or a csr_array of any number of rows whose
    supports are disjoint. Only in `BlockwiseLowRank`, which has a resolvent of its own, may
    sparse rows overlap: the two of a second-order cone do. They are orthogonal and `diagonal`
    is constant under them, so vectors @ diag(1 / diagonal) @ vectors.T is diagonal regardless.
    """

    def __init__(self, diagonal: Array, vectors: Matrix, weights: Array) -> None:
        self.diagonal, self.vectors, self.weights = diagonal, vectors, weights

    def apply(self, rows: Array) -> Array:
        return rows * self.diagonal + self._spread(self._along(rows) * self.weights)

    def scaled(self, factor: Step) -> Jacobian:
        if sparse.issparse(self.vectors):
            return super().scaled(factor)
        return LowRank(self.diagonal * factor, self.vectors * np.sqrt(factor), self.weights)

    def resolvent(self, a: Step, b: Step) -> Product | None:
        vectors, weights = self.vectors, self.weights
        inverse = 1 / (a + b * self.diagonal)
        ratio = b * inverse
        if len(weights) == 1 or sparse.issparse(vectors):
            gains = weights / (1 + weights * ((vectors * vectors) @ ratio))
        else:
            core = np.eye(len(weights)) + weights[:, None] * ((vectors * ratio) @ vectors.T)
            try:
                gains = np.linalg.solve(core, np.diag(weights))
            except np.linalg.LinAlgError:
                return None

        def woodbury(rows: Array) -> Array:
            plain = rows * inverse
            along = self._along(plain)
            along = along * gains if gains.ndim == 1 else along @ gains.T
            return plain - ratio * self._spread(along)

        return woodbury

    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the nonzeros in `vectors`."""
        if sparse.issparse(self.vectors):
            return sparse.find(self.vectors)
        rows, columns = self.vectors.nonzero()
        return rows, columns, self.vectors[rows, columns]

    def _along(self, rows: Array) -> Array:
        return (self.vectors @ rows.T).T

    def _spread(self, along: Array) -> Array:
        if isinstance(self.vectors, np.ndarray):
            return along.dot(self.vectors)
        return (self.vectors.T @ along.T).T


def stack_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    """The `vectors` of a `LowRank` that has these nonzeros."""
    if shape[0] > FEW_VECTORS:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    vectors = np.zeros(shape)
    vectors[rows, columns] = values
    return vectors


def rank_one(diagonal: Array, vector: Array, weight: float) -> LowRank:
    return LowRank(diagonal, vector[None], np.array([weight]))


class Grouped(LowRank):
    """A `LowRank` with one vector per group: `directions` on the entries with that label.

    Its products need no sparse matrix, which costs more to build than a small prox does.
    """

    def __init__(self, diagonal: Array, labels: Array, directions: Array, gains: Array) -> None:
        self.diagonal, self.labels = diagonal, labels
        self.directions, self.gains = directions, gains

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return self.gains[self.gains != 0]

    @cached_property
    def vectors(self) -> Matrix:  # type: ignore[override]
        return stack_entries(*self.entries(), (len(self.weights), len(self.labels)))

    def entries(self) -> tuple[Array, Array, Array]:
        used = self.gains != 0
        columns = np.flatnonzero(used[self.labels] & (self.directions != 0))
        return (np.cumsum(used) - 1)[self.labels[columns]], columns, self.directions[columns]

    def apply(self, rows: Array) -> Array:
        return rows * self.diagonal + self._coupling(rows, self.gains) * self.directions

    def scaled(self, factor: Step) -> Grouped:
        directions = self.directions * np.sqrt(factor)
        gains = self.gains * (self._group_sums(np.abs(directions)) > 0)
        return Grouped(self.diagonal * factor, self.labels, directions, gains)

    def resolvent(self, a: Step, b: Step) -> Product:
        inverse = 1 / (a + b * self.diagonal)
        pushed = b * inverse * self.directions
        gains = self.gains / (1 + self.gains * self._group_sums(pushed * self.directions))

        def woodbury(rows: Array) -> Array:
            plain = rows * inverse
            return plain - self._coupling(plain, gains) * pushed

        return woodbury

    def _coupling(self, rows: Array, gains: Array) -> Array:
        """At each entry, its group's gain times the component of the row along its vector."""
        return (self._group_sums(rows * self.directions) * gains).take(self.labels, axis=-1)

    def _group_sums(self, rows: Array) -> Array:
        count = len(self.gains)
        if rows.ndim == 1:
            return np.bincount(self.labels, rows, count)
        bins = self.labels + count * np.arange(len(rows))[:, None]
        sums = np.bincount(bins.ravel(), rows.ravel(), count * len(rows))
        return sums.reshape(len(rows), count)


def averaging(labels: Array, signs: Array) -> Grouped:
    """Entries with one label move as one, each with its sign. Those of sign 0 are held still."""
    counts = np.bincount(labels, np.abs(signs))
    alone = (counts == 1).take(labels)
    gains = (counts > 1) / np.maximum(counts, 1)
    return Grouped(np.abs(signs) * alone, labels, signs * ~alone, gains)


class RowBlocks(LowRank):
    """A `LowRank` on the rows of a matrix, each with a few orthogonal vectors of its own.

    `frames` has the shape (rows, vectors, columns), and `gains` the shape (rows, vectors).
    """

    def __init__(self, diagonal: Array, frames: Array, gains: Array) -> None:
        self.diagonal, self.frames, self.gains = diagonal, frames, gains

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return self.gains[self.gains != 0]

    @cached_property
    def vectors(self) -> Matrix:  # type: ignore[override]
        return stack_entries(*self.entries(), (len(self.weights), len(self.diagonal)))

    def entries(self) -> tuple[Array, Array, Array]:
        used = self.gains != 0
        vectors = self.frames[used]
        which, columns = vectors.nonzero()
        first = used.nonzero()[0] * self.frames.shape[2]
        return which, first[which] + columns, vectors[which, columns]

    def apply(self, rows: Array) -> Array:
        cores = self.gains[:, :, None] * np.eye(self.gains.shape[1])
        return rows * self.diagonal + self._coupling(rows, cores)

    def resolvent(self, a: Step, b: Step) -> Product | None:
        inverse = 1 / (a + b * self.diagonal)
        ratio, identity = b * inverse, np.eye(self.gains.shape[1])
        weighed = self.frames * ratio.reshape(len(self.frames), 1, -1)
        cores = identity + self.gains[:, :, None] * (weighed @ self.frames.swapaxes(1, 2))
        try:
            cores = np.linalg.solve(cores, self.gains[:, :, None] * identity)
        except np.linalg.LinAlgError:
            return None
        return lambda rows: rows * inverse - ratio * self._coupling(rows * inverse, cores)

    def _coupling(self, rows: Array, cores: Array) -> Array:
        count, _, length = self.frames.shape
        along = np.einsum("rvc,...rc->...rv", self.frames, rows.reshape(-1, count, length))
        along = np.einsum("rvw,...rw->...rv", cores, along)
        return np.einsum("rvc,...rv->...rc", self.frames, along).reshape(rows.shape)


class Implicit(Jacobian):
    """P is known only by its products."""

    def __init__(self, product: Product) -> None:
        self.product = product

    def apply(self, rows: Array) -> Array:
        return self.product(rows)
