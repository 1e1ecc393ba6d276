"""The point from which the default method sets out, with its derivatives and its scales."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ippg.arrays import Array, scattered_signs
from ippg.problem.evaluator import Evaluator
from ippg.problem.magnitudes import start_and_magnitudes
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.path import Start
from ippg.solver.scaling import Scaling
from ippg.solver.settings import Settings
from ippg.solver.state import Multipliers, State

#: Moves away from a start whose derivatives are not finite, in the variables' magnitudes.
_NUDGES = 1e-2, -1e-2, 1e-5, -1e-5


def first_start(problem: Problem, settings: Settings) -> tuple[Start, Scaling]:
    warm = settings.warm_start
    memory = {} if warm is None else warm.memory
    point, typical = start_and_magnitudes(problem, memory.get("units"))
    strict = problem.strict_at(point.c)
    if not point.is_finite():
        point = _nudged(problem, point, strict, typical) or point
    elif problem.exact_objective:
        problem.pass_over_undefined_hessian(point.x)
    start, origin = Start(point, typical, strict), point.x
    if warm is not None:
        multipliers = Multipliers(warm.y, np.zeros(problem.n), warm.y_bounds)
        start = replace(start, multipliers=multipliers, memory=memory)
        if np.shape(memory.get("origin", ())) == origin.shape:
            origin = memory["origin"]
    return start, Scaling(origin, typical)


def without_derivatives(problem: Problem, point: Point) -> State:
    nothing = Multipliers(np.zeros(problem.m), np.zeros(problem.n), np.zeros(problem.n))
    return State(point, None if problem.term else 0.0, lambda: nothing, 0.0)


def _nudged(problem: Problem, point: Point, strict: Array, typical: Array) -> Point | None:
    """A point nearby, where only a derivative is not finite: a root or a norm has none at 0."""
    if not (np.isfinite(point.f) and np.isfinite(point.c).all()):
        return None
    x, evaluator = point.x, Evaluator(problem, strict, point.c)
    sizes = np.minimum(typical, problem.ub - problem.lb) * (1 + scattered_signs(x.size) / 4)
    for share in _NUDGES:
        move = share * sizes
        move = np.where((x + move < problem.lb) | (x + move > problem.ub), -move, move)
        trial = evaluator.trial(np.clip(x + move, problem.lb, problem.ub))
        if np.isfinite(f := evaluator.value(trial)):
            nearby = problem.point(trial.x, f, trial.c, strict, typical)
            if nearby.is_finite():
                return nearby
    return None
