"""The certificate that the constraints, as they are linearised at a point, cannot be met."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest
from ippg.problem.point import Point
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.residual import absolute_jacobian

#: No step up to this many times the variables' magnitudes may remove the violation.
_RADIUS = 1e5
#: The same where the violation was minimised, and its slope is known to fewer digits.
_NEARBY = 10.0
#: A constraint is part of a conflict if its weighted multiplier has this share of the largest.
_INVOLVED = 1e-3


def conflict(criteria: Criteria, point: Point, y: Array) -> Array | None:
    """The rows that y shows to conflict, by Farkas's lemma; None if it shows nothing.

    Wherever the constraints hold, y.(c - limits) <= 0, with the upper limit of each row whose
    multiplier is positive. So they cannot if that sum is positive at x, and no step within the
    bounds and the domain of g lowers it to 0.
    """
    problem, x, scales = criteria.problem, point.x, criteria.scaling.magnitudes(point.x)
    limits = np.where(y > 0, problem.c_ub, problem.c_lb)
    y = np.where(np.abs(limits) < np.inf, y, 0.0)
    used = y != 0
    if not any_of(used):
        return None
    weights = np.abs(y) * np.maximum(absolute_jacobian(point).dot(scales), np.abs(point.c))
    tolerated = max(criteria.primal_tol, 100 * EPS) * weights.sum()
    excess = y[used].dot((point.c - limits)[used])
    reach = _RADIUS * _reach(criteria, x)
    if not excess - _greatest_fall(criteria, x, point.jacobian.T.dot(y), reach) > tolerated:
        return None
    return involved(weights)


def is_at_rest(criteria: Criteria, x: Array, violation: float, slope: Array) -> bool:
    """Whether a violation with this gradient is level over the way that x may have to go."""
    term = criteria.problem.term
    if term is not None and not term.convex:
        return True  # only its own minimisation can tell
    return _greatest_fall(criteria, x, slope, _NEARBY * _reach(criteria, x)) < violation


def involved(weights: Array) -> Array:
    """The rows that have a part in a conflict, by the size of their terms in it."""
    return (weights >= _INVOLVED * largest(weights)).nonzero()[0]


def _reach(criteria: Criteria, x: Array) -> Array:
    """How far x may have to go, which a start at 0 shows by its violation, not by its size."""
    problem, start = criteria.problem, criteria.start
    sizes = absolute_jacobian(start).dot(np.ones(problem.n))
    excess = np.abs(start.c - np.clip(start.c, problem.c_lb, problem.c_ub))
    is_telling = problem.linear & (sizes > 0)
    distance = largest(excess[is_telling] / sizes[is_telling])
    return np.maximum(criteria.scaling.magnitudes(x), distance)


def _greatest_fall(criteria: Criteria, x: Array, slope: Array, reach: Array) -> float:
    """Of the linear function with this slope, over the bounds or else over the domain of g."""
    problem = criteria.problem
    room = np.where(slope > 0, x - problem.lb, problem.ub - x)
    fall = np.abs(slope).dot(np.minimum(room, reach))
    term = problem.term and problem.term.within(problem.lb, problem.ub)
    if term is None or not (term.convex and any_of(slope)):
        return fall
    # A short step hardly feels g's values, and projects onto its domain.
    far = x - largest(reach) / largest(np.abs(slope)) * slope
    return min(fall, slope.dot(x - term.prox(far, min(EPS, term.max_step / 2))))
