"""Second-order corrections: follow the constraints' curvature without calling `fun`."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, clip, largest
from ippg.problem.evaluator import Evaluator, Trial
from ippg.solver.methods.sqp.merit import Prediction
from ippg.solver.methods.sqp.model import TOUCHING, Model
from ippg.solver.methods.sqp.solvers.program import Limits, Solution
from ippg.solver.methods.sqp.subproblem import TrialStep

_MOST_ROUNDS = 6
#: An error this small, relative to a constraint's scale, is rounding and no curvature.
_ROUNDING = 1e-14
#: The share of the predicted reduction that the constraints' curvature may cost: without any
#: correction, and with one.
_NEGLIGIBLE, _HARMLESS = 0.02, 0.2
#: Steps this short are the last ones, and get a correction so that they end exactly on the limits.
_FINAL = 1e-3
#: Rates at which the error falls per round. Above the first, a step that holds is left as it is.
#: Above the second, corrections are given up. The third is the most that a guess is given.
_SLOW, _DIVERGENT, _FAST = 0.6, 2.0, 0.3
#: A strict constraint this many roundings from a limit is on it.
_ON_LIMIT = 8.0
#: The largest share of a step that is given up in order to stay off a limit.
_MOST_RETREAT = 1e-3


class Corrected(NamedTuple):
    solution: Solution
    trial: Trial


def corrected(model: Model, step: TrialStep, prediction: Prediction) -> Corrected | None:
    """The step, solved again for the error of the linearised constraints until that is harmless.

    None if the strict constraints cannot be kept.
    """
    constraints, linear, reduction = model.constraints, model.linear, prediction.reduction
    solution, limits, is_final = step.solution, step.limits, step.length < _FINAL
    best, least_violation, known, before = None, inf, None, inf
    for count in range(_MOST_ROUNDS):
        solution, trial = found = _end_of(model, solution)
        if trial.inside and not constraints.any_nonlinear:
            return found
        c = trial.c[constraints.general]
        error = c - linear.values - linear.jacobian.dot(solution.d)
        excess = constraints.excess(c)
        matters = np.logical_or(solution.y, excess)
        surprise = np.abs(error if known is None else error - known) * matters
        size = largest(surprise * linear.weights)
        if not size < inf:
            break
        price = (
            np.abs(solution.y).dot(surprise * constraints.strict) if constraints.any_strict else 0
        )
        if trial.inside:
            violation = linear.violation_of(excess)
            if violation <= least_violation:
                best, least_violation = found, violation
            loss = price + prediction.penalty * (violation - prediction.violation)
            bearable = (
                _HARMLESS * reduction if count else -inf if is_final else _NEGLIGIBLE * reduction
            )
            if size <= _ROUNDING or loss <= bearable:
                break

        # The first rate is a guess, from the error beside the step, and is trusted less.
        rate = size / before if count else 4 * size / step.length
        if count == _MOST_ROUNDS - 1 or (count and best is not None and not rate < _SLOW):
            break
        if size > _ROUNDING and rate > (_DIVERGENT if count else 10 * _DIVERGENT):
            break
        converges = not count or (rate < _SLOW and count < _MOST_ROUNDS // 2)
        if trial.inside or (size > _ROUNDING and converges):
            limits, known = _shifted(step.limits, error), error
            # The margin is what the further rounds would change.
            share = min(2 * rate, _FAST) if trial.inside or not count else 2 * rate / (1 - rate)
            margin = share * surprise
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


def _end_of(model: Model, solution: Solution) -> Corrected:
    """The constraints at the end of a step.

    A bound or a kink can put a strict constraint exactly on its limit, where `fun` may be
    undefined. The step then stops a few roundings short. If the solution is on that limit, the
    next step has no other place to go, and may touch it.
    """
    constraints, linear, problem = model.constraints, model.linear, model.problem
    trial = constraints.evaluator.trial(solution.x)
    if trial.inside:
        return Corrected(solution, trial)
    slack, room = constraints.slack(trial.c[constraints.general]), _ON_LIMIT * linear.rounding
    if not largest(-slack - room) <= 0:
        return Corrected(solution, trial)

    before = constraints.slack(linear.values)
    may_touch = constraints.spread((before <= TOUCHING * linear.scales) | (not model.term.convex))
    known = np.where(may_touch, clip(trial.c, problem.c_lb, problem.c_ub), np.nan)
    lenient = Evaluator(problem, constraints.evaluator.strict, known)
    if lenient.allows(trial.c):
        return Corrected(solution, trial._replace(inside=True))
    outside = ~lenient.within(trial.c)[constraints.general]
    retreat = largest((room - slack)[outside] / before[outside])
    if not (0 < retreat <= _MOST_RETREAT and model.term.convex):
        return Corrected(solution, trial)
    involved = linear.magnitudes.T.dot(1.0 * outside) > 0
    x = solution.x - retreat * solution.d * involved
    return Corrected(replace(solution, x=x, d=x - model.iterate.point.x), lenient.trial(x))
