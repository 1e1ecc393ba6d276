"""The least of a damped model that is piecewise quadratic, within bounds, by projected Newton."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ippg.arrays import EPS, Array, any_of
from ippg.hessians.curvature import Curvature
from ippg.problem.fit.problem import FitProblem
from ippg.problem.fit.tangent import gauss_newton
from ippg.solver.methods.prox_linear.damped import factor_damped
from ippg.solver.methods.prox_linear.model import Model, summed

#: Newton's steps end once the next would add this share to the fall, or after so many.
_ENOUGH, _MOST_ROUNDS = 1e-4, 30
#: A step must give this share of what its slope promises, or it is shortened by this factor.
_SUFFICIENT, _BACK = 1e-4, 4.0
#: The factor by which the least on a line is bracketed. A power of 2 leaves no rounding.
_SHRINK = 32.0


class _Place(NamedTuple):
    x: Array
    value: float
    gradient: Array
    weights: Array


class DampedModel:
    """Its terms act on z + J d. It calls none of the user's functions."""

    def __init__(
        self,
        problem: FitProblem,
        model: Model,
        secant: Curvature | None,
        z: Array,
        damping: float,
        quadratic: bool,
    ) -> None:
        self.problem, self.terms_at, self.quadratic = problem, problem.smooth.terms_at, quadratic
        self.origin, self.tangent, self.metric = model.point.x, model.point.tangent, model.metric
        self.secant, self.z, self.damping = secant, z, damping

    def least(
        self, curvature: Curvature, guess: Array | None, precise: bool
    ) -> tuple[Array, float]:
        """The point, and the fall to there. `curvature` is the undamped one at the iterate."""
        here, fall, weights = self._at(self.origin), 0.0, self.tangent.weights
        if guess is not None and (there := self._at(guess)).value < here.value:
            here, fall = there, here.value - there.value
        for _ in range(_MOST_ROUNDS):
            if any_of(here.weights != weights):
                weights = here.weights
                curvature = summed(gauss_newton(self.tangent.jacobian, weights), self.secant)
            direction = self._direction(here, curvature, precise)
            if direction is None or not -here.gradient.dot(direction) > _ENOUGH * fall:
                break
            if (found := self._along(here, direction)) is None:
                break
            here, fall = found[0], fall + found[1]
        return here.x, fall

    def _direction(self, here: _Place, curvature: Curvature, precise: bool) -> Array | None:
        """Newton's, with those variables held that it would take out of their bounds at once."""
        free = free_at(self.problem, here.x, here.gradient)
        root = None if self.secant is not None else (self.tangent.jacobian, here.weights)
        # Residuals on a term's linear part may leave no curvature at all.
        damping = self.damping if self.quadratic else max(self.damping, EPS)
        while solve := factor_damped(curvature, damping, self.metric, free, root, precise):
            direction = solve(-here.gradient)
            if not any_of(blocked := free & ~free_at(self.problem, here.x, -direction)):
                return direction
            free = free & ~blocked
        return None

    def _along(self, here: _Place, direction: Array) -> tuple[_Place, float] | None:
        """A lower point on the projected ray, and the fall. The first bound is not passed over."""
        lb, ub = self.problem.lb, self.problem.ub
        limits = np.where(direction < 0, lb, ub)
        reach = np.where(direction != 0, (limits - here.x) / direction, np.inf)
        first, t = reach.min(), 1.0
        for _ in range(_MOST_ROUNDS):
            x = np.where(reach <= t, limits, np.minimum(np.maximum(here.x + t * direction, lb), ub))
            there = self._at(x)
            fall, promised = here.value - there.value, -here.gradient.dot(x - here.x)
            if abs(fall) < sqrt(EPS) * abs(here.value):  # the slopes know more than the values
                fall = (promised - there.gradient.dot(x - here.x)) / 2
            if fall > _SUFFICIENT * promised > 0:
                return there, fall
            if (
                t == 1
                and not self.quadratic
                and (least := self._least_on_line(here, direction)) < 1
            ):
                t = least
            else:
                t = first if t / _BACK < first < t else t / _BACK
        return None

    def _least_on_line(self, here: _Place, direction: Array) -> float:
        """The share of the direction at which the slope turns. A residual has curvature there."""
        jacobian = self.tangent.jacobian
        z, change = self.z + jacobian.dot(here.x - self.origin), jacobian.dot(direction)
        bend = direction.dot(self._curved(direction))
        rest = here.gradient.dot(direction) - self.terms_at(z)[1].dot(change)

        def slope(t: float) -> float:
            return self.terms_at(z + t * change)[1].dot(change) + rest + t * bend

        t = 1.0
        while t > EPS**2 and slope(t) > 0:
            t /= _SHRINK
        if t == 1 or not slope(t) <= 0:
            return t
        return brentq(slope, t, _SHRINK * t, xtol=t * sqrt(EPS), disp=False)

    def _at(self, x: Array) -> _Place:
        jacobian, own, d = self.tangent.jacobian, self.tangent.own.gradient, x - self.origin
        (value, slopes, weights), curved = self.terms_at(self.z + jacobian.dot(d)), self._curved(d)
        gradient = jacobian.T.dot(slopes) + own + curved
        return _Place(x, value + d.dot(own + curved / 2), gradient, weights)

    def _curved(self, d: Array) -> Array:
        """The product with the curvature that the terms do not give."""
        damped = self.damping * self.metric * d
        return damped if self.secant is None else damped + self.secant.times(d)


def free_at(problem: FitProblem, x: Array, gradient: Array) -> Array:
    """The variables that no bound keeps from going downhill."""
    lb, ub = problem.lb, problem.ub
    return ((x > lb) | (gradient <= 0)) & ((x < ub) | (gradient >= 0)) & (lb < ub)
