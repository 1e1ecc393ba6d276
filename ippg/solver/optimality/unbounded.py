"""The certificate that the objective is unbounded: a ray on which it keeps falling."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.problem.evaluator import Evaluator
from ippg.problem.problem import Problem
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.residual import absolute_jacobian
from ippg.solver.state import State

#: A variable has run away at this many times its typical magnitude.
ENDLESS = 1e15
#: Each point on the ray is this many times further out than the last.
_FURTHER = 30.0
#: The objective must fall by this share of what its slope promises.
_STILL_FALLING = 0.5
#: A constraint may be off by this share of its terms, since the direction is not exact.
NEARLY_FEASIBLE = 1e-6


def has_run_away(criteria: Criteria, x: Array) -> bool:
    """A tiny magnitude may be a wrong guess, and a variable that has a bound ahead will stop."""
    problem = criteria.problem
    is_free = np.abs(np.where(x > 0, problem.ub, problem.lb)) > np.maximum(ENDLESS, np.abs(x))
    return largest(is_free * np.abs(x) / np.maximum(criteria.scaling.typical, 1.0)) >= ENDLESS


def falls_without_end(
    criteria: Criteria, state: State, direction: Array, fall: float, strict: Array
) -> bool:
    """Whether the objective keeps falling by `fall` for each multiple of `direction` from x."""
    problem, point = criteria.problem, state.point
    term = problem.term and problem.term.within(problem.lb, problem.ub)
    if problem.term is not None and state.g is None:
        return False
    evaluator, reach = Evaluator(problem, strict, point.c), np.abs(direction)
    length = largest(reach / np.maximum(criteria.scaling.typical, 1.0))
    inexact = NEARLY_FEASIBLE * absolute_jacobian(point).dot(reach)
    t, objective, violation = 1.0, point.f + (state.g or 0.0), _violation(problem, point.c)
    while t * length < ENDLESS:
        t *= _FURTHER
        x, g = np.clip(point.x + t * direction, problem.lb, problem.ub), 0.0
        if problem.term is not None:
            # A short step projects onto g's domain.
            step = min(EPS * largest(reach) ** 2 / fall, problem.term.max_step / 2)
            output, value = (term or problem.term).evaluate(x, step)
            x, g = np.clip(output, problem.lb, problem.ub), value or 0.0
            if largest(np.abs(x - output)) > NEARLY_FEASIBLE * largest(np.abs(x)):
                return False
        trial = evaluator.trial(x)
        if not (_violation(problem, trial.c) <= violation + t * inexact).all():
            return False
        if not evaluator.value(trial) + g <= objective - _STILL_FALLING * t * fall:
            return False
    return True


def _violation(problem: Problem, c: Array) -> Array:
    return np.abs(c - np.clip(c, problem.c_lb, problem.c_ub))
