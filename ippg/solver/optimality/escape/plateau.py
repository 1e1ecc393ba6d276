"""A plateau: a variable has lost its effect, as the rate of a decay does once it is far too high.

The gradient and the curvature vanish there, so only values on the way back can tell more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of
from ippg.problem.point import Point
from ippg.solver.optimality.escape.descent import Descent
from ippg.solver.optimality.gain import Gain
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import absolute_jacobian

#: A variable is lost if a move by its own size changes the objective by less than this share.
_LOST = 1e-7
#: More lost variables than this are a model that has them to spare.
_MOST_LOST = 8
#: The shares of the way from the start at which values are taken, and how often the edge of the
#: plateau is then bisected.
_SHARES, _BISECTIONS = (0.7, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6), 4


class Plateau(NamedTuple):
    lost: list[int]
    lower: Point | None
    #: Whether values on the way back were not convex, so that a lower place may lie elsewhere.
    is_shelf: bool


def find_plateau(probes: Probes, gain: Gain) -> Plateau | None:
    size = min(abs(probes.objective), probes.fall or np.inf)
    if size <= 100 * gain.allowed or not (columns := _lost(probes, gain, size)).size:
        return None
    descent, named, is_shelf = Descent(probes, probes.magnitudes, gain.allowed), [], False
    for column in columns:
        way = _WayBack(descent, column, max(_LOST * size, descent.least_fall))
        if way.leaves_the_plateau():
            if way.lower is not None:
                return Plateau([column], way.lower, True)
            named.append(int(column))
            is_shelf |= way.is_concave_somewhere()
    return Plateau(named, None, is_shelf) if named else None


def _lost(probes: Probes, gain: Gain, size: float) -> Array:
    """The variables that have no effect by the derivatives, and that nothing else holds."""
    problem, magnitudes = probes.problem, probes.magnitudes
    lost = (probes.residual.terms + gain.diagonal * magnitudes) * magnitudes < _LOST * size
    if not any_of(lost):
        return np.zeros(0, int)
    if _is_quadratic(probes):  # one that was solved in a step leaves no curvature to be seen
        start = probes.criteria.start
        lost &= np.abs(start.gradient) * magnitudes < _LOST * size
        lost &= np.abs(probes.point.x - start.x) < magnitudes / 10
    lost &= problem.lb < problem.ub
    if problem.m:
        active = (probes.y != 0) | (problem.c_lb == problem.c_ub)
        lost &= absolute_jacobian(probes.point).T.dot(active) == 0
    if problem.term is not None:
        lost &= probes.multipliers.subgradient == 0
    return (lost & (np.count_nonzero(lost) <= _MOST_LOST)).nonzero()[0]


def _is_quadratic(probes: Probes) -> bool:
    """Whether f is one on the way from the start, where the trapezoidal rule is then exact."""
    start, point = probes.criteria.start, probes.point
    by_slopes = (start.gradient + point.gradient).dot(point.x - start.x) / 2
    return abs(point.f - start.f - by_slopes) < 1e-6 * abs(point.f - start.f)


class _WayBack:
    """Values as one variable goes back to its start or, if that is on the plateau too, to 0."""

    def __init__(self, descent: Descent, column: int, level: float) -> None:
        self.descent, self.column, self.level = descent, column, level
        self.x = descent.probes.point.x[column]
        self.rises: dict[float, float] = {}  # by the variable's value; 0 where it is level
        self.lower: Point | None = None

    def leaves_the_plateau(self) -> bool:
        """False if the variable is on none, or never has an effect. It may find `lower`."""
        probes, column = self.descent.probes, self.column
        zero = np.clip(0.0, probes.problem.lb[column], probes.problem.ub[column])
        for end in probes.criteria.scaling.origin[column], zero:
            if abs(end - self.x) > 0.1 * abs(self.x):
                if not self._is_level(end + _SHARES[0] * (self.x - end)):
                    return self.lower is not None
                if not self._is_level(end):
                    self._explore(end)
                    # A value that may not be taken, outside the constraints, shows no effect.
                    return self.lower is not None or any(r > 0 for r in self.rises.values())
        return False

    def is_concave_somewhere(self) -> bool:
        places, values = np.array(sorted(p for p in self.rises.items() if p[1] < np.inf)).T
        before, after = places[1:-1] - places[:-2], places[2:] - places[1:-1]
        chords = (after * values[:-2] + before * values[2:]) / (before + after)
        return any_of(values[1:-1] > chords + self.level)

    def _explore(self, end: float) -> None:
        """A dip is likeliest at the plateau's edge, which is found by bisection."""
        flat, risen = _SHARES[0], 0.0
        for share in _SHARES[1:]:
            if self._is_level(end + share * (self.x - end)) and not risen:
                flat = share
            risen = risen or (0.0 if flat == share else share)
        for _ in range(_BISECTIONS if risen else 0):
            share = np.sqrt(flat * risen)
            is_level = self._is_level(end + share * (self.x - end))
            flat, risen = (share, risen) if is_level else (flat, share)

    def _is_level(self, place: float) -> bool:
        if self.lower is not None:
            return False
        descent, move = self.descent, np.zeros(self.descent.problem.n)
        move[self.column] = place - self.x
        rise, trial, f = descent.rise(move)
        if rise < -descent.least_fall:
            self.lower = descent.with_derivatives(trial, f)
        self.rises[place] = 0.0 if rise <= self.level else rise
        return self.lower is None and not self.rises[place]
