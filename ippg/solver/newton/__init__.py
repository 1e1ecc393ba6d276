"""The default method: interior proximal Newton."""

from __future__ import annotations

import numpy as np

from ippg.problem.problem import Problem
from ippg.problem.sizes import start_and_sizes
from ippg.solver import endings
from ippg.solver.newton.iteration import Iteration
from ippg.solver.settings import Settings
from ippg.solver.state import Multipliers, Run, State

MAXITER = 3000


def run(problem: Problem, settings: Settings) -> Run:
    warm = settings.warm_start
    start, units = start_and_sizes(problem, None if warm is None else warm.memory.get("units"))
    if start.is_finite():
        return (yield from Iteration(problem, settings, start, units).run())
    nothing = Multipliers(np.zeros(problem.m), np.zeros(problem.n), np.zeros(problem.n))
    state = State(start, None if problem.term else 0.0, lambda: nothing, 0.0)
    yield state
    return endings.not_finite(state)
