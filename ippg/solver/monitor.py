"""What every method asks while it runs: derivatives, the noise of `fun`, and when to stop."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.point import Point
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.first_order import excess
from ippg.solver.optimality.residual import error_is_harmless, gradient_error
from ippg.solver.state import Multipliers

#: Differences turn central when the step after next is expected to be this short.
_LAST_STEP = 1e-6


class Monitor(Criteria):
    """The criteria of a solve, with the tests that a method applies on its way."""

    _last_length = np.inf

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

    def excess(self, point: Point, g: float | None, multipliers: Multipliers) -> float:
        """The verdict's own test of a `first_order` state, which passes at 1 or less."""
        return excess(self, point, g, multipliers)
