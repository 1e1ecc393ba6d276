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

from ippg.arrays import EPS, Array, any_of, largest, scattered_signs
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


def measure_roughness(probes: Probes, scales: Scales, thorough: bool) -> Roughness:
    """That of f and of y.c. Unless `thorough`, one smooth line settles the matter."""
    problem, point, x = probes.problem, probes.point, probes.point.x
    half = _FIRST * scales.variables
    if problem.differenced:
        half = np.minimum(half, problem.central_steps(x, scales.variables))
    # A line must move x by many roundings, and no two variables alike.
    half = np.maximum(half, _ROUNDINGS * problem.precision * np.abs(x))
    half *= scattered_signs(x.size) * np.linspace(1.0, 0.6, x.size)
    widest = _LONGEST / largest(np.abs(half) / probes.monitor.scaling.magnitudes(x))

    rounding = problem.precision * (abs(point.f) + np.abs(point.gradient).dot(np.abs(x)))
    of_f = _roughness(partial(_values_of_f, probes), half, widest, rounding, thorough)
    if not any_of(probes.y * ~problem.linear != 0):
        return of_f
    terms = np.abs(point.c) + abs(point.jacobian).dot(probes.monitor.scaling.magnitudes(x))
    rounding = EPS * np.abs(probes.y).dot(terms)
    of_c = _roughness(partial(_values_of_c, probes), half, widest, rounding, thorough)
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
    return np.array([probes.y.dot(problem.rows(x)) for x in points])


def _roughness(
    table: Table, half: Array, widest: float, rounding: float, thorough: bool
) -> Roughness:
    levels = _levels(table, half, widest, _ROUNDINGS * rounding, thorough)
    least = min((level for level in levels if level), default=0.0)
    if max(level or 0.0 for level in levels) <= _ROUNDINGS * rounding:
        return Roughness(_DEVIATIONS * least)
    noise, growing = 0.0, []
    for short, long in pairwise(levels):
        # Equal values on the shorter line show a function that is rounded to this level.
        if long and (short is None or _agree(short, long)):
            noise = max(noise, long)
    for short, long in pairwise(levels):
        growing.append(bool(short and long and short > noise and _agree(_RATIO * short, long)))
    if any(first and second for first, second in pairwise(growing)):
        return Roughness(kink=True)
    return Roughness(_DEVIATIONS * noise, bool(noise > _ROUNDINGS * rounding))


def _levels(
    table: Table, half: Array, widest: float, rounding: float, thorough: bool
) -> list[float | None]:
    """Those of ever longer lines, up to `widest` times the first."""
    levels, length = [_level(table(half))], _RATIO
    if thorough or (levels[0] or 0.0) > rounding:
        levels[:0] = [_level(table(half / _RATIO**k)) for k in range(_SHORTER_LINES, 0, -1)]
    while length <= widest * (_RATIO**2 if levels[-1] is None else 1.0):
        is_smooth = levels[-1] is not None and levels[-1] <= rounding
        if is_smooth and not thorough:
            break
        levels.append(_level(table(length * half)))
        length *= _RATIO
    return levels


def _agree(one: float, other: float) -> bool:
    return max(one, other) <= _AGREEMENT * min(one, other)


def _level(values: Array) -> float | None:
    """Where the differences level off: 0 if they do not, and None if most values are equal."""
    if not np.isfinite(values).all():
        return 0.0
    if 2 * np.count_nonzero(np.diff(values)) < values.size:
        return None
    has_levelled = _deviation(values, 5) >= _LEVELLED * _deviation(values, 3)
    return _deviation(values, 4) if has_levelled else 0.0


def _deviation(values: Array, order: int) -> float:
    """That of independent noise with these differences."""
    differences = np.diff(values, order)
    return sqrt(differences.dot(differences) / differences.size / comb(2 * order, order))
