"""Hold the derivatives against the values of the functions, along short lines.

A smooth function's slope agrees with its values ever better on a shorter line, and noise shows
ever less on a longer one. A miss that is the same on both is a kink, or a wrong derivative.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest, scattered_signs
from ippg.problem.point import Point
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import lagrangian_gradient
from ippg.solver.scaling import Scales

#: The lines that check differences are this many of their steps long.
_LONG_LINE, _SHORT_LINE = 8.0, 1 / 8
#: Lengths of the lines that test a given derivative or look for a kink, in the variables' scales.
_LENGTHS = 1e-6, 1e-5, 1e-4, 1e-3, 1e-2
#: A slope from three values is off by up to this many times their noise.
_ROUNDINGS = 8.0
#: A miss is evidence if it is this many times its uncertainty, and the same to this share.
_CLEAR, _SAME = 10.0, 0.3
#: An error in a given derivative matters if it could hide this share of the objective.
_MATTERS = 1e-6
#: A jump in a slope counts as a kink from this share of the terms.
_LEAST_JUMP = 1e-3


class Line(NamedTuple):
    miss: float  # the slope by the values, less that by the derivatives; both over the whole line
    uncertainty: float
    stiffness: float

    @property
    def hidden_gain(self) -> float:
        beyond = abs(self.miss) - self.uncertainty
        return beyond * beyond / np.float64(2 * self.stiffness) if beyond > 0 else 0.0

    @property
    def possible_gain(self) -> float:
        most = abs(self.miss) + self.uncertainty
        return most and most * most / np.float64(2 * self.stiffness)


class Fault(NamedTuple):
    """An entry of a given derivative that the values contradict."""

    row: int | None  # of the constraints; None for the gradient of f
    column: int
    given: float
    measured: float


def gain_hidden_by_differences(
    probes: Probes, scales: Scales, diagonal: Array, allowed: float
) -> float:
    """That which could hide in their disagreement with the values along a line.

    Truncation, noise and kinks all show in it.
    """
    point, problem, y_bounds = probes.point, probes.problem, probes.multipliers.y_bounds
    steps = problem.central_steps(point.x, scales.variables)
    # A step that was widened to find a faint slope is no measure of where f is quadratic.
    share = max(probes.noise / (scales.objective or np.inf), problem.precision)
    steps = np.minimum(steps, 10 * np.cbrt(share) * probes.magnitudes)
    # An error matters little to a variable that a bound holds, unless all are held.
    free = (y_bounds == 0) & (problem.lb < problem.ub)
    steps = steps * scattered_signs(steps.size) * (free if any_of(free) else 1.0)
    of_f = problem.smooth.differenced
    long = _line(probes, _LONG_LINE * steps, scales, diagonal, of_f)
    if long is None or long.hidden_gain <= allowed / 1e4:
        return 0.0 if long is None else long.hidden_gain
    # The long line has an error of truncation of its own, which may be all that it shows.
    short = _line(probes, _SHORT_LINE * steps, scales, diagonal, of_f)
    return long.hidden_gain if short is None else min(long.hidden_gain, short.possible_gain)


def wrong_entry(
    probes: Probes, scales: Scales, diagonal: Array, allowed: float, neighbours: Sequence[Point]
) -> Fault | None:
    """At a point that would pass: a given derivative that makes it seem to.

    The last steps usually vouch for the derivatives at no cost, as far as they moved the variables.
    """
    if not _any_given(probes):
        return None
    harmless = max(allowed, _MATTERS * min(max(scales.value, 1e-4 * probes.fall), scales.variation))
    length = _LENGTHS[1] * (probes.problem.precision / EPS) ** (1 / 3)
    if (step := _vouching_step(probes, scales, harmless, neighbours)) is None:
        line = _line(probes, length * _uneven(scales.variables), scales, diagonal)
        is_suspect = line is not None and line.hidden_gain > harmless
    else:
        error = _error_beside(probes, step, length / 10 * scales.variables) / (length / 10)
        energy = scales.variation + probes.residual.terms.dot(scales.variables)
        is_suspect = error > np.sqrt(_MATTERS) * (energy or probes.fall)
    return contradicted_entry(probes, scales) if is_suspect else None


def contradicted_entry(probes: Probes, scales: Scales) -> Fault | None:
    """An entry whose error is clear, and the same on chords of three lengths."""
    if not _any_given(probes):
        return None
    for length in _LENGTHS:
        if (chords := _Chords.beside(probes, length * _uneven(scales.variables))) is None:
            continue
        misses = chords.clear_misses(chords.half)
        for shorter in 3.0, 9.0:
            if any_of(misses):
                misses = misses * _agree(
                    misses, shorter * chords.clear_misses(chords.half / shorter)
                )
        if any_of(misses):
            weights = np.append(np.abs(probes.y) + EPS, 1.0)
            return chords.worst_entry(int((weights * np.abs(misses)).argmax()))
    return None


def has_kink(probes: Probes, scales: Scales, diagonal: Array) -> bool:
    """Whether a slope from x misses the derivatives by the same on lines of different lengths."""
    downhill = -probes.residual.values * scales.variables
    downhill *= scales.variables / (largest(np.abs(downhill)) or 1.0)
    for direction in _uneven(scales.variables), downhill:
        least = _LEAST_JUMP * probes.residual.terms.dot(np.abs(direction))
        rates = []
        for length in _LENGTHS[:-1]:
            line = _line(probes, length * direction, scales, diagonal)
            is_clear = line is not None and abs(line.miss) > _CLEAR * line.uncertainty
            rates.append(line.miss / length if line is not None and is_clear else 0.0)
        if any(abs(one) > least and _agree(one, other) for one, other in pairwise(rates)):
            return True
    return False


def _any_given(probes: Probes) -> bool:
    problem = probes.problem
    bundles = problem.constraints.bundles
    return problem.smooth.differencer is None or any(b.differencer is None for b in bundles)


def _uneven(scales: Array) -> Array:
    """A direction along which no two errors are likely to cancel."""
    return scales * scattered_signs(scales.size) * np.linspace(1.0, 0.6, scales.size)


def _agree(one: Array | float, other: Array | float) -> Array:
    return np.abs(one - other) < _SAME * np.abs(one)


def _vouching_step(
    probes: Probes, scales: Scales, harmless: float, neighbours: Sequence[Point]
) -> Array | None:
    """The move to a recent iterate, over which the trapezoidal rule holds."""
    point, problem, terms = probes.point, probes.problem, probes.residual.terms
    for other in reversed(neighbours):
        if other is point:
            continue
        move, there = other.x - point.x, lagrangian_gradient(other, probes.y)
        rise = other.f - point.f + probes.y.dot(other.c - point.c)
        slope, slope_there = probes.base_gradient.dot(move), there.dot(move)
        first_order = terms.dot(np.abs(move)) ** 2 / (scales.objective or 1.0)
        stiffness = abs(slope_there - slope) + first_order
        line = Line(rise - (slope + slope_there) / 2, problem.precision * scales.value, stiffness)
        if stiffness and line.possible_gain <= harmless:
            return move
    return None


def _error_beside(probes: Probes, step: Array, lengths: Array) -> float:
    """By one value, for the variables that the step left out, or that the gradient does."""
    problem, x = probes.problem, probes.point.x
    left_out = ((step == 0) | (probes.point.gradient == 0)) & (problem.lb < problem.ub)
    left_out[problem.n - problem.n_auxiliary :] = False
    if problem.smooth.differencer is not None or not any_of(left_out):
        return 0.0
    move = _uneven(lengths) * left_out
    for wanted in x + move, x - move:
        end = probes.clipped(np.where(probes.clipped(wanted) == x, 2 * x - wanted, wanted))
        miss = probes.value(end) - probes.point.f - probes.point.gradient.dot(end - x)
        if miss == miss:
            return max(abs(miss) - _ROUNDINGS * probes.noise, 0.0)
    return 0.0


def _line(
    probes: Probes, half: Array, scales: Scales, diagonal: Array, of_f: bool = True
) -> Line | None:
    """From x to about x + half, by two values of the Lagrangian, or of y.c alone."""
    point, problem, residual = probes.point, probes.problem, probes.residual
    if (segment := probes.segment(half)) is None:
        return None
    centre, half = segment
    end = probes.clipped(centre + half)
    if not largest(np.abs(end - point.x) / (np.abs(half) + 1e-300)) > 0.1:
        end = probes.clipped(centre - half)
    move = end - point.x
    if of_f:
        rise, half_rise = probes.rise(end), probes.rise(point.x + move / 2)
        given, noise = probes.base_gradient.dot(move), probes.noise
    else:
        rise, half_rise = (
            probes.y.dot(problem.constraint_values(x) - point.c) for x in (end, point.x + move / 2)
        )
        given, noise = (probes.base_gradient - point.gradient).dot(move), 0.0
    slope, curvature = 4 * half_rise - rise, 4 * rise - 8 * half_rise
    if not abs(slope) < np.inf:
        return None
    span = np.abs(move)
    rounding = _ROUNDINGS * (noise + EPS * residual.terms.dot(np.abs(point.x) + span))
    first_order = residual.terms.dot(span) ** 2 / (scales.objective or 1.0)
    stiffness = max(abs(curvature), diagonal.dot(move * move)) + first_order
    return Line(slope - given, rounding + residual.error.dot(span), stiffness)


class _Chords(NamedTuple):
    """Central differences of (c, f) about a point near x, beside the derivatives there.

    It lies off x, so that a kink at x does not pass for a wrong derivative.
    """

    probes: Probes
    centre: Point
    half: Array

    @staticmethod
    def beside(probes: Probes, half: Array) -> _Chords | None:
        if (segment := probes.segment(half)) is None:
            return None
        centre = probes.neighbour(probes.clipped(segment[0] + 0.75 * segment[1]))
        return None if centre is None else _Chords(probes, centre, segment[1] / 16)

    def slopes(self, half: Array) -> tuple[Array, Array]:
        """Over this part of the chord: by the derivatives, and by the values."""
        evaluator, centre = self.probes.evaluator, self.centre
        ends = []
        for sign in 1, -1:
            trial = evaluator.trial(self.probes.clipped(centre.x + sign * half))
            ends.append((trial.x, np.append(trial.c, evaluator.value(trial))))
        move = ends[0][0] - ends[1][0]
        given = np.append(centre.jacobian.dot(move), centre.gradient.dot(move))
        return given, ends[0][1] - ends[1][1]

    def clear_misses(self, half: Array) -> Array:
        """0 where rounding or curvature could explain one, or the derivative is differenced."""
        probes, centre, problem = self.probes, self.centre, self.probes.problem
        given, measured = self.slopes(half)
        terms = np.abs(centre.c) + np.abs(centre.jacobian.dot(_uneven(np.abs(centre.x))))
        noise = np.append(_ROUNDINGS * EPS * terms, probes.noise)
        is_given = np.append(~problem.linear, problem.smooth.differencer is None)
        for bundle, _ in problem.constraints.differenced:
            is_given[bundle.rows] = False
        misses = measured - given
        is_clear = np.abs(misses) > _CLEAR * noise + _LEAST_JUMP * np.abs(given)
        return np.where(is_given & is_clear, misses, 0.0)

    def worst_entry(self, row: int) -> Fault:
        """By bisection over the variables."""
        columns = self.half.nonzero()[0]

        def over(part: Array) -> tuple[float, float]:
            half = np.zeros(self.half.size)
            half[part] = self.half[part]
            given, measured = self.slopes(half)
            return given[row], measured[row]

        while columns.size > 1:
            parts = np.array_split(columns, 2)
            columns = max(parts, key=lambda part: abs(np.subtract(*over(part))))
        given, measured = np.array(over(columns)) / (2 * self.half[columns[0]])
        return Fault(row if row < self.centre.c.size else None, int(columns[0]), given, measured)
