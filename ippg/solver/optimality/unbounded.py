"""The certificate that the objective is unbounded: a ray on which it keeps falling."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.evaluator import Evaluator
from ippg.problem.point import Point
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.residual import absolute_jacobian

#: A variable has run away at this many times its typical magnitude.
ENDLESS = 1e15
#: Each point on the ray is this many times further out than the last.
_FURTHER = 100.0
#: The objective must fall by this share of what its slope promises.
_STILL_FALLING = 0.5
#: A constraint may be off by this share of its terms, since the direction is not exact.
NEARLY_FEASIBLE = 1e-6


def falls_without_end(
    criteria: Criteria, point: Point, g: float | None, direction: Array, fall: float, strict: Array
) -> bool:
    """Whether the objective keeps falling by `fall` for each multiple of `direction` from x."""
    problem, term = criteria.problem, criteria.problem.term
    evaluator, reach = Evaluator(problem, strict, point.c), np.abs(direction)
    length, terms = largest(reach / criteria.scaling.typical), absolute_jacobian(point).dot(reach)
    if not (length > 0 and fall > 0) or (term is not None and g is None):
        return False
    t, value = 1.0, point.f + (g or 0.0)
    while t * length < ENDLESS:
        t *= _FURTHER
        x, there = point.x + t * direction, 0.0
        if term is not None:  # a short step projects onto g's domain
            x, there = term.evaluate(x, min(1e-12 * largest(reach) ** 2 / fall, term.max_step / 2))  # type: ignore[assignment]
        within = np.minimum(np.maximum(x, problem.lb), problem.ub)
        if largest(np.abs(within - x)) > NEARLY_FEASIBLE * t * largest(reach):
            return False
        trial = evaluator.trial(within)
        excess = np.maximum(problem.c_lb - trial.c, trial.c - problem.c_ub)
        if not (
            excess
            <= NEARLY_FEASIBLE * t * terms
            + np.abs(point.c - np.clip(point.c, problem.c_lb, problem.c_ub))
        ).all():
            return False
        if not evaluator.value(trial) + there <= value - _STILL_FALLING * t * fall:
            return False
    return True
