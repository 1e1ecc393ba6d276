"""The subproblem where every term is smooth and there are bounds at most.

For a sum of squares that no bound stops, it is one linear system. Otherwise the model is piecewise
quadratic, and a few projected Newton steps find its least.
"""

from __future__ import annotations

from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, Matrix, any_of, dense
from ippg.hessians.curvature import Curvature
from ippg.problem.fit.objective import gauss_newton
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.problem.matrices import scale_rows
from ippg.solver.methods.prox_linear.damped import Solve, factor_damped
from ippg.solver.methods.prox_linear.model import Model, Step, convexified, summed
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.residual import gradient_error
from ippg.solver.state import Multipliers, State

#: A step may exceed the radius by this factor.
_LONGEST = 1.1
#: Keeps a singular model solvable, and is under the curvature that rounding leaves of J.T @ J.
_LEAST_DAMPING = 1e-28
#: At a solution, the last step and the cosine between the residuals and the columns of J are
#: within these multiples of the tolerance.
_STEP, _ANGLE = 3.0, 10.0
#: Forward differences will do while a bound on their effect is this many times the tolerance.
_DRIFT = 30.0
#: Newton's steps end once the next would add this share to the fall, or after so many.
_ENOUGH, _MOST_ROUNDS = 1e-4, 30


class _Inner(NamedTuple):
    """The damped model at a point."""

    x: Array
    value: float
    gradient: Array
    weights: Array


class Direct:
    ends_with_step = False

    def __init__(self, problem: FitProblem) -> None:
        self.problem, self.terms_at = problem, problem.smooth.terms_at
        term = problem.smooth.term
        self.quadratic = term is not None and term.is_quadratic(problem.smooth.size)
        self._forward_will_do = False
        self.bounded = any_of(problem.lb > -np.inf) or any_of(problem.ub < np.inf)

    def set_model(self, model: Model) -> None:
        self.model, self.point, self.tangent = model, model.point, model.point.tangent
        self.secant = model.secant
        self.curvature = summed(self.tangent.gauss_newton, self.secant)
        self.free = self._free_at(self.point.x, self.point.gradient) if self.bounded else None

    def within(self, radius: float) -> Step | None:
        """The damping solves the secular equation, by Newton's method on 1 / length."""
        metric, downhill, damping = self.model.metric, -self.point.gradient, _LEAST_DAMPING
        for _ in range(_MOST_ROUNDS):
            solve = self._factor(self.curvature, self.tangent.weights, damping, self.free)
            if solve is None and self.secant is self.model.secant is not None:
                # The curvature of f is needed, but that of z was only a guess.
                self.secant = convexified(self.model) if self.problem.has_fun else None
                self.curvature = summed(self.tangent.gauss_newton, self.secant)
                continue
            if solve is not None:
                d = solve(downhill)
                weighted = metric * d
                length = sqrt(d.dot(weighted))
                if length <= _LONGEST * radius:
                    self.solve = solve
                    return self._least(self.tangent.z, d, 0.0, -downhill, damping)
                more = (length / radius - 1) * length * length / weighted.dot(solve(weighted))
            damping += more if solve is not None and 0 < more < np.inf else max(9 * damping, EPS)
        return None

    def corrected(self, step: Step, z: Array) -> Step | None:
        tangent = self.tangent
        value, slopes, _ = self.terms_at(z)
        gradient = tangent.own.gradient + slopes @ tangent.jacobian
        return self._least(z, self.solve(-gradient), value - tangent.value, gradient, step.damping)

    def has_converged(self, step: Step, monitor: Monitor) -> bool:
        point, diagonal = self.point, self.curvature.absolute_diagonal
        if point.truncation is not None and not self._forward_will_do:
            self._forward_will_do = not self._sharpened(monitor)
            if not self._forward_will_do:
                return False
        # The gradient is a sum of terms that cancel, so it need not be small in the user's units.
        tolerance = monitor.dual_tol
        is_orthogonal = step.predicted <= (_ANGLE * tolerance) ** 2 * self.tangent.value
        if is_orthogonal and not any_of(np.abs(step.d) > _STEP * tolerance * np.abs(point.x)):
            return True
        return monitor.should_stop(point, 0.0, step.d, step.predicted, diagonal)

    def slopes(self, point: FitPoint) -> Array:
        return point.tangent.slopes

    def state(self, point: FitPoint, g: float | None, may_be_final: bool) -> State:
        curvature = self.curvature
        multipliers = partial(
            _multipliers, point.x, point.gradient, self.problem.lb, self.problem.ub
        )
        return State(point, g, multipliers, 0.0, dict, may_be_final, lambda: curvature)

    def _sharpened(self, monitor: Monitor) -> bool:
        """Where J is ill-conditioned, a small error in the gradient moves the least far."""
        diagonal = self.curvature.absolute_diagonal()
        drift = np.abs(self.solve(gradient_error(self.point, None, diagonal)))
        scales = monitor.scaling.at(self.point, 0.0, diagonal)
        is_far = any_of(drift > _DRIFT * monitor.dual_tol * scales.variables)
        return is_far and monitor.sharpen(scales)

    def _least(self, z: Array, d: Array, rise: float, gradient: Array, damping: float) -> Step:
        """d is Newton's step for `gradient`, and z adds `rise` to the model before any step."""
        problem, metric, x = self.problem, self.model.metric, self.point.x + d
        fall = -gradient.dot(d) / 2
        if not self.quadratic or (self.bounded and any_of((x < problem.lb) | (x > problem.ub))):
            x, fall = self._by_projected_newton(z, damping)
            d = x - self.point.x
        square = d.dot(metric * d)
        return Step(x, d, sqrt(square), fall + damping * square / 2 - rise, damping)

    def _by_projected_newton(self, z: Array, damping: float) -> tuple[Array, float]:
        """The least of the damped model within the bounds, and the fall to there."""
        here, fall = self._inner_at(z, self.point.x, damping), 0.0
        curvature, weights = self.curvature, self.tangent.weights
        for _ in range(_MOST_ROUNDS):
            if any_of(here.weights != weights):
                weights = here.weights
                curvature = summed(gauss_newton(self.tangent.jacobian, weights), self.secant)
            direction = self._direction(here, curvature, damping)
            if direction is None or not -here.gradient.dot(direction) > _ENOUGH * fall:
                break
            if (found := self._along(z, here, direction, damping)) is None:
                break
            here, fall = found[0], fall + found[1]
        return here.x, fall

    def _direction(self, here: _Inner, curvature: Curvature, damping: float) -> Array | None:
        """Newton's, with those variables held that it would take out of their bounds at once."""
        free = self._free_at(here.x, here.gradient) if self.bounded else None
        # Residuals on a term's linear part may leave no curvature at all.
        damping = max(damping, EPS * (np.count_nonzero(here.weights) < here.weights.size))
        while (solve := self._factor(curvature, here.weights, damping, free)) is not None:
            direction = solve(-here.gradient)
            if free is None or not any_of(blocked := free & ~self._free_at(here.x, -direction)):
                return direction
            free = free & ~blocked
        return None

    def _along(
        self, z: Array, here: _Inner, direction: Array, damping: float
    ) -> tuple[_Inner, float] | None:
        """A lower point on the projected ray, and the fall. The first bound is not passed over."""
        lb, ub = self.problem.lb, self.problem.ub
        limits = np.where(direction < 0, lb, ub)
        reach = np.where(direction != 0, (limits - here.x) / direction, np.inf)
        first, t, slope = reach.min(), 1.0, here.gradient.dot(direction)
        for _ in range(_MOST_ROUNDS):
            x = np.where(reach <= t, limits, np.minimum(np.maximum(here.x + t * direction, lb), ub))
            there = self._inner_at(z, x, damping)
            fall, expected = here.value - there.value, -here.gradient.dot(x - here.x)
            if abs(fall) < sqrt(EPS) * abs(here.value):  # the slopes know more than the values
                fall = (expected - there.gradient.dot(x - here.x)) / 2
            if fall > 0.1 * expected > 0:
                return there, fall
            vertex = t * slope / (2 * (t * slope + fall))  # of the parabola, as a share of t
            shorter = t * min(max(vertex, 0.05), 0.5) if vertex > 0 else t / 2
            t = first if shorter < first < t else shorter
        return None

    def _inner_at(self, z: Array, x: Array, damping: float) -> _Inner:
        tangent, d = self.tangent, x - self.point.x
        value, slopes, weights = self.terms_at(z + tangent.jacobian.dot(d))
        curved, own = damping * self.model.metric * d, tangent.own.gradient
        if self.secant is not None:
            curved += self.secant.times(d)
        gradient = slopes @ tangent.jacobian + own + curved
        return _Inner(x, value + d.dot(own + curved / 2), gradient, weights)

    def _factor(
        self, curvature: Curvature, weights: Array, damping: float, free: Array | None
    ) -> Solve | None:
        root = None if self.secant is not None else partial(_root, self.tangent.jacobian, weights)
        return factor_damped(curvature, damping, self.model.metric, free, root)

    def _free_at(self, x: Array, gradient: Array) -> Array:
        lb, ub = self.problem.lb, self.problem.ub
        return ((x > lb) | (gradient <= 0)) & ((x < ub) | (gradient >= 0)) & (lb < ub)


def _root(jacobian: Matrix, weights: Array) -> Array:
    return dense(scale_rows(jacobian, np.sqrt(weights)))


def _multipliers(x: Array, gradient: Array, lb: Array, ub: Array) -> Multipliers:
    y_bounds = -gradient * np.where(gradient > 0, x <= lb, x >= ub)
    return Multipliers(np.zeros(0), np.zeros(x.size), y_bounds + 0.0)
