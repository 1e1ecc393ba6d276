"""The curvature that the model leaves out: that of each entry of z times its slope, and that of f.

Gauss-Newton creeps where the first is large. It is learnt from how the Jacobian changes under fixed
slopes, and is used only while it predicts better than nothing does.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from ippg.arrays import Array, largest
from ippg.hessians.curvature import Curvature
from ippg.hessians.dense import DenseModel
from ippg.hessians.limited import LimitedModel
from ippg.hessians.limited_bfgs import LimitedBFGS
from ippg.hessians.model import MOST_ENTRIES, HessianModel
from ippg.problem.fit.problem import FitProblem
from ippg.problem.fit.tangent import Tangent
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.prox_linear.model import summed

#: Beyond this many variables the memory is limited, to so many pairs.
_DENSE, _PAIRS = 300, 10
#: While each step takes this share off the objective, the residuals behave as small ones.
_FAST = 0.2
#: An update grows as the inverse square of the cosine between the step and its other vector.
_LEAST_COSINE = 0.01


class Secant:
    def __init__(self, fit: FitProblem, start: Tangent, scales: Array) -> None:
        n = fit.n
        self._of_fun = _model_of_fun(fit.plain, start.own, scales) if fit.has_fun else None
        self._zeros, self._no_multipliers = np.zeros(n), np.zeros(fit.m)
        self._matrix = np.zeros((n, n)) if n <= _DENSE else None
        self._pairs: LimitedBFGS | None = None
        self.predicts = False

    def curvature(self, tangent: Tangent, strict: Array, scales: Array) -> Curvature | None:
        of_z = self._learnt() if self.predicts else None
        if self._of_fun is None:
            return of_z
        of_fun = self._of_fun.at(tangent.own, self._no_multipliers, strict, scales)
        if of_fun.is_operator:
            of_fun = Curvature(of_fun.absolute_diagonal())
        return of_fun if of_z is None else summed(of_fun, of_z)

    def learn(
        self, old: Tangent, new: Tangent, slopes: Array, metric: Array, share_gained: float
    ) -> None:
        """`slopes` has one entry per entry of z, at the new point."""
        if self._of_fun is not None:
            self._of_fun.learn(old.own, new.own, self._no_multipliers)
        if share_gained >= _FAST:
            self.predicts = False
            return
        step = new.own.x - old.own.x
        change = new.jacobian.T.dot(slopes) - old.jacobian.T.dot(slopes)
        expected = self._times(step)
        found, foreseen = float(step.dot(change)), float(step.dot(expected))
        self.predicts = abs(found - foreseen) < abs(found)
        if self._matrix is None:
            self._learn_pair(step, change, metric)
            return
        # The term shrinks with the residuals, sooner than updates alone would show.
        size = min(1.0, abs(found / foreseen)) if foreseen else 1.0
        miss = change - size * expected
        # The update is the least in the norm of the whole Hessian, or else in that of the metric.
        span, weighted = change + new.gauss_newton.times(step), metric * step
        if not span.dot(step) > _LEAST_COSINE * sqrt(span.dot(span / metric) * weighted.dot(step)):
            span = weighted
        if (along := span.dot(step)) > 0:
            half = (miss - miss.dot(step) / (2 * along) * span)[:, None] * (span / along)
            self._matrix = size * self._matrix + half + half.T

    def _learn_pair(self, step: Array, change: Array, metric: Array) -> None:
        if self._pairs is None and (found := step.dot(change)) > 0:
            self._pairs = LimitedBFGS(_PAIRS, metric, found / step.dot(metric * step))
        if self._pairs is not None:
            self._pairs.update(step, change)

    def _times(self, step: Array) -> Array:
        if self._matrix is not None:
            return self._matrix.dot(step)
        learnt = self._learnt()
        return self._zeros if learnt is None else learnt.times(step)

    def _learnt(self) -> Curvature | None:
        if self._matrix is not None:
            return Curvature(self._zeros, self._matrix)
        if self._pairs is None:
            return None
        diagonal, correction = self._pairs.parts()
        return Curvature(diagonal, None, correction)


def _model_of_fun(plain: Problem, start: Point, scales: Array) -> HessianModel:
    if plain.exact_objective:
        return HessianModel(plain, scales)
    guess = largest(np.abs(start.gradient) * scales)
    if plain.n <= _DENSE and (plain.m + 1) * plain.n**2 <= MOST_ENTRIES:
        return DenseModel(plain, scales, guess)
    return LimitedModel(plain, scales, guess or 1.0, _PAIRS)
