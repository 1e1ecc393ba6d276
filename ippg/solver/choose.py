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


# A solve that needs more steps than these is rare, and usually held back by poor scales.
_SQP_PATIENCE = 150
_QUASI_NEWTON_PATIENCE = 700
_SPECIALISED = (
    (subset, inf),
    (splitting, inf),
    (barrier, inf),
    (quasi_newton, _QUASI_NEWTON_PATIENCE),
)

GENERAL = Choice(sqp.run, "proximal SQP, which takes any constraints and any g", _SQP_PATIENCE)


def choose_path(problem: Problem, settings: Settings, start: Start) -> Choice:
    for path, patience in _SPECIALISED:
        if (description := path.suits(problem, settings, start)) is not None:
            return Choice(path.run, description, patience)
    return GENERAL
