"""The subproblem where every term is smooth and there are bounds at most.

For a sum of squares that no bound stops, it is one linear system. Otherwise the model is piecewise
quadratic, and a few projected Newton steps find its least.
"""

from __future__ import annotations

from functools import partial
from math import sqrt

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.solver.methods.prox_linear.damped import LEAST_DAMPING, factor_damped
from ippg.solver.methods.prox_linear.model import Model, Step, convexified, summed
from ippg.solver.methods.prox_linear.piecewise import DampedModel, free_at
from ippg.solver.methods.prox_linear.sharpening import sharpened
from ippg.solver.monitor import Monitor
from ippg.solver.state import Multipliers, State

#: A step may exceed the radius by this factor.
_LONGEST = 1.1
#: Along a step with less curvature than this, the squaring of J has lost most digits.
_LOST = 1e-12
#: At a solution, the last step and the cosine between the residuals and the columns of J are
#: within these multiples of the tolerance.
_STEP, _ANGLE = 3.0, 100.0
#: The damping is changed this often at most, and only while that adds this share to the fall.
_MOST_ROUNDS, _ENOUGH = 30, 1e-4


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
        self.secant, self.precise = model.secant, False
        self.curvature = summed(self.tangent.gauss_newton, self.secant)
        self.free = (
            free_at(self.problem, self.point.x, self.point.gradient) if self.bounded else None
        )

    def within(self, radius: float) -> Step | None:
        """The damping solves the secular equation, by Newton's method on 1 / length."""
        metric, downhill, damping = self.model.metric, -self.point.gradient, LEAST_DAMPING
        for _ in range(_MOST_ROUNDS):
            root = (self.tangent.jacobian, self.tangent.weights) if self.secant is None else None
            solve = factor_damped(self.curvature, damping, metric, self.free, root, self.precise)
            if solve is None and self.secant is self.model.secant is not None:
                # The curvature of f is needed, but that of z was only a guess.
                self.secant = convexified(self.model) if self.problem.has_fun else None
                self.curvature = summed(self.tangent.gauss_newton, self.secant)
                continue
            if solve is not None:
                d = solve(downhill)
                weighted = metric * d
                length = sqrt(d.dot(weighted))
                if damping < _LOST and not self.precise and d.dot(downhill) < _LOST * length**2:
                    self.precise = True
                    continue
                if length <= _LONGEST * radius:
                    self.solve = solve
                    step = self._least(self.tangent.z, d, 0.0, -downhill, damping)
                    return step if self.quadratic else self._lengthened(step, radius)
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
            self._forward_will_do = not sharpened(monitor, point, 0.0, diagonal(), self.solve)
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
        curvature, multipliers = self.curvature, partial(self._multipliers, point)
        return State(point, g, multipliers, 0.0, dict, may_be_final, lambda: curvature)

    def _lengthened(self, step: Step, radius: float) -> Step:
        """Residuals that reach a term's curved part shorten a step, so it needs less damping.

        The length then grows at most as the inverse of the damping, so no try is too long.
        """
        for _ in range(_MOST_ROUNDS):
            if not (step.damping > LEAST_DAMPING and 0 < 2 * step.length < radius):
                break
            shorter, damping = step, step.damping * step.length / radius
            step = self._by_projected_newton(self.tangent.z, 0.0, damping, step.x)
            if not step.predicted > (1 + _ENOUGH) * shorter.predicted:
                break
        return step

    def _least(self, z: Array, d: Array, rise: float, gradient: Array, damping: float) -> Step:
        """d is Newton's step for `gradient`, and z adds `rise` to the model before any step."""
        problem, x = self.problem, self.point.x + d
        if not self.quadratic or (self.bounded and any_of((x < problem.lb) | (x > problem.ub))):
            return self._by_projected_newton(z, rise, damping)
        return self._step(x, d, -float(gradient.dot(d)) / 2 - rise, damping)

    def _step(self, x: Array, d: Array, fall: float, damping: float) -> Step:
        """`fall` is that of the damped model."""
        square = float(d.dot(self.model.metric * d))
        return Step(x, d, sqrt(square), fall + damping * square / 2, damping)

    def _by_projected_newton(
        self, z: Array, rise: float, damping: float, guess: Array | None = None
    ) -> Step:
        damped = DampedModel(self.problem, self.model, self.secant, z, damping, self.quadratic)
        x, fall = damped.least(self.curvature, guess, self.precise)
        return self._step(x, x - self.point.x, fall - rise, damping)

    def _multipliers(self, point: FitPoint) -> Multipliers:
        x, gradient, y_bounds = point.x, point.gradient, np.zeros(point.x.size)
        if self.bounded:
            y_bounds -= gradient * np.where(
                gradient > 0, x <= self.problem.lb, x >= self.problem.ub
            )
        return Multipliers(np.zeros(0), np.zeros(x.size), y_bounds)
