"""The gradient of the Lagrangian at a point, and how well it is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.point import Point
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


def residual_at(point: Point, multipliers: Multipliers) -> Residual:
    y, subgradient, y_bounds = multipliers
    terms = np.abs(point.gradient)
    if np.count_nonzero(y):
        terms += abs(point.jacobian).T.dot(np.abs(y))
    values = lagrangian_gradient(point, y) + subgradient + y_bounds
    return Residual(values, terms, gradient_error(point, y, None))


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
