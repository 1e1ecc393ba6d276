"""The default method: run the path that suits the problem, and ask for the verdict where it stops.

If the verdict finds something left to gain, the point is surveyed and the path starts afresh from
it, with measured noise, scales and curvature. That goes on for as long as it helps.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ippg.problem.magnitudes import start_and_magnitudes
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.driver.choose import Choice, choose_path, second_choice
from ippg.solver.driver.follow import Follower
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.review import Reviewer
from ippg.solver.path import Start
from ippg.solver.scaling import Scaling
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, Run, State

MAXITER = 3000


def run(problem: Problem, settings: Settings) -> Run:
    start, scaling = _first_start(problem, settings)
    if not start.point.is_finite():
        state = _without_derivatives(problem, start.point)
        yield state
        return endings.not_finite(state)
    monitor = Monitor(problem, settings, scaling, start.point)
    follower, reviewer = Follower(monitor, settings), Reviewer(monitor)
    path = _announced(choose_path(problem, settings, start), settings)
    while True:
        steps = path.run(problem, settings, start, monitor)
        found = yield from follower.follow(steps, start, max(path.patience, follower.nit))
        if isinstance(found, Ending):
            return found
        other = second_choice(path)
        outcome = reviewer.review(found, follower.recent, follower.nit, other is path)
        if isinstance(outcome, Ending):
            return follower.with_memory(outcome)
        start = outcome.start
        if outcome.in_vain:
            path = _announced(other, settings)


def _first_start(problem: Problem, settings: Settings) -> tuple[Start, Scaling]:
    warm = settings.warm_start
    memory = {} if warm is None else warm.memory
    point, typical = start_and_magnitudes(problem, memory.get("units"))
    start = Start(point, typical, problem.strict_at(point.c))
    origin = point.x
    if warm is not None:
        multipliers = Multipliers(warm.y, np.zeros(problem.n), warm.y_bounds)
        start = replace(start, multipliers=multipliers, memory=memory)
        if np.shape(memory.get("origin", ())) == origin.shape:
            origin = memory["origin"]
    return start, Scaling(origin, typical)


def _without_derivatives(problem: Problem, point: Point) -> State:
    nothing = Multipliers(np.zeros(problem.m), np.zeros(problem.n), np.zeros(problem.n))
    return State(point, None if problem.term else 0.0, lambda: nothing, 0.0)


def _announced(path: Choice, settings: Settings) -> Choice:
    if settings.verbosity > 1:
        print(f"Path: {path.description}.")
    return path
