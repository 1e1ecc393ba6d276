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
#: That is far off while the gain is this many times too large to stop.
_FAR = 1e4
#: The gain foretells the step's length, and the fall of the objective, to within this factor.
_SLACK = 10.0


class Monitor(Criteria):
    """The criteria of a solve, with the tests that a method applies on its way."""

    _last_length = np.inf
    _bar = np.inf, 0.0, 0.0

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
        if not self.problem.differenced:
            if not self.tolerances.could_stop(gain, point, g) or self._is_above_bar(gain, point, g):
                return False
            return self._passes(point, g, step, gain, diagonal())
        curvature = diagonal()
        if 2 * gain <= gradient_error(point, y, curvature).dot(np.abs(step)):
            return True
        if not self.tolerances.could_stop(gain / _FAR, point, g):
            return False
        scales = self.scaling.at(point, g, curvature)
        if self.tolerances.should_stop(gain, step, point, scales, curvature):
            return True
        length = largest(np.abs(step) / scales.variables)
        next_length = length * (length / self._last_length if length < self._last_length else 1.0)
        is_near = 0 < next_length <= max(_LAST_STEP, self.dual_tol)
        if (
            is_near
            and point.truncation is not None
            and not error_is_harmless(point, y, curvature, scales)
        ):
            self.sharpen(scales)
        self._last_length = length
        return False

    def _passes(
        self, point: Point, g: float | None, step: Array, gain: float, curvature: Array
    ) -> bool:
        """The full test. A failure shows how far the gain must fall before it is worth another."""
        scales = self.scaling.at(point, g, curvature)
        if self.tolerances.should_stop(gain, step, point, scales, curvature):
            return True
        shrink = self.tolerances.longest_step / (largest(np.abs(step) / scales.variables) or 1.0)
        needed = max(gain * shrink * shrink, self.tolerances.negligible_gain(scales))
        self._bar = _SLACK * needed, point.f + (g or 0.0), _SLACK * gain
        return False

    def _is_above_bar(self, gain: float, point: Point, g: float | None) -> bool:
        """The scales, which are costly, hold for as long as the objective hardly changes."""
        bar, objective, reach = self._bar
        return gain > bar and abs(point.f + (g or 0.0) - objective) < reach

    def excess(self, point: Point, g: float | None, multipliers: Multipliers) -> float:
        """The verdict's own test of a `first_order` state, which passes at 1 or less."""
        return excess(self, point, g, multipliers)
