"""Bend a step to follow the curvature of the rows, without calling the objective."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest
from ippg.solver.sqp.models.model import Step
from ippg.solver.sqp.planner import Plan, Planner

_MOST_ROUNDS = 6
_ROUNDING = 1e-14  # an error this small, relative to a row's scale, is no curvature
_HARMLESS = 0.02  # the share of a step's gain that the rows' curvature may cost


class Trial(NamedTuple):
    step: Step
    c: Array  # every row of the problem
    violation: float


def corrected(
    planner: Planner, plan: Plan, penalty: float, left: float, gain: float
) -> Trial | None:
    """The plan's step, solved again for the error of the linearised rows until that is harmless.

    The plan leaves a violation `left` and promises `gain`. None if the kept rows cannot be kept.
    """
    rows, step, lower, upper = planner.rows, plan.step, plan.lower, plan.upper
    # Short steps are the last ones, and should leave the active rows exact.
    least_rounds = int(plan.length < 1e-3)
    best, known, before = None, None, np.inf
    for count in range(_MOST_ROUNDS):
        every = rows.problem.rows(step.w)
        c = every[rows.general]
        holds = rows.holds(c)
        if holds and not rows.curved:
            return Trial(step, every, rows.charge(rows.beyond(c)))
        error, excess = c - rows.c - rows.jacobian.dot(step.d), rows.beyond(c)
        matters = np.logical_or(step.y, excess)
        surprise = np.abs(error if known is None else error - known) * matters
        size = largest(surprise * rows.weights)
        if not size < np.inf:
            break
        if holds:
            violation = rows.charge(excess)
            if best is None or violation <= best.violation:
                best = Trial(step, every, violation)
            if size <= _ROUNDING:
                break
            loss = penalty * (violation - left) + np.abs(step.y).dot(surprise * rows.kept)
            if count >= least_rounds and loss <= _HARMLESS * gain:
                break
        rate = size / before if count else 4 * size / plan.length
        if count == _MOST_ROUNDS - 1 or (count and best is not None and not rate < 0.7):
            break
        if size > _ROUNDING and rate > (2 if count else 20):
            break
        if holds or (size > _ROUNDING and (not count or (rate < 0.3 and count < _MOST_ROUNDS - 3))):
            lower, upper, known = plan.lower - error, plan.upper - error, error
            # Aim kept rows inside by what the next round would change.
            margin = surprise * min(2 * rate, 0.3)
        else:
            # Rows that are nearly parallel make corrections overshoot; an even push cannot.
            worst = largest(np.abs(excess) * rows.weights * rows.kept)
            near = matters | (c <= rows.lb) | (c >= rows.ub)
            margin = (1.5 * worst / rows.weights + 2.0**count * rows.rounding) * near
        if rows.any_kept:
            margin = np.minimum(margin * rows.kept, (upper - lower) / 4)
            lower, upper = lower + margin, upper - margin
        new = plan.solver.again(lower, upper, plan.softness, insist=best is None)
        if (
            new is None
            or largest(np.abs(new.d - plan.step.d) / planner.sizes) > plan.length + 1e-13
        ):
            break
        step, before = new, size + 1e-300
    return best
