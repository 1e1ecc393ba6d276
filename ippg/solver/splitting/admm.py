"""ADMM, in its Douglas-Rachford form, with Anderson acceleration: one prox per iteration."""

from __future__ import annotations

from itertools import count
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, length_of
from ippg.linalg.curvature import Curvature
from ippg.problem.normals import split_normal
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.splitting.anchor import anchor_near
from ippg.solver.splitting.anderson import Anderson
from ippg.solver.splitting.douglas_rachford import Map, Split, build_map
from ippg.solver.splitting.limits import Limits, limits_of, tightened
from ippg.solver.splitting.model import Model, first_model, moved, relaxed
from ippg.solver.splitting.residuals import (
    AIM,
    DIVERGENCE,
    IN_DOMAIN,
    MOST_STEPS,
    Residuals,
    constraint_scales,
    diverges,
    measure,
    needs_no_multipliers,
    stagnates,
)
from ippg.solver.splitting.step_size import Window, first_step, next_window
from ippg.solver.splitting.term import (
    is_foreign,
    is_tolerable,
    limited_by_prox,
    longest_step,
    prox_error,
)
from ippg.solver.state import Ending, Multipliers, State

#: Below this size SQP is quick whatever the constraints are.
MANY_VARIABLES = 200
#: Iterations between reviews of the step: a few more than the acceleration remembers.
_REVIEW = 25
#: A residual this many times the error of the prox may be that error alone.
_NOISE = 3.0
#: An infeasible ending names the constraints that miss by this share of the worst.
_NAMED = 0.01
#: Multipliers under this share of the curvature times x do not lengthen the step any further.
_FAINT = 0.01


class Iterate(NamedTuple):
    mapping: Map
    model: Model
    split: Split  # the newest output of the prox
    reached: bool = False  # whether the model is expanded at that output

    def residuals(self) -> Residuals:
        return measure(self.mapping.limits, self.model, self.split)


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    current, window = _first_iterate(problem, settings, start)
    first, steps = _state(problem, current), 0
    yield first
    convex = current.mapping.limits.term._convex
    z = current.mapping.argument(current.split)
    z = z + current.mapping.residual(current.split, current.model)
    anderson, reviews = Anderson(z.size, convex), []
    due, wait = 1, 1  # a model that keeps proving exact is renewed less and less often
    for iteration in count(1):
        problem.budget.check()
        old, review = current, iteration % _REVIEW == 0
        current = Iterate(old.mapping, old.model, old.mapping.backward(z))
        nearly = current.residuals().excess(monitor) <= 1
        if iteration >= due or review or nearly:
            current = _renewed(problem, monitor, start, current)
            wait = min(2 * wait, _REVIEW) if current.model.exact else 1
            due = iteration + wait

        if nearly and current.reached and current.residuals().excess(monitor) <= 1:
            state, ending = _state(problem, current), _blame_prox(problem, monitor, current, 0.0)
            yield state._replace(certified=ending is None)
            return ending or Candidate(state, Stop.CONVERGED, start.strict)
        if current.reached or (review and _is_in_domain(current)):
            steps += 1
            yield _state(problem, current)

        if review:
            reviews.append(current.residuals())
            stuck = stagnates([seen.excess(monitor) for seen in reviews], _REVIEW)
            if ending := _diagnosis(problem, monitor, current, window, reviews, stuck):
                return ending
            if _has_run_away(current, reviews[-1]):
                return Candidate(first, Stop.NO_PROGRESS, start.strict)
            if stuck or steps >= MOST_STEPS:
                return Candidate(_state(problem, current), Stop.NO_PROGRESS, start.strict)
            window = _reviewed(window, current, reviews[-1])
            current = current._replace(model=relaxed(current.model))

        current = _remapped(problem, monitor, start.strict, old, current, window.step)
        if current.mapping.solve is not old.mapping.solve:
            z = current.mapping.argument(current.split)
        if window.step != old.mapping.step or current.model.curvature is not old.model.curvature:
            anderson = Anderson(z.size, convex)
        residual = current.mapping.residual(current.split, current.model)
        if not (length := length_of(residual)) < np.inf:
            break
        z, window = anderson.next(z, residual), window.including(length)
    return Candidate(first, Stop.NO_PROGRESS, start.strict)


def _first_iterate(problem: Problem, settings: Settings, start: Start) -> tuple[Iterate, Window]:
    limits, model = limits_of(problem), first_model(start.point)
    split, ceiling = _first_split(problem, limits, start), longest_step(limits.term, settings)
    step = min(_remembered_step(start) or first_step(limits, model, split, start.scales), ceiling)
    return Iterate(build_map(limits, model, step), model, split, True), Window(step, ceiling, split)


def _first_split(problem: Problem, limits: Limits, start: Start) -> Split:
    point, bounded = start.point, limits.bounded
    copies = np.clip(np.concatenate((point.c, point.x[bounded])), limits.lower, limits.upper)
    y, subgradient = np.zeros(copies.size), np.zeros(problem.n)
    if (known := start.multipliers) is not None:
        y = np.nan_to_num(np.concatenate((known.y, known.y_bounds[bounded])))
        subgradient = -point.gradient - point.jacobian.T @ y[: problem.m]
        subgradient[bounded] -= y[problem.m :]
    return Split(point.x, limits.term._value(point.x), subgradient, copies, y)


def _remembered_step(start: Start) -> float | None:
    step = np.ravel(start.memory.get("splitting_step", []))
    return float(step[0]) if step.size == 1 and 0 < step[0] < np.inf else None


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


def _is_in_domain(current: Iterate) -> bool:
    """Where g is finite, the model's point is a useful iterate even if it is not the prox's."""
    g = current.mapping.limits.term._value(current.model.point.x)
    return g is not None and g < np.inf


def _reviewed(window: Window, current: Iterate, residuals: Residuals) -> Window:
    """The next step. Multipliers that tend to 0 must not lengthen it without end."""
    limits, model, split = current.mapping.limits, current.model, current.split
    if needs_no_multipliers(limits, model):
        window = window._replace(ceiling=window.step)
    slope = residuals.multiplier + _FAINT * length_of(model.curvature * split.x)
    return next_window(window, split, slope, limits.term._convex)


def _remapped(
    problem: Problem, monitor: Monitor, strict: Array, old: Iterate, new: Iterate, step: float
) -> Iterate:
    """With a map that fits the model and the step. It is factored again only if it must be."""
    mapping, model = old.mapping, new.model
    if strict.any():
        # The margin is twice the miss that is allowed at the end, and well within the tolerance.
        margins = 2 * AIM * monitor.primal_tol * constraint_scales(model, new.split.x) * strict
        mapping = mapping._replace(limits=tightened(mapping.limits, problem, margins))
    same = model.curvature is old.model.curvature and model.jacobian is old.model.jacobian
    if not same or step != mapping.step:
        mapping = build_map(mapping.limits, model, step)
    return new._replace(mapping=mapping)


def _diagnosis(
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
        return endings.infeasible(problem, _state(problem, current), named)
    if stuck or window.least > window.least_before / 2:
        gap = 0.0 if stuck else window.least / np.sqrt(problem.n)
        return _blame_prox(problem, monitor, current, gap)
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


def _has_run_away(current: Iterate, residuals: Residuals) -> bool:
    """Many curved constraints may have no common tangents, and then blow up the multipliers."""
    slope = length_of(current.model.gradient) + length_of(current.split.subgradient)
    return current.model.curved and residuals.multiplier > DIVERGENCE * slope > 0


def _blame_prox(problem: Problem, monitor: Monitor, current: Iterate, gap: float) -> Ending | None:
    """The ending, if the prox misses the tolerance and its error may explain a residual `gap`."""
    term, step, split = current.mapping.limits.term, current.mapping.step, current.split
    if not is_foreign(term):
        return None
    error = prox_error(term, split.x, split.subgradient, step)
    tolerable = is_tolerable(error, split.x + step * split.subgradient, monitor.dual_tol)
    if tolerable or not gap <= _NOISE * error:
        return None
    return limited_by_prox(_state(problem, current), error)


def _state(problem: Problem, current: Iterate) -> State:
    mapping, model, split, reached = current
    point, bounded, m = model.point, mapping.limits.bounded, problem.m
    step, curvature = mapping.step, model.curvature
    g = split.g if reached else mapping.limits.term._value(point.x)
    if needs_no_multipliers(mapping.limits, model):
        split = split._replace(subgradient=np.zeros(problem.n), y=np.zeros(split.y.size))

    def multipliers() -> Multipliers:
        if not bounded.size:
            parts = split_normal(problem.term, problem.lb, problem.ub, point.x, split.subgradient)
            return Multipliers(split.y, *parts)
        y_bounds = np.zeros(problem.n)
        y_bounds[bounded] = split.y[m:]
        return Multipliers(split.y[:m], split.subgradient, y_bounds)

    def memory() -> dict[str, Array]:
        return {"splitting_step": np.array([step])}

    return State(point, g, multipliers, 0.0, memory, hessian=lambda: Curvature(curvature))
