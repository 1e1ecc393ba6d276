"""A problem whose objective holds smooth terms of z(x)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix, length_of
from ippg.hessians.curvature import Curvature
from ippg.problem.constraints import larger
from ippg.problem.differences.differencer import Differencer
from ippg.problem.differences.region import Region
from ippg.problem.fit.objective import FitObjective, gauss_newton, leading_rows
from ippg.problem.fit.residuals import Linearization, Residuals
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.term import Term

#: The Jacobian of z is taken to change by its own size over this share of a magnitude.
_BENDS_WITHIN = 0.3


class Tangent(NamedTuple):
    """z to first order at a point, and the parts that the objective sums there."""

    z: Array
    jacobian: Matrix
    magnitudes: Array  # of the terms that each entry of z is a sum of
    found: Linearization
    own: Point  # of the problem without the terms of z
    # The smooth terms, which act on the leading entries of z:
    value: float
    slopes: Array
    weights: Array  # the diagonal of their Hessian by z
    gauss_newton: Curvature

    def reaches(self) -> Array:
        """Per variable, the move that changes z by about its own magnitude; inf if none does."""
        squares = np.ones(self.z.size) @ (self.jacobian * self.jacobian)
        return (length_of(self.magnitudes) or np.inf) / np.sqrt(squares)


@dataclass(slots=True)
class FitPoint(Point):
    tangent: Tangent = None  # type: ignore[assignment]  # always given, but it follows defaults


class FitProblem(Problem):
    """`plain` is the problem without the terms of z. `has_fun` is false if its f is 0."""

    smooth: FitObjective

    def __init__(
        self, plain: Problem, has_fun: bool, residuals: Residuals, term: Term | None, size: int
    ) -> None:
        self.plain, self.residuals, self.has_fun = plain, residuals, has_fun
        smooth = FitObjective(plain.smooth if has_fun else None, residuals, term, size)
        super().__init__(smooth, plain.constraints, plain.term, plain.x0, plain.lb, plain.ub)
        self.names = plain.names
        self._zeros, self._no_rows = np.zeros(self.n), np.zeros((0, self.n))

    @property
    def nfev(self) -> int:
        return self.plain.nfev if self.has_fun else self.residuals.nfev

    @property
    def njev(self) -> int:
        return self.plain.njev if self.has_fun else self.residuals.njev

    @property
    def nhev(self) -> int:
        return self.plain.nhev

    def point(self, x: Array, f: float, c: Array, strict: Array, typical_x: Array) -> FitPoint:
        smooth, residuals = self.smooth, self.residuals
        if self.has_fun or self.m:
            own = self.plain.point(x, smooth.own_value(x), c, strict, typical_x)
        else:
            own = Point(x, 0.0, c, self._zeros, self._no_rows)
        z, region = residuals.values(x), None
        if residuals.differencers:
            region = self.plain.region(own, strict) if self.m else Region(x, self.lb, self.ub)
        found = residuals.linearize(x, region, typical_x)
        value, slopes, weights = smooth.terms_at(z)
        rows = leading_rows(found.jacobian, smooth.size)
        gram = gauss_newton(rows, weights)
        magnitudes = np.maximum(np.abs(z), abs(found.jacobian).dot(np.abs(x)))
        tangent = Tangent(z, found.jacobian, magnitudes, found, own, value, slopes, weights, gram)

        # The entries of z are rounded independently, so their errors add as squares.
        spread = length_of(slopes * magnitudes[: smooth.size])
        smooth.rounding = residuals.precision * spread, abs(own.f + value)
        error, truncation = own.gradient_error, own.truncation
        if found.noise is not None:
            error = spread * found.noise if error is None else spread * found.noise + error
        if found.truncation is not None:
            share = _share_of_curvature(tangent, np.maximum(np.abs(x), typical_x))
            truncation = larger(truncation, share * found.truncation)
        return FitPoint(
            x,
            own.f + value,
            c,
            own.gradient + rows.T.dot(slopes),
            own.jacobian,
            error,
            own.jacobian_error,
            truncation,
            partial(_second_differences, residuals, tangent, self.m),
            None if self.has_fun else gram,
            tangent,
        )

    def _differencers(self) -> list[Differencer]:
        of_sum = [self.smooth.differencer] if self.smooth.differencer else []
        return self.residuals.differencers + self.plain._differencers() + of_sum

    def set_central_steps(self, steps: Array, of_constraints: Array | None = None) -> None:
        super().set_central_steps(steps, of_constraints)
        self.plain.set_central_steps(steps, of_constraints)
        for differencer in self.residuals.differencers:
            differencer.fitted = steps[: self.n]


def _share_of_curvature(tangent: Tangent, magnitudes: Array) -> Array | float:
    """The share of the Hessian's diagonal that comes from the curvature of z, at most.

    Only that part puts an error of truncation into a forward difference. It is the residuals' size
    beside their change over a move that bends z, which is taken to be a part of a magnitude.
    """
    if tangent.slopes.size < tangent.z.size or 0.0 in tangent.weights:
        return 1.0
    size = sqrt(tangent.slopes.dot(tangent.slopes / tangent.weights))
    changes = np.sqrt(tangent.gauss_newton.absolute_diagonal()) * magnitudes
    return np.fmin(size / _BENDS_WITHIN / changes, 1.0)


def _second_differences(residuals: Residuals, tangent: Tangent, m: int, y: Array) -> Array:
    """y may end in the multipliers of the entries of z that are lifted."""
    own, lifted = tangent.own, tangent.z.size - tangent.slopes.size
    weights = np.zeros(tangent.z.size)
    weights[: tangent.slopes.size] = tangent.slopes
    if lifted and y.size > m:
        weights[-lifted:] = y[-lifted:]
    total = tangent.gauss_newton.absolute_diagonal()
    total = total + residuals.second_differences(own.x, tangent.found, weights)
    return total if own.second_differences is None else total + own.second_differences(y[:m])
