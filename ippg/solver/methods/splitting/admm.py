"""ADMM, in its Douglas-Rachford form, with Anderson acceleration: one prox per iteration."""

from __future__ import annotations

from itertools import count

import numpy as np

from ippg.arrays import Array, length_of
from ippg.problem.problem import Problem
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.methods.splitting.anchor import anchor_near
from ippg.solver.methods.splitting.anderson import Anderson
from ippg.solver.methods.splitting.diagnosis import blame_prox, diagnose, has_run_away
from ippg.solver.methods.splitting.douglas_rachford import Split, build_map
from ippg.solver.methods.splitting.iterate import Iterate, first_iterate, state_of
from ippg.solver.methods.splitting.limits import Limits, tightened
from ippg.solver.methods.splitting.model import moved, relaxed
from ippg.solver.methods.splitting.residuals import (
    IN_DOMAIN,
    MOST_STEPS,
    Targets,
    constraint_scales,
    stagnates,
    targets_for,
)
from ippg.solver.methods.splitting.step_size import next_window
from ippg.solver.methods.splitting.term import is_foreign
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings

#: Iterations between reviews of the step: a few more than the acceleration remembers.
_REVIEW = 25


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    current, window = first_iterate(problem, settings, start)
    yield state_of(problem, current)
    convex, targets = current.mapping.limits.term._convex, targets_for(monitor, start)
    z = current.mapping.argument(current.split)
    z = z + current.mapping.residual(current.split, current.model)
    anderson, reviews, steps = Anderson(z.size, convex), [], 0
    due, wait = 1, 1  # a model that keeps proving exact is renewed less and less often
    for iteration in count(1):
        problem.budget.check()
        old, review = current, iteration % _REVIEW == 0
        current = Iterate(old.mapping, old.model, old.mapping.backward(z))
        nearly = current.residuals().excess(targets) <= 1
        if iteration >= due or review or nearly:
            current = _renewed(problem, monitor, start, current)
            wait = min(2 * wait, _REVIEW) if current.model.exact else 1
            due = iteration + wait

        if nearly and current.reached and current.residuals().excess(targets) <= 1:
            state, ending = state_of(problem, current), blame_prox(problem, monitor, current, 0.0)
            yield state._replace(may_be_final=ending is None)
            return ending or Candidate(state, Stop.CONVERGED, start.strict)
        if current.reached or (review and _is_useful(old, current)):
            steps += 1
            yield state_of(problem, current)

        if review:
            reviews.append(current.residuals())
            stuck = stagnates([seen.excess(targets) for seen in reviews], _REVIEW, problem.n)
            if ending := diagnose(problem, monitor, current, window, reviews, stuck):
                return ending
            if has_run_away(current, reviews[-1]):
                break
            if stuck and current.reached:
                return Candidate(state_of(problem, current), Stop.NO_PROGRESS, start.strict)
            if stuck or steps >= MOST_STEPS:
                multipliers = state_of(problem, current).multipliers()
                start = Start(current.model.point, start.scales, start.strict, multipliers)
                break
            window = next_window(window, old.mapping.limits, current.model, current.split)
            current = current._replace(model=relaxed(current.model))

        current = _remapped(problem, targets, start.strict, old, current, window.step)
        if current.mapping.solve is not old.mapping.solve:
            z = current.mapping.argument(current.split)
        if window.step != old.mapping.step or current.model.curvature is not old.model.curvature:
            anderson = Anderson(z.size, convex)
        residual = current.mapping.residual(current.split, current.model)
        if not (length := length_of(residual)) < np.inf:
            break
        z, window = anderson.next(z, residual), window.including(length)
    return (yield from continue_with_sqp(problem, settings, start, monitor))


def _renewed(problem: Problem, monitor: Monitor, start: Start, current: Iterate) -> Iterate:
    """With the model expanded at the prox's output, or as near it as `fun` may be called."""
    mapping, model, split, _ = current
    x, in_domain = _within_bounds(problem, mapping.limits, split)
    point = anchor_near(problem, monitor, x, model.point, start.point, start.strict)
    if point is None:
        return current
    model = moved(model, point, split.y[: problem.m], problem.differenced)
    return Iterate(mapping, model, split, in_domain and np.array_equal(point.x, x))


def _within_bounds(problem: Problem, limits: Limits, split: Split) -> tuple[Array, bool]:
    """The prox's output within the bounds, and whether it is still in g's domain."""
    if not limits.bounded.size:
        return split.x, True
    clipped = np.clip(split.x, problem.lb, problem.ub)
    active, exact = split.y[problem.m :] != 0, clipped.copy()
    exact[limits.bounded[active]] = split.copies[problem.m :][active]
    if length_of(exact - split.x) <= IN_DOMAIN * length_of(split.x):
        return exact, True
    return clipped, np.array_equal(clipped, split.x)


def _is_useful(old: Iterate, new: Iterate) -> bool:
    """Where g is finite, the model's point serves as an iterate even if it is not the prox's.

    A foreign value does not tell, since it may leave out the set that its prox projects on.
    """
    term, point = new.mapping.limits.term, new.model.point
    if point is old.model.point or is_foreign(term):
        return False
    return term._value(point.x) != np.inf


def _remapped(
    problem: Problem, targets: Targets, strict: Array, old: Iterate, new: Iterate, step: float
) -> Iterate:
    """With a map that fits the model and the step. It is factored again only if it must be."""
    mapping, model = old.mapping, new.model
    if strict.any():
        # The margin is twice the miss that is allowed at the end, and well within the tolerance.
        margins = 2 * targets.primal * constraint_scales(model, new.split.x) * strict
        mapping = mapping._replace(limits=tightened(mapping.limits, problem, margins))
    same = model.curvature is old.model.curvature and model.jacobian is old.model.jacobian
    if not same or step != mapping.step:
        mapping = build_map(mapping.limits, model, step)
    return new._replace(mapping=mapping)
