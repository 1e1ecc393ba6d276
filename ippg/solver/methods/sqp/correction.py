"""Second-order corrections: follow the constraints' curvature without calling `fun`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of, largest
from ippg.solver.methods.sqp.merit import Prediction
from ippg.solver.methods.sqp.model import TOUCHING, Model
from ippg.solver.methods.sqp.solvers.program import Limits, Solution
from ippg.solver.methods.sqp.subproblem import TrialStep

_MOST_ROUNDS = 6
#: An error this small, relative to a constraint's scale, is rounding and no curvature.
_ROUNDING = 1e-14
#: The share of the predicted reduction that the constraints' curvature may cost.
_HARMLESS = 0.02
#: Steps this short are the last ones, and get a correction so that they end exactly on the limits.
_FINAL = 1e-3
#: Rates at which the error falls per round. Above the first, a step that holds is left as it is.
#: Above the second, corrections are given up. Under the third, they are trusted to get inside.
_SLOW, _DIVERGENT, _FAST = 0.7, 2.0, 0.3
#: A strict constraint this many roundings from a limit is on it.
_ON_LIMIT = 8.0
#: The largest share of a step that is given up in order to stay off a limit.
_MOST_RETREAT = 1e-3


class TrialPoint(NamedTuple):
    solution: Solution
    c: Array  # every constraint of the problem
    holds: bool  # whether the strict constraints allow a call of `fun`


def corrected(model: Model, step: TrialStep, prediction: Prediction) -> TrialPoint | None:
    """The step, solved again for the error of the linearised constraints until that is harmless.

    None if the strict constraints cannot be kept.
    """
    constraints, linear = model.constraints, model.linear
    solution, limits = step.solution, step.limits
    best, least_violation, known, before = None, np.inf, None, np.inf
    for count in range(_MOST_ROUNDS):
        trial = _trial_point(model, solution)
        if trial.holds and not constraints.nonlinear:
            return trial
        c = trial.c[constraints.general]
        error = c - linear.values - linear.jacobian.dot(trial.solution.d)
        excess = constraints.excess(c)
        matters = np.logical_or(solution.y, excess)
        surprise = np.abs(error if known is None else error - known) * matters
        size = largest(surprise * linear.weights)
        if not size < np.inf:
            break
        if trial.holds:
            violation = linear.violation_of(excess)
            if violation <= least_violation:
                best, least_violation = trial, violation
            if size <= _ROUNDING:
                break
            loss = prediction.penalty * (violation - prediction.violation)
            loss += np.abs(solution.y).dot(surprise * constraints.strict)
            if (count or step.length >= _FINAL) and loss <= _HARMLESS * prediction.reduction:
                break
        # The first rate is a guess, from the error beside the step, and is trusted less.
        rate = size / before if count else 4 * size / step.length
        if count == _MOST_ROUNDS - 1 or (count and best is not None and not rate < _SLOW):
            break
        if size > _ROUNDING and rate > (_DIVERGENT if count else 10 * _DIVERGENT):
            break
        converging = not count or (rate < _FAST and count < _MOST_ROUNDS // 2)
        if trial.holds or (size > _ROUNDING and converging):
            limits, known = _shifted(step.limits, error), error
            margin = surprise * min(2 * rate, _FAST)  # what the next round would change
        else:
            # Nearly parallel constraints make corrections overshoot; an even margin cannot.
            worst = largest(np.abs(excess) * linear.weights * constraints.strict)
            near = matters | (c <= constraints.lower) | (c >= constraints.upper)
            margin = (1.5 * worst / linear.weights + 2.0**count * linear.rounding) * near
        if constraints.any_strict:
            limits = _narrowed(limits, margin * constraints.strict)
        new = step.solver.again(limits, insist=best is None)
        if new is None:
            break
        if largest(np.abs(new.d - step.solution.d) / model.scales) > step.length + 10 * _ROUNDING:
            break
        solution, before = new, size + 1e-300
    return best


def _shifted(limits: Limits, error: Array) -> Limits:
    return Limits(limits.lower - error, limits.upper - error, limits.elasticity)


def _narrowed(limits: Limits, margin: Array) -> Limits:
    margin = np.minimum(margin, (limits.upper - limits.lower) / 4)
    return Limits(limits.lower + margin, limits.upper - margin, limits.elasticity)


def _trial_point(model: Model, solution: Solution) -> TrialPoint:
    """The constraints at the end of a step.

    A bound or a kink can put a strict constraint exactly on its limit, where `fun` may be
    undefined. The step then stops a few roundings short. If the solution is on that limit, the
    next step has no other place to go, and may touch it.
    """
    constraints, linear = model.constraints, model.linear
    every = model.problem.constraint_values(solution.x)
    if not constraints.any_strict:
        return TrialPoint(solution, every, True)
    slack = constraints.slack(every[constraints.general])
    if largest(-slack) < 0:
        return TrialPoint(solution, every, True)
    before = constraints.slack(linear.values)
    may_touch = (before <= TOUCHING * linear.scales) | (not model.term.convex)

    def offending(slack: Array) -> Array:
        return ~((slack > 0) | (may_touch & (slack == 0)))

    if not any_of(outside := offending(slack)):
        return TrialPoint(solution, every, True)
    room = _ON_LIMIT * linear.rounding[outside]
    retreat = largest((room - slack[outside]) / before[outside])
    on_limit = largest(-slack[outside] - room) <= 0
    if not (on_limit and 0 < retreat <= _MOST_RETREAT and model.term.convex):
        return TrialPoint(solution, every, False)
    involved = linear.magnitudes.T.dot(1.0 * outside) > 0
    x = solution.x - retreat * solution.d * involved
    every = model.problem.constraint_values(x)
    holds = not any_of(offending(constraints.slack(every[constraints.general])))
    return TrialPoint(replace(solution, x=x, d=x - model.iterate.point.x), every, holds)
