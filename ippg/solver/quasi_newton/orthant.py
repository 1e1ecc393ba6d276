"""The bounds and the kinks of g, which cut space into boxes on which f + g is smooth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.prox._box import clip
from ippg.prox._kinks import kinks_of
from ippg.solver.state import Multipliers


class Orthant(NamedTuple):
    """The box that steepest descent enters from a point."""

    slope: Array  # the least subgradient of f + g and the bounds: 0 where a variable is held
    free: Array | None = None  # the variables that are not held; None if all are
    lower: Array | None = None  # None if there is no limit on this side
    upper: Array | None = None

    def project(self, x: Array) -> Array:
        """Clips x in place."""
        if self.lower is not None:
            np.maximum(x, self.lower, out=x)
        if self.upper is not None:
            np.minimum(x, self.upper, out=x)
        return x


class Separable:
    """g and the bounds, as weight * |x - center| in a box, plus a differentiable remainder."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._term = problem, problem.term
        lb, ub = problem.lb, problem.ub
        self._kinked = self._curved = False
        if self._term is not None:
            kinks = kinks_of(self._term, problem.x0)
            assert kinks is not None
            if not self._term._convex:  # a concave penalty is steepest at its center
                kinks = kinks_of(self._term, kinks.center)
                assert kinks is not None
            lb, ub = np.maximum(lb, kinks.lb), np.minimum(ub, kinks.ub)
            self._kinks, self._smooth = kinks, kinks.weight == 0
            self._kinked = not self._smooth.all()
            self._curved = not self._term._convex or bool(kinks.bend.any())
            # A variable on one side of its kink stays there for one step.
            self._above = np.where(self._smooth, lb, np.maximum(lb, kinks.center))
            self._below = np.where(self._smooth, ub, np.minimum(ub, kinks.center))
        self.lb, self.ub = lb, ub
        self._lower = lb if lb.max() > -np.inf else None
        self._upper = ub if ub.min() < np.inf else None

    def value(self, x: Array) -> float:
        return 0.0 if self._term is None else self._term._value(x) or 0.0

    def smooth_gradient(self, point: Point) -> Array:
        """The gradient of f plus the remainder, whose Hessian the model learns."""
        if not self._curved:
            return point.gradient
        kinks, tangent = self._kinks, kinks_of(self._term, point.x)
        assert tangent is not None
        offset = point.x - kinks.center
        fall = (kinks.weight - tangent.weight) * np.sign(offset)
        return point.gradient + kinks.bend * offset - fall

    def slope_along(self, x: Array, gradient: Array, step: Array) -> float:
        """The derivative of f + g along a step, as that step arrives at x."""
        slope = gradient.dot(step)
        if self._kinked:
            side = np.sign(x - self._kinks.center)
            slope += self._kinks.weight.dot(side * step - (side == 0) * np.abs(step))
        return slope

    def orthant(self, x: Array, gradient: Array) -> Orthant:
        lower, upper, slope, held = self._lower, self._upper, gradient, None
        if self._kinked:
            weight, side = self._kinks.weight, np.sign(x - self._kinks.center)
            at_kink = side == 0
            slack = weight * at_kink
            slope = gradient + weight * side
            slope -= clip(slope, -slack, slack)
            side -= at_kink * np.sign(slope)
            held = (side == 0) & ~self._smooth
            lower = np.where(side > 0, self._above, self.lb)
            upper = np.where(side < 0, self._below, self.ub)
        if self._lower is not None:
            blocked = (x <= self._lower) & (slope >= 0)
            held = blocked if held is None else held | blocked
        if self._upper is not None:
            blocked = (x >= self._upper) & (slope <= 0)
            held = blocked if held is None else held | blocked
        if held is None or not np.count_nonzero(held):
            return Orthant(slope, None, lower, upper)
        free = ~held
        return Orthant(slope * free, free, lower, upper)

    def multipliers(self, point: Point) -> Multipliers:
        x, wanted, problem = point.x, -point.gradient, self._problem
        if self._term is None:
            subgradient = np.zeros(x.size)
        else:
            kinks = kinks_of(self._term, x)
            assert kinks is not None
            subgradient = kinks.nearest_subgradient(x, wanted)
            wanted -= subgradient
        active = ((x <= problem.lb) & (wanted < 0)) | ((x >= problem.ub) & (wanted > 0))
        return Multipliers(point.c, subgradient, np.where(active, wanted, 0.0))
