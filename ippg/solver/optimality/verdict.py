"""The verdict at a point: is anything left to gain?

It reads the point, its derivatives, and gradients measured around it. Three things must hold:

1. The constraints hold, and those with a multiplier are at their limits.
2. No single variable offers a gain, by the measured diagonal of the Hessian.
3. Nor does any direction on the active face, by Newton's decrement. This finds narrow valleys.

Differenced derivatives must also agree with the values along a line.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest, scattered_signs
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.optimality.decrement import Decrement, Secant
from ippg.solver.optimality.face import active_face
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import Residual, lagrangian_gradient, residual_at
from ippg.solver.optimality.tolerances import PRIMAL_TOL, VISIBLE, beyond_doubt, is_narrow_valley
from ippg.solver.scaling import Scales
from ippg.solver.state import Multipliers

#: A secant is evidence only if its length, relative to the variables' magnitudes, is in this
#: range. A longer one is not local. Over a shorter one, a kink would pass for curvature.
_SHORTEST_SECANT, _LONGEST_SECANT = 1e-8, 1e-2
#: A secant's bound on the diagonal falls short of it by about the number of variables. A model's
#: diagonal is believed up to this multiple of that.
_TRUST = 10.0
#: Multipliers whose terms exceed the objective's by this factor could fit any gradient.
_MOST_CANCELLATION = 1e8
#: A variable without curvature is credited with a move of this many times its magnitude.
HORIZON = 1e8
#: A subgradient is off by this many times what the noise of the prox suggests.
_PROX_NOISE = 10.0
#: The line that checks differences is this many of their steps long.
_CHECK_STEPS = 8.0
#: An objective could still fall noticeably if it is this many times the allowed gain.
_ROOM = 100.0


class Evidence(NamedTuple):
    """What is known around the point before the verdict makes probes of its own."""

    model: Curvature | None  # of the Lagrangian's Hessian: a preconditioner, no more
    neighbours: Sequence[Point] = ()  # other points with gradients, of which the near ones count
    diagonal: Array | None = None  # the Hessian's, if it has been measured
    most_probes: int = 3
    horizon: float = HORIZON


class Verdict(NamedTuple):
    gain: float  # what is left, as far as it was measured; inf if it could not be
    allowed: float
    scales: Scales
    diagonal: Array
    stiffness: Array  # the diagonal, and what else holds each variable; positive
    free_gain: float  # the gain in single variables, were no constraint to resist
    feasible: bool = True
    cancellation: float = 0.0  # how many times the multipliers' terms exceed the objective's
    mismatch: float = 0.0  # the part of `gain` by which differences and values disagree
    out_of_probes: bool = False  # conjugate gradients were cut short with a doubt left

    @property
    def solved(self) -> bool:
        return self.feasible and not self.degenerate and self.gain <= self.allowed

    @property
    def degenerate(self) -> bool:
        return self.cancellation > _MOST_CANCELLATION


def judge(probes: Probes, g: float | None, multipliers: Multipliers, evidence: Evidence) -> Verdict:
    monitor, point = probes.monitor, probes.point
    residual, exact = residual_at(point, multipliers), probes.exact_hessian
    diagonal = _Diagonal(probes, evidence, residual.error)
    verdict = _by_single_variables(probes, g, multipliers, residual, diagonal.best(), evidence)
    if not verdict.feasible:
        return verdict
    if probes.problem.differenced:
        mismatch = _mismatch(probes, residual, verdict)
        verdict = verdict._replace(gain=max(verdict.gain, mismatch), mismatch=mismatch)
    is_settled = verdict.solved or diagonal.is_measured
    is_valley = error_may_hide_a_valley(probes, g, verdict)
    is_clear = verdict.free_gain <= beyond_doubt(verdict.scales) and not is_valley
    if is_settled and (is_clear or verdict.gain == np.inf):
        return verdict

    positive = _positive(verdict)
    face = active_face(monitor.problem, point, multipliers, positive)
    model = Curvature(positive) if evidence.model is None else evidence.model
    decrement = Decrement(probes, face, model, exact, verdict.scales.variables)
    if decrement.solve is None:
        return verdict
    # The rounding of x tilts the gradient across a valley, and must not excuse a slope along it.
    error = residual.rounding(point.x, verdict.diagonal * (not is_valley)) + residual.error
    estimate, mismatch, out_of_probes = None, verdict.mismatch, False
    for count, estimate in enumerate(
        decrement.estimates(residual.values, error, evidence.horizon), 1
    ):
        if estimate.secant is not None and diagonal.has_gaps:
            diagonal.add(estimate.secant)
            verdict = _by_single_variables(
                probes, g, multipliers, residual, diagonal.best(), evidence
            )
        unexplained = np.maximum(np.abs(estimate.unexplained) - error, 0.0)
        doubt = largest(unexplained * unexplained / verdict.stiffness) / 2
        if verdict.solved and not doubt > beyond_doubt(verdict.scales):
            break
        out_of_probes = evidence.most_probes <= count < point.x.size
        if out_of_probes or count >= point.x.size or estimate.gain > 1e6 * verdict.allowed > 0:
            break
    if estimate is None:  # no probe was possible
        return verdict if diagonal.is_measured else verdict._replace(gain=np.inf)
    gain = max(verdict.gain, estimate.gain, mismatch)
    return verdict._replace(gain=gain, mismatch=mismatch, out_of_probes=out_of_probes)


def error_may_hide_a_valley(probes: Probes, g: float | None, verdict: Verdict) -> bool:
    """The slope along a narrow one is lost in differences, unless their steps are fitted."""
    has_room = abs(probes.point.f + (g or 0.0)) > _ROOM * verdict.allowed
    return probes.problem.smooth.differenced and has_room and is_narrow_valley(verdict.scales)


class _Diagonal:
    """The Hessian's diagonal, as measurements around the point bound it."""

    def __init__(self, probes: Probes, evidence: Evidence, error: Array) -> None:
        point, exact, self.model = probes.point, probes.exact_hessian, evidence.model
        self.error, self.bound = error, np.zeros(point.x.size)
        self.measured = evidence.diagonal
        if self.measured is None and hasattr(exact, "diagonal"):
            self.measured = np.abs(exact.diagonal())
        #: Whether secants can add to it. Second differences miss a curvature under their noise.
        self.has_gaps = self.measured is None
        if self.has_gaps and probes.problem.smooth.differenced and point.truncation is None:
            self.measured = probes.second_differences()
            self.has_gaps = not self.measured.all()
        self.is_measured = self.measured is not None
        if self.is_measured:
            return
        magnitudes = probes.monitor.scaling.magnitudes(point.x)
        travel = min(largest(np.abs(point.x - probes.monitor.scaling.origin) / magnitudes), 1.0)
        for other in evidence.neighbours:
            step = other.x - point.x
            length = largest(np.abs(step) / magnitudes)
            if _SHORTEST_SECANT * travel < length <= _LONGEST_SECANT * travel:
                change = lagrangian_gradient(other, probes.y) - probes.base_gradient
                if (other.truncation is None) == (point.truncation is None):
                    self.add(Secant(step, change))

    def add(self, secant: Secant) -> None:
        """By the Cauchy-Schwarz inequality, H[j, j] >= (H s)[j]**2 / s.H s."""
        change = np.abs(secant.change)
        work = np.abs(secant.step).dot(change)
        if work > 0:
            change = np.maximum(change - 2 * self.error, 0.0)
            self.bound = np.maximum(self.bound, change * change / work)

    def best(self) -> Array:
        if self.measured is not None:
            return np.where(self.measured > 0, self.measured, self.bound)
        if self.model is None:
            return self.bound
        most = _TRUST * self.bound.size * self.bound
        return np.maximum(self.bound, np.fmin(self.model.absolute_diagonal(), most))


def _by_single_variables(
    probes: Probes,
    g: float | None,
    multipliers: Multipliers,
    residual: Residual,
    diagonal: Array,
    evidence: Evidence,
) -> Verdict:
    """The largest gain that a move of one variable offers."""
    monitor, problem, point = probes.monitor, probes.problem, probes.point
    scales, magnitudes = monitor.scaling.at(point, g, diagonal), monitor.scaling.magnitudes(point.x)
    allowed = monitor.tolerances.allowed_gain(point, scales)
    allowed = max(allowed, 2 * problem.precision * abs(point.f))
    slope = np.maximum(np.abs(residual.values) - residual.rounding(point.x, diagonal), 0.0)

    # Gradients that cancel hold a variable as curvature would.
    objective_terms = np.abs(point.gradient) + np.abs(multipliers.subgradient)
    first_order = objective_terms.dot(scales.variables) + scales.variation or scales.value
    terms = np.minimum(residual.terms, first_order / scales.variables)
    stiffness = diagonal + terms * terms / (first_order or 1.0)
    if (term := problem.term) is not None and not term.separable:
        # A g that couples the variables holds each one by the others.
        stiffness += first_order / scales.variables.dot(scales.variables)
        size = largest(np.abs(point.x) * stiffness + np.abs(multipliers.subgradient))
        slope = np.maximum(slope - _PROX_NOISE * term.noise * size, 0.0)
    longest = evidence.horizon * probes.ranges
    free_gain = gain = _largest_gain(slope, stiffness, longest)

    looks_small = slope <= VISIBLE * max(largest(objective_terms), 1.0)
    feasible, cancellation = g != np.inf, 0.0
    if problem.m:
        error = monitor.constraint_error(point, probes.y, scales.variables)
        feasible = feasible and error <= max(monitor.primal_tol, PRIMAL_TOL)
        objective_size = objective_terms.dot(magnitudes) + scales.variation or np.inf
        cancellation = residual.terms.dot(magnitudes) / objective_size
        stiffness = stiffness + first_order * looks_small * _resistance(probes, scales.variables)
        gain = _largest_gain(slope, stiffness, longest)
    if any_of(~looks_small):
        # Curvature that a bound makes infinite, as in x log x, holds only as far as the bound is.
        behind = np.where(residual.values < 0, point.x - problem.lb, problem.ub - point.x)
        escapes = ~looks_small & (slope > stiffness * behind)
        gain = max(gain, largest(slope * scales.variables * escapes))
    if problem.differenced:
        gain = max(gain, _uncertain_gain(probes, multipliers, residual, stiffness, evidence))
    stiffness = stiffness + 1e-300
    return Verdict(gain, allowed, scales, diagonal, stiffness, free_gain, feasible, cancellation)


def _largest_gain(slope: Array, stiffness: Array, longest: Array) -> float:
    return largest(slope * np.fmin(slope / stiffness, longest)) / 2


def _resistance(probes: Probes, scales: Array) -> Array:
    """The curvature that a unit penalty on each active constraint adds, as to a slack variable."""
    problem, jacobian = probes.problem, probes.point.jacobian
    active = (probes.y != 0) | (problem.c_lb == problem.c_ub)
    squares = jacobian * jacobian
    return squares.T.dot(active / (squares.dot(scales * scales) + 1e-300))


def _uncertain_gain(
    probes: Probes,
    multipliers: Multipliers,
    residual: Residual,
    stiffness: Array,
    evidence: Evidence,
) -> float:
    """The gain that could hide in the error of differences."""
    problem, point = probes.problem, probes.point
    # An error matters to a variable on a bound only if it could outweigh the multiplier.
    error = np.maximum(residual.error - np.abs(multipliers.y_bounds), 0.0)
    is_flat = (stiffness == 0) & (problem.lb < problem.ub)
    if problem.smooth.differenced and evidence.diagonal is None and any_of(is_flat):
        # f may only be rounded, unless it shows others and this one is there for the constraints.
        in_constraints = abs(point.jacobian).T.dot(np.ones(problem.m)) > 0
        if any_of(is_flat & ~in_constraints) or not any_of(point.gradient):
            return np.inf
        error = error * ~is_flat
    return _largest_gain(error, stiffness, probes.monitor.scaling.magnitudes(point.x))


def _positive(verdict: Verdict) -> Array:
    scales = verdict.scales
    least = 1e-6 * (scales.objective or 1.0) / (scales.variables * scales.variables)
    return np.maximum(verdict.diagonal, least)


def _mismatch(probes: Probes, residual: Residual, verdict: Verdict) -> float:
    """The gain that could hide in the disagreement of differences with values along a line.

    Truncation, noise and kinks all show in it.
    """
    point, problem = probes.point, probes.problem
    steps = problem.central_steps(point.x, verdict.scales.variables)
    # A step that was widened to find a faint slope is no measure of where f is quadratic.
    share = max(probes.noise / (verdict.scales.objective or np.inf), problem.precision)
    steps = np.minimum(steps, 10 * np.cbrt(share) * probes.monitor.scaling.magnitudes(point.x))
    segment = probes.segment(_CHECK_STEPS * steps * scattered_signs(steps.size))
    if segment is None:
        return 0.0
    centre, half = segment
    end = probes.clipped(centre + half)
    if not largest(np.abs(end - point.x) / (steps + 1e-300)) > 1:
        end = probes.clipped(centre - half)
    move = end - point.x
    rise, half_rise = probes.rise(end), probes.rise(point.x + move / 2)
    slope, curvature = 4 * half_rise - rise, 4 * rise - 8 * half_rise
    rounding = 8 * (probes.noise + EPS * residual.terms.dot(np.abs(point.x)))
    miss = abs(slope - probes.base_gradient.dot(move)) - rounding - residual.error.dot(np.abs(move))
    if not miss > 0:
        return 0.0
    first_order = residual.terms.dot(np.abs(move)) ** 2 / (verdict.scales.objective or 1.0)
    stiffness = max(abs(curvature), verdict.diagonal.dot(move * move)) + first_order
    return miss * miss / (2 * stiffness) if stiffness else np.inf
