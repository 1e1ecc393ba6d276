"""A short check of a success, from x, the multipliers and the user's own functions.

It shares no code with the verdict, and is much looser. `conftest.py` runs it on every success.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

#: So many of the entries that do not cancel are probed, the worst first.
MOST_PROBED = 4


class Model(NamedTuple):
    derivatives: object  # x -> (c, gradient, Jacobian), or None where `fun` may not be called
    c_lb: np.ndarray
    c_ub: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    x0: np.ndarray
    prox: object  # (v, step) -> point, for a convex g with a prox; else None


def flaw(model, x, y, subgradient, y_bounds, tol=1e-3):
    """What is wrong with a solution, in words; None if nothing is."""
    c, gradient, jacobian = model.derivatives(x)
    jacobian, free = sparse.csr_array(jacobian), model.lb < model.ub
    size = np.maximum(np.maximum(np.abs(x), np.abs(x - model.x0)), tol)
    reach = tol * np.maximum(abs(jacobian) @ size, tol)

    if ((x < model.lb) | (x > model.ub) | ~np.isfinite(x)).any():
        return "x is outside its bounds"
    if (np.maximum(model.c_lb - c, c - model.c_ub) > reach).any():
        return "a constraint is violated"
    if (np.where(y > 0, model.c_ub - c, c - model.c_lb)[y != 0] > reach[y != 0]).any():
        return "a multiplier belongs to a constraint that is not at its limit"
    room = np.where(y_bounds > 0, model.ub - x, x - model.lb)
    if (room > tol * size)[free & (y_bounds != 0)].any():
        return "a multiplier belongs to a bound that x is not on"
    if model.prox is not None and subgradient.any():
        step = size.max() / np.abs(subgradient).max()
        if np.abs(model.prox(x + step * subgradient, step) - x).max() > tol * size.max():
            return "`subgradient` is none"

    # Each entry of the residual must be small beside the objective's own terms in it. Where
    # constraints or g tie variables together, their terms may serve, but no multiplier's.
    residual = np.where(free, gradient + subgradient + jacobian.T @ y + y_bounds, 0.0)
    own = np.where(free, np.abs(gradient) + np.abs(subgradient), 0.0)
    is_tied = (abs(jacobian).T @ np.abs(y) > 0) | (subgradient != 0)
    shared = (own * size)[is_tied].max(initial=0.0) / size
    excess = np.abs(residual) - tol * np.where(is_tied, shared, own) - tol**4
    # Or else a short move of its variable must change the objective's slope by as much.
    for j in np.argsort(-excess * size)[:MOST_PROBED]:
        if excess[j] > 0 and not _slope_changes(model, x, gradient, j, tol * size[j], excess[j]):
            return f"entry {j} of the residual is {residual[j]:.3g}, of terms {own[j]:.3g}"
    return None


def _slope_changes(model, x, gradient, j, length, amount):
    changes = []
    for move in length, -length:
        moved = x.copy()
        moved[j] = np.clip(x[j] + move, model.lb[j], model.ub[j])
        if moved[j] != x[j] and (there := model.derivatives(moved)) is not None:
            changes.append(abs(there[1][j] - gradient[j]))
    return not changes or not max(changes) < amount
