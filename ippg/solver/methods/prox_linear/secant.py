"""The curvature that the model leaves out: that of f, and of each entry of z times its slope.

Gauss-Newton creeps where that is large. It is learnt from how the Jacobian changes under fixed
slopes, and is used only while it predicts better than nothing does (Dennis, Gay and Welsch, 1981).
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.hessians.curvature import Curvature
from ippg.hessians.limited_bfgs import LimitedBFGS
from ippg.problem.fit.problem import Tangent

#: Beyond this many variables the memory is limited, to so many pairs.
_DENSE, _PAIRS = 300, 10
#: While each step takes this share off the objective, the residuals behave as small ones.
_FAST = 0.2
#: Under this squared cosine between a step and the vector that spans an update, that is skipped.
_LEAST_COSINE = 1e-16


class Secant:
    def __init__(self, n: int) -> None:
        self._zeros = np.zeros(n)
        self._matrix = np.zeros((n, n)) if n <= _DENSE else None
        self._pairs: LimitedBFGS | None = None
        self._predicts = False

    def curvature(self) -> Curvature | None:
        return self._learnt() if self._predicts else None

    def learn(
        self, old: Tangent, new: Tangent, slopes: Array, metric: Array, share_gained: float
    ) -> None:
        """`slopes` has one entry per entry of z, at the new point."""
        step = new.own.x - old.own.x
        change = slopes @ new.jacobian - slopes @ old.jacobian
        change += new.own.gradient - old.own.gradient
        learnt = self._learnt()
        expected = self._zeros if learnt is None else learnt.times(step)
        found, foreseen = step.dot(change), step.dot(expected)
        self._predicts = abs(found - foreseen) < abs(found) and share_gained < _FAST
        if self._matrix is None:
            self._learn_pair(step, change, metric)
            return
        # The term shrinks with the residuals, sooner than updates alone would show.
        size = min(1.0, abs(found / foreseen)) if foreseen else 1.0
        miss, span = change - size * expected, change + new.gauss_newton.times(step)
        along = span.dot(step)
        if not along * abs(along) > _LEAST_COSINE * span.dot(span / metric) * step.dot(
            metric * step
        ):
            span = metric * step
            along = span.dot(step)
        if along > 0:
            span = span / along
            half = (miss - miss.dot(step) / 2 * span)[:, None] * span
            self._matrix = size * self._matrix + half + half.T

    def _learn_pair(self, step: Array, change: Array, metric: Array) -> None:
        if self._pairs is None and (found := step.dot(change)) > 0:
            self._pairs = LimitedBFGS(_PAIRS, metric, found / step.dot(metric * step))
        if self._pairs is not None:
            self._pairs.update(step, change)

    def _learnt(self) -> Curvature | None:
        if self._matrix is not None:
            return Curvature(self._zeros, self._matrix)
        if self._pairs is None:
            return None
        diagonal, correction = self._pairs.parts()
        return Curvature(diagonal, None, correction)
