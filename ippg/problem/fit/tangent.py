"""z to first order at a point, and the Gauss-Newton matrix."""

from __future__ import annotations

from math import sqrt

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, dense, length_of
from ippg.hessians.curvature import Correction, Curvature
from ippg.problem.fit.residuals import Linearization
from ippg.problem.matrices import SMALL_HESSIAN, scale_rows
from ippg.problem.point import Point

#: The Jacobian of z is taken to change by its own size over this share of a magnitude.
_BENDS_WITHIN = 0.3


class Tangent:
    """With the parts that the objective sums there.

    `own` is the point of the problem without the terms of z. The smooth terms act on the leading
    entries of z. They have the sum `value`, and by z the gradient `slopes` and the diagonal Hessian
    `weights`.
    """

    def __init__(
        self,
        z: Array,
        found: Linearization,
        own: Point,
        value: float,
        slopes: Array,
        weights: Array,
        gram: Curvature,
    ) -> None:
        self.z, self.found, self.jacobian, self.own = z, found, found.jacobian, own
        self.value, self.slopes, self.weights, self.gauss_newton = value, slopes, weights, gram
        self._magnitudes: Array | None = None

    @property
    def magnitudes(self) -> Array:
        """Those of the terms that each entry of z is a sum of, which are what gets rounded."""
        if self._magnitudes is None:
            terms = abs(self.jacobian).dot(np.abs(self.own.x))
            self._magnitudes = np.maximum(np.abs(self.z), terms)
        return self._magnitudes

    def spread(self) -> float:
        """The error of `value` per unit of precision. Independent roundings add as squares."""
        return length_of(self.slopes * self.magnitudes[: self.slopes.size])

    def reaches(self) -> Array:
        """Per variable, the move that changes z by about its own magnitude; inf if none does."""
        squares = np.ones(self.z.size) @ (self.jacobian * self.jacobian)
        return (length_of(self.magnitudes) or np.inf) / np.sqrt(squares)

    def share_of_curvature(self, magnitudes: Array) -> Array | float:
        """The share of the Hessian's diagonal that comes from the curvature of z, at most.

        Only that part puts an error of truncation into a forward difference. It is the size of the
        residuals beside their change over a move that bends z.
        """
        if np.count_nonzero(self.weights) < self.z.size:
            return 1.0
        changes = np.sqrt(self.gauss_newton.absolute_diagonal()) * magnitudes
        return np.fmin(sqrt(2 * abs(self.value)) / _BENDS_WITHIN / changes, 1.0)


def gauss_newton(jacobian: Matrix, weights: Array | None) -> Curvature:
    """J.T @ diag(weights) @ J, where None stands for weights of 1.

    Long rows would fill it, so a few of them stay apart as a low-rank term.
    """
    k, n = jacobian.shape
    rows = jacobian if weights is None else scale_rows(jacobian, np.sqrt(weights))
    if isinstance(rows, np.ndarray):
        if n <= max(SMALL_HESSIAN, 2 * k):
            return Curvature(np.zeros(n), rows.T.dot(rows))
        return _with_long_rows(sparse.csr_array((n, n)), rows)
    # A row is long if its products outnumber the entries of the whole Jacobian, many times over.
    long = np.diff(rows.indptr) > np.sqrt(SMALL_HESSIAN * (rows.nnz + SMALL_HESSIAN))
    if 0 < np.count_nonzero(long) < n / 2:
        short = rows[(~long).nonzero()[0]]
        return _with_long_rows(sparse.csr_array(short.T @ short), dense(rows[long.nonzero()[0]]))
    gram = sparse.csr_array(rows.T @ rows)
    return Curvature(np.zeros(n), dense(gram) if n <= SMALL_HESSIAN else gram)


def _with_long_rows(gram: Matrix, rows: Array) -> Curvature:
    diagonal, core = gram.diagonal() + (rows * rows).sum(axis=0), -np.eye(len(rows))
    correction = Correction(rows, core, core) if len(rows) else None
    return Curvature(np.zeros(diagonal.size), gram, correction, diagonal)
