"""Measure afresh, at a point that the verdict did not pass: noise, difference steps, curvature."""

from __future__ import annotations

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of, dense, largest
from ippg.problem.differences.differencer import Differencer
from ippg.problem.differences.rule import FORWARD, Rule
from ippg.problem.point import Point
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.roughness import Roughness, measure_roughness
from ippg.solver.optimality.tolerances import is_narrow_valley
from ippg.solver.scaling import Scales

#: Up to this many variables the whole Hessian is measured, at one gradient each.
_FEW, _FEW_DIFFERENCED = 100, 20
#: Beyond this many, a dense Hessian is too slow to use.
_DENSE = 1000
#: Seeded directions per round from which a larger Hessian's diagonal is estimated.
_DIRECTIONS = 4
#: Steps are fitted for at most this many rounds, until none changes by more than this factor.
_MOST_ROUNDS, _SETTLED = 6, 5.0
#: A step that shows no curvature grows by this factor, up to this share of the variable's
#: magnitude, or to this multiple if it shows no slope either.
_GROWTH, _LINEAR, _WIDEST = 300.0, 1e-4, 4.0
#: However noisy the function, a step is at most this share of the length over which it bends.
_COARSEST = 0.1
#: A difference shows a slope if it is this many times the noise.
_RESOLVED = 4.0
#: Steps span at least the width over which the function changes by this many times its noise.
#: Its value counts too, but only up to the second number, since it may be an added constant.
_LEAST_SIGNAL, _AMPLE_SIGNAL = 1e6, 1e10
#: Values within this many times the noise of each other belong to one neighbourhood.
_SAME_PLACE = 10.0
#: Noise of this share of the value is taken to reach over that many times less, too.
_COARSE = 1e-3
#: The variation counts for at most this many times the objective's value.
_VALLEY = 100.0
#: In a narrow valley, steps grow by this factor, at most so often.
_LONGER, _MOST_LENGTHENINGS = 10.0, 4
#: A step must move x by this many roundings.
_LEAST_STEP = 1e3
#: Differences of given gradients step by this share of a variable's scale.
_HESSIAN_STEP = 1e-6
#: They are taken again if that turns out to be more than this share of the true scale.
_LOCAL = 1e-3
#: Second differences of values take this many times the steps of first ones.
_PAIR_STEPS = 4.0


class Survey(NamedTuple):
    point: Point  # with the best derivatives that can be had
    hessian: Array  # of the Lagrangian: a matrix, or its diagonal alone
    diagonal: Array  # in absolute value
    roughness: Roughness
    thorough: bool


def survey(
    probes: Probes, scales: Scales, affordable: int, thorough: bool, earlier: Survey | None
) -> Survey:
    """`scales` are the best known. `affordable` gradients are few beside those spent already.

    What an `earlier` survey of the same point found still holds, unless more noise turns up.
    """
    problem = probes.problem
    roughness = measure_roughness(probes, scales, thorough)
    noise, there = problem.smooth.measured_noise
    was_noisy = noise > _RESOLVED**4 * problem.precision * abs(there) and not roughness.kink
    is_near = abs(probes.point.f - there) <= _SAME_PLACE * noise
    if (
        problem.smooth.differenced
        and not is_near
        and abs(there) <= _SAME_PLACE * abs(probes.point.f)
    ):
        is_near, noise = noise > _COARSE * abs(there), problem.smooth.noise_at(probes.point.f)
    if was_noisy and is_near and _SAME_PLACE * noise > roughness.noise:
        # This may be one smooth patch of a function that was rough next door.
        roughness = Roughness(max(noise, roughness.noise), True)
    if earlier is not None and not (roughness.beyond_rounding and roughness.noise > 3 * noise):
        return earlier._replace(roughness=roughness._replace(noise=noise), thorough=thorough)
    problem.smooth.measured_noise = roughness.noise, probes.point.f
    if problem.differenced:
        probes = _with_fitted_steps(probes, scales)
        if roughness.kink:  # lines as long as the old steps may have shown a smooth bend as one
            roughness = measure_roughness(probes, scales, thorough)
    may_lengthen = problem.smooth.differenced and not (problem.steps_are_given or roughness.kink)
    if may_lengthen and is_narrow_valley(scales):
        probes = _with_longest_steps(probes, scales)
    hessian = None
    if hasattr(exact := probes.exact_hessian, "diagonal"):
        diagonal = np.abs(exact.diagonal())
        hessian = dense(exact) if problem.n <= _FEW else None
    elif problem.smooth.differenced:
        diagonal = probes.second_differences(probes.y)
    elif _is_affordable(probes, affordable):
        hessian = _whole_hessian(probes, scales)
        diagonal = np.abs(hessian.diagonal())
    else:
        diagonal = _estimated_diagonal(probes, scales)
    return Survey(
        probes.point, diagonal if hessian is None else hessian, diagonal, roughness, thorough
    )


def with_whole_hessian(found: Survey, probes: Probes, affordable: int) -> Survey:
    """For a differenced objective, where it costs a value for each pair of variables."""
    problem, x = probes.problem, found.point.x
    if not (problem.smooth.differenced and _is_affordable(probes, affordable)):
        return found
    scales = probes.criteria.scaling.at(found.point, probes.g, found.diagonal).variables
    steps = np.minimum(_PAIR_STEPS * problem.central_steps(x, scales), probes.magnitudes)
    if (segment := probes.segment(steps)) is None:
        return found
    centre, steps = segment
    columns, moves = steps.nonzero()[0], np.diag(steps)

    def rise(move: Array) -> float:
        return probes.rise(probes.clipped(centre + move))

    middle, hessian = rise(0 * steps), np.zeros((x.size, x.size))
    ahead = {j: rise(moves[j]) for j in columns}
    for j in columns:
        hessian[j, j] = (ahead[j] + rise(-moves[j]) - 2 * middle) / steps[j] ** 2
    for i, j in combinations(columns, 2):
        mixed = rise(moves[i] + moves[j]) - ahead[i] - ahead[j] + middle
        hessian[i, j] = hessian[j, i] = mixed / (steps[i] * steps[j])
    return found._replace(hessian=np.where(np.isfinite(hessian), hessian, 0.0))


def _is_affordable(probes: Probes, gradients: int) -> bool:
    problem = probes.problem
    few = _FEW_DIFFERENCED if problem.smooth.differenced else _FEW
    return problem.n - problem.n_auxiliary <= max(gradients, few) and problem.n <= _DENSE


def _with_fitted_steps(probes: Probes, scales: Scales) -> Probes:
    """The same point, differenced with steps that balance noise against truncation."""
    problem, criteria, point = probes.problem, probes.criteria, probes.point
    x, magnitudes = point.x, probes.magnitudes
    span = np.minimum(np.abs(x - criteria.scaling.origin), np.abs(x))
    least = _LEAST_STEP * EPS * np.abs(x) + 1e-300
    problem.sharpen()
    steps = of_constraints = problem.central_steps(x, scales.variables)
    for _ in range(_MOST_ROUNDS):
        problem.set_central_steps(steps, of_constraints)
        new = criteria.differentiate(x, point.f, point.c, probes.strict)
        if not new.is_finite():
            break
        probes = probes.at(new)
        used, diagonal = (
            problem.central_steps(x, scales.variables),
            probes.second_differences(probes.y),
        )
        slopes = np.abs(new.gradient) + abs(new.jacobian).T.dot(np.abs(probes.y))
        # In a narrow valley the variation along the axes far exceeds anything that f does.
        variation = min(
            (slopes + diagonal * span).dot(span), _VALLEY * (abs(point.f) + slopes.dot(span))
        )
        noise = max(probes.noise, EPS * (variation + slopes.dot(np.abs(x))), 1e-300)
        signal = max(variation, min(abs(point.f), _AMPLE_SIGNAL * noise), _LEAST_SIGNAL * noise)
        # The length over which the slope changes, and with it the size of the third derivative.
        length = np.fmin(np.sqrt(signal / diagonal), magnitudes)
        balanced = length * np.cbrt(np.minimum(noise / (diagonal * length * length), _COARSEST**3))
        has_slope = slopes * used > _RESOLVED * noise
        widest = np.maximum(np.where(has_slope, _LINEAR, _WIDEST) * magnitudes, used)
        wanted = np.where(diagonal > 0, balanced, np.minimum(_GROWTH * used, widest))
        wanted = np.where(used > 0, np.maximum(wanted, least), steps)
        unsettled = (wanted > _SETTLED * steps) | (_SETTLED * wanted < steps)
        if not unsettled.any() or problem.steps_are_given:
            break
        steps = np.where(unsettled, wanted, steps)
        # A step that is widened in search of a slope of f would only spoil the Jacobian.
        of_constraints = np.where(has_slope | (diagonal > 0), steps, of_constraints)
    return probes


def _with_longest_steps(probes: Probes, scales: Scales) -> Probes:
    """Steps that suit the sides of a valley lose its slope in rounding, so they are lengthened.

    Each length is kept only if the next one shows that it has no error of truncation.
    """
    problem, criteria, point = probes.problem, probes.criteria, probes.point
    best = steps = problem.central_steps(point.x, scales.variables)
    first, last = steps, point
    for _ in range(_MOST_LENGTHENINGS):
        problem.set_central_steps(_LONGER * steps, first)
        new = criteria.differentiate(point.x, point.f, point.c, probes.strict)
        if not (np.abs(new.gradient - last.gradient) <= _RESOLVED * probes.noise / steps).all():
            break
        best, probes = steps, probes.at(last)
        steps, last = _LONGER * steps, new
    problem.set_central_steps(best, first)
    return probes


def _whole_hessian(probes: Probes, scales: Scales) -> Array:
    """By differences of the gradient along each axis; twice if the scales were far off."""
    problem, criteria, point = probes.problem, probes.criteria, probes.point
    own = np.arange(problem.n) < problem.n - problem.n_auxiliary
    hessian: Any = None
    if probes.precision > _RESOLVED**4 * problem.precision:  # noise has passed for curvature
        scales = scales._replace(variables=probes.magnitudes)
    share = min(_HESSIAN_STEP * (probes.precision / EPS) ** 0.4, _COARSEST / 10)
    for _ in range(2):
        steps = share * scales.variables
        if problem.differenced:
            longer = 10 * problem.central_steps(point.x, scales.variables)
            steps = np.minimum(np.maximum(steps, longer), probes.magnitudes)
        if hessian is not None:
            steps = _short_of_bounds(probes, steps, np.abs(hessian.diagonal()))
        steps = np.maximum(steps, _LEAST_STEP * EPS * np.abs(point.x))
        differencer = Differencer(probes.gradients, Rule(FORWARD, absolute=steps), EPS)
        columns = differencer.plain(probes.base_gradient, probes.region, steps * own)
        hessian = np.where(np.isfinite(columns), columns, 0.0)
        hessian = (hessian + hessian.T) / 2
        scales = criteria.scaling.at(point, probes.g, np.abs(hessian.diagonal()))
        shorter = _short_of_bounds(probes, steps, np.abs(hessian.diagonal()))
        is_settled = largest(steps / scales.variables) < max(_LOCAL, 3 * share)
        if is_settled and not any_of(10 * shorter < steps):
            break
    return hessian


def _short_of_bounds(probes: Probes, steps: Array, diagonal: Array) -> Array:
    """A bound near 0 may guard a pole, beside which the curvature changes within x's own size."""
    problem, x = probes.problem, probes.point.x
    is_near = (x != 0) & (np.minimum(x - problem.lb, problem.ub - x) < steps)
    resolved = _LEAST_STEP * (EPS * probes.residual.terms + probes.residual.error) / diagonal
    return np.where(is_near, np.fmin(steps, np.maximum(0.01 * np.abs(x), resolved)), steps)


def _estimated_diagonal(probes: Probes, scales: Scales) -> Array:
    """The norms of the Hessian's rows in the variables' scales, which equilibrate it."""
    point, rng = probes.point, np.random.default_rng(0)
    lengths, diagonal = scales.variables, np.zeros(point.x.size)
    for _ in range(3):
        squares = np.zeros(point.x.size)
        half, change_over = probes.curvature_within(10 * _HESSIAN_STEP * lengths)
        for _ in range(_DIRECTIONS):
            change = change_over(rng.choice([-1.0, 1.0], half.size) * half)
            squares += np.nan_to_num(change * change, posinf=0.0)
        diagonal = np.where(half > 0, np.sqrt(squares / _DIRECTIONS) / half, 0.0)
        # Half a step towards equal row norms, as in Ruiz's iteration.
        energy = diagonal * lengths * lengths
        typical = np.median(energy[energy > 0]) if energy.any() else 1.0
        lengths = lengths * np.where(energy > 0, np.sqrt(typical / energy), 1.0).clip(1e-4, 1e4)
    return diagonal
