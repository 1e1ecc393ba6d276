"""Cheap tests that every solve makes of a user's prox and its value.

They use only what holds for the prox of any g, convex or not, and they leave room for a prox
that is computed by iteration. The option `check_derivatives` runs the strict tests in `prox.py`.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from ippg.answers import read_answer, value_at
from ippg.arrays import Array, largest, length_of
from ippg.problem.user import UserFunction

#: The longest step of the first tests: short, since many formulas hold only for steps below 1.
TEST_STEP = 0.1
#: Steps this much shorter leave a point of g's domain in place, or nearly so.
VANISHING, SHORT = 1e-6, 1e-2
#: The prox at this share of a step pins the slope of g to one percent.
NEARLY = 0.99
#: If its output differs by more than this share of the move, the prox has jumped.
JUMP = 0.1
#: Relative errors up to this may be single precision, in a point or in a value.
ROUNDING = 1e-6
#: A warning needs an error above these shares of the prox's move and of its argument.
ERROR_PER_MOVE, ERROR_PER_SIZE = 0.05, 1e-3
#: One measured error of an inexact prox may understate the next by this factor.
ERROR_MARGIN = 4.0
SILENT = {"all": "ignore"}


class Sample(NamedTuple):
    """One call of the prox."""

    v: Array
    step: float
    point: Array
    value: float | None


class AuditedProx:
    """A user's prox, and the value of its g for as long as the two agree. Serves one solve.

    The first call starts tests at fixed points. After that the solver's 2nd, 4th, 8th, ... calls
    are tested, since a prox may be wrong only where this problem needs it.

    `value_is_total` says that the value is meant to hold outside g's domain too. Many people's
    leaves out the set that their prox projects on, which does no harm.
    """

    def __init__(
        self, prox: UserFunction, value: UserFunction | None, max_step: float, value_is_total: bool
    ) -> None:
        self._prox, self._value, self._max_step = prox, value, max_step
        # The tests choose their own points, so numpy's warnings there are not the user's concern.
        self._quiet_prox = UserFunction(prox.function, SILENT)
        self._quiet_value = None if value is None else UserFunction(value.function, SILENT)
        self._value_is_total = value_is_total
        self.strict_check: Callable[[Array], None] | None = None
        self._probed = self._value_dropped = self._found_inexact = False
        self._calls, self._next_audit = 0, 2
        self._largest_value = 0.0

    def evaluate(self, v: Array, step: float) -> tuple[Array, float | None]:
        self._probe_once(v)
        sample = self._call(self._prox, self._value, v, step)
        self._calls += 1
        if self._calls == self._next_audit and not self._found_inexact:
            self._next_audit *= 2
            self._audit(sample)
        return sample.point, None if self._value_dropped else _at_output(sample.value)

    def value(self, x: Array) -> float | None:
        self._probe_once(x)
        return None if self._value_dropped else value_at(self._value, x)

    def unaudited(self, v: Array, step: float) -> tuple[Array, float | None]:
        sample = self._sample(v, step)
        return sample.point, _at_output(sample.value)

    def _probe_once(self, near: Array) -> None:
        if self._probed:
            return
        self._probed = True
        near = np.where(np.isfinite(near), near, 0.0)
        if self.strict_check is not None:
            self.strict_check(near)
        direction, longest = np.cos(np.arange(len(near))), min(TEST_STEP, self._max_step / 2)
        # The weight of g is unknown, so the points lie far apart, and on both sides of the origin.
        # Their spreads run from well below to well above the root of the step, where a count of
        # nonzeros has its threshold.
        spreads = 3e-3, -3.0, 300.0
        steps = 1e-3 * longest, longest, longest
        samples = []
        for spread, step in zip(spreads, steps, strict=True):
            samples.append(self._sample(spread * direction, step))
            self._check_step(samples[-1])
        if not samples[-1].point.any():  # the problem's units are larger still
            self._check_step(self._sample(largest(np.abs(near)) * samples[-1].v, longest))
        if samples[0].value is None:
            return
        near_origin = self._sample(VANISHING * samples[0].v, steps[0])
        for sample in samples:
            self._check_value(
                sample, [near_origin, self._sample(sample.v, VANISHING * sample.step)]
            )
        # Inside a set, a step that dwarfs v shows a value that varies where g does not.
        inside = self._sample(1e-5 * direction, longest)
        if length_of(inside.point - inside.v) <= ROUNDING * length_of(inside.v):
            self._check_value(inside, [near_origin])

    def _audit(self, sample: Sample) -> None:
        error = self._error(sample)
        move, size = length_of(sample.v - sample.point), length_of(sample.v)
        if error > ERROR_PER_MOVE * move + ERROR_PER_SIZE * size:
            self._found_inexact = True
            _warn(
                "`prox` is inexact or wrong, and the result can be no better: with "
                f"p = prox(v, step) and step={sample.step:.3g}, prox((v + p) / 2, step / 2) must "
                f"be p again, but is {error:.2g} away, where |v - p| is {move:.2g}. Tighten its "
                "inner iteration, or set `max_step` if its formula holds only for short steps."
            )
        else:
            self._check_value(sample, [], error)

    def _check_step(self, sample: Sample) -> None:
        if not 0 < length_of(sample.point) < math.inf:  # many a prox divides by the norm
            return
        # A formula may break down at the vanishing step, so a longer one has to confirm it.
        if self._drifts(sample, VANISHING) and self._drifts(sample, SHORT):
            raise ValueError(
                "`prox` does not use its second argument as a step. prox(v, step) must minimise "
                "g(x) + |x - v|^2 / (2 step), so a tiny step must leave an earlier output in "
                "place, and it does not. If that argument is a radius, a total or a threshold, "
                "write `lambda v, step: project(v, radius)` or `shrink(v, weight * step)`."
            )

    def _drifts(self, sample: Sample, share: float) -> bool:
        """Whether a share of the step moves an output of the prox, more than inexactness can."""
        v, step, point, _ = sample
        drift = length_of(self._point(point, share * step) - point)
        if not drift > 10 * ROUNDING * (length_of(v) + length_of(point)):
            return False
        # An unfinished projection drifts too, but far less than it moved v, and alike at any step.
        if drift > length_of(v - point) / 2:
            return True
        return drift > 10 * length_of(self._point(point, step) - point)

    def _check_value(self, sample: Sample, rivals: list[Sample], error: float = math.nan) -> None:
        """Drop the value if, going by it, a rival point does better than the prox's own."""
        v, step, point, value = sample
        if value is None or self._value_dropped or not np.isfinite(point).all():
            return
        if math.isfinite(value):
            self._largest_value = max(self._largest_value, abs(value))
        gains = [self._gain(sample, rival) for rival in rivals]
        nearby = self._sample(v, NEARLY * step)
        # A jump in the wrong place is the fault of the prox, and says nothing against the value.
        if largest(np.abs(nearby.point - point)) <= JUMP * largest(np.abs(v - point)):
            gains += [self._gain(sample, nearby), self._gain(nearby, sample)]
        if self._value_is_total:
            at_v = value_at(self._quiet_value, v)
            if at_v is not None and at_v < value:  # no prox raises g
                gains.append(self._gain(sample, Sample(v, step, v, at_v)))
        gain = max(gains, default=0.0)
        if gain > 0 and math.isnan(error):
            error = self._error(sample)
        # An error in the point changes g by about its slope: at the point, or from the origin.
        slope = length_of(v - point) / step
        if math.isfinite(value) and point.any():
            slope = max(slope, abs(value) / length_of(point))
        if math.isnan(value) or gain > ERROR_MARGIN * error * slope:
            self._value_dropped = True
            _warn(
                "The value of `prox` contradicts its own prox, so it is not used: `res.g` is None "
                "and `res.fun` is f alone. Check that both stand for the same g."
            )

    def _gain(self, sample: Sample, rival: Sample) -> float:
        """How much lower g(x) + |x - v|^2 / (2 step) is at the rival's point, beyond rounding."""
        v, step, point, value = sample
        other = rival.value
        if {value, other} <= {0.0, math.inf}:  # two outputs in a set
            value = other = 0.0
        if value is None or other is None or not math.isfinite(value + other):
            return -math.inf
        farther = (point - rival.point).dot(point + rival.point - 2 * v) / (2 * step)
        # Rounding of the point shifts the distance term; that of a value may come from far larger
        # terms that cancel.
        shift = (length_of(v) + length_of(point)) * length_of(v - point) / step
        rounding = ROUNDING * (abs(value) + ROUNDING * (shift + ROUNDING * self._largest_value))
        return value - other + farther - rounding

    def _error(self, sample: Sample) -> float:
        """Halfway from v to its prox, half the step leads an exact prox to the same point."""
        v, step, point, _ = sample
        if not np.isfinite(point).all():
            return math.nan
        return length_of(self._point((v + point) / 2, step / 2) - point)

    def _sample(self, v: Array, step: float) -> Sample:
        return self._call(self._quiet_prox, self._quiet_value, v, step)

    def _call(self, prox: UserFunction, g: UserFunction | None, v: Array, step: float) -> Sample:
        point, value = read_answer(prox(v, step), v)
        if value is None and not self._value_dropped:
            value = value_at(g, point)
        return Sample(v, step, point, value)

    def _point(self, v: Array, step: float) -> Array:
        return read_answer(self._quiet_prox(v, step), v)[0]


def _at_output(value: float | None) -> float | None:
    """An inexact projection may fail the set's own test, yet it is the best there is."""
    return 0.0 if value == math.inf else value


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=2)
