"""Bring a point back to the constraints by moving its nonzero entries. `fun` is not called."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array, dense
from ippg.problem.point import Point
from ippg.problem.problem import Problem

#: Broyden's method converges fast from near the constraints, and this is enough to tell.
_MOST_CORRECTIONS = 12
#: A strict constraint is aimed this many roundings of its terms inside its limit.
_ROUNDINGS = 100.0


def breaks_strict(problem: Problem, c: Array, strict: Array) -> bool:
    return not np.isfinite(c).all() or bool((strict & ~problem.holds_strictly(c)).any())


def restored(
    problem: Problem, x: Array, jacobian: Array, free: Array, strict: Array, tol: float
) -> tuple[Array, Array] | None:
    """A point near x that meets the constraints, and their values. Only `free` entries move."""
    c, slopes = problem.constraint_values(x), jacobian[:, free]
    terms = np.abs(jacobian) @ np.abs(x) + np.abs(c)
    margins = _ROUNDINGS * EPS * terms * strict
    held = problem.c_lb == problem.c_ub
    for _ in range(_MOST_CORRECTIONS):
        if not np.isfinite(c).all():
            return None
        outside = np.maximum(problem.c_lb - c, c - problem.c_ub)
        if (outside <= tol * terms).all() and not breaks_strict(problem, c, strict):
            return x, c
        held = held | (outside > -2 * margins)
        misses = np.clip(c, problem.c_lb + margins, problem.c_ub - margins) - c
        corrected = x.copy()
        corrected[free] += _least_move(slopes[held], misses[held], np.abs(x[free]))
        corrected = np.clip(corrected, problem.lb, problem.ub)
        move, values = (corrected - x)[free], problem.constraint_values(corrected)
        if not move.any():
            return None
        slopes = slopes + np.outer(
            (values - c - slopes @ move) * ~problem.linear, move / (move @ move)
        )
        x, c = corrected, values
    return None


def inward(problem: Problem, point: Point, strict: Array, lengths: Array) -> Array | None:
    """A point from which probes of these lengths keep the strict constraints.

    None if they do so from the point itself.
    """
    if not strict.any():
        return None
    jacobian = dense(point.jacobian)
    needed = (np.abs(jacobian) * lengths).max(axis=1)
    needed = np.minimum(needed, (problem.c_ub - problem.c_lb) / 4)
    shift = np.clip(point.c, problem.c_lb + needed, problem.c_ub - needed) - point.c
    near = strict & (shift != 0)
    if not near.any():
        return None
    room = np.minimum(np.minimum(point.x - problem.lb, problem.ub - point.x), lengths)
    move = _least_move(jacobian[near], shift[near], room)
    return np.clip(point.x + move, problem.lb, problem.ub)


def _least_move(slopes: Array, changes: Array, scales: Array) -> Array:
    """The shortest move, in units of `scales`, that makes these changes."""
    scaled = slopes * scales
    norms = np.linalg.norm(scaled, axis=1) + 1e-300
    if not (scaled.size and np.isfinite(norms).all() and np.isfinite(changes / norms).all()):
        return np.zeros(scales.size)
    return scales * np.linalg.lstsq(scaled / norms[:, None], changes / norms, rcond=None)[0]
