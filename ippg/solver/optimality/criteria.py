"""What the points of one solve are held to, and how their derivatives are taken."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.optimality.residual import absolute_jacobian
from ippg.solver.optimality.tolerances import DUAL_TOL, PRIMAL_TOL, Tolerances, constraint_gaps
from ippg.solver.scaling import Scales, Scaling
from ippg.solver.settings import Settings

#: The default for `Tolerances.residual` under constraints.
_RESIDUAL = 3e-7
#: Until noise has been measured, central steps take no less than this share of the usual length.
_LEAST_LENGTH = 0.1
#: A constraint's value is off by up to this many roundings of its terms.
_ROUNDINGS = 8.0


class Criteria:
    """Serves one solve, through all its methods and restarts."""

    def __init__(
        self, problem: Problem, settings: Settings, scaling: Scaling, start: Point
    ) -> None:
        self.problem, self.scaling, self.start = problem, scaling, start
        self.dual_tol = DUAL_TOL if settings.dual_tol is None else settings.dual_tol
        #: A constraint holds if it misses by this share of |its gradient| @ the scales.
        self.primal_tol = PRIMAL_TOL if settings.primal_tol is None else settings.primal_tol
        # Under constraints another digit costs about one step, but with limited memory many.
        residual = settings.dual_tol or (_RESIDUAL if problem.m else np.inf)
        self.tolerances = Tolerances(self.dual_tol, self.primal_tol, residual, start.f)
        #: An iterate from the middle of the run.
        self.waypoint = start.x
        # A start far out says nothing of how near zero the solution may be.
        self._typical_x = np.where(start.x == 0, scaling.typical, np.minimum(scaling.typical, 1.0))

    @cached_property
    def first_slope(self) -> float:
        """The most that one variable changes f at the start, to first order."""
        return largest(np.abs(self.start.gradient) * self.scaling.typical)

    def differentiate(self, x: Array, f: float, c: Array, strict: Array) -> Point:
        """The derivatives at x, where f and c are known."""
        return self.problem.point(x, f, c, strict, self._typical_x)

    def sharpen(self, scales: Scales) -> bool:
        """Turn forward differences into central ones. False if there were none."""
        if not self.problem.sharpen():
            return False
        lengths = np.maximum(scales.variables, _LEAST_LENGTH * self._typical_x)
        self.problem.set_central_steps(self.problem.precision ** (1 / 3) * lengths)
        return True

    def forget_fitted_steps(self, x: Array) -> None:
        """Those of central differences, which suited another place."""
        if self.problem.differenced:
            lengths = np.maximum(np.abs(x), self._typical_x)
            self.problem.set_central_steps(self.problem.precision ** (1 / 3) * lengths)

    def measure_fall_from(self, objective: float) -> None:
        self.tolerances = self.tolerances._replace(first_value=objective)

    def forget_the_way_to(self, x: Array, objective: float) -> None:
        """Measure the objective's variation and fall from here on, as if this were the start."""
        self.scaling = self.scaling._replace(origin=x)
        self.measure_fall_from(objective)

    def constraint_error(self, point: Point, y: Array, scales: Array) -> float:
        """The largest violation, or slack under a multiplier, relative to its scale."""
        return largest(self.relative_gaps(point, y, scales)) if y.size else 0.0

    def relative_gaps(self, point: Point, y: Array, scales: Array) -> Array:
        magnitudes, term = absolute_jacobian(point), self.problem.term
        noise = _ROUNDINGS * EPS + (0.0 if term is None else min(term.noise, DUAL_TOL))
        rounding = noise * (np.abs(point.c) + magnitudes.dot(np.abs(point.x)))
        gaps = np.maximum(constraint_gaps(self.problem, point.c, y) - rounding, 0.0)
        if not np.count_nonzero(gaps):
            return gaps
        return gaps / np.maximum(magnitudes.dot(scales), self._least_constraint_scales)

    @cached_property
    def _least_constraint_scales(self) -> Array:
        """For a constraint whose gradient vanishes at the solution."""
        start = self.start
        at_start = absolute_jacobian(start).dot(self.scaling.typical)
        outside = constraint_gaps(self.problem, start.c, np.zeros(start.c.size))
        span = np.maximum(at_start, outside)
        return np.where(span > 0, np.minimum(span, 1.0), 1.0)
