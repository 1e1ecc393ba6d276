"""The gradient of the Lagrangian at a point, and how well it is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import EPS, Array, Matrix, largest
from ippg.problem.point import Point
from ippg.solver.optimality.tolerances import harmless_gain
from ippg.solver.scaling import Scales
from ippg.solver.state import Multipliers

#: A given derivative is off by up to this many roundings of the terms that it sums.
_ROUNDINGS = 10.0


class Residual(NamedTuple):
    values: Array  # gradient + subgradient + jacobian.T @ y + y_bounds
    terms: Array  # the size of the gradients that cancel in it
    error: Array  # from differences

    def rounding(self, x: Array, diagonal: Array) -> Array:
        """What would be left at the nearest representable point."""
        return _ROUNDINGS * EPS * (self.terms + diagonal * np.abs(x))


def residual_at(point: Point, multipliers: Multipliers, smooth: Array | None = None) -> Residual:
    """`smooth` is the `lagrangian_gradient`, if that is at hand."""
    y, subgradient, y_bounds = multipliers
    values = (lagrangian_gradient(point, y) if smooth is None else smooth) + subgradient + y_bounds
    return Residual(values, gradient_terms(point, y), gradient_error(point, y, None))


def gradient_terms(point: Point, y: Array) -> Array:
    terms = np.abs(point.gradient)
    return terms + absolute_jacobian(point).T.dot(np.abs(y)) if y.size else terms


def absolute_jacobian(point: Point) -> Matrix:
    """The size of each entry. Of links A x - u that are known by products, only u counts."""
    if point.absolute_jacobian is None:
        jacobian = point.jacobian
        if isinstance(jacobian, LinearOperator):
            own, links = sparse.csr_array(jacobian.own), jacobian.shape[0] - jacobian.own.shape[0]
            jacobian = sparse.csr_array(sparse.block_diag([own, sparse.identity(links)]))
        point.absolute_jacobian = abs(jacobian)
    return point.absolute_jacobian


def lagrangian_gradient(point: Point, y: Array) -> Array:
    """That of the smooth part, f + y.c."""
    return point.gradient + point.jacobian.T.dot(y) if y.size else point.gradient


def gradient_error(point: Point, y: Array | None, diagonal: Array | None) -> Array:
    """The error of differences in that gradient. `diagonal`, the Hessian's, adds truncation."""
    error = np.zeros(point.x.size) if point.gradient_error is None else point.gradient_error
    if point.jacobian_error is not None and y is not None:
        error = error + point.jacobian_error.T.dot(np.abs(y))
    if point.truncation is not None and diagonal is not None:
        error = error + point.truncation * diagonal
    return error


def error_is_harmless(point: Point, y: Array | None, diagonal: Array, scales: Scales) -> bool:
    """Whether forward differences are too accurate here for central ones to show anything new."""
    terms = np.abs(point.gradient) if y is None else gradient_terms(point, y)
    return is_harmless(gradient_error(point, y, diagonal), terms, diagonal, scales)


def is_harmless(slopes: Array, terms: Array, diagonal: Array, scales: Scales) -> bool:
    """Whether slopes of this size are too small for any step to follow."""
    # Where there is no curvature, the gradients that cancel are the measure.
    stiffness = diagonal + terms * terms / (terms.dot(scales.variables) + scales.variation)
    return largest(slopes * slopes / stiffness) / 2 <= harmless_gain(scales)
