"""The quasi-Newton step within an orthant."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array
from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.kkt.principal import Hessian
from ippg.prox._box import clip
from ippg.solver.methods.lbfgs.orthant import Orthant

#: The active-set method stops here; the next step goes on from the limits that it has met.
_MOST_ROUNDS = 30


def direction(model: InverseBFGS, orthant: Orthant, careful: bool) -> Array:
    """A direction of descent, on the variables that the orthant covers.

    Where bounds get in the way, a `careful` step minimises the model on a face of the box. The
    other kind needs no factorisation, but may be spoilt by its projection.
    """
    index, x, slope, free, lower, upper = orthant
    if not (model.count and x.size):
        return -model.first[index] * slope
    if isinstance(index, np.ndarray):
        return _between_kinks(model, orthant)
    if free is None:
        step = model.solve(-slope)
        if (lower is None and upper is None) or not orthant.cuts(step):
            return step
    if not careful:
        return _two_metric(model, orthant)
    least = np.full(x.size, -np.inf) if lower is None else lower - x
    most = np.full(x.size, np.inf) if upper is None else upper - x
    moving = np.arange(x.size) if free is None else free.nonzero()[0]
    return active_set_step(model.hessian(), slope, least, most, moving)


def _between_kinks(model: InverseBFGS, orthant: Orthant) -> Array:
    """A careful step, at a cost that grows only with the variables that have moved of late."""
    index, x, slope, _, lower, upper = orthant
    assert isinstance(index, np.ndarray) and lower is not None and upper is not None
    stopped = model.moved()
    stopped[index] = False
    involved = np.concatenate((index, stopped.nonzero()[0]))
    padded, size = np.zeros((3, involved.size)), index.size
    padded[:, :size] = slope, lower - x, upper - x
    slopes, least, most = padded
    return active_set_step(model.hessian(involved), slopes, least, most, np.arange(size))[:size]


def _two_metric(model: InverseBFGS, orthant: Orthant) -> Array:
    """Bertsekas's projected Newton step: variables about to reach a limit ignore the pairs."""
    plain = model.first * orthant.slope
    target = orthant.x - plain
    binding = orthant.project(target.copy()) != target
    free = ~binding
    if orthant.free is not None:
        free &= orthant.free
    step = model.solve(orthant.slope * free, free)
    step[binding] = plain[binding]
    return np.negative(step, step)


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
