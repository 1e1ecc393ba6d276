"""A problem whose objective holds smooth terms of z(x)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ippg.arrays import Array, any_of
from ippg.problem.constraints import larger
from ippg.problem.differences.differencer import Differencer
from ippg.problem.differences.region import Region
from ippg.problem.fit.objective import FitObjective, leading_rows
from ippg.problem.fit.residuals import Residuals
from ippg.problem.fit.tangent import Tangent, gauss_newton
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.term import Term

#: Fitted steps of differences serve within this share of the magnitudes.
_FAR = 0.1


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
        self._steps_fitted_at: Array | None = None
        # A sum of squares gives the same array of weights each time, and they are usually 1.
        weights = smooth.terms_at(residuals.start)[2]
        self._unit_weights = None if any_of(weights != 1) else weights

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
            self._forget_stale_steps(x, typical_x)
            region = self.plain.region(own, strict) if self.m else Region(x, self.lb, self.ub)
        found = residuals.linearize(x, region, typical_x)
        value, slopes, weights = smooth.terms_at(z)
        rows = leading_rows(found.jacobian, smooth.size)
        gram = gauss_newton(rows, None if weights is self._unit_weights else weights)
        tangent = smooth.tangent = Tangent(z, found, own, value, slopes, weights, gram)
        error, truncation = own.gradient_error, own.truncation
        if found.noise is not None:
            of_z = tangent.spread() * found.noise
            error = of_z if error is None else of_z + error
        if found.truncation is not None:
            share = tangent.share_of_curvature(np.maximum(np.abs(x), typical_x))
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
        self._steps_fitted_at = None if self.smooth.tangent is None else self.smooth.tangent.own.x

    def _forget_stale_steps(self, x: Array, typical_x: Array) -> None:
        """Steps that suited a place beside a pole, say, are far too short elsewhere."""
        there = self._steps_fitted_at
        if there is not None and any_of(
            np.abs(x - there) > _FAR * np.maximum(np.abs(x), typical_x)
        ):
            self._steps_fitted_at = None
            for differencer in self.residuals.differencers:
                differencer.fitted = None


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
