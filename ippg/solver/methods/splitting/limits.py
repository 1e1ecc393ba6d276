"""The nonsmooth half of the splitting: g, the bounds and the limits of the constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.problem.problem import Problem
from ippg.prox._base import Operator


class Limits(NamedTuple):
    term: Operator  # g, with the bounds if their joint prox is exact
    bounded: Array  # the entries whose bounds `term` does not hold
    lower: Array  # for the constraints, then for those entries
    upper: Array


def limits_of(problem: Problem) -> Limits:
    assert problem.term is not None
    joint = problem.term._within(problem.lb, problem.ub)
    limited = np.isfinite(problem.lb) | np.isfinite(problem.ub)
    bounded = np.flatnonzero(limited & (joint is None))
    lower = np.concatenate((problem.c_lb, problem.lb[bounded]))
    upper = np.concatenate((problem.c_ub, problem.ub[bounded]))
    return Limits(problem.term if joint is None else joint, bounded, lower, upper)


def tightened(limits: Limits, problem: Problem, margins: Array) -> Limits:
    """Aim inside the constraints' limits: the iterates reach them from both sides."""
    m, margins = problem.m, np.minimum(margins, (problem.c_ub - problem.c_lb) / 4)
    return limits._replace(
        lower=np.concatenate((problem.c_lb + margins, limits.lower[m:])),
        upper=np.concatenate((problem.c_ub - margins, limits.upper[m:])),
    )
