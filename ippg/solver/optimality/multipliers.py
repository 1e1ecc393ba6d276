"""Make a path's multipliers valid at a point, so that the verdict need not trust them."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, any_of, length_of
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.face import active_face
from ippg.solver.optimality.residual import lagrangian_gradient, residual_at
from ippg.solver.optimality.tolerances import PRIMAL_TOL
from ippg.solver.state import Multipliers

#: An inequality further from its limit than this, relative to its scale, is not active.
_INACTIVE = 10 * PRIMAL_TOL
#: Least squares replace a path's multipliers if they leave this share of the residual.
_BETTER = 0.5
#: Nearly dependent constraints need a few rounds of iterative refinement.
_REFINEMENTS = 3


def valid_multipliers(monitor: Monitor, point: Point, given: Multipliers) -> Multipliers:
    """None on an inactive limit, and the best for the bounds and for a g made of kinks."""
    problem, y = monitor.problem, given.y
    if y.size and problem.term is None and not any_of(point.gradient):
        y = np.zeros_like(y)  # whatever else a path found is its own regularisation
    if any_of(y * (problem.c_lb < problem.c_ub)):
        gaps = monitor.relative_gaps(point, y, monitor.scaling.magnitudes(point.x))
        inactive = gaps > max(_INACTIVE, monitor.primal_tol)
        y = y * ~(inactive & problem.holds_strictly(point.c))
    return _completed(problem, point, y, given.subgradient)


def least_squares_multipliers(
    monitor: Monitor, point: Point, given: Multipliers
) -> Multipliers | None:
    """Those that fit the gradient best on the same face, if they do much better than the given."""
    problem, magnitudes = monitor.problem, monitor.scaling.magnitudes(point.x)
    residual = residual_at(point, given)
    before = length_of(residual.values * magnitudes)
    if not (problem.m and before > 0):
        return None
    fitted = fitted_multipliers(problem, point, given, magnitudes)
    after = length_of(residual_at(point, fitted).values * magnitudes)
    return fitted if after < _BETTER * before else None


def fitted_multipliers(
    problem: Problem, point: Point, given: Multipliers, scales: Array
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
    return _completed(problem, point, y, given.subgradient)


def _completed(problem: Problem, point: Point, y: Array, subgradient: Array) -> Multipliers:
    x, wanted = point.x, -lagrangian_gradient(point, y)
    if problem.term is not None:
        if (kinks := problem.term.absolute_values(x)) is not None:
            subgradient = kinks.nearest_subgradient(x, wanted)
        wanted = wanted - subgradient
    y_bounds = wanted * np.where(wanted < 0, x <= problem.lb, x >= problem.ub)
    return Multipliers(y, subgradient, y_bounds)
