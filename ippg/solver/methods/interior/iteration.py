"""The main loop: one factorisation, a barrier parameter and a line search per step."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ippg.arrays import Array
from ippg.kkt.sequence import TooMuchFill
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.context import Context, context_at
from ippg.solver.methods.interior.controls import Controls, assess
from ippg.solver.methods.interior.crossover import Model, cross_over
from ippg.solver.methods.interior.faces import face_of_multipliers, identify_face
from ippg.solver.methods.interior.form import Linearization
from ippg.solver.methods.interior.newton import Iterate
from ippg.solver.methods.interior.parameter import next_barrier_parameter
from ippg.solver.methods.interior.restoration import restore
from ippg.solver.methods.interior.search import LineSearch
from ippg.solver.methods.interior.start import cold_parameter, first_iterate, with_fresh_duals
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import State

_MOST_RESTORATIONS = 8
#: A warm start is a solved one if its barrier parameter is this far under a cold start's.
_SOLVED_BEFORE = 1e-6

#: Yields each accepted step, and returns why it stopped and the constraints that are still strict.
Steps: TypeAlias = Generator[State, None, tuple[Stop, Array]]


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
            at = context.form.linearize(state.point)
            if (changed := context.after_too_much_fill(at)) is None:
                strict = context.strict & context.holds(at.point.c)
                return Candidate(state, Stop.NO_PROGRESS, strict)
            context, steps = changed, _solve(changed, at, y, last_mu)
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
    controls = Controls(mu)
    hessian = context.hessians.at(iterate.at, iterate.y, context.strict)
    while not controls.is_exhausted and (standing := assess(context, iterate, hessian, controls)):
        system, predictor, scale, is_feasible, is_consistent = standing
        if not is_consistent:
            return context, iterate, None

        if controls.wants_crossover(standing):
            model = Model(iterate.at, iterate.w, iterate.y, hessian)
            face = identify_face(context.form, iterate, predictor.step)
            allowance = predictor.gap + predictor.residuals
            if (yield from cross_over(context, model, face, controls.mu, allowance)):
                return context, iterate, Stop.CONVERGED
            controls = controls.after_crossover(standing)

        weights = context.barrier_weights(iterate.at)
        mu = next_barrier_parameter(controls.mu, weights, predictor, scale, is_feasible)
        controls = controls.with_parameter(mu)

        search = LineSearch(context, system, mu * weights, standing.left, controls.filter)
        accepted = search.run(predictor)
        controls = controls.after_step(standing, accepted)
        if accepted is not None:
            context.hessians.learn(iterate.at, accepted.iterate.at, accepted.iterate.y)
            iterate = accepted.iterate
            hessian = context.hessians.at(iterate.at, iterate.y, context.strict)
            yield context.state(iterate.at, iterate.y, mu, hessian)

        if context.has_outgrown_scales(iterate.at, iterate.w):
            context, controls = context.rescaled(iterate.at), controls.afresh()
        elif controls.is_jammed:
            if search.blocked and context.may_relax:
                context = replace(context, strict=context.problem.keep_feasible)
            elif not is_feasible:
                return context, iterate, None
            elif accepted is None:
                break
            controls = controls.afresh()
    return context, iterate, Stop.NO_PROGRESS
