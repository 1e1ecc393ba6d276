"""The trust-region loop: try a step on the user's functions, and shorten it until it pays."""

from __future__ import annotations

import math
from typing import NamedTuple

from ippg.arrays import Array
from ippg.problem.point import Point
from ippg.solver.methods.sqp.correction import Corrected, corrected
from ippg.solver.methods.sqp.merit import Prediction, predict
from ippg.solver.methods.sqp.model import Model
from ippg.solver.methods.sqp.solvers.program import Solution
from ippg.solver.methods.sqp.subproblem import TrialStep, damped_step, shorter_step
from ippg.solver.monitor import Monitor

_MOST_TRIALS = 40
#: Shares of the predicted reduction: to accept a step, and to keep the radius.
_ACCEPTABLE, _GOOD = 0.01, 0.25
#: The share of a step to try next: the range for a parabola's minimum, and where there is none.
_LEAST_SHARE, _MOST_SHARE, _BLIND_SHARE = 0.1, 0.5, 0.3
#: The radius, in the variables' scales, and how it grows after a good step or a shortened one.
FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 10.0, 1e-6, 100.0
_GROWTH, _CAUTIOUS_GROWTH = 8.0, 4.0
#: Trials whose predicted reduction is lost in noise, and the length at which one is enough.
_MOST_HOPELESS, _VANISHING = 3, 1e-8
#: Outside g's domain any step is progress, and is taken after this many tries for a better one.
_ENTRY_TRIALS = 3


class TrustRegion(NamedTuple):
    radius: float = FIRST_RADIUS
    penalty: float = 0.0  # of the merit function
    damping: float = 0.0  # the guess of what a step of that radius needs


class Accepted(NamedTuple):
    point: Point
    solution: Solution  # after corrections
    y: Array  # before them
    length: float
    region: TrustRegion
    measurable: bool  # whether the reduction stood out from rounding
    hindered: int  # how many trials the strict constraints cut short


class Rejected(NamedTuple):
    undefined: bool  # whether the last trial met values that are not finite
    #: Variables whose bounds a trial ran into, only to find `fun` undefined there.
    singular: Array | None = None


def search(
    model: Model, step: TrialStep | None, region: TrustRegion, monitor: Monitor
) -> Accepted | Rejected:
    iterate, hopeless, undefined, hindered = model.iterate, 0, False, 0
    f_noise = monitor.noise(iterate.point.f)
    for attempt in range(_MOST_TRIALS):
        if step is None or step.length == 0:
            break
        prediction = predict(model, step, region.penalty, f_noise)
        hopeless += prediction.reduction <= prediction.noise
        exhausted = hopeless > _MOST_HOPELESS or (hopeless and step.length < _VANISHING)
        if attempt and iterate.in_domain and exhausted:
            break
        found, share = None, _BLIND_SHARE
        if prediction.descent > -prediction.noise or not iterate.in_domain:
            found = corrected(model, step, prediction)
            hindered += found is None
        if found is not None:
            solution, trial = found
            f = model.constraints.evaluator.value(trial)
            reduction = _actual_reduction(model, found, f, prediction.penalty)
            undefined = not math.isfinite(f)
            if not undefined and _pays(model, prediction, reduction, attempt):
                strict = model.constraints.all_strict
                new = monitor.differentiate(trial.x, f, trial.c, strict)
                undefined = not new.is_finite()
                if not undefined:
                    return Accepted(
                        new,
                        solution,
                        step.solution.y,
                        step.length,
                        _next_region(region, step, prediction, reduction, attempt),
                        reduction > prediction.noise or not iterate.in_domain,
                        hindered,
                    )
            if not undefined:
                share = _share_at_least_of_parabola(prediction.descent, reduction)
            elif (singular := model.term.bounds_hit(solution)) is not None:
                return Rejected(True, singular)
        step = _next_trial(model, step, share)
    return Rejected(undefined)


def _actual_reduction(model: Model, found: Corrected, f: float, penalty: float) -> float:
    iterate, constraints, linear = model.iterate, model.constraints, model.linear
    reduction = iterate.point.f - f - model.term.change(iterate.g, found.solution)
    if not penalty:
        return reduction
    violation = linear.violation_of(constraints.excess(found.trial.c[constraints.general]))
    return reduction + penalty * (linear.violation - violation)


def _pays(model: Model, prediction: Prediction, reduction: float, attempt: int) -> bool:
    wanted = _ACCEPTABLE * prediction.reduction
    if not model.iterate.in_domain:
        return reduction >= wanted - prediction.noise or attempt >= _ENTRY_TRIALS
    # Rounding excuses the model's own step, but not one that was cut until it is noise.
    return reduction >= (wanted if attempt else wanted - prediction.noise)


def _share_at_least_of_parabola(descent: float, reduction: float) -> float:
    share = descent / (2 * (descent - reduction))
    return min(share, _MOST_SHARE) if share > _LEAST_SHARE else _LEAST_SHARE


def _next_trial(model: Model, step: TrialStep, share: float) -> TrialStep | None:
    if model.iterate.in_domain:
        return shorter_step(model, step, share * step.length)
    # The step can be no shorter than the way into g's domain.
    mean_curvature = (model.diagonal / model.metric).mean()
    damping = max(step.formulation.damping, mean_curvature, model.objective_scale) / share
    return damped_step(model, step.formulation._replace(damping=damping, relaxation=1.0))


def _next_region(
    region: TrustRegion, step: TrialStep, prediction: Prediction, reduction: float, rejections: int
) -> TrustRegion:
    if reduction < _GOOD * prediction.reduction - prediction.noise:
        radius = step.length
    elif rejections:
        radius = _CAUTIOUS_GROWTH * step.length
    else:
        radius = max(region.radius, _GROWTH * step.length)
    radius = min(max(radius, _LEAST_RADIUS), _MOST_RADIUS)
    # Unless the damping outweighs the curvature, Newton's step will fit into the new radius.
    share, added = step.length / radius, step.damped_curvature - step.curvature
    damping = share * step.formulation.damping if share * added > abs(step.curvature) else 0.0
    return TrustRegion(radius, prediction.penalty, damping)
