"""Iterates in the form that the outer loop takes."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import sparse

from ippg.arrays import Array
from ippg.problem.point import Point
from ippg.solver.methods.fb.backward import Landing
from ippg.solver.methods.fb.forward_backward import Step
from ippg.solver.methods.fb.start import remember
from ippg.solver.methods.fb.subproblem import Subproblem
from ippg.solver.state import Multipliers, State


def state_after(sub: Subproblem, step: Step, may_be_final: bool) -> State:
    multipliers, memory = partial(_multipliers, sub, step), partial(remember, sub, step.gamma)
    return State(step.z.point, step.landing.g, multipliers, sub.mu, memory, may_be_final)


def _multipliers(sub: Subproblem, step: Step) -> Multipliers:
    y = sub.sides.to_rows(step.z.y).copy()  # a callback may write to it
    return Multipliers(y, *sub.backward.split(step.landing, step.normal))


def state_at(sub: Subproblem, landing: Landing, c: Array) -> State:
    """The state at a point that no step led to, so that its multipliers are unknown."""
    problem, x = sub.problem, landing.x
    f = problem.objective(x) if np.isfinite(c).all() else math.nan
    if math.isfinite(f):
        point = problem.point(x, f, c, sub.strict_constraints, sub.typical_x)
    else:
        point = Point(x, f, c, np.full(x.size, np.nan), sparse.csr_array((c.size, x.size)))
    zeros = Multipliers(np.zeros(c.size), np.zeros(x.size), np.zeros(x.size))
    return State(point, landing.g, lambda: zeros, sub.mu)


def is_finite(point: Point) -> bool:
    total = point.f + np.abs(point.gradient).sum() + abs(point.jacobian).sum()
    return math.isfinite(total)
