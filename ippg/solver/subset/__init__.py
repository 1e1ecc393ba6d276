"""A search over supports, for a g that limits or prices the nonzero entries.

Nearly every support has a stationary point, so a local method ends at one near its start. This
driver picks supports, and lets the method that suits the rest of the problem solve on each.

    rounds.py     the main loop
    supports.py   the problem on one support, and its solution
    proposal.py   better supports from a quadratic model, where that can stand for the problem:
                  columns.py measures it, model.py holds it and exchanges.py searches it
    splicing.py   better supports from solves alone, for any other problem
"""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.solver.subset.rounds import run

__all__ = ["run", "suits"]


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    if problem.term is None or problem.term.convex or problem.term.counting(problem.n) is None:
        return None
    return "a search over supports, since g counts nonzero entries"
