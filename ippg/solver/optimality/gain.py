"""What is left to gain at a point, from its derivatives and from gradients measured around it.

1. The constraints must hold, and those with a multiplier must be at their limits.
2. No single variable may offer a gain, by the measured diagonal of the Hessian.
3. Nor may any direction on the active face, by Newton's decrement. This finds narrow valleys.

Differenced derivatives must also agree with the values along a line.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import EPS, Array, Matrix, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.optimality.agreement import gain_hidden_by_differences
from ippg.solver.optimality.decrement import Decrement
from ippg.solver.optimality.diagonal import Diagonal
from ippg.solver.optimality.face import active_face
from ippg.solver.optimality.links import fenchel_gap
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import absolute_jacobian
from ippg.solver.optimality.tolerances import (
    DUAL_TOL,
    PRIMAL_TOL,
    VISIBLE,
    beyond_doubt,
    is_narrow_valley,
)
from ippg.solver.scaling import Scales

#: Multipliers whose terms exceed the objective's by this factor could fit any gradient.
_MOST_CANCELLATION = 1e8
#: Linear constraints always have multipliers, so only rounding limits theirs, this much later.
_LINEAR_LENIENCY = 100.0
#: A variable without curvature is credited with a move of this many times its magnitude.
HORIZON = 1e8
#: A subgradient is off by this many times what the noise of the prox suggests.
_PROX_NOISE = 10.0
#: An objective could still fall noticeably if it is this many times the allowed gain.
_ROOM = 100.0
#: A gain of this many times the allowed one need not be known any better.
_FAR = 1e6
#: Products with an exact Hessian are allowed this many times as often as probes.
_CHEAPER = 4
#: A share of a variable's magnitude.
_SMALL_MOVE = 1e-2
#: No more than this many times `dual_tol` of the objective is ever allowed.
_MOST_ALLOWED = 1e3


class Evidence(NamedTuple):
    """What is known around the point before any probe is made."""

    model: Curvature | None  # of the Lagrangian's Hessian: a preconditioner, no more
    neighbours: Sequence[Point] = ()  # other points with gradients, of which the near ones count
    diagonal: Array | None = None  # the Hessian's, if it has been measured
    most_probes: int = 3
    horizon: float = HORIZON
    hessian: Matrix | None = None  # what stands in for the exact one
    inverse: Callable[[Array, Array | None], Array] | None = None  # as in `State`


class Gain(NamedTuple):
    left: float  # as far as it was measured; inf if it could not be
    allowed: float
    scales: Scales
    diagonal: Array
    stiffness: Array  # the diagonal, and what else holds each variable; positive
    slope: Array  # the size of the residual, beyond its rounding
    free: float  # the gain in single variables, were no constraint to resist
    feasible: bool = True
    cancellation: float = 0.0  # how many times the multipliers' terms exceed the objective's
    mismatch: float = 0.0  # the part of `left` by which differences and values disagree
    out_of_probes: bool = False  # conjugate gradients were cut short with a doubt left

    @property
    def is_negligible(self) -> bool:
        return self.feasible and not self.degenerate and self.left <= self.allowed

    @property
    def degenerate(self) -> bool:
        return self.cancellation > _MOST_CANCELLATION


def measure_gain(probes: Probes, evidence: Evidence) -> Gain:
    problem = probes.problem
    measured = evidence.diagonal if evidence.hessian is None else evidence.hessian.diagonal()
    diagonal = Diagonal(probes, evidence.model, evidence.neighbours, measured)
    gain = _by_single_variables(probes, diagonal.best(), evidence)
    if not gain.feasible or (gain.is_negligible and has_vanished(probes, gain)):
        return gain
    mismatch = 0.0
    if problem.differenced:
        mismatch = gain_hidden_by_differences(probes, gain.scales, gain.diagonal, gain.allowed)
    is_valley = error_may_hide_a_valley(probes, gain)
    is_clear = gain.free <= beyond_doubt(gain.scales) and not is_valley
    is_settled = gain.is_negligible or diagonal.is_measured
    is_far = not diagonal.has_gaps and gain.left > _FAR * gain.allowed
    if not (is_far or (is_settled and (is_clear or gain.left == np.inf))):
        direct = _by_one_factorisation(probes, gain, evidence.hessian)
        gain = direct or _on_the_face(probes, gain, diagonal, evidence, is_valley)
    left = max(gain.left, mismatch)
    if left < np.inf:
        left = max(left, _gain_beyond_bounds(probes, gain))
    return gain._replace(left=left, mismatch=mismatch)


def has_vanished(probes: Probes, gain: Gain) -> bool:
    """Whether the objective is 0, to the rounding of its fall or its slope at the start.

    One that could fall further would hardly be that near 0 by chance.
    """
    size = abs(probes.point.f) + abs(probes.g or 0.0) + gain.left
    is_known = gain.feasible and probes.g is not None
    if not (is_known and size < probes.problem.precision):
        return False
    bend = _SMALL_MOVE**2 * _bend(probes, gain.diagonal)
    return size < probes.problem.precision * max(probes.fall, probes.criteria.first_slope, bend)


def error_may_hide_a_valley(probes: Probes, gain: Gain) -> bool:
    """The slope along a narrow one is lost in differences, unless their steps are fitted."""
    has_room = abs(probes.objective) > _ROOM * gain.allowed
    return probes.problem.smooth.differenced and has_room and is_narrow_valley(gain.scales)


def positive_diagonal(gain: Gain) -> Array:
    scales = gain.scales
    least = 1e-6 * (scales.objective or 1.0) / (scales.variables * scales.variables)
    return np.maximum(gain.diagonal, least)


def _bend(probes: Probes, diagonal: Array) -> float:
    """A start at the solution has neither fall nor slope, and only the curvature gives a scale."""
    typical = np.minimum(probes.magnitudes, 1.0)
    return largest(diagonal * typical * typical)


def _by_one_factorisation(probes: Probes, gain: Gain, hessian: Matrix | None) -> Gain | None:
    """The whole decrement, if the Hessian is at hand and shows that even that is negligible."""
    problem, values = probes.problem, probes.residual.values
    if not isinstance(hessian, np.ndarray) or problem.m or problem.term is not None:
        return None
    # Freeing the variables that bounds hold can only add to it.
    _, step, failed = lapack.dposv(hessian, values)
    left = max(gain.left, values.dot(step) / 2)
    return gain._replace(left=left) if not failed and left <= gain.allowed else None


def _on_the_face(
    probes: Probes, gain: Gain, diagonal: Diagonal, evidence: Evidence, is_valley: bool
) -> Gain:
    """With Newton's decrement, whose probes also fill the gaps in the diagonal."""
    point, residual, positive = probes.point, probes.residual, positive_diagonal(gain)
    face = active_face(probes.problem, point, probes.multipliers, positive)
    model = Curvature(positive) if evidence.model is None else evidence.model
    exact = probes.exact_hessian if evidence.hessian is None else evidence.hessian
    decrement = Decrement(probes, face, model, exact, gain.scales.variables, evidence.inverse)
    if decrement.solve is None:
        return gain
    # The rounding of x tilts the gradient across a valley, and must not excuse a slope along it.
    error = residual.rounding(point.x, gain.diagonal * (not is_valley)) + residual.error
    estimate, out_of_probes = None, False
    most_probes = evidence.most_probes * (1 if exact is None else _CHEAPER)
    for count, estimate in enumerate(
        decrement.estimates(residual.values, error, evidence.horizon), 1
    ):
        unexplained = np.maximum(np.abs(estimate.unexplained) - error, 0.0)
        if _leaves_no_doubt(gain, unexplained):
            break
        if estimate.probe is not None and diagonal.has_gaps:
            diagonal.add(estimate.probe)
            gain = _by_single_variables(probes, diagonal.best(), evidence)
            if _leaves_no_doubt(gain, unexplained):
                break
        out_of_probes = most_probes <= count < point.x.size
        if out_of_probes or count >= point.x.size or estimate.gain > _FAR * gain.allowed > 0:
            break
    if estimate is None:  # no probe was possible
        return gain if diagonal.is_measured else gain._replace(left=np.inf)
    return gain._replace(left=max(gain.left, estimate.gain), out_of_probes=out_of_probes)


def _leaves_no_doubt(gain: Gain, unexplained: Array) -> bool:
    doubt = largest(unexplained * unexplained / gain.stiffness) / 2
    return gain.is_negligible and not doubt > beyond_doubt(gain.scales)


def _by_single_variables(probes: Probes, diagonal: Array, evidence: Evidence) -> Gain:
    """The largest gain that a move of one variable offers."""
    criteria, problem, point = probes.criteria, probes.problem, probes.point
    residual, subgradient = probes.residual, probes.multipliers.subgradient
    scales = criteria.scaling.at(point, probes.g, diagonal)
    allowed = criteria.tolerances.allowed_gain(scales)
    allowed = max(allowed, 2 * problem.precision * abs(point.f))
    slope = np.maximum(np.abs(residual.values) - residual.rounding(point.x, diagonal), 0.0)

    # Gradients that cancel hold a variable as curvature would.
    own_terms = np.abs(point.gradient) + np.abs(subgradient)
    first_order = own_terms.dot(scales.variables) + scales.variation or scales.value
    terms = np.minimum(residual.terms, first_order / scales.variables)
    stiffness = diagonal + terms * terms / (first_order or 1.0)
    if (term := problem.term) is not None and not term.separable:
        # A g that couples the variables holds each one by the others.
        stiffness += first_order / scales.variables.dot(scales.variables)
        size = largest(np.abs(point.x) * stiffness + np.abs(subgradient))
        slope = np.maximum(slope - _PROX_NOISE * term.noise * size, 0.0)
    longest = evidence.horizon * probes.ranges
    free = left = _largest_gain(slope, stiffness, longest)

    if not allowed > EPS * EPS:  # nothing has a size, and x is known to the rounding of its unit
        allowed = max(allowed, EPS * EPS * _bend(probes, diagonal))

    feasible, cancellation = probes.g != np.inf, 0.0
    if problem.m:
        tol = max(criteria.primal_tol, PRIMAL_TOL)
        gaps = criteria.relative_gaps(point, probes.y, scales.variables)
        of_links, error = fenchel_gap(problem, point, subgradient, gaps, PRIMAL_TOL)
        feasible = feasible and error <= tol
        if problem.n_auxiliary:  # the links are met only to rounding, at the price of g's slopes
            allowed = max(allowed, EPS * residual.terms.dot(np.abs(point.x)))
        objective_size = own_terms.dot(probes.magnitudes) + scales.variation + allowed or np.inf
        cancellation = residual.terms.dot(probes.magnitudes) / objective_size
        if cancellation > 1 and not any_of(probes.y[~problem.linear]):
            cancellation /= _LINEAR_LENIENCY
        if free > beyond_doubt(scales):
            looks_small = slope <= VISIBLE * max(largest(own_terms), 1.0)
            unresisted, resistance = stiffness, _resistance(probes, scales)
            stiffness = stiffness + first_order * looks_small * resistance
            left = _largest_gain(slope, stiffness, longest)
            # What rounding leaves in the multipliers gives a slope that leads nowhere.
            horizon = np.where(resistance > 0, 1.0, evidence.horizon)
            free = _largest_gain(slope, unresisted, horizon * probes.ranges)
        left += of_links
    if problem.differenced:
        left = max(left, _uncertain_gain(probes, stiffness, evidence))
    allowed = min(_most_allowed(probes), allowed)
    stiffness = stiffness + 1e-300
    return Gain(left, allowed, scales, diagonal, stiffness, slope, free, feasible, cancellation)


def _most_allowed(probes: Probes) -> float:
    """Derivatives that are wildly off inflate the scales, but not the values."""
    criteria, precision = probes.criteria, probes.problem.precision
    share = _MOST_ALLOWED * max(criteria.dual_tol, DUAL_TOL, precision)
    size = abs(probes.point.f) + abs(probes.g or 0.0)
    return max(share * (size + share * (probes.fall + criteria.first_slope)), EPS)


def _largest_gain(slope: Array, stiffness: Array, longest: Array) -> float:
    return largest(slope * np.fmin(slope / stiffness, longest)) / 2


def _resistance(probes: Probes, scales: Scales) -> Array:
    """The curvature that a unit penalty on each active constraint adds, as to a slack variable."""
    problem, jacobian = probes.problem, probes.point.jacobian
    active = (probes.y != 0) | (problem.c_lb == problem.c_ub)
    squares = jacobian * jacobian
    return squares.T.dot(active / (squares.dot(scales.variables * scales.variables) + 1e-300))


def _uncertain_gain(probes: Probes, stiffness: Array, evidence: Evidence) -> float:
    """The gain that could hide in the error of differences."""
    problem, point = probes.problem, probes.point
    # An error matters to a variable on a bound only if it could outweigh the multiplier.
    error = np.maximum(probes.residual.error - np.abs(probes.multipliers.y_bounds), 0.0)
    is_flat = (stiffness == 0) & (problem.lb < problem.ub)
    if problem.smooth.differenced and evidence.diagonal is None and any_of(is_flat):
        # f may only be rounded, unless it shows others and this one is there for the constraints.
        in_constraints = absolute_jacobian(point).T.dot(np.ones(problem.m)) > 0
        if any_of(is_flat & ~in_constraints) or not any_of(point.gradient):
            return np.inf
        error = error * ~is_flat
    return _largest_gain(error, stiffness, probes.magnitudes)


def _gain_beyond_bounds(probes: Probes, gain: Gain) -> float:
    """Curvature that a bound makes infinite, as in x log x, holds only as far as the bound is.

    So a variable whose step would be longer than that is moved until it has gained what is
    allowed, and its slope must have turned by then.
    """
    problem, point, values = probes.problem, probes.point, probes.residual.values
    if not largest(gain.slope) > VISIBLE:
        return 0.0
    behind = np.where(values < 0, point.x - problem.lb, problem.ub - point.x)
    escapes = gain.slope > np.maximum(gain.stiffness * behind, VISIBLE)
    if not any_of(escapes):
        return 0.0
    lengths = np.fmin(gain.allowed / gain.slope, gain.scales.variables)
    x = probes.clipped(point.x - np.where(escapes, np.copysign(lengths, values), 0.0))
    there = values + probes.gradient(x) - probes.base_gradient
    return largest(gain.slope * gain.scales.variables * (escapes & ~(there * values <= 0)))
