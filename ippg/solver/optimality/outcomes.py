"""The four answers of the verdict."""

from __future__ import annotations

from typing import NamedTuple

from ippg.solver.path import Start
from ippg.solver.state import State


class Solved(NamedTuple):
    state: State
    remark: str = ""  # on the accuracy, if that is less than was asked


class Descend(NamedTuple):
    """A lower point that no model would have stepped to."""

    start: Start


class Remeasure(NamedTuple):
    """The same point with better derivatives, scales or curvature."""

    start: Start
    in_vain: bool = False  # whether the last run gained nothing, so that another method should try


class Stalled(NamedTuple):
    state: State
    cause: str


Verdict = Solved | Descend | Remeasure | Stalled
