"""Solves that end at the start, whichever method was asked for."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ippg.arrays import Array, any_of
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, State, Status

#: Without `primal_tol`, a row holds if it misses by this, relative to its value or to 1.
FEASIBILITY_TOL = 1e-8


def trivial_ending(problem: Problem, settings: Settings) -> Ending | None:
    if np.count_nonzero(np.isfinite(problem.x0)) < problem.n:
        message = "`x0` is not finite. Replace its NaN and inf entries by numbers."
        return Ending(Status.NOT_FINITE, message, bare_start(problem))
    if problem.m and any_of(problem.c_lb > problem.c_ub):
        row = int(np.nanargmax(problem.c_lb - problem.c_ub))
        message = (
            f"The problem is infeasible: {problem.constraint_name(row)} has the lower limit "
            f"{problem.c_lb[row]:.16g}, above its upper limit {problem.c_ub[row]:.16g}. "
            "Swap them, or make them equal for an equality."
        )
        problem.objective(problem.x0)  # for the result to show
        return Ending(Status.INFEASIBLE, message, bare_start(problem))
    if problem.term is None and not any_of(problem.lb != problem.ub):
        return _all_fixed(problem, settings)
    return None


def bare_start(problem: Problem) -> State:
    """The start, for a solve that ends before its first derivatives are in."""
    n, m = problem.n, problem.m
    unknown = np.full(n, np.nan)
    point = Point(
        problem.x0, problem.smooth.first_value, problem.c0, unknown, sparse.csr_array((m, n))
    )
    return State(point, None, partial(_no_multipliers, n, m), np.nan)


def without_multipliers(state: State) -> State:
    return state._replace(multipliers=partial(_no_multipliers, *state.point.jacobian.shape[::-1]))


def _no_multipliers(n: int, m: int) -> Multipliers:
    return Multipliers(np.zeros(m), np.zeros(n), np.zeros(n))


def violated_constraints(problem: Problem, point: Point, settings: Settings) -> Array:
    tol = settings.primal_tol
    allowed = FEASIBILITY_TOL * np.maximum(1.0, np.abs(point.c)) if tol is None else tol
    return np.flatnonzero(np.maximum(problem.c_lb - point.c, point.c - problem.c_ub) > allowed)


def _all_fixed(problem: Problem, settings: Settings) -> Ending:
    x, n, m = problem.x0, problem.n, problem.m
    point = problem.point(x, problem.objective(x), problem.c0, np.zeros(m, bool), np.ones(n))
    state = State(point, 0.0, lambda: Multipliers(np.zeros(m), np.zeros(n), -point.gradient), 0.0)
    if not (np.isfinite(point.f) and np.isfinite(point.c).all()):
        return endings.not_finite(state, problem)
    violated = violated_constraints(problem, point, settings)
    if violated.size:
        return endings.infeasible(problem, state, violated)
    return endings.solved(state, ", since the bounds fix every variable")
