"""Make a method's multipliers valid at a point, so that the verdict need not trust them."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, any_of, largest, length_of
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.face import active_face
from ippg.solver.optimality.residual import lagrangian_gradient, residual_at
from ippg.solver.optimality.tolerances import DUAL_TOL, PRIMAL_TOL
from ippg.solver.state import Multipliers
from ippg.term import Term

#: An inequality further from its limit than this, relative to its scale, is not active.
_INACTIVE = 10 * PRIMAL_TOL
#: A variable this near a bound, relative to its size, may count as on it.
_NEAR = 1e-6
#: A subgradient is tested by a prox step of this share of x's size.
_PROX_REACH = 1e-2
_SHORTER_STEPS = 6
#: Least squares replace a method's multipliers if they leave this share of the residual.
_BETTER = 0.5
#: Nearly dependent constraints need a few rounds of iterative refinement.
_REFINEMENTS = 3


def valid_multipliers(
    criteria: Criteria, point: Point, given: Multipliers, harmless: float = 0.0
) -> Multipliers:
    """None on an inactive limit, and the best for the bounds and for a g made of kinks.

    A bound also holds a variable that would gain no more than `harmless` by going there.
    """
    problem, y = criteria.problem, given.y
    if y.size and problem.term is None and not any_of(point.gradient):
        y = np.zeros_like(y)  # whatever else a method found is its own regularisation
    if any_of(y * (problem.c_lb < problem.c_ub)):
        gaps = criteria.relative_gaps(point, y, criteria.scaling.magnitudes(point.x))
        inactive = gaps > max(_INACTIVE, criteria.primal_tol)
        y = y * ~(inactive & problem.holds_strictly(point.c))
    subgradient = given.subgradient
    if problem.term is not None and problem.term.absolute_values(point.x) is None:
        subgradient = _valid_subgradient(criteria, problem.term, point, subgradient)
    return _completed(problem, point, y, subgradient, harmless)


def least_squares_multipliers(
    criteria: Criteria, point: Point, given: Multipliers, harmless: float = 0.0
) -> Multipliers | None:
    """Those that fit the gradient best on the same face, if they do much better than the given."""
    problem, magnitudes = criteria.problem, criteria.scaling.magnitudes(point.x)
    residual = residual_at(point, given)
    before = length_of(residual.values * magnitudes)
    if not (problem.m and before > 0):
        return None
    fitted = fitted_multipliers(problem, point, given, magnitudes, harmless)
    after = length_of(residual_at(point, fitted).values * magnitudes)
    return fitted if after < _BETTER * before else None


def fitted_multipliers(
    problem: Problem, point: Point, given: Multipliers, scales: Array, harmless: float = 0.0
) -> Multipliers:
    """The least-squares estimate, on the equalities and the limits that `given` marks as active.

    An inequality whose multiplier would change its sign is dropped.
    """
    residual = residual_at(point, given)
    metric = length_of(residual.terms * scales) / (scales * scales)
    face = active_face(problem, point, given, metric + 1e-300)
    solve = face.factor(Curvature(face.diagonal))
    if solve is None or not face.active.size:
        return given
    y, unmoved, left = given.y.copy(), np.zeros(face.normals.shape[0]), residual.values
    for _ in range(_REFINEMENTS):
        change = solve(-left, unmoved)[1]
        y[face.active] += change[: face.active.size]
        left = left + face.normals.T.dot(change)
    y[(y * given.y < 0) & (problem.c_lb < problem.c_ub)] = 0.0
    return _completed(problem, point, y, given.subgradient, harmless)


def _valid_subgradient(criteria: Criteria, term: Term, point: Point, given: Array) -> Array:
    """The prox takes x plus a short step along a subgradient back to x, and mends any other."""
    x, size = point.x, largest(criteria.scaling.magnitudes(point.x))
    pull = max(largest(np.abs(given)), largest(np.abs(point.gradient))) or 1.0
    step = min(_PROX_REACH * size / pull, term.max_step / 2)
    harmless = 100 * max(criteria.dual_tol, DUAL_TOL, term.noise) * size
    for _ in range(1 if term.convex else _SHORTER_STEPS):  # a prox that jumps needs a shorter step
        miss = x - term.prox(x + step * given, step)
        if largest(np.abs(miss)) <= (harmless if term.convex else min(harmless, step * pull / 10)):
            return given
        mended, step = given + miss / step, _PROX_REACH * step
    return mended


def _completed(
    problem: Problem, point: Point, y: Array, subgradient: Array, harmless: float
) -> Multipliers:
    x, wanted = point.x, -lagrangian_gradient(point, y)
    if problem.term is not None:
        if (kinks := problem.term.absolute_values(x)) is not None:
            subgradient = kinks.nearest_subgradient(x, wanted)
        wanted = wanted - subgradient
    room = np.where(wanted < 0, x - problem.lb, problem.ub - x)
    is_held = room <= 0
    if harmless:
        is_held |= (np.abs(wanted) * room <= harmless) & (room < _NEAR * np.maximum(np.abs(x), 1.0))
    return Multipliers(y, subgradient, wanted * is_held)
