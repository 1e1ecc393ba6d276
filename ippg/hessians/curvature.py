"""The Hessian of a model, in whatever mix of forms it came."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, dense, product
from ippg.problem.matrices import SMALL_HESSIAN


class Correction(NamedTuple):
    """The low-rank term -factor.T @ inverse @ factor, with `inverse` that of `core`."""

    factor: Array
    core: Array
    inverse: Array


class Curvature(NamedTuple):
    """diag(diagonal) + matrix + correction; `matrix` is dense, sparse or an operator."""

    diagonal: Array
    matrix: Any = None
    correction: Correction | None = None
    matrix_diagonal: Array | None = None  # an estimate, for an operator

    def times(self, d: Array) -> Array:
        image = self.diagonal * d
        if self.matrix is not None:
            image += self.matrix.dot(d)
        if self.correction is not None:
            factor, _, inverse = self.correction
            image -= inverse.dot(factor.dot(d)).dot(factor)
        return image

    def plus(self, diagonal: Array | float) -> Curvature:
        return Curvature(self.diagonal + diagonal, *self[1:])

    def explicit(self) -> Array:
        """The whole sum as a new dense array."""
        n = self.diagonal.size
        whole = np.zeros((n, n)) if self.matrix is None else np.array(dense(self.matrix), order="C")
        whole.ravel()[:: n + 1] += self.diagonal
        if self.correction is not None:
            factor, _, inverse = self.correction
            whole -= product(factor.T, product(inverse, factor))
        return whole

    def absolute_diagonal(self) -> Array:
        """The rough size of each diagonal entry."""
        if self.matrix is None:
            return np.abs(self.diagonal)
        known = self.matrix.diagonal() if self.matrix_diagonal is None else self.matrix_diagonal
        return np.abs(self.diagonal + known)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.matrix, np.ndarray)

    @property
    def is_operator(self) -> bool:
        return not (self.matrix is None or self.is_dense or sparse.issparse(self.matrix))


def resized(hessian: Curvature, size: int) -> Curvature:
    """Padded with zeros, or cut. A sparse matrix keeps its `indices`, so only zeros may be cut."""
    diagonal, matrix, correction, known = hessian
    if size == diagonal.size:
        return hessian

    def fitted(array: Array) -> Array:
        result = np.zeros((*array.shape[:-1], size))
        result[..., : diagonal.size] = array[..., :size]
        return result

    if isinstance(matrix, np.ndarray) and size > max(2 * diagonal.size, SMALL_HESSIAN):
        matrix = sparse.csr_array(matrix)
    if isinstance(matrix, np.ndarray):
        matrix = fitted(fitted(matrix).T)
    elif matrix is not None:
        starts = matrix.indptr.take(np.arange(size + 1), mode="clip")
        indices, matrix = (
            matrix.indices,
            sparse.csr_array((matrix.data, matrix.indices, starts), (size, size)),
        )
        matrix.indices = indices
    if correction is not None:
        correction = correction._replace(factor=fitted(correction.factor))
    return Curvature(fitted(diagonal), matrix, correction, None if known is None else fitted(known))
