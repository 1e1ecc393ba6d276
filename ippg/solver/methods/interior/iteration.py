"""The stages of a solve: an earlier face, a quadratic program, the central path, restoration."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.kkt.sequence import TooMuchFill
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.central_path import follow_path
from ippg.solver.methods.interior.context import Context, context_at
from ippg.solver.methods.interior.crossover import cross_over
from ippg.solver.methods.interior.faces import face_of_solution
from ippg.solver.methods.interior.finish import End, Stage
from ippg.solver.methods.interior.program import solve_program
from ippg.solver.methods.interior.restoration import restore
from ippg.solver.methods.interior.rows import Linearization
from ippg.solver.methods.interior.start import cold_parameter, first_iterate
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Multipliers

_MOST_RESTORATIONS = 8
#: A warm start is a solved one if its barrier parameter is this far under a cold start's.
_SOLVED_BEFORE = 1e-6


class DenseCurvature(Exception):
    """Some function's Hessian is not sparse, and would take many gradients to measure or learn."""


def run(
    problem: Problem,
    settings: Settings,
    start: Start,
    monitor: Monitor,
    affords_dense_hessian: Callable[[], bool] = lambda: True,
) -> PathRun:
    """Raises `TooMuchFill`, or before any step `DenseCurvature`, for another method to go on."""

    def before_dense_hessian() -> None:
        if state.point is start.point and not affords_dense_hessian():
            raise DenseCurvature

    context, at = context_at(problem, settings, start, monitor, before_dense_hessian)
    rows = context.form.rows
    y = None if start.multipliers is None else rows.multipliers_of(start.multipliers.y)
    state = context.state(at, np.zeros(rows.m) if y is None else y)
    yield state
    last_mu = 0.0 if settings.warm_start is None else settings.warm_start.barrier_parameter
    stages = _solve(context, at, y, last_mu)
    while True:
        try:
            reached = next(stages)
        except TooMuchFill:
            if not context.hessians.simplify():
                raise
            stages = _solve(context, at, y, last_mu)
        except StopIteration as stop:
            reason, context, iterate = stop.value
            break
        else:
            if reached.g != np.inf:  # an iterate outside a set of g is none to show
                yield (state := reached)
    if reason is Stop.INFEASIBLE and iterate is not None:
        ray = Multipliers(rows.problem_multipliers(iterate.y), *np.zeros((2, problem.n)))
        state = state._replace(multipliers=lambda: ray)
    return Candidate(state, reason, context.evaluator.strict)


def _solve(
    context: Context,
    at: Linearization,
    y: Array | None,
    last_mu: float,
) -> Stage:
    if any_of(context.form.lb > context.form.ub):
        return End(Stop.INFEASIBLE, context)
    x, hessian = context.origin, None
    if y is not None or context.form.rows.is_linear:
        hessian = context.hessian(at, np.zeros(at.c.size) if y is None else y)
    cold = cold_parameter(context, at)
    if hessian is not None and y is not None and last_mu <= _SOLVED_BEFORE * cold:
        iterate, face = face_of_solution(context, at, y)
        for on, state in cross_over(context, iterate, hessian, face, max(last_mu, EPS * cold), 0.0):
            yield state
            if state.may_be_final:
                return End(Stop.CONVERGED, on)
    if hessian is not None and context.form.rows.is_linear:
        reason, context, evaluated = end = yield from solve_program(context, at, hessian)
        if reason is not None:
            return end
        if evaluated is not None:
            at, x, y = evaluated.at, evaluated.w[: x.size], None
    return (yield from _follow_and_restore(context, at, x, y, last_mu))


def _follow_and_restore(
    context: Context, at: Linearization, x: Array, y: Array | None, last_mu: float
) -> Stage:
    """Follow the central path from the variables x, and restore feasibility where it jams."""
    for _ in range(_MOST_RESTORATIONS):
        first = first_iterate(context, at, x, y, last_mu)
        if first is None and context.may_relax:
            context = context.relaxed()
            first = first_iterate(context, at, x, y, last_mu)
        if first is None:
            break
        reason, context, jammed = end = yield from follow_path(context, *first)
        if reason is not None or jammed is None:
            return end
        context = context.rescaled(jammed.at, jammed.w)
        restored = yield from restore(context, jammed)
        if restored is None:
            return End(Stop.INFEASIBLE, context)
        at, x, y = restored.at, restored.w[: x.size], None
    return End(Stop.NO_PROGRESS, context)
