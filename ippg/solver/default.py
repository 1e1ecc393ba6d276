"""The default method: choose a path, run it, and ask for the verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ippg.problem.problem import Problem
from ippg.problem.sizes import start_and_sizes
from ippg.solver import endings
from ippg.solver.choose import GENERAL, choose_path
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start, Stop
from ippg.solver.scaling import Scaling
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, Run, State

MAXITER = 3000


def run(problem: Problem, settings: Settings) -> Run:
    warm = settings.warm_start
    point, units = start_and_sizes(problem, None if warm is None else warm.memory.get("units"))
    zeros = np.zeros(problem.n)
    if not point.is_finite():
        nothing = Multipliers(np.zeros(problem.m), zeros, zeros)
        state = State(point, None if problem.term else 0.0, lambda: nothing, 0.0)
        yield state
        return endings.not_finite(state)
    start = Start(point, units, problem.keep_feasible | problem.holds_strictly(point.c))
    if warm is not None:
        multipliers = Multipliers(warm.y, zeros, warm.y_bounds)
        start = replace(start, multipliers=multipliers, memory=warm.memory)
    monitor = Monitor(problem, settings, Scaling(point.x, units))
    choice = choose_path(problem, settings, start)
    found = yield from choice.run(problem, settings, start, monitor)
    if isinstance(found, Ending):
        return found
    if found.reason is Stop.CONVERGED:
        return endings.solved(found.state)
    start = Start(found.state.point, units, found.strict, found.state.multipliers())
    steps = GENERAL.run(problem, settings, start, monitor)
    next(steps)
    found = yield from steps
    assert isinstance(found, Ending)
    return found
