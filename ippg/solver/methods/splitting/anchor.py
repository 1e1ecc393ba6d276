"""Where to expand the model: as near the prox's output as `fun` may be called."""

from __future__ import annotations

import math

import numpy as np

from ippg.arrays import Array, length_of
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.monitor import Monitor

#: Tries at a point that is inside and finite.
_MOST_TRIES = 12
#: A point that was drawn back keeps this share of its excess as room inside the limit.
_ROOM = 0.1


def anchor_near(
    problem: Problem, monitor: Monitor, x: Array, last: Point, centre: Point, strict: Array
) -> Point | None:
    """The derivatives at x, or on the way from there to `centre`, where the strict constraints
    hold. None if no such point is nearer x than `last` is."""
    farthest = length_of(x - last.x)
    if not farthest < math.inf:
        return None
    for _ in range(_MOST_TRIES):
        c = problem.constraint_values(x)
        back = _share_outside(problem, c, centre.c, strict)
        if back is None:
            f = problem.objective(x)
            if math.isfinite(f) and (point := monitor.differentiate(x, f, c, strict)).is_finite():
                return point
            move = (last.x - x) / 2
        else:
            move = back * (centre.x - x)
        farthest -= length_of(move)
        if not farthest > 0:
            return None
        x = np.clip(x + move, problem.lb, problem.ub)
    return None


def _share_outside(problem: Problem, c: Array, inner: Array, strict: Array) -> float | None:
    """How much of the way to the values `inner` mends the strict constraints; None if they hold."""
    if not np.isfinite(c).all():
        return 0.5
    broken = strict & ~problem.holds_strictly(c)
    if not broken.any():
        return None
    excess = np.maximum(c - problem.c_ub, problem.c_lb - c)[broken]
    share = np.nan_to_num(excess / np.abs(c - inner)[broken], nan=1.0).max()
    return min(max((1 + _ROOM) * share, 1e-12), (1 + share) / 2)
