"""Fresh evaluations of the Lagrangian near a point, inside bounds and strict constraints."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import isfinite, nan
from typing import Any

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.problem.differences.region import Interior, Region
from ippg.problem.evaluator import Evaluator
from ippg.problem.point import Point
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.residual import Residual, lagrangian_gradient, residual_at
from ippg.solver.state import Multipliers

#: A second difference shows curvature if it is this many times the noise.
_RESOLVED = 8.0
#: In a narrow corner, a segment is shortened by these factors in turn until it fits.
_SHRINKS = 1.0, 0.1, 0.01
#: The length of a probe of curvature in the variables' scales: long enough to stand out from
#: rounding, and short enough to be local. Differences, and single precision, need more.
_PROBE, _DIFFERENCED_PROBE, _LONGEST_PROBE = 1e-5, 1e-3, 0.03


class Probes:
    """A point with the multipliers that it is judged under."""

    def __init__(
        self,
        criteria: Criteria,
        point: Point,
        g: float | None,
        multipliers: Multipliers,
        strict: Array,
    ) -> None:
        self.criteria, self.problem = criteria, criteria.problem
        self.point, self.g, self.strict = point, g, strict
        self.multipliers, self.y = multipliers, multipliers.y
        self.objective = point.f + (g or 0.0)
        self.base_gradient = lagrangian_gradient(point, self.y)
        self.residual: Residual = residual_at(point, multipliers, self.base_gradient)
        self.magnitudes = criteria.scaling.magnitudes(point.x)

    def at(self, point: Point) -> Probes:
        """The same x with other derivatives."""
        return Probes(self.criteria, point, self.g, self.multipliers, self.strict)

    @property
    def noise(self) -> float:
        """In a value of f. x is rounded too, which a large offset makes felt."""
        point = self.point
        of_x = EPS * np.abs(point.gradient).dot(np.abs(point.x))
        return max(self.problem.smooth.noise_at(point.f), of_x)

    @property
    def precision(self) -> float:
        """The share of the objective that its noise is."""
        smooth, size = self.problem.smooth, abs(self.objective) + self.fall
        noise = smooth.measured_noise[0] and smooth.noise_at(self.point.f)
        return max(smooth.precision, min(noise / (size or 1.0), 1.0))

    @property
    def fall(self) -> float:
        """That of the objective since the start."""
        return abs(self.criteria.tolerances.first_value - self.objective)

    @property
    def ranges(self) -> Array:
        """How far each variable could well move. A tiny start need not mean tiny units."""
        return np.maximum(self.magnitudes, 1.0)

    @property
    def length(self) -> float:
        """That of a probe of curvature, in the variables' scales."""
        length = _DIFFERENCED_PROBE if self.problem.differenced else _PROBE
        return min(length * (self.precision / EPS) ** 0.25, _LONGEST_PROBE)

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.problem, self.strict, self.point.c)

    @cached_property
    def region(self) -> Region:
        point, problem = self.point, self.problem
        box = Region(point.x, problem.lb, problem.ub)
        if not any_of(self.strict):
            return box
        evaluator = self.evaluator

        def verify(probes: Array, moved: Array | None) -> Array:
            return np.array([evaluator.trial(probe).inside for probe in probes])

        return Interior(box, point.c, point.jacobian, evaluator.floor, evaluator.ceiling, verify)

    @cached_property
    def exact_hessian(self) -> Any:
        """The Lagrangian's, if the user gave all its parts, else None."""
        return self.hessian_under(self.y)

    def hessian_under(self, y: Array) -> Any:
        problem = self.problem
        if not (problem.exact_objective and problem.exact_constraints.all()):
            return None
        return problem.hessian(self.point, y, self.strict, self.magnitudes)

    def second_differences(self, y: Array) -> Array:
        """The size of the diagonal of the Hessian of f + y.c, from central differences."""
        point = self.point
        if point.second_differences is None:
            return np.zeros(point.x.size)
        curvature = np.abs(point.second_differences(y))
        least: Array | float = 0.0
        if point.gradient_error is not None and (noise := self.noise):
            least = _RESOLVED * point.gradient_error**2 / noise  # about noise / step**2
        return np.where((least < curvature) & (curvature < np.inf), curvature, 0.0)

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.problem.lb), self.problem.ub)

    def value(self, x: Array) -> float:
        """f at x, which is within the bounds. NaN if it may not be called there, or is infinite."""
        return self.evaluator.value(self.evaluator.trial(x))

    def rise(self, x: Array) -> float:
        """That of f + y.c from the point to x. NaN where `value` is."""
        trial = self.evaluator.trial(x)
        return self.evaluator.value(trial) - self.point.f + self.y.dot(trial.c - self.point.c)

    def neighbour(self, x: Array) -> Point | None:
        """The derivatives at x, which is within the bounds. Its f is right only if they need it."""
        problem, trial = self.problem, self.evaluator.trial(x)
        if not trial.inside:
            return None
        f = problem.objective(x) if problem.smooth.differencer else self.point.f
        return self.criteria.differentiate(x, f, trial.c, self.strict) if isfinite(f) else None

    def gradient(self, x: Array) -> Array:
        """That of f + y.c at x, which is within the bounds. NaN if there is none."""
        other = self.neighbour(x)
        return np.full(x.size, nan) if other is None else lagrangian_gradient(other, self.y)

    def gradients(self, probes: Array) -> Array:
        return np.array([self.gradient(x) for x in probes])

    def curvature_within(self, half: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The room that there is for a move, and the change of the gradient over one that fits.

        That is measured just far enough inside for a move in any direction.
        """
        if (exact := self.exact_hessian) is not None:
            return np.abs(half), lambda move: exact @ move
        x = self.point.x
        centre, half = self.segment(half) or (x, np.zeros(x.size))
        base = self.gradient(centre) if any_of(centre != x) else self.base_gradient
        return np.abs(half), lambda move: self.gradient(self.clipped(centre + move)) - base

    def segment(self, half: Array) -> tuple[Array, Array] | None:
        """The centre and the half of a segment near the point that the linearised limits allow.

        So does any other segment about that centre whose entries are no longer.
        """
        problem = self.problem
        half = np.copysign(np.minimum(np.abs(half), (problem.ub - problem.lb) / 4), half)
        for shrink in _SHRINKS:
            centre = self.region.centre(shrink * np.abs(half), together=True)
            if centre is not None:
                return centre, shrink * half
        return None
