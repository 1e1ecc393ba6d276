"""What to try when no step lowers the violation, before the problem is called infeasible."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.methods.sqp.model import Model
from ippg.solver.methods.sqp.subproblem import TrialStep
from ippg.solver.monitor import Monitor
from ippg.solver.state import Ending, State

#: A weighted violation under this is none.
FEASIBLE = 1e-9
_PENALTY_GROWTH = 1e3
#: A step that removes less than this share of the violation, under a penalty this near the
#: highest, shows that the violation is stationary.
_NO_DESCENT, _NEARLY_HIGHEST = 1e-8, 1e-4
#: Learnt curvature this many times the objective's value and slope stems from a steep region that
#: is left behind. It holds back any step, and is dropped up to this often.
_STALE, _MOST_RELEARNING = 1e10, 10
#: Seeded restarts nearby, and the spread of the first in the variables' scales.
_MOST_PERTURBATIONS, _SPREAD = 3, 0.3
#: A constraint is part of a conflict if its weighted multiplier has this share of the largest.
_INVOLVED = 1e-3


class RaisePenalty(NamedTuple):
    limit: float


class Relax(NamedTuple):
    """Make every constraint elastic that has no `keep_feasible`."""


class Restart(NamedTuple):
    """Start from a point with a fresh Hessian model."""

    point: Point
    strict: Array
    penalty: float = 0.0


Action = RaisePenalty | Relax | Restart | Ending


class Attempts(NamedTuple):
    """Each remedy can be used only a few times, so a solve that takes no steps ends."""

    may_relax: bool
    last_feasible: Point | None = None
    relearnt: int = 0
    went_back: bool = False
    perturbations: int = 0
    least_infeasible: tuple[float, Ending] | None = None


def is_locally_infeasible(model: Model, step: TrialStep | None) -> bool:
    """Whether the violation cannot fall to first order, however little f counts."""
    if step is None or not step.formulation.elastic or step.formulation.relaxation < 1:
        return False
    if model.penalty_limit < _NEARLY_HIGHEST * model.highest_penalty_limit:
        return False
    violation = model.linear.violation
    return violation > FEASIBLE and model.violation_after(step.solution.d) > (
        (1 - _NO_DESCENT) * violation
    )


def can_relax(model: Model, attempts: Attempts) -> bool:
    constraints = model.constraints
    insisted = model.problem.keep_feasible[constraints.general]
    return attempts.may_relax and bool((constraints.strict & ~insisted).any())


def restore(
    model: Model, state: State, stationary: bool, attempts: Attempts, monitor: Monitor
) -> tuple[Action, Attempts]:
    """The next remedy at an infeasible standstill. `stationary` is `is_locally_infeasible`."""
    problem, point, strict = model.problem, state.point, model.constraints.all_strict
    may_rise = model.penalty_limit < model.highest_penalty_limit
    if not stationary and model.linear.violation and may_rise:
        return RaisePenalty(_PENALTY_GROWTH * model.penalty_limit), attempts
    if can_relax(model, attempts):
        return Relax(), attempts
    is_stale = model.second_order > _STALE * (model.first_order + abs(point.f)) > 0
    if attempts.relearnt < (_MOST_RELEARNING if is_stale else not stationary):
        return Restart(point, strict), attempts._replace(relearnt=attempts.relearnt + 1)
    if (feasible := attempts.last_feasible) is not None and not attempts.went_back:
        # f lured the steps out of a feasible set that is not empty, so stay inside this time.
        inside = strict | problem.holds_strictly(feasible.c)
        return Restart(feasible, inside, model.penalty_limit), attempts._replace(went_back=True)

    violation = largest(np.abs(model.linear.excess))
    least = attempts.least_infeasible
    if least is None or violation < least[0]:
        least = violation, endings.infeasible(problem, state, _conflict(model, state))
    attempts = attempts._replace(least_infeasible=least)
    # The violation may merely be flat here, or be a dead end that another route avoids.
    nonconvex = model.constraints.nonlinear or not model.term.convex
    while nonconvex and attempts.may_relax and attempts.perturbations < _MOST_PERTURBATIONS:
        attempts = attempts._replace(perturbations=attempts.perturbations + 1)
        if (nearby := _perturbed(model, attempts.perturbations, monitor)) is not None:
            return Restart(nearby, strict), attempts
    return least[1], attempts


def _conflict(model: Model, state: State) -> Array:
    """The constraints that are violated, or that push back against those."""
    constraints, linear, y = model.constraints, model.linear, state.multipliers().y
    weighted = np.abs(y[constraints.general] / linear.weights)
    involved = weighted > _INVOLVED * largest(weighted)
    involved |= np.abs(linear.excess) > FEASIBLE * linear.scales
    named = constraints.spread(involved if involved.any() else constraints.strict)
    if constraints.simple is not None:
        named[constraints.simple.constraints] = y[constraints.simple.constraints]
    return named.nonzero()[0]


def _perturbed(model: Model, count: int, monitor: Monitor) -> Point | None:
    """A seeded point near the iterate, or later near the start, if `fun` may be called there."""
    problem, (lb, ub), strict = model.problem, model.constraints.box, model.constraints.all_strict
    centre, scales = model.iterate.point.x, model.scales
    if count > 1:
        centre, scales = problem.x0, monitor.scaling.typical
    move = _SPREAD * count * scales * np.random.default_rng(count).normal(size=problem.n)
    x = centre + move
    x = np.clip(np.where((x < lb) | (x > ub), x - 2 * move, x), lb, ub)
    c = problem.constraint_values(x)
    if not (np.isfinite(c).all() and problem.holds_strictly(c)[strict].all()):
        return None
    point = monitor.differentiate(x, problem.objective(x), c, strict)
    return point if point.is_finite() else None
