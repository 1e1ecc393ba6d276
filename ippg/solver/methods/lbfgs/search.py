"""A line search along the projected path, for the weak Wolfe conditions."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, isfinite, nan, sqrt
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.lbfgs.orthant import Orthant, Separable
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
#: A step onto a plateau is cut to this share, at most so often. Before it, the slope must have
#: been this many times its error.
_PLATEAU_SHARE, _PLATEAU_RETREATS, _CLEAR_SLOPE = 0.5, 3, 1e3


class Iterate(NamedTuple):
    point: Point
    g: float
    gradient: Array  # of the smooth part of f + g


class Evaluator:
    """f, g and the gradient, for one run."""

    def __init__(self, problem: Problem, term: Separable, monitor: Monitor, start: Start) -> None:
        self._term, self._monitor, self._first = term, monitor, start.point
        self._strict, self._scales = start.strict, start.scales
        self.f, self.g = problem.objective, term.value
        #: A gradient then costs n values, so a search should make do with values.
        self.differenced = problem.smooth.differencer is not None

    def iterate(self, x: Array, f: float, g: float) -> Iterate:
        point = self._monitor.differentiate(x, f, self._first.c, self._strict)
        return Iterate(point, g, self._term.smooth_gradient(point))

    def noise(self, iterate: Iterate) -> float:
        """How far a change of f + g from this iterate may be off."""
        return _NOISE_MARGIN * (self._monitor.noise(iterate.point.f) + EPS * iterate.g)

    def finest_moves(self, iterate: Iterate) -> Array:
        """Moves below which the gradient is not to be trusted, once a longer step has failed."""
        if iterate.point.truncation is not None:
            return iterate.point.truncation
        return (_FINEST if self.differenced else 0.0) * self._scales

    def may_be_noise(self, start: Iterate, trial: Trial) -> bool:
        """Whether the change is at odds with the slope, but small enough for cancellation."""
        change, slope, f = trial.change, trial.first_slope, start.point.f
        if self.differenced or _NOISE_MARGIN * slope <= change <= _SUFFICIENT * slope:
            return False
        limit = _SLIGHT * min(abs(f), abs(self._first.f - f))
        return abs(change) <= limit and -slope <= limit


@dataclass(slots=True)
class Trial:
    """A point of the path. Both slopes are along the whole step that leads to it."""

    length: float
    step: Array  # on the variables that the orthant covers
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


class _Path:
    """The projection of a ray onto an orthant."""

    def __init__(self, evaluator: Evaluator, start: Iterate, orthant: Orthant) -> None:
        self._evaluator, self._start, self._orthant = evaluator, start, orthant
        self._noise = evaluator.noise(start)

    def trial(self, length: float, part: Array, step: Array, slope: float) -> Trial:
        evaluator, start, noise = self._evaluator, self._start, self._noise
        x = self._orthant.embed(part, start.point.x)
        f, g = evaluator.f(x), evaluator.g(x)
        change = (f - start.point.f) + (g - start.g)
        clarity = abs(change) / noise if noise else inf
        hidden = clarity <= 1 and -slope <= _NOISE_MARGIN * noise
        return Trial(length, step, x, f, g, change, clarity, hidden, slope)

    def differentiate(self, trial: Trial) -> None:
        trial.iterate = self._evaluator.iterate(trial.x, trial.f, trial.g)
        trial.gradient_change = change = trial.iterate.gradient - self._start.gradient
        trial.last_slope = trial.first_slope + float(change[self._orthant.covered].dot(trial.step))
        is_whole = trial.step.size == change.size  # then the slope has seen every entry
        if not isfinite(trial.last_slope if is_whole else change.dot(change)):
            trial.change = nan
        elif trial.hidden:
            trial.change = (trial.first_slope + trial.last_slope) / 2

    def resolves(self, step: Array) -> bool:
        finest = self._evaluator.finest_moves(self._start)[self._orthant.covered]
        return bool((np.abs(step) > finest).any())


def line_search(
    evaluator: Evaluator, start: Iterate, orthant: Orthant, direction: Array, guessed: bool
) -> Trial | Stop:
    """The best trial, with its gradient. A `guessed` direction has no curvature behind it."""
    path = _Path(evaluator, start, orthant)
    short: Trial | None = None  # the best so far
    long: Trial | None = None  # the nearest that went too far
    length, growth, shrink = 1.0, _GROWTH, _SHRINK_GUESS if guessed else _SHRINK
    for _ in range(_MOST_TRIALS):
        part = orthant.project(orthant.x + (direction if length == 1 else length * direction))
        step = part - orthant.x
        slope = float(orthant.slope.dot(step))
        if short and (not -inf < slope < 0 or slope == short.first_slope):
            break  # the path has turned uphill, or ended in a corner
        if long and not short and not path.resolves(step):
            break
        if not -inf < slope < 0:  # the projection has spoilt the step, or rounding has lost it
            length *= _HARSHER if step.any() else _GROWTH**2
            continue

        trial = path.trial(length, part, step, slope)
        if trial.hidden and long and not short and not long.last_slope > 0:
            break  # the values rose where the slopes promised a fall
        if not (trial.hidden or short):
            trial.hidden = evaluator.may_be_noise(start, trial)
        if trial.hidden or (trial.pays(short) and not evaluator.differenced):
            path.differentiate(trial)
        elif trial.pays(short):
            trial.last_slope = 2 * trial.change - slope

        if trial.pays(short):
            short = trial
            if not (trial.is_steep() or (not long and trial.is_falling())) or length > _LONGEST:
                break
        else:
            long = trial

        if short and long:
            if not short.is_steep() or long.length < _NARROW * short.length:
                break
            length = sqrt(short.length * long.length)
        elif long:
            length, shrink = _interpolated(long, shrink), max(_HARSHER * shrink, _HARSHEST)
        else:
            length, growth = _extrapolated(trial, growth), 2 * growth

    if short and short.iterate is None:
        path.differentiate(short)
    last = short or long
    if last and not isfinite(last.change):
        return Stop.NOT_FINITE
    return short or Stop.NO_PROGRESS


def short_of_plateau(evaluator: Evaluator, start: Iterate, orthant: Orthant, trial: Trial) -> Trial:
    """A shorter step, if `fun` has ceased to depend on some variable at the end of this one.

    Differences are exactly 0 on such a plateau, so no later step could leave it.
    """
    path, shorter = _Path(evaluator, start, orthant), trial
    for _ in range(_PLATEAU_RETREATS):
        step = _PLATEAU_SHARE * shorter.step
        part = orthant.project(orthant.x + step)
        shorter = path.trial(_PLATEAU_SHARE * shorter.length, part, step, orthant.slope.dot(step))
        if not shorter.pays(None):
            break
        path.differentiate(shorter)
        if shorter.pays(None) and not ends_on_plateau(start, shorter):
            return shorter
    return trial


def ends_on_plateau(start: Iterate, trial: Trial) -> bool:
    """For a differenced gradient: whether a clear slope has turned into no change at all."""
    assert trial.iterate is not None
    before, after = start.point, trial.iterate.point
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
