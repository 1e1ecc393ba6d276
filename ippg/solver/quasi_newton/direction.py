"""The quasi-Newton step within an orthant."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import Array
from ippg.linalg.inverse_bfgs import InverseBFGS
from ippg.prox._box import clip
from ippg.solver.quasi_newton.orthant import Orthant


def direction(model: InverseBFGS, x: Array, orthant: Orthant, dense: bool) -> Array:
    """A direction of descent. With `dense`, it minimises the model on a face of the orthant."""
    slope, free, lower, upper = orthant
    if lower is None and upper is None:
        return model.solve(-slope)
    if not model.count:
        return -model.first * slope
    if not dense:
        return _two_metric(model, x, orthant)
    least = np.full(x.size, -np.inf) if lower is None else lower - x
    most = np.full(x.size, np.inf) if upper is None else upper - x
    if free is None:
        step = model.solve(-slope)
        if not np.count_nonzero((step < least) | (step > most)):
            return step
        free = np.ones(x.size, bool)
    step = active_set_step(model.explicit(), slope, least, most, free)
    # x + (limit - x) may round to just inside the limit, so aim a little beyond it.
    return step * (1 + 1e-15 * ((step == least) | (step == most)))


def _two_metric(model: InverseBFGS, x: Array, orthant: Orthant) -> Array:
    """Bertsekas's projected Newton step: variables about to reach a limit ignore the pairs."""
    plain = model.first * orthant.slope
    target = x - plain
    free = orthant.project(target.copy()) == target
    if orthant.free is not None:
        free &= orthant.free
    step = model.solve(orthant.slope * free, free)
    step += plain * ~free
    return np.negative(step, step)


def active_set_step(hessian: Array, slope: Array, least: Array, most: Array, free: Array) -> Array:
    """Lowers slope @ d + d @ hessian @ d / 2 within least <= d <= most, from d = 0.

    Each round aims at the minimiser over the free entries and holds those that meet a limit.
    """
    step, gradient, value = np.zeros(slope.size), slope, 0.0
    moving = free.nonzero()[0]
    while moving.size:
        block = hessian.take(moving, 0).take(moving, 1)
        _, newton, failed = lapack.dposv(block, gradient[moving])
        if failed:
            break
        target = step.copy()
        target[moving] -= newton
        projected = clip(target, least, most)
        outside = projected != target
        if not np.count_nonzero(outside):
            return target
        move = target - step
        room = np.where(outside, (projected - step) / move, np.inf)
        length = room.min()
        # The projection can settle many limits at once, but may also undo the gain.
        at_first_limit = value + gradient.dot(move) * length * (1 - length / 2)
        if not projected.dot(slope + hessian.dot(projected) / 2) <= at_first_limit:
            outside = ~(room > length)
            projected = np.where(outside, projected, clip(step + length * move, least, most))
        step, moving = projected, moving[~outside[moving]]
        gradient = slope + hessian.dot(step)
        value = step.dot(slope + gradient) / 2
    return step
