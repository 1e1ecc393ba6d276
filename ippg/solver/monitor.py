"""What every path asks while it runs: derivatives, the noise of `fun`, and when to stop."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.optimality.residual import error_is_harmless, gradient_error
from ippg.solver.optimality.tolerances import DUAL_TOL, PRIMAL_TOL, Tolerances, constraint_gaps
from ippg.solver.scaling import Scales, Scaling
from ippg.solver.settings import Settings

#: The default for `Tolerances.residual` under constraints.
_RESIDUAL = 3e-7
#: Differences turn central when the step after next is expected to be this short.
_LAST_STEP = 1e-6
#: Until noise has been measured, their steps take no less than this share of the usual length.
_LEAST_LENGTH = 0.1
#: A constraint's value is off by up to this many roundings of its terms.
_ROUNDINGS = 8.0


class Monitor:
    """Serves one solve, through all its paths and restarts."""

    def __init__(
        self, problem: Problem, settings: Settings, scaling: Scaling, start: Point
    ) -> None:
        self.problem, self.scaling, self._start = problem, scaling, start
        self.dual_tol = DUAL_TOL if settings.dual_tol is None else settings.dual_tol
        #: A constraint holds if it misses by this share of |its gradient| @ the scales.
        self.primal_tol = PRIMAL_TOL if settings.primal_tol is None else settings.primal_tol
        # Under constraints another digit costs about one step, but with limited memory many.
        residual = settings.dual_tol or (_RESIDUAL if problem.m else np.inf)
        self.tolerances = Tolerances(self.dual_tol, self.primal_tol, residual, start.f)
        # A start far out says nothing of how near zero the solution may be.
        self._typical_x = np.where(start.x == 0, scaling.typical, np.minimum(scaling.typical, 1.0))
        self._last_length = np.inf

    def differentiate(self, x: Array, f: float, c: Array, strict: Array) -> Point:
        """The derivatives at x, where f and c are known."""
        return self.problem.point(x, f, c, strict, self._typical_x)

    def noise(self, f: float) -> float:
        """How much a step may seem to raise `fun`, and yet be taken on the gradient's word."""
        smooth = self.problem.smooth
        # A differenced gradient knows no more than the values do.
        return smooth.precision * abs(f) if smooth.differenced else smooth.noise_at(f)

    def should_stop(
        self,
        point: Point,
        g: float | None,
        step: Array,
        gain: float,
        diagonal: Callable[[], Array],
        y: Array | None = None,
    ) -> bool:
        """Whether to ask for the verdict. Call it once per iterate at which the constraints hold.

        `step` is the model's next step, `gain` its predicted reduction and y its multipliers.
        `diagonal` gives that of the model's Hessian, and is called only when it is needed. Near
        the end, this also turns forward differences into central ones.
        """
        tolerances = self.tolerances
        if not self.problem.differenced:
            if not tolerances.could_stop(gain, point, g):
                return False
            curvature = diagonal()
            scales = self.scaling.at(point, g, curvature)
            return tolerances.should_stop(gain, step, point, scales, curvature)
        curvature = diagonal()
        scales = self.scaling.at(point, g, curvature)
        error = gradient_error(point, y, curvature)
        is_lost_in_error = 2 * gain <= error.dot(np.abs(step))
        if is_lost_in_error or tolerances.should_stop(gain, step, point, scales, curvature):
            return True
        length = largest(np.abs(step) / scales.variables)
        next_length = length * min(length / self._last_length, 1.0)
        is_near = 0 < next_length <= max(_LAST_STEP, self.dual_tol)
        if (
            is_near
            and point.truncation is not None
            and not error_is_harmless(point, y, curvature, scales)
        ):
            self.sharpen(scales)
        self._last_length = length
        return False

    def sharpen(self, scales: Scales) -> bool:
        """Turn forward differences into central ones. False if there were none."""
        if not self.problem.sharpen():
            return False
        lengths = np.maximum(scales.variables, _LEAST_LENGTH * self._typical_x)
        self.problem.set_central_steps(self.problem.precision ** (1 / 3) * lengths)
        return True

    def constraint_error(self, point: Point, y: Array, scales: Array) -> float:
        """The largest violation, or slack under a multiplier, relative to its scale."""
        return largest(self.relative_gaps(point, y, scales)) if y.size else 0.0

    def relative_gaps(self, point: Point, y: Array, scales: Array) -> Array:
        magnitudes, term = abs(point.jacobian), self.problem.term
        noise = _ROUNDINGS * EPS + (0.0 if term is None else min(term.noise, DUAL_TOL))
        rounding = noise * (np.abs(point.c) + magnitudes.dot(np.abs(point.x)))
        gaps = np.maximum(constraint_gaps(self.problem, point, y) - rounding, 0.0)
        return gaps / np.maximum(magnitudes.dot(scales), self._least_constraint_scales)

    @cached_property
    def _least_constraint_scales(self) -> Array:
        """For a constraint whose gradient vanishes at the solution."""
        start = self._start
        at_start = abs(start.jacobian).dot(self.scaling.typical)
        outside = constraint_gaps(self.problem, start, np.zeros(start.c.size))
        span = np.maximum(at_start, outside)
        return np.where(span > 0, np.minimum(span, 1.0), 1.0)
