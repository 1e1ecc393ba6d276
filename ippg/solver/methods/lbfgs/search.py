"""A line search along the projected path, for the weak Wolfe conditions."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, isfinite, nan, sqrt

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.problem import Problem
from ippg.solver.methods.lbfgs.direction import Direction
from ippg.solver.methods.lbfgs.orthant import Iterate, Orthant
from ippg.solver.methods.lbfgs.working_set import Separable
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start, Stop

#: Armijo's constant: the share of the first-order reduction that a step must achieve.
_SUFFICIENT = 1e-4
#: Wolfe's constant: a step that keeps more than this share of the slope is too short.
_STILL_STEEP = 0.9
#: So is one that keeps this share, if a cubic through both ends has no minimum.
_STILL_FALLING = 0.2
#: Without the gradient, so is one at whose end a parabola keeps this share.
_WORTH_A_VALUE = 0.4
#: A difference of two values may be off by this many times the noise of one.
_NOISE_MARGIN = 4.0
#: Below this share of |f| and of its fall, a change may be noise that nothing has measured yet.
_SLIGHT = 1e-6
#: Central differences do not place a minimiser more finely than this share of the scales.
_FINEST = 1e-9
#: Values show the shape of the objective only where they differ by this many times their noise.
_CLEAR = 100.0
#: The first extrapolation multiplies the length by this; each further one by twice as much.
_GROWTH = 4.0
#: The first backtrack keeps at least this share of the length; each further one may keep less.
_SHRINK, _HARSHER, _HARSHEST = 0.1, 0.3, 1e-4
#: A length that was only guessed may be cut to this share at once.
_SHRINK_GUESS = 1e-3
#: On an unbounded problem the search stops at this length, well before values overflow.
_LONGEST = 1e12
#: Between a short step and a long one, it bisects until they are this near in ratio.
_NARROW = 1.2
_MOST_TRIALS = 25
#: A step onto a plateau is halved at most so often, in at most so many searches: a plateau that
#: the steps keep returning to holds the minimum, as that of a squared hinge does.
_PLATEAU_RETREATS = 3
#: Before a plateau, the slope must have been this many times its error.
_CLEAR_SLOPE = 1e3


@dataclass(slots=True)
class Trial:
    """A point of the path. Both slopes are along the whole step that leads to it."""

    length: float
    step: Array  # on the variables of the orthant
    x: Array
    f: float
    g: float
    change: float  # of f + g
    clarity: float  # the size of that change over its noise
    hidden: bool  # noise hides even the first-order change, so `change` comes from the slopes
    first_slope: float
    last_slope: float = nan
    iterate: Iterate | None = None  # once the gradient is known
    gradient_change: Array | None = None

    def pays(self, to_beat: Trial | None) -> bool:
        enough = _SUFFICIENT * self.first_slope
        return -inf < self.change <= (enough if to_beat is None else min(enough, to_beat.change))

    def is_steep(self) -> bool:
        return self.last_slope < _STILL_STEEP * self.first_slope

    def is_falling(self) -> bool:
        """Whether a much longer step is likely to pay, as it does down the side of exp."""
        first, last = self.first_slope, self.last_slope
        if not (last < _STILL_FALLING * first and self.clarity > _CLEAR):
            return False
        if self.iterate is None:
            return last < _WORTH_A_VALUE * first
        cubic = first + last - 3 * self.change
        return cubic * cubic < first * last

    def agreement(self) -> float:
        """The change, as a share of that of a parabola with the same slopes."""
        parabola = (self.first_slope + self.last_slope) / 2
        return self.change / parabola if parabola < 0 and self.clarity > _CLEAR else 1.0


class LineSearch:
    """Serves one run. It searches along the projection of a ray onto an orthant."""

    def __init__(self, problem: Problem, term: Separable, monitor: Monitor, start: Start) -> None:
        self._f, self._term, self._monitor, self._start = problem.objective, term, monitor, start
        #: A gradient then costs n values, so a search should make do with values.
        self.differenced = problem.smooth.differencer is not None
        self._plateaus = 0

    def iterate(self, orthant: Orthant, x: Array, f: float, g: float) -> Iterate:
        point = self._monitor.differentiate(x, f, self._start.point.c, self._start.strict)
        return orthant.iterate(point, g, self._term.smooth_gradient(point))

    def along(
        self, orthant: Orthant, here: Iterate, direction: Direction, guessed: bool
    ) -> Trial | Stop:
        """The best trial, with its gradient. A `guessed` direction has no curvature behind it."""
        ray, noise = direction.step, self._noise(here)
        short: Trial | None = None  # the best so far
        long: Trial | None = None  # the nearest that went too far
        length, growth, shrink = 1.0, _GROWTH, _SHRINK_GUESS if guessed else _SHRINK
        for _ in range(_MOST_TRIALS):
            end = orthant.project(here.x + (ray if length == 1 else length * ray))
            step = end - here.x
            slope = float(direction.slope.dot(step))
            if short and (not -inf < slope < 0 or slope == short.first_slope):
                break  # the path has turned uphill, or ended in a corner
            if long and not short and not self._resolves(orthant, here, step):
                break
            if not -inf < slope < 0:  # the projection has spoilt the step, or rounding has lost it
                length *= _HARSHER if step.any() else _GROWTH**2
                continue

            trial = self._trial(here, orthant.embed(end, here.point.x), length, step, slope, noise)
            if trial.hidden and long and not short and not long.last_slope > 0:
                break  # the values rose where the slopes promised a fall
            if not (trial.hidden or short):
                trial.hidden = self._may_be_noise(here, trial)
            pays = trial.pays(short)
            if trial.hidden or (pays and not self.differenced):
                self._differentiate(orthant, here, trial)
                pays = trial.pays(short)
            elif pays:
                trial.last_slope = 2 * trial.change - slope

            if not pays:
                long = trial
            else:
                short = trial
                if not (trial.is_steep() or (not long and trial.is_falling())) or length > _LONGEST:
                    break

            if short and long:
                if not short.is_steep() or long.length < _NARROW * short.length:
                    break
                length = sqrt(short.length * long.length)
            elif long:
                length, shrink = _interpolated(long, shrink), max(_HARSHER * shrink, _HARSHEST)
            else:
                length, growth = _extrapolated(trial, growth), 2 * growth

        if short and short.iterate is None:
            self._differentiate(orthant, here, short)
        last = short or long
        if last and not isfinite(last.change):
            return Stop.NOT_FINITE
        if short and self._plateaus < _PLATEAU_RETREATS and _ends_on_plateau(here, short):
            self._plateaus += 1
            return self._short_of_plateau(orthant, here, short) or short
        return short or Stop.NO_PROGRESS

    def _short_of_plateau(self, orthant: Orthant, here: Iterate, trial: Trial) -> Trial | None:
        """Differences are exactly 0 where `fun` ignores a variable, so no step could lead back."""
        for _ in range(_PLATEAU_RETREATS):
            length, step, slope = trial.length / 2, trial.step / 2, trial.first_slope / 2
            x = orthant.embed(orthant.project(here.x + step), here.point.x)
            trial = self._trial(here, x, length, step, slope, self._noise(here))
            if not trial.pays(None):
                break
            self._differentiate(orthant, here, trial)
            if trial.pays(None) and not _ends_on_plateau(here, trial):
                return trial
        return None

    def _noise(self, here: Iterate) -> float:
        """How far a change of f + g from this iterate may be off."""
        return _NOISE_MARGIN * (self._monitor.noise(here.point.f) + EPS * here.g)

    def _trial(
        self, here: Iterate, x: Array, length: float, step: Array, slope: float, noise: float
    ) -> Trial:
        f, g = self._f(x), self._term.value(x)
        change = (f - here.point.f) + (g - here.g)
        clarity = abs(change) / noise if noise else inf
        hidden = clarity <= 1 and -slope <= _NOISE_MARGIN * noise
        return Trial(length, step, x, f, g, change, clarity, hidden, slope)

    def _differentiate(self, orthant: Orthant, here: Iterate, trial: Trial) -> None:
        trial.iterate = there = self.iterate(orthant, trial.x, trial.f, trial.g)
        trial.gradient_change = change = there.gradient - here.gradient
        trial.last_slope = trial.first_slope + float(change.dot(trial.step))
        whole = there.smooth_gradient
        if not isfinite(trial.last_slope + (0.0 if orthant.members is None else whole.dot(whole))):
            trial.change = nan
        elif trial.hidden:
            trial.change = (trial.first_slope + trial.last_slope) / 2

    def _resolves(self, orthant: Orthant, here: Iterate, step: Array) -> bool:
        """Whether the gradient can be trusted over so short a step, once a longer has failed."""
        finest = here.point.truncation
        if finest is None:
            finest = (_FINEST if self.differenced else 0.0) * self._start.scales
        return bool(np.count_nonzero(np.abs(step) > orthant.part(finest)))

    def _may_be_noise(self, here: Iterate, trial: Trial) -> bool:
        """Whether the change is at odds with the slope, but small enough for cancellation."""
        change, slope, f = trial.change, trial.first_slope, here.point.f
        if self.differenced or _NOISE_MARGIN * slope <= change <= _SUFFICIENT * slope:
            return False
        limit = _SLIGHT * min(abs(f), abs(self._start.point.f - f))
        return abs(change) <= limit and -slope <= limit


def _ends_on_plateau(here: Iterate, trial: Trial) -> bool:
    """For a differenced gradient: whether a clear slope has turned into no change at all."""
    assert trial.iterate is not None
    before, after = here.point, trial.iterate.point
    if before.gradient_error is None or np.count_nonzero(after.gradient) == after.gradient.size:
        return False
    was_clear = np.abs(before.gradient) > _CLEAR_SLOPE * before.gradient_error
    return bool(np.count_nonzero(was_clear & (after.gradient == 0)))


def _interpolated(long: Trial, least_share: float) -> float:
    """The minimiser of a parabola, kept away from both ends."""
    excess = long.change - long.first_slope
    share = -long.first_slope / (2 * excess) if excess > 0 else 0.0
    return long.length * min(max(share, least_share), 0.5)


def _extrapolated(short: Trial, growth: float) -> float:
    """A first step that only values call short is aimed at the bottom of their parabola."""
    if short.length == 1 and short.iterate is None and not short.is_steep():
        return min(max(short.first_slope / (short.first_slope - short.last_slope), 2.0), growth)
    return growth * short.length
