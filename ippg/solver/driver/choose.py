"""Which method suits a problem's structure, and why."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from typing import NamedTuple

from ippg.problem.problem import Problem
from ippg.solver import subset
from ippg.solver.methods import interior, lbfgs, prox_linear, splitting, sqp
from ippg.solver.path import Path, Start
from ippg.solver.settings import Settings


class Choice(NamedTuple):
    run: Path
    description: str  # the algorithm and the reason for it, as `verbose` prints them
    patience: float  # steps after which its scales and its model are measured afresh


#: In the order in which they are asked. A solve that needs more steps than the number is rare,
#: and usually held back by poor scales.
METHODS = {
    "prox_linear": (prox_linear, inf),
    "subset": (subset, inf),
    "splitting": (splitting, inf),
    "interior": (interior, inf),
    "lbfgs": (lbfgs, 700),
    "sqp": (sqp, 150),
}

GENERAL = Choice(sqp.run, "proximal SQP, which takes any constraints and any g", METHODS["sqp"][1])

_forced: ContextVar[str | None] = ContextVar("forced", default=None)


@contextmanager
def forced(name: str) -> Iterator[None]:
    """For tests and benchmarks: run this method, and let no other take over from it."""
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


def choose_path(problem: Problem, settings: Settings, start: Start) -> Choice:
    if (name := _forced.get()) is not None:
        method, patience = METHODS[name]
        return Choice(method.run, f"{name}, which was forced", patience)
    for method, patience in METHODS.values():
        if method is not sqp and (description := method.suits(problem, settings, start)):
            return Choice(method.run, description, patience)
    return GENERAL


def second_choice(first: Choice) -> Choice:
    """The method that takes over from one that gains nothing more; `first` itself if none does."""
    return GENERAL if _forced.get() is None else first
