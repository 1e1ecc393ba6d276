"""A plateau: a variable has lost its effect, as the rate of a decay does once it is far too high.

The gradient and the curvature vanish there, so only values on the way back can tell more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of
from ippg.problem.point import Point
from ippg.solver.optimality.descent import Descent
from ippg.solver.optimality.gain import Gain
from ippg.solver.optimality.probes import Probes

#: A variable is lost if a move by its own size changes the objective by less than this share.
_LOST = 1e-7
#: More lost variables than this are a model that has them to spare.
_MOST_LOST = 8
#: The shares of the way from the start at which values are taken, and how often the edge of the
#: plateau is then bisected.
_SHARES, _BISECTIONS = (0.7, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 0.0), 4


class Plateau(NamedTuple):
    lost: list[int]
    lower: Point | None
    #: Whether values on the way back were not convex, so that a lower place may lie elsewhere.
    is_shelf: bool


def find_plateau(probes: Probes, gain: Gain) -> Plateau | None:
    problem, x, magnitudes = probes.problem, probes.point.x, probes.magnitudes
    size = min(abs(probes.objective), probes.fall or np.inf)
    effects = (probes.residual.terms + gain.diagonal * magnitudes) * magnitudes
    lost = effects < _LOST * size
    if not any_of(lost) or size <= 100 * gain.allowed or _is_quadratic(probes):
        return None
    origin = probes.criteria.scaling.origin
    # A variable that started on the plateau can only have been too large.
    anchor = probes.clipped(np.where(np.abs(x - origin) > 0.1 * np.abs(x), origin, 0.0))
    lost &= x != anchor
    if problem.m:
        active = (probes.y != 0) | (problem.c_lb == problem.c_ub)
        lost &= abs(probes.point.jacobian).T.dot(active) == 0
    if problem.term is not None:
        lost &= probes.multipliers.subgradient == 0
    columns = lost.nonzero()[0]
    if columns.size > _MOST_LOST:
        return None
    descent, named, is_shelf = Descent(probes, magnitudes, gain.allowed), [], False
    for j in columns:
        way = np.zeros(x.size)
        way[j] = anchor[j] - x[j]
        lower, rises = _way_back(descent, way, max(_LOST * size, descent.least_fall))
        if lower is not None:
            return Plateau([j], lower, True)
        if len(rises) > 1 and any(rises.values()):  # else it is not lost, or never had an effect
            named.append(int(j))
            is_shelf |= _is_concave_somewhere(rises, descent.least_fall)
    return Plateau(named, None, is_shelf) if named else None


def _is_quadratic(probes: Probes) -> bool:
    """Whether f is one on the way from the start, where the trapezoidal rule is then exact."""
    start, point = probes.criteria.start, probes.point
    by_slopes = (start.gradient + point.gradient).dot(point.x - start.x) / 2
    return abs(point.f - start.f - by_slopes) < 1e-6 * abs(point.f - start.f)


def _way_back(
    descent: Descent, way: Array, level: float
) -> tuple[Point | None, dict[float, float]]:
    """A lower point, or the rise at each share of the way that is left; 0 where it is level."""
    rises: dict[float, float] = {}
    shares, flat, risen = list(_SHARES), 1.0, None
    while shares:
        share = shares.pop(0)
        rise, trial, f = descent.rise((1 - share) * way)
        if rise < -descent.least_fall and (lower := descent.with_derivatives(trial, f)) is not None:
            return lower, rises
        rises[share] = 0.0 if rise <= level else rise
        if rises[share] and flat == 1:
            break
        if risen is None and not rises[share]:
            flat = share
        elif risen is None:
            risen = share
    for _ in range(0 if risen is None else _BISECTIONS):
        assert risen is not None
        share = np.sqrt(flat * risen) if risen else flat / 10
        rise, trial, f = descent.rise((1 - share) * way)
        if rise < -descent.least_fall and (lower := descent.with_derivatives(trial, f)) is not None:
            return lower, rises
        flat, risen = (share, risen) if rise <= level else (flat, share)
    return None, rises


def _is_concave_somewhere(rises: dict[float, float], noise: float) -> bool:
    shares, values = np.array([item for item in rises.items() if item[1] < np.inf]).T
    before, after = shares[:-2] - shares[1:-1], shares[1:-1] - shares[2:]
    chords = (after * values[:-2] + before * values[2:]) / (before + after)
    return any_of(values[1:-1] > chords + noise)
