"""A path of the default method that takes no problem yet."""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.solver.sqp import run

__all__ = ["run", "suits"]


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    return None
