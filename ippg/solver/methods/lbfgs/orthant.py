"""The bounds and the kinks of g, which cut space into boxes on which f + g is smooth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.prox._base import Operator
from ippg.prox._kinks import Kinks, kinks_of
from ippg.solver.state import Multipliers

_ALL = slice(None)
#: A step may free as many variables from their kinks as are off them, or else this many. Most of
#: those that want to move at first would come back, and each makes the model dearer.
_FEWEST_FREED = 100
#: A move by this share of the distance from a kink seldom leaves a piece of the penalty.
_NEARBY = 1e-6


class Orthant(NamedTuple):
    """The box that steepest descent enters from a point.

    Kinks may hold most variables. The arrays here then have only the `covered` ones.
    """

    covered: Array | slice
    x: Array
    slope: Array  # the least subgradient of f + g and the bounds: 0 where a variable is held
    free: Array | None = None  # the variables that no bound holds; None if that is all
    lower: Array | None = None  # None if there is no limit on this side
    upper: Array | None = None

    def embed(self, part: Array, rest: Array) -> Array:
        """`part` on the covered variables, and `rest` elsewhere."""
        if self.covered is _ALL:
            return part
        whole = rest.copy()
        whole[self.covered] = part
        return whole

    def project(self, x: Array) -> Array:
        """Clips x in place."""
        if self.lower is not None:
            np.maximum(x, self.lower, out=x)
        if self.upper is not None:
            np.minimum(x, self.upper, out=x)
        return x

    def cuts(self, step: Array) -> bool:
        """Whether the step ends beyond a limit."""
        target = self.x + step
        return bool(np.count_nonzero(self.project(target.copy()) != target))

    def lands(self, step: Array) -> bool:
        """Whether the step takes some variable onto a limit."""
        if self.lower is None and self.upper is None:
            return False
        target = self.project(self.x + step)
        at_limit = (target == self.lower) | (target == self.upper)
        return bool(np.count_nonzero(at_limit & (target != self.x)))


class Separable:
    """g and the bounds, as weight * |x - center| in a box, plus a differentiable remainder."""

    def __init__(self, problem: Problem) -> None:
        # Not the problem itself: a result refers to this object, and must not keep `fun` alive.
        self._bounds, self._term = (problem.lb, problem.ub), problem.term
        lb, ub = problem.lb, problem.ub
        self._kinked = self._curved = False
        if self._term is not None:
            kinks = _kinks_at(self._term, problem.x0)
            if not self._term._convex:  # a concave penalty is steepest at its center
                kinks = _kinks_at(self._term, kinks.center)
            lb, ub = np.maximum(lb, kinks.lb), np.minimum(ub, kinks.ub)
            self._kinks, smooth = kinks, kinks.weight == 0
            self._kinked = not smooth.all()
            self._curved = not self._term._convex or bool(kinks.ridge.any())
            # A variable on one side of its kink stays there for one step.
            above = np.where(smooth, lb, np.maximum(lb, kinks.center))
            below = np.where(smooth, ub, np.minimum(ub, kinks.center))
            self._floors, self._ceilings = np.concatenate((lb, above)), np.concatenate((ub, below))
        self.lb, self.ub = lb, ub
        self._lower = lb if lb.max() > -np.inf else None
        self._upper = ub if ub.min() < np.inf else None

    def value(self, x: Array) -> float:
        return 0.0 if self._term is None else self._term._value(x) or 0.0

    def smooth_gradient(self, point: Point) -> Array:
        """The gradient of f plus the remainder, whose Hessian the model learns."""
        if not self._curved:
            return point.gradient
        return point.gradient + self._remainder_gradient(point.x)

    def _remainder_gradient(self, x: Array) -> Array:
        kinks, offset = self._kinks, x - self._kinks.center
        fall = (kinks.weight - self._tangent(x).weight) * np.sign(offset)
        return kinks.ridge * offset - fall

    def _tangent(self, x: Array) -> Kinks:
        """Only a concave penalty has kinks that depend on x."""
        assert self._term is not None
        return self._kinks if self._term._convex else _kinks_at(self._term, x)

    def orthant(self, x: Array, gradient: Array, metric: Array) -> Orthant:
        """`metric` is a diagonal model of the inverse Hessian."""
        if self._kinked:
            return self._between_kinks(x, gradient, metric)
        lower, upper = self._lower, self._upper
        if lower is None and upper is None:
            return Orthant(_ALL, x, gradient)
        held = _held(x, gradient, lower, upper)
        if not np.count_nonzero(held):
            return Orthant(_ALL, x, gradient, None, lower, upper)
        free = ~held
        return Orthant(_ALL, x, gradient * free, free, lower, upper)

    def _between_kinks(self, x: Array, gradient: Array, metric: Array) -> Orthant:
        weight, center = self._kinks.weight, self._kinks.center
        off_kink = x != center
        free = (np.abs(gradient) > weight) | off_kink
        if self._lower is not None or self._upper is not None:
            side = np.where(off_kink, np.sign(x - center), -np.sign(gradient))
            free &= ~_held(x, gradient + weight * side, self._lower, self._upper)
        index = free.nonzero()[0]
        side = np.sign(x[index] - center[index])
        freed = (side == 0).nonzero()[0]
        pulled = index[freed]
        side[freed] = -np.sign(gradient[pulled])

        most = max(index.size - freed.size, _FEWEST_FREED)
        if freed.size > most:
            gains = (np.abs(gradient[pulled]) - weight[pulled]) ** 2 * metric[pulled]
            waiting = freed[np.argpartition(-gains, most)[most:]]
            index, side = np.delete(index, waiting), np.delete(side, waiting)
        lower = self._floors[index + x.size * (side > 0)]
        upper = self._ceilings[index + x.size * (side < 0)]
        return Orthant(index, x[index], gradient[index] + weight[index] * side, None, lower, upper)

    def remainder_curvature(self, x: Array) -> Array | float:
        """The remainder is piecewise quadratic, so a short secant gives its curvature."""
        if not self._curved:
            return 0.0
        nearby = x + _NEARBY * (x - self._kinks.center)
        secant = (self._remainder_gradient(nearby) - self._remainder_gradient(x)) / (nearby - x)
        return np.where(nearby != x, secant, 0.0)

    def multipliers(self, point: Point) -> Multipliers:
        x = point.x
        subgradient, y_bounds = np.zeros(x.size), np.zeros(x.size)
        if self._term is not None:
            subgradient = self._tangent(x).nearest_subgradient(x, -point.gradient)
        if self._lower is not None or self._upper is not None:
            slope = point.gradient + subgradient
            y_bounds = np.where(_held(x, slope, *self._bounds), 0.0 - slope, 0.0)
        return Multipliers(point.c, subgradient, y_bounds)


def _kinks_at(term: Operator, x: Array) -> Kinks:
    kinks = kinks_of(term, x)
    assert kinks is not None
    return kinks


def _held(x: Array, slope: Array, lower: Array | None, upper: Array | None) -> Array:
    if upper is None:
        return (x <= lower) & (slope >= 0)
    if lower is None:
        return (x >= upper) & (slope <= 0)
    return ((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0))
