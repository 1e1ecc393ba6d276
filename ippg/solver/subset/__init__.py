"""Stepwise selection with swaps around SQP, for `Cardinality` and `L0`.

Nearly every support has a stationary point, so SQP alone ends at one near its start. Between its
runs, this path searches a quadratic model for a better support. `rounds.py` has the main loop.
"""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.solver.subset.counting import counting_of
from ippg.solver.subset.proposal import most_free
from ippg.solver.subset.rounds import run

__all__ = ["run", "suits"]

#: The search holds the constraints' Jacobian as an array.
_MOST_JACOBIAN_ENTRIES = 2_000_000


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    if (
        problem.term is None
        or problem.n_auxiliary
        or problem.m * problem.n > _MOST_JACOBIAN_ENTRIES
    ):
        return None
    counting = counting_of(problem.term, problem.n)
    if counting is None:
        return None
    limited = 0 if counting.prices.any() else counting.most
    if limited + problem.n - counting.counted.sum() >= most_free(problem.n):
        return None
    return "proximal SQP with stepwise selection and swaps, since g counts nonzero entries"
