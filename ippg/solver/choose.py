"""Which path of the default method suits a problem's structure, and why."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from ippg.problem.problem import Problem
from ippg.solver import barrier, quasi_newton, splitting, sqp, subset
from ippg.solver.path import Path, Start
from ippg.solver.settings import Settings


class Choice(NamedTuple):
    run: Path
    description: str  # the algorithm and the reason for it, as `verbose` prints them
    patience: float  # steps after which its scales and its model are measured afresh


GENERAL = Choice(sqp.run, "proximal SQP, which takes any constraints and any g", 150)


def choose_path(problem: Problem, settings: Settings, start: Start) -> Choice:
    for path, patience in ((subset, inf), (splitting, inf), (barrier, inf), (quasi_newton, 700)):
        if (description := path.suits(problem, settings, start)) is not None:
            return Choice(path.run, description, patience)
    return GENERAL
