"""Is the Lagrangian smooth near a point, noisy, or kinked? Difference tables along a line tell.

The differences of a smooth function fall with their order, and those of a rough one level off
(Moré and Wild, "Estimating computational noise", 2011). For noise, that level stays the same on a
longer line. For a kink, it grows in proportion to the length.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import comb, sqrt
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of, largest, scattered_signs
from ippg.solver.optimality.probes import Probes
from ippg.solver.scaling import Scales

#: Where the values are taken along a line.
_PLACES = np.linspace(-1.0, 1.0, 8)
#: Differences have levelled off if those of order 5 keep this share of those of order 3.
_LEVELLED = 0.25
#: Half the first line, in the variables' scales. Half the longest, in their magnitudes.
_FIRST, _LONGEST = 1e-5, 0.1
#: The factor between the lengths of two lines, and how many shorter ones than the first are tried.
_RATIO, _SHORTER_LINES = 10.0, 2
#: Two levels are the same, or in proportion to the lengths, to within this factor.
_AGREEMENT = 2.7
#: The noise in a value is taken to reach this many standard deviations.
_DEVIATIONS = 2.0
#: Over one spacing, a jump in the slope changes the values by about this many times the level.
_JUMP = 8.0
#: A kink counts as noise if it can hide no more than this share of the objective.
_SLIGHT = 1e-6
#: Up to this many roundings, roughness is only rounding.
_ROUNDINGS = 100.0

#: The values of a function along a line of this half-length; NaN where it may not be called.
Table = Callable[[Array], Array]


class Roughness(NamedTuple):
    noise: float = 0.0
    beyond_rounding: bool = False  # of the noise
    kink: bool = False

    @property
    def matters(self) -> bool:
        return self.beyond_rounding or self.kink


class _Lines(NamedTuple):
    half: Array  # of the first
    widest: float  # the longest, as a multiple of the first
    offset: float  # |x| as a multiple of it, which tells how much the rounding of x shows
    precision: float
    thorough: bool
    slight: float  # a gain that a kink may hide, and yet count as noise


class _Level(NamedTuple):
    height: float  # at which the differences level off; 0 if they do not
    is_rough: bool  # whether that is more than rounding
    hidden_gain: float = np.inf  # if it is a kink's: its jump squared over the curvature


def measure_roughness(probes: Probes, scales: Scales, thorough: bool) -> Roughness:
    """That of f and of y.c. Unless `thorough`, one smooth line settles the matter."""
    problem, point, x = probes.problem, probes.point, probes.point.x
    half = _FIRST * scales.variables
    if problem.differenced:
        half = np.minimum(half, problem.central_steps(x, scales.variables))
    # A line must move x by many roundings, and no two variables alike.
    half = np.maximum(half, _ROUNDINGS * problem.precision * np.abs(x))
    half *= scattered_signs(x.size) * np.linspace(1.0, 0.6, x.size)
    widest = _LONGEST / largest(np.abs(half) / probes.magnitudes)
    lines = _Lines(
        half,
        widest,
        largest(np.abs(x / half)),
        problem.precision,
        thorough,
        _SLIGHT * min(scales.value, scales.variation),
    )

    of_f = _roughness(partial(_values_of_f, probes), lines, 0.0)
    if not any_of(probes.y * ~problem.linear != 0):
        return of_f
    # A constraint near 0 is a sum of terms that are not, and it is those that get rounded.
    terms = abs(point.jacobian).dot(probes.magnitudes)
    of_c = _roughness(partial(_values_of_c, probes), lines, np.abs(probes.y).dot(terms))
    noise = max(of_f.noise, of_c.noise * of_c.beyond_rounding)
    return Roughness(noise, of_f.beyond_rounding or of_c.beyond_rounding, of_f.kink or of_c.kink)


def _values_of_f(probes: Probes, half: Array) -> Array:
    if (segment := probes.segment(half)) is None:
        return np.full(_PLACES.size, np.nan)
    centre, half = segment
    return np.array([probes.value(probes.clipped(centre + place * half)) for place in _PLACES])


def _values_of_c(probes: Probes, half: Array) -> Array:
    """Only the bounds restrict where the constraints are called."""
    problem = probes.problem
    half = np.copysign(np.minimum(np.abs(half), (problem.ub - problem.lb) / 2), half)
    centre = np.clip(probes.point.x, problem.lb + np.abs(half), problem.ub - np.abs(half))
    points = (probes.clipped(centre + place * half) for place in _PLACES)
    return np.array([probes.y.dot(problem.constraint_values(x)) for x in points])


def _roughness(table: Table, lines: _Lines, hidden_terms: float) -> Roughness:
    levels = _levels(table, lines, hidden_terms)
    noise, beyond_rounding = 0.0, False
    for short, long in pairwise(levels):
        # Equal values on the shorter line show a function that is rounded to this level.
        if long and long.is_rough and (short is None or _agree(short.height, long.height)):
            noise, beyond_rounding = max(noise, long.height), True
    heights = [level.height if level and level.is_rough else 0.0 for level in levels]
    growing = [short > noise and _agree(_RATIO * short, long) for short, long in pairwise(heights)]
    # From afar any sharp bend is a kink, so the growth must begin on the shorter lines.
    if any(first and second for first, second in pairwise(growing[: _SHORTER_LINES + 3])):
        # A slight jump in a slope moves the minimum no further than a little noise would.
        longest = max(k for k, grows in enumerate(growing, 1) if grows)
        hidden = levels[longest].hidden_gain  # type: ignore[union-attr]
        return Roughness(hidden, True) if hidden <= lines.slight else Roughness(kink=True)
    if not beyond_rounding:
        rounding = [level.height for level in levels if level and not level.is_rough]
        noise = next((height for height in rounding if height), 0.0)
    return Roughness(_DEVIATIONS * noise, beyond_rounding)


def _levels(table: Table, lines: _Lines, hidden_terms: float) -> list[_Level | None]:
    """Those of ever longer lines. None stands for one on which most values are equal."""

    def level_at(length: float) -> _Level | None:
        values = table(length * lines.half)
        if not np.isfinite(values).all():
            return _Level(0.0, False)
        if 2 * np.count_nonzero(np.diff(values)) < values.size:
            return None
        has_levelled = _deviation(values, 5) >= _LEVELLED * _deviation(values, 3)
        height = _deviation(values, 4) if has_levelled else 0.0
        of_x = np.ptp(values) * lines.offset / length
        rounding = lines.precision * (largest(np.abs(values)) + hidden_terms + of_x)
        curvature = np.median(np.abs(np.diff(values, 2)))
        hidden_gain = (_JUMP * height) ** 2 / (2 * curvature)
        return _Level(height, bool(height > _ROUNDINGS * rounding), hidden_gain)

    first, length = level_at(1.0), _RATIO
    levels = [first]
    if lines.thorough or (first and first.is_rough):
        levels[:0] = [level_at(_RATIO**-k) for k in range(_SHORTER_LINES, 0, -1)]
    while length <= lines.widest * (1.0 if (last := levels[-1]) else _RATIO**2):
        if last and not (last.is_rough or lines.thorough):
            break
        levels.append(level_at(length))
        length *= _RATIO
    return levels


def _agree(one: float, other: float) -> bool:
    return max(one, other) <= _AGREEMENT * min(one, other)


def _deviation(values: Array, order: int) -> float:
    """That of independent noise with these differences."""
    differences = np.diff(values, order)
    return sqrt(differences.dot(differences) / differences.size / comb(2 * order, order))
