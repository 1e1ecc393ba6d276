"""Proximal SQP: the path for few or dense constraints, and for any prox."""

from __future__ import annotations

from dataclasses import replace

from ippg.problem.problem import Problem
from ippg.solver.monitor import Monitor
from ippg.solver.path import PathRun, Start
from ippg.solver.settings import Settings
from ippg.solver.sqp.iteration import Iteration
from ippg.solver.state import WarmStart


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    if (known := start.multipliers) is not None:
        warm = WarmStart(known.y, known.y_bounds, 0.0, dict(start.memory))
        settings = replace(settings, warm_start=warm)
    return (yield from Iteration(problem, settings, start.point, start.scales).run())
