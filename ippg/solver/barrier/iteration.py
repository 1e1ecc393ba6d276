"""The main loop: one factorisation, a barrier parameter and a line search per step."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ippg.arrays import Array
from ippg.linalg.kkt import TooMuchFill
from ippg.problem.problem import Problem
from ippg.solver.barrier.context import Context, context_at
from ippg.solver.barrier.crossover import Model, cross_over
from ippg.solver.barrier.faces import face_of_multipliers, identify_face
from ippg.solver.barrier.form import Linearization
from ippg.solver.barrier.newton import (
    FAINT_SHIFT,
    Iterate,
    NewtonSystem,
    barrier_curvature,
    factor_convex,
)
from ippg.solver.barrier.parameter import next_barrier_parameter, predict
from ippg.solver.barrier.restoration import restore
from ippg.solver.barrier.search import Accepted, LineSearch, Merit
from ippg.solver.barrier.start import cold_parameter, first_iterate, with_fresh_duals
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import State

#: The crossover is first tried when this share of the objective's scale is left to gain, and
#: again each time that has fallen by `_RETRY`. Rounding hides anything under `_LAST_CROSSOVER`.
_FIRST_CROSSOVER, _RETRY, _LAST_CROSSOVER = 1e-9, 30.0, 1e-15
#: Newton's method removes residuals far faster than it closes the duality gap.
_RESIDUAL_WEIGHT = 1e-3
#: With this share left the shift stays above a faint one. Fainter negative curvature, as on a singular arc,
#: would be followed for hundreds of steps that gain next to nothing.
_NEARLY_SOLVED = 1e-6
#: So many steps in a row under this length mean that the iterate has jammed.
_SHORT_STEP, _MOST_SHORT_STEPS = 0.05, 5
#: Multipliers that outweigh the objective this much show linearised constraints that conflict.
_INCONSISTENT = 1e12
_MOST_RESTORATIONS = 8
#: Steps in a row that may change the objective by no more than `_IDLE` of its scale.
_IDLE, _MOST_IDLE_STEPS = 1e-12, 10
#: A warm start is a solved one if its barrier parameter is this far under a cold start's.
_SOLVED_BEFORE = 1e-6

#: Yields each accepted step, and returns why it stopped and the constraints that are still strict.
Steps: TypeAlias = Generator[State, None, tuple[Stop, Array]]


class Controls(NamedTuple):
    """What one step passes to the next, besides the iterate."""

    mu: float
    shift: float = 0.0  # the last that the inertia needed
    filter: tuple[Merit, ...] = ()
    crossover_at: float = _FIRST_CROSSOVER
    short_steps: int = 0
    idle_steps: int = 0


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    context, at = context_at(problem, settings, start, monitor)
    y = None if start.multipliers is None else start.multipliers.y
    state = context.state(at, np.zeros(problem.m) if y is None else y)
    yield state
    last_mu = 0.0 if settings.warm_start is None else settings.warm_start.barrier_parameter
    steps = _solve(context, at, y, last_mu)
    while True:
        try:
            state = next(steps)
        except StopIteration as end:
            return Candidate(state, *end.value)
        except TooMuchFill:
            context = replace(context, strict=context.strict & context.holds(state.point.c))
            if not context.hessians.drop_given():
                return Candidate(state, Stop.NO_PROGRESS, context.strict)
            steps = _solve(context, context.form.linearize(state.point), None, 0.0)
        else:
            yield state


def _solve(context: Context, at: Linearization, y: Array | None, last_mu: float) -> Steps:
    """Follow the central path, and restore feasibility each time the iterate jams."""
    if y is not None and last_mu <= _SOLVED_BEFORE * cold_parameter(context, at):
        w, face = face_of_multipliers(context.form, at, y)
        hessian = context.hessians.at(at, y, context.strict)
        if (yield from cross_over(context, Model(at, w, y, hessian), face, last_mu, 0.0)):
            return Stop.CONVERGED, context.strict
    first = first_iterate(context, at, y, last_mu)
    for _ in range(_MOST_RESTORATIONS):
        if first is None:
            break
        context, iterate, stop = yield from _follow_path(context, *first)
        if stop is not None:
            return stop, context.strict
        context = context.rescaled(iterate.at)
        restored = yield from restore(context, iterate)
        first = None if restored is None else with_fresh_duals(context, restored.at, restored.w)
    return Stop.NO_PROGRESS, context.strict


def _follow_path(
    context: Context, iterate: Iterate, mu: float
) -> Generator[State, None, tuple[Context, Iterate, Stop | None]]:
    """Take Newton steps until there is a reason to stop, or restoration is needed (None)."""
    form, controls = context.form, Controls(mu)
    hessian = context.hessians.at(iterate.at, iterate.y, context.strict)
    while controls.idle_steps < _MOST_IDLE_STEPS and controls.crossover_at > _LAST_CROSSOVER:
        at, w, y, _, _ = iterate
        typical = context.typical_curvature(at, y, hessian, controls.mu)
        diagonal = barrier_curvature(form, iterate)
        reduced = factor_convex(context, at, hessian, diagonal, typical, controls.shift)
        if reduced is None:
            break
        system = NewtonSystem(form, iterate, reduced)
        predictor = predict(system)
        scale = context.objective_scale(at, hessian)
        left = (predictor.gap + _RESIDUAL_WEIGHT * predictor.residuals) / scale
        is_feasible = context.nearly_feasible(system.residual)
        if not (
            is_feasible or predictor.residuals <= _INCONSISTENT * (context.first_change + scale)
        ):
            return context, iterate, None

        is_due = left <= controls.crossover_at or controls.idle_steps == _MOST_IDLE_STEPS // 2
        if is_due and is_feasible:
            face = identify_face(form, iterate, predictor.step)
            allowance = predictor.gap + predictor.residuals
            model = Model(at, w, y, hessian)
            if (yield from cross_over(context, model, face, controls.mu, allowance)):
                return context, iterate, Stop.CONVERGED
            controls = controls._replace(crossover_at=min(left, controls.crossover_at) / _RETRY)

        if left <= _NEARLY_SOLVED and controls.crossover_at == _FIRST_CROSSOVER:
            shift = max(reduced.shift, FAINT_SHIFT)
        else:
            shift = reduced.shift

        weights = context.barrier_weights(at)
        mu = next_barrier_parameter(controls.mu, weights, predictor, scale, is_feasible)
        search = LineSearch(
            context, system, mu * weights, left, controls.filter if mu == controls.mu else ()
        )
        accepted = search.run(predictor)
        controls = _after_step(controls._replace(mu=mu), shift, accepted, scale)
        if accepted is not None:
            iterate = accepted.iterate
            context.hessians.learn(at, iterate.at, iterate.y)
            hessian = context.hessians.at(iterate.at, iterate.y, context.strict)
            yield context.state(iterate.at, iterate.y, mu, hessian)

        if context.has_outgrown_scales(iterate.at):
            context, controls = context.rescaled(iterate.at), controls._replace(filter=())
        if controls.short_steps >= _MOST_SHORT_STEPS:
            if search.blocked and context.may_relax:
                context = replace(context, strict=context.problem.keep_feasible)
            elif not is_feasible:
                return context, iterate, None
            elif accepted is None:
                break
            controls = controls._replace(short_steps=0, filter=())
    return context, iterate, Stop.NO_PROGRESS


def _after_step(
    controls: Controls, shift: float, accepted: Accepted | None, objective_scale: float
) -> Controls:
    if accepted is None:
        return controls._replace(short_steps=_MOST_SHORT_STEPS)
    return controls._replace(
        shift=shift or controls.shift,
        filter=accepted.filter,
        short_steps=controls.short_steps + 1 if accepted.length < _SHORT_STEP else 0,
        idle_steps=controls.idle_steps + 1 if accepted.change <= _IDLE * objective_scale else 0,
    )
