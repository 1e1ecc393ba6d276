"""The merit function, f + g + penalty * violation, and what the model predicts for it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS
from ippg.solver.methods.sqp.model import Model
from ippg.solver.methods.sqp.subproblem import TrialStep

#: The penalty exceeds the multipliers' norm by this factor, so that the step is one of descent.
_PENALTY_MARGIN = 1.2
#: Without multipliers the violation must still count, by this share of the objective's scale.
_LEAST_PENALTY = 1e-6
#: A reduction may be noise up to this many times the estimated rounding error.
_NOISE_MARGIN = 10.0


class Prediction(NamedTuple):
    penalty: float
    violation: float  # of the linearised constraints after the step
    descent: float  # the reduction to first order
    reduction: float
    noise: float  # how much of a reduction may be rounding


def predict(model: Model, step: TrialStep, last_penalty: float, f_noise: float) -> Prediction:
    iterate, linear, term, solution = model.iterate, model.linear, model.term, step.solution
    x = iterate.point.x
    terms = abs(iterate.point.f) + model.total_first_order + model.diagonal.dot(x * x) / x.size
    noise = f_noise + EPS * terms
    noise += np.abs(solution.y).dot(linear.rounding)
    descent = -iterate.point.gradient.dot(solution.d) - term.change(iterate.g, solution)
    if term.g is not None:
        of_prox = term.operator.noise * np.abs(solution.normal).dot(np.abs(solution.x))
        noise += EPS * abs(solution.g or 0.0) + of_prox
    penalty = violation = 0.0
    if model.constraints.any_elastic:
        penalty = linear.dual_norm(solution.y)
        if not step.formulation.elastic:
            penalty = max(_PENALTY_MARGIN * penalty, _LEAST_PENALTY * model.objective_scale)
            penalty = max(penalty, math.sqrt(penalty * last_penalty))  # it falls only gradually
        violation = model.violation_after(solution.d)
        descent += penalty * (linear.violation - violation)
        noise += penalty * linear.violation_of(linear.rounding)
    rise = step.curvature / 2
    if rise < 0:
        # On a curved set, f's concavity is what pays for following the set.
        descent, rise = descent - rise * (term.g is not None), 0.0
    reduction = max(descent - rise, descent / 2)
    return Prediction(penalty, violation, descent, reduction, _NOISE_MARGIN * noise)
