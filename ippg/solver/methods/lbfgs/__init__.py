"""Projected L-BFGS, for problems without general constraints. `iteration.py` has the main loop."""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.prox._kinks import kinks_of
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
    kinks = kinks_of(problem.term, start.point.x)
    if kinks is None or (kinks.lb > problem.ub).any() or (kinks.ub < problem.lb).any():
        return None
    return "orthant-wise L-BFGS, since there are no constraints and g is separable"
