"""Fresh evaluations of the Lagrangian near a point, inside bounds and strict constraints."""

from __future__ import annotations

from functools import cached_property
from math import isfinite, nan
from typing import Any

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.problem.differences.region import Interior, Region
from ippg.problem.point import Point
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.residual import lagrangian_gradient

#: A second difference shows curvature if it is this many times the noise.
_RESOLVED = 8.0
#: In a narrow corner, a segment is shortened by these factors in turn until it fits.
_SHRINKS = 1.0, 0.1, 0.01


class Probes:
    def __init__(self, monitor: Monitor, point: Point, y: Array, strict: Array) -> None:
        self.monitor, self.problem = monitor, monitor.problem
        self.point, self.y, self.strict = point, y, strict
        self.any_strict = any_of(strict)

    @property
    def noise(self) -> float:
        """In a value of f. x is rounded too, which a large offset makes felt."""
        point = self.point
        of_x = EPS * np.abs(point.gradient).dot(np.abs(point.x))
        return max(self.problem.smooth.noise_at(point.f), of_x)

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """The closed limits within which the constraints' values must lie."""
        problem, c = self.problem, self.point.c
        floor = np.where(self.strict, np.nextafter(problem.c_lb, np.inf), -np.inf)
        ceiling = np.where(self.strict, np.nextafter(problem.c_ub, -np.inf), np.inf)
        return np.fmin(floor, c), np.fmax(ceiling, c)

    @cached_property
    def region(self) -> Region:
        point, problem = self.point, self.problem
        box = Region(point.x, problem.lb, problem.ub)
        if not self.any_strict:
            return box

        def verify(probes: Array, moved: Array | None) -> Array:
            return np.array([self.allows(problem.constraint_values(probe)) for probe in probes])

        return Interior(box, point.c, point.jacobian, *self.walls, verify)

    def allows(self, c: Array) -> bool:
        """Whether `fun` may be called where the constraints have these values."""
        if not self.any_strict:
            return bool(np.isfinite(c).all())
        floor, ceiling = self.walls
        return bool(((floor <= c) & (c <= ceiling)).all())

    @cached_property
    def ranges(self) -> Array:
        """How far each variable could well move. A tiny start need not mean tiny units."""
        return np.maximum(self.monitor.scaling.magnitudes(self.point.x), 1.0)

    @cached_property
    def base_gradient(self) -> Array:
        return lagrangian_gradient(self.point, self.y)

    @cached_property
    def exact_hessian(self) -> Any:
        """The Lagrangian's, if the user gave all its parts, else None."""
        problem, point = self.problem, self.point
        if not (problem.exact_objective and problem.exact_constraints.all()):
            return None
        magnitudes = self.monitor.scaling.magnitudes(point.x)
        return problem.hessian(point, self.y, self.strict, magnitudes)

    def second_differences(self) -> Array:
        """The size of the Hessian's diagonal, from the differences that gave the gradients."""
        point = self.point
        if point.second_differences is None:
            return np.zeros(point.x.size)
        curvature = np.abs(point.second_differences(self.y))
        least: Array | float = 0.0
        if point.gradient_error is not None and self.noise:
            least = _RESOLVED * point.gradient_error**2 / self.noise  # about noise / step**2
        return np.where((least < curvature) & (curvature < np.inf), curvature, 0.0)

    def gradients(self, probes: Array) -> Array:
        return np.array([self.gradient(x) for x in probes])

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.problem.lb), self.problem.ub)

    def value(self, x: Array) -> float:
        """f at x, which is within the bounds. NaN if it may not be called there, or is infinite."""
        f = self.problem.objective(x) if self.allows(self.problem.constraint_values(x)) else nan
        return f if isfinite(f) else nan

    def rise(self, x: Array) -> float:
        """That of f + y.c from the point to x. NaN where `value` is."""
        return (
            self.value(x)
            - self.point.f
            + self.y.dot(self.problem.constraint_values(x) - self.point.c)
        )

    def gradient(self, x: Array) -> Array:
        """That of f + y.c at x, which is within the bounds. NaN if there is none."""
        problem, c = self.problem, self.problem.constraint_values(x)
        if self.allows(c):
            f = problem.objective(x) if problem.smooth.differencer else self.point.f
            if isfinite(f):
                return lagrangian_gradient(self.monitor.differentiate(x, f, c, self.strict), self.y)
        return np.full(x.size, nan)

    def segment(self, half: Array) -> tuple[Array, Array] | None:
        """The centre and the half of a segment near the point that the linearised limits allow."""
        problem = self.problem
        half = np.copysign(np.minimum(np.abs(half), (problem.ub - problem.lb) / 4), half)
        for shrink in _SHRINKS:
            centre = self.region.centre(shrink * np.abs(half), together=True)
            if centre is not None:
                return centre, shrink * half
        return None
