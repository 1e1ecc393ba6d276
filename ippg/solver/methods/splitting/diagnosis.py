"""Why ADMM does not converge: infeasibility, curved constraints or an inexact prox."""

from __future__ import annotations

import numpy as np

from ippg.arrays import length_of
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.methods.splitting.iterate import Iterate, state_of
from ippg.solver.methods.splitting.residuals import (
    DIVERGENCE,
    Residuals,
    diverges,
)
from ippg.solver.methods.splitting.step_size import Window
from ippg.solver.methods.splitting.term import (
    is_foreign,
    is_tolerable,
    limited_by_prox,
    prox_error,
)
from ippg.solver.monitor import Monitor
from ippg.solver.state import Ending

#: Below this size SQP is quick whatever the constraints are.
MANY_VARIABLES = 200
#: A residual this many times the error of the prox may be that error alone.
_NOISE = 3.0
#: An infeasible ending names the constraints that miss by this share of the worst.
_NAMED = 0.01


def diagnose(
    problem: Problem,
    monitor: Monitor,
    current: Iterate,
    window: Window,
    reviews: list[Residuals],
    stuck: bool,
) -> Ending | None:
    """An ending that SQP could not improve on."""
    if diverges(reviews) and _proves_infeasible(problem, current, reviews[-1]):
        misses = reviews[-1].misses
        worst = np.argsort(-misses, kind="stable")
        named = worst[misses[worst] > _NAMED * reviews[-1].violation]
        return endings.infeasible(problem, state_of(problem, current), named)
    if stuck or window.least > window.least_before / 2:
        gap = 0.0 if stuck else window.least / np.sqrt(problem.n)
        return blame_prox(problem, monitor, current, gap)
    return None


def _proves_infeasible(problem: Problem, current: Iterate, residuals: Residuals) -> bool:
    """Whether the multipliers dwarf any slope of f + g, under constraints that act as linear.

    A small problem is left to SQP, which can restart from other points.
    """
    model, split = current.model, current.split
    if problem.n < MANY_VARIABLES or split.g is None or model.curved:
        return False
    slope = length_of(model.gradient) + length_of(model.curvature * split.x)
    return residuals.multiplier > DIVERGENCE * (slope + abs(split.g) / np.linalg.norm(split.x))


def has_run_away(current: Iterate, residuals: Residuals) -> bool:
    """Many curved constraints may have no common tangents, and then blow up the multipliers."""
    slope = length_of(current.model.gradient) + length_of(current.split.subgradient)
    return current.model.curved and residuals.multiplier > DIVERGENCE * slope > 0


def blame_prox(problem: Problem, monitor: Monitor, current: Iterate, gap: float) -> Ending | None:
    """The ending, if the prox misses the tolerance and its error may explain a residual `gap`."""
    term, step, split = current.mapping.limits.term, current.mapping.step, current.split
    if not is_foreign(term):
        return None
    error = prox_error(term, split.x, split.subgradient, step)
    tolerable = is_tolerable(error, split.x + step * split.subgradient, monitor.dual_tol)
    if tolerable or not gap <= _NOISE * error:
        return None
    return limited_by_prox(state_of(problem, current), error)
