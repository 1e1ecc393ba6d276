"""What every path asks while it runs: derivatives, the noise of `fun`, and when to stop."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.scaling import Scaling
from ippg.solver.settings import Settings


class Monitor:
    """Serves one solve, through all its paths and restarts."""

    def __init__(self, problem: Problem, settings: Settings, scaling: Scaling) -> None:
        self.problem, self.scaling = problem, scaling
        self.dual_tol = 1e-7 if settings.dual_tol is None else settings.dual_tol
        #: A constraint holds if it misses by this share of |its gradient| @ the scales.
        self.primal_tol = 1e-9 if settings.primal_tol is None else settings.primal_tol

    def differentiate(self, x: Array, f: float, c: Array, strict: Array) -> Point:
        """The derivatives at x, where f and c are known."""
        return self.problem.point(x, f, c, strict, np.minimum(self.scaling.typical, 1.0))

    def noise(self, f: float) -> float:
        """How far a value of `fun` may be off, by rounding or by measured noise."""
        return self.problem.precision * abs(f)

    def should_stop(
        self, point: Point, g: float | None, step: Array, gain: float, diagonal: Callable[[], Array]
    ) -> bool:
        """Whether to ask for the verdict. Call it once per iterate at which the constraints hold.

        `step` is the model's next step and `gain` its predicted reduction. `diagonal` gives that of
        the model's Hessian, and is called only near the end.
        """
        value, tol = abs(point.f) + abs(g or 0.0), self.dual_tol
        if gain > 1e-6 * (value + abs(self.problem.smooth.first_value)):
            return False
        scales = self.scaling.at(point, g, diagonal())
        if gain <= 1e-6 * tol * tol * scales.objective:
            return True
        return gain <= 1e-3 * tol * value and largest(np.abs(step) / scales.variables) <= 3 * tol
