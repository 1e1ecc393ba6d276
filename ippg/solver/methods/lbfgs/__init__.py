"""Projected L-BFGS, for problems without general constraints. Read in order:

iteration.py    the main loop
working_set.py  the variables that the kinks of g let move, and the side that each keeps to
orthant.py      the box in which they move
direction.py    the model's step in that box
search.py       the line search
"""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.solver.methods.lbfgs.iteration import run
from ippg.solver.path import Start
from ippg.solver.settings import Settings

__all__ = ["run", "suits"]


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    if problem.m or problem.exact_objective:
        return None
    if problem.term is None:
        return "projected L-BFGS, since there are bounds at most"
    kinks = problem.term.absolute_values(start.point.x)
    if kinks is None or (kinks.lb > problem.ub).any() or (kinks.ub < problem.lb).any():
        return None
    return "orthant-wise L-BFGS, since there are no constraints and g is separable"
