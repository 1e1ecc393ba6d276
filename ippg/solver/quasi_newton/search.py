"""A line search along the projected path, for the weak Wolfe conditions."""

from __future__ import annotations

from math import inf, isfinite, nan, sqrt
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.monitor import Monitor
from ippg.solver.path import Stop
from ippg.solver.quasi_newton.orthant import Orthant, Separable

#: Armijo's constant: the share of the first-order reduction that a step must achieve.
_SUFFICIENT = 1e-4
#: Wolfe's constant: a step that keeps more than this share of the slope is too short.
_STILL_STEEP = 0.9
#: So is one that keeps this share, if a cubic through both ends has no minimum.
_STILL_FALLING = 0.2
#: A difference of two values may be off by this many times the noise of one.
_NOISE_MARGIN = 4.0
#: The first extrapolation multiplies the length by this; each further one by more.
_GROWTH = 4.0
#: The first backtrack keeps at least this share of the length; each further one may keep less.
_SHRINK = 0.1
_MOST_TRIALS = 25


class Iterate(NamedTuple):
    point: Point
    g: float
    gradient: Array  # of the smooth part of f + g


class Accepted(NamedTuple):
    iterate: Iterate
    step: Array
    reduction: float  # of f + g; 0 if noise hides it
    #: The reduction over what a quadratic with the same slopes at both ends would give.
    agreement: float


class _Trial(NamedTuple):
    length: float
    change: float  # of f + g
    slope: float  # by the length; NaN where it is not known


class LineSearch:
    def __init__(self, problem: Problem, term: Separable, monitor: Monitor, strict: Array) -> None:
        self._problem, self._term, self._monitor, self._strict = problem, term, monitor, strict
        self._costly_gradients = problem.smooth.differencer is not None

    def iterate_at(self, x: Array, f: float, g: float) -> Iterate:
        point = self._monitor.differentiate(x, f, self._problem.c0, self._strict)
        return Iterate(point, g, self._term.smooth_gradient(point))

    def __call__(self, start: Iterate, orthant: Orthant, direction: Array) -> Accepted | Stop:
        problem, term, origin = self._problem, self._term, start.point
        noise = _NOISE_MARGIN * (self._monitor.noise(origin.f) + EPS * start.g)
        short, long = _Trial(0.0, 0.0, nan), None
        best: Accepted | Stop = Stop.NO_PROGRESS
        length, growth, shrink = 1.0, _GROWTH, _SHRINK
        for _ in range(_MOST_TRIALS):
            x = orthant.project(origin.x + (direction if length == 1 else length * direction))
            step = x - origin.x
            linear = float(orthant.slope.dot(step))
            if not linear < 0:
                if long is not None and not np.count_nonzero(step):
                    break
                # The step is lost in rounding, or else the projection has turned it uphill.
                length *= _SHRINK if np.count_nonzero(step) else 1 / _SHRINK
                continue
            if long is not None and not short.length and self._too_fine(origin, step):
                break
            f, g = problem.objective(x), term.value(x)
            change, slope = (f - origin.f) + (g - start.g), nan
            hidden = abs(change) <= noise and -linear <= _NOISE_MARGIN * noise
            if hidden and long is not None and not long.slope > 0 and not short.length:
                break  # the values rose where the slopes promised a fall
            pays = hidden or -inf < change <= min(_SUFFICIENT * linear, short.change)
            if pays:
                iterate = self.iterate_at(x, f, g)
                slope = float(term.slope_along(x, iterate.gradient, step))
                if not isfinite(slope):
                    change = slope = nan
                elif hidden:
                    change = (linear + slope) / 2
                pays = change <= min(_SUFFICIENT * linear, short.change)
            if not short.length:
                short = _Trial(0.0, 0.0, linear / length)
            if pays:
                trapezoid = (linear + slope) / 2
                agreement = change / trapezoid if trapezoid < 0 and -change > 10 * noise else 1.0
                best = Accepted(iterate, step, 0.0 if hidden else -change, agreement)
                if not _too_short(linear, change, slope, noise, long is None):
                    break
                if short.length and change == short.change:
                    break  # the path has ended in a corner
                short = _Trial(length, change, slope / length)
            elif short.length and long is None and short.slope > _STILL_STEEP * linear / length:
                break
            else:
                long = _Trial(length, change, slope / length)
                if not short.length:
                    best = Stop.NO_PROGRESS if isfinite(change) else Stop.NOT_FINITE
            if long is None:
                length, growth = length * growth, 2 * growth
            else:
                length, shrink = _between(short, long, shrink), max(shrink * 0.3, 1e-4)
        return best

    def _too_fine(self, origin: Point, step: Array) -> bool:
        """Forward differences say nothing about moves below their own step."""
        return origin.truncation is not None and not (np.abs(step) > origin.truncation).any()


def _too_short(linear: float, change: float, slope: float, noise: float, is_open: bool) -> bool:
    if slope < _STILL_STEEP * linear:
        return True
    if not (is_open and slope < _STILL_FALLING * linear and -change > 100 * noise):
        return False
    bend = linear + slope - 3 * change
    return bend * bend < linear * slope


def _between(short: _Trial, long: _Trial, shrink: float) -> float:
    """The minimiser of a parabola, kept away from both ends."""
    width = long.length - short.length
    if short.length and long.length > 10 * short.length:
        return sqrt(short.length * long.length)
    fall = -short.slope * width
    bend = long.change - short.change + fall
    share = fall / (2 * bend) if bend > 0 else 0.0
    return short.length + width * min(max(share, 0.2 if short.length else shrink), 0.5)
