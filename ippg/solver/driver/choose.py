"""Which method suits a problem's structure, and why."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from math import inf
from typing import NamedTuple

from ippg.kkt.sequence import TooMuchFill
from ippg.problem.problem import Problem
from ippg.solver import subset
from ippg.solver.methods import interior, lbfgs, prox_linear, splitting, sqp
from ippg.solver.monitor import Monitor
from ippg.solver.path import Path, PathRun, Start
from ippg.solver.settings import Settings


class Choice(NamedTuple):
    run: Path
    description: str  # the algorithm and the reason for it, as `verbose` prints them
    patience: float  # steps after which its scales and its model are measured afresh
    successor: Choice | None = None  # it takes over once this one gains nothing more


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
            run = _interior_or_another if method is interior else method.run
            return Choice(run, description, patience, GENERAL)
    if problem.m and (problem.term is None or problem.term.convex):
        return GENERAL._replace(successor=_AFTER_SQP)
    return GENERAL


def second_choice(first: Choice) -> Choice:
    """The method that takes over from one that gains nothing more; `first` itself if none does."""
    return first.successor or first


def _interior_or_another(
    problem: Problem, settings: Settings, start: Start, monitor: Monitor, after_sqp: bool = False
) -> PathRun:
    """The fill of the factors and the kind of the Hessian show only once the method has begun."""
    if after_sqp and not interior.applies(problem):
        return (yield from sqp.run(problem, settings, start, monitor))

    def affords_dense_hessian() -> bool:
        return after_sqp or interior.affords_dense_hessian(problem, start)

    try:
        return (yield from interior.run(problem, settings, start, monitor, affords_dense_hessian))
    except interior.DenseCurvature:
        other: Path = sqp.run
    except TooMuchFill:
        other = splitting.run_by_products
    steps = other(problem, settings, start, monitor)
    next(steps)  # the start is no new iterate
    return (yield from steps)


_AFTER_SQP = Choice(
    partial(_interior_or_another, after_sqp=True),
    "a primal-dual barrier method, since SQP gains nothing more",
    METHODS["sqp"][1],
)
