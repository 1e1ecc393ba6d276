"""The quasi-Newton step within an orthant."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, clip, length_of
from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.hessians.principal import Hessian
from ippg.solver.methods.lbfgs.orthant import Iterate, Orthant

#: The active-set method stops here; the next step goes on from the limits that it has met.
_MOST_ROUNDS = 30


class Direction(NamedTuple):
    step: Array
    gain: float  # the predicted reduction
    slope: Array  # the gradient, with 0 where a limit holds the variable
    is_held: bool  # whether a limit holds any


def direction(
    model: InverseBFGS, orthant: Orthant, iterate: Iterate, reach: Array | None, careful: bool
) -> Direction:
    """A direction of descent. With `reach`, the model is resized to give length 1 in those units.

    Where limits get in the way, a `careful` step minimises the model on a face of the box. The
    other kind needs no factorisation, but may be spoilt by its projection.
    """
    x, slope = iterate.x, iterate.gradient
    if (free := orthant.free(x, slope)) is not None:
        slope = slope * free
    if reach is not None and 0 < (length := length_of(model.first * slope / reach)) < inf:
        model.first = model.first / length
    if model.count and x.size:
        step = _quasi_newton_step(model, orthant, x, slope, free, careful)
        gain = -float(slope.dot(step)) / 2
        if gain > 0 or not slope.any():
            return Direction(step, gain, slope, free is not None)
        model.forget()  # rounding has made the pairs indefinite
    step = -model.first * slope
    return Direction(step, -float(slope.dot(step)) / 2, slope, free is not None)


def _quasi_newton_step(
    model: InverseBFGS, orthant: Orthant, x: Array, slope: Array, free: Array | None, careful: bool
) -> Array:
    if free is None:
        step = model.solve(-slope)
        if not orthant.cuts(x, step):
            return step
    if not careful:
        return _two_metric(model, orthant, x, slope, free)
    least = np.full(x.size, -np.inf) if orthant.lower is None else orthant.lower - x
    most = np.full(x.size, np.inf) if orthant.upper is None else orthant.upper - x
    moving = np.arange(x.size) if free is None else free.nonzero()[0]
    return active_set_step(model.hessian(), slope, least, most, moving)


def _two_metric(
    model: InverseBFGS, orthant: Orthant, x: Array, slope: Array, free: Array | None
) -> Array:
    """Bertsekas's projected Newton step: variables about to reach a limit ignore the pairs."""
    descent = -slope
    plain = model.first * descent
    binding = orthant.beyond(x + plain)
    if not np.count_nonzero(binding):
        return model.solve(descent, free)
    free = ~binding if free is None else free & ~binding
    step = model.solve(descent * free, free)
    np.copyto(step, plain, where=binding)
    return step


def active_set_step(
    hessian: Hessian, slope: Array, least: Array, most: Array, moving: Array
) -> Array:
    """Lowers slope @ d + d @ hessian @ d / 2 within least <= d <= most, from d = 0.

    Each round aims at the minimiser over the `moving` entries and holds those that meet a limit.
    """
    step, gradient = np.zeros(slope.size), slope
    for _ in range(_MOST_ROUNDS):
        newton = hessian.solve(moving, gradient[moving]) if moving.size else None
        if newton is None:
            break
        target = step.copy()
        target[moving] -= newton
        if not np.count_nonzero((target < least) | (target > most)):
            step = target
            break
        step, gradient, met = _toward(hessian, step, gradient, target, least, most)
        moving = moving[~met[moving]]
    # x + (limit - x) may round to just inside the limit, so aim a little beyond it.
    return step * (1 + 4 * EPS * ((step == least) | (step == most)))


def _toward(
    hessian: Hessian, step: Array, gradient: Array, target: Array, least: Array, most: Array
) -> tuple[Array, Array, Array]:
    """The next point on the way to a `target` outside, the model's gradient, and the limits met.

    The target's projection settles many limits at once, but may also undo the gain. It is taken
    if it gains as much as the move to the first limit.
    """
    move, limit = target - step, clip(target, least, most)
    room = np.divide(limit - step, move, np.full(step.size, np.inf), where=limit != target)
    length, change = room.min(), hessian.times(limit - step)
    if (limit - step).dot(gradient + change / 2) <= gradient.dot(move) * length * (1 - length / 2):
        return limit, gradient + change, room < np.inf
    met = ~(room > length)
    reached = np.where(met, limit, step + length * move)
    return reached, gradient + hessian.times(reached - step), met
