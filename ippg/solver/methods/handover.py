"""Let SQP go on from where another path is."""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.solver.methods import sqp
from ippg.solver.monitor import Monitor
from ippg.solver.path import PathRun, Start
from ippg.solver.settings import Settings


def continue_with_sqp(
    problem: Problem, settings: Settings, start: Start, monitor: Monitor
) -> PathRun:
    """SQP's steps alone: its start is no new iterate."""
    steps = sqp.run(problem, settings, start, monitor)
    next(steps)
    return (yield from steps)
