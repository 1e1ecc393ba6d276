"""How little must be left to gain, and how well the constraints must hold.

For a quadratic, a change of units and offsets maps any point that is not the minimiser to any
other. So a tolerance needs a reference, and it is the objective's variation: see `Scales`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.scaling import Scales

DUAL_TOL, PRIMAL_TOL = 1e-7, 1e-9
#: The last step may be this many times `dual_tol`, in the variables' scales.
_STEP = 3.0
#: In a narrow valley, a point with all its digits can still leave a gain that shows in the
#: objective's. So the gain must also be under this multiple of `dual_tol` times the objective.
_VALUE = 1e-3
#: Along flat directions the step never shrinks. There the gain must be that of a step of this
#: multiple of `dual_tol`.
_FLAT = 1e-3
#: The verdict measures what a method's model only predicts, and allows it this much more.
_LENIENCY = 100.0
#: In a narrow valley, even a gain that is negligible beside the variation shows in the objective.
_VALLEY_LENIENCY = 4.0
#: A residual above this, in the user's units, looks wrong whatever the gain, so methods go on.
VISIBLE = 1e-4
#: Under this condition number, this share of the objective could hide 1e-5 of it.
_PLAUSIBLE_CONDITION, _BEYOND_DOUBT = 1e10, 1e-15
#: No valley leads below an objective that is 0 to this share of its variation.
_VANISHED = 1e-19
#: One that is above this share has not vanished.
_FLOOR = 3e-17
#: A sum is off by up to this many roundings.
_ROUNDINGS = 8.0


class Tolerances(NamedTuple):
    dual: float
    primal: float
    #: Where it is not negligible, the residual should also look small in the user's own units.
    residual: float
    first_value: float  # of the objective, at the start

    @property
    def longest_step(self) -> float:
        """Of a model that has converged, in the variables' scales."""
        return _STEP * self.dual

    def could_stop(self, gain: float, point: Point, g: float | None) -> bool:
        """A test without scales, which spares the others far from a solution."""
        magnitude = abs(point.f) + abs(g or 0.0) + abs(self.first_value)
        return gain <= 30 * _VALUE * max(self.dual, DUAL_TOL) * max(magnitude, 1.0)

    def should_stop(
        self, gain: float, step: Array, point: Point, scales: Scales, diagonal: Array
    ) -> bool:
        """Whether a model that predicts this step and gain has converged."""
        if gain <= self.negligible_gain(scales):
            return _looks_small(max(VISIBLE, self.dual), step, point, scales, diagonal)
        if gain > min(_VALUE * self.dual * scales.value, self.allowed_gain(scales) / 4):
            return False
        if not _looks_small(
            min(self.residual, VISIBLE / DUAL_TOL * self.dual), step, point, scales, diagonal
        ):
            return False
        # After a start far out, a scale may exceed anything that the user would call x's size.
        sizes = np.minimum(scales.variables, np.maximum(np.abs(point.x), 1.0))
        return largest(np.abs(step) / sizes) <= self.longest_step

    def negligible_gain(self, scales: Scales) -> float:
        """A gain that counts as none, however long the step."""
        square, fall = self.dual * self.dual, abs(self.first_value - scales.level)
        # Exact derivatives can lead on below the rounding of a large constant, so they get to.
        unseen = min(_ROUNDINGS * EPS * scales.value, square * max(0.01, _FLAT * fall))
        # An objective that vanishes together with all its derivatives has no scale of its own.
        vanished = (square * _FLAT) ** 1.5 * min(fall, 1.0)
        return max(_FLAT**2 * square * scales.variation, unseen, vanished)

    def allowed_gain(self, scales: Scales) -> float:
        """What the verdict may find left to gain at a solution."""
        dual = max(self.dual, EPS)
        of_step = min(_LENIENCY * dual, dual**0.5) ** 2 * scales.variation
        of_value = _LENIENCY * _VALUE * dual * scales.size
        rounding = _LENIENCY * EPS * scales.value
        leniency = _VALLEY_LENIENCY if is_narrow_valley(scales) else _LENIENCY
        return max(min(of_step, of_value), rounding, leniency * self.negligible_gain(scales))


def is_narrow_valley(scales: Scales) -> bool:
    """Whether the objective is low between very steep sides, but has not vanished."""
    low = scales.variation / _PLAUSIBLE_CONDITION
    # A little way up a side, the slope there inflates the value.
    return (
        EPS * scales.variation < scales.value < low
        or _FLOOR * scales.variation < abs(scales.level) < low
    )


def beyond_doubt(scales: Scales) -> float:
    """A gain in single variables so small that no plausible valley hides a real one."""
    if scales.value < _VANISHED * scales.variation:
        return np.inf
    if is_narrow_valley(scales):
        return 0.0
    return _BEYOND_DOUBT * min(scales.value, scales.variation)


def harmless_gain(scales: Scales) -> float:
    """The same for the error of differences, whose bound is seldom attained."""
    return 100 * _BEYOND_DOUBT * min(scales.value, scales.variation)


def _looks_small(share: float, step: Array, point: Point, scales: Scales, diagonal: Array) -> bool:
    """Whether the residual is small in the user's own units too, or down to rounding."""
    reference = max(1.0, largest(np.abs(point.gradient)), _VALUE * scales.value)
    beyond_rounding = np.abs(step) - _LENIENCY * EPS * np.abs(point.x)
    return largest(diagonal * beyond_rounding) <= share * reference


def constraint_gaps(problem: Problem, c: Array, y: Array) -> Array:
    """Each constraint's violation or, if it has a multiplier, its distance from that limit."""
    below, above = problem.c_lb - c, c - problem.c_ub
    violation = np.maximum(np.maximum(below, above), 0.0)
    return np.abs(np.where(y > 0, above, np.where(y < 0, below, violation)))
