"""The first iterate: inside the limits, and near the central path."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.form import SlackForm
from ippg.solver.methods.interior.newton import Iterate, NewtonSystem, Ratios, iterate_at
from ippg.solver.methods.interior.rows import Linearization

#: An entry starts this share of its scale, or of its range, away from its limits.
PUSH = 1e-2
#: Shares of that to try, since the strict constraints may leave little room.
_SHORTER_PUSHES = (1.0, 1e-2, 1e-4, 1e-7, 1e-10)
#: The first duality gap over what the objective has to gain. Too small a gap jams the first steps.
_FIRST_GAP = 3.0
#: A warm start's barrier parameter is at least this share of a cold start's, and so is its push.
_WARM = 1e-3
#: For its first dual, a gap counts as at least this share of its scale.
_NARROWEST = 0.3
#: Multipliers that outweigh the objective by more than this fit it only by chance.
_LARGEST_MULTIPLIER = 1e3


def cold_parameter(context: Context, at: Linearization) -> float:
    form = context.form
    return _FIRST_GAP * (form.first_order_change(at, context.scales) or 1.0) / max(form.degree, 1)


def first_iterate(
    context: Context, at: Linearization, x: Array, y: Array | None, last_mu: float
) -> tuple[Iterate, float] | None:
    """The iterate near the variables x, and its barrier parameter.

    None if no point inside the bounds will do.
    """
    form, push = context.form, PUSH if y is None else _WARM
    moved = _push_variables(context, at, x, push)
    if moved is None:
        return None
    at, w = moved
    stays = np.concatenate((np.ones(form.n, bool), context.strict))
    # A slack starts as far inside as its row is outside, which keeps its first dual moderate.
    room = np.maximum(push * context.scales, np.maximum(form.lb - w, w - form.ub))
    w, mu = np.where(stays, w, pushed(form, w, room, push)), cold_parameter(context, at)
    if y is None:
        iterate = centered(context, at, w, mu)
        if form.equalities.size and not (form.degree or form.rows.is_linear):
            iterate = iterate._replace(y=_least_squares_multipliers(context, iterate))
        return iterate, mu
    mu = max(last_mu, _WARM * mu)
    return _with_warm_duals(form, centered(context, at, w, mu), y), mu


def centered(context: Context, at: Linearization, w: Array, mu: float) -> Iterate:
    """The iterate at w whose products of gap and dual are mu, unless a gap is tiny."""
    form, limited = context.form, context.form.limited
    ranges = np.minimum(context.scales, form.ub - form.lb)[limited]
    gaps = np.maximum(form.sides * (w[limited] - form.limits), EPS * ranges)
    # With a moderate dual, the first step opens a tiny gap at once instead of doubling it.
    duals = mu / np.maximum(gaps, _NARROWEST * ranges)
    if form.kinked.size:
        offset, half = w[form.kinked] - form.center, mu / (2 * form.weights)
        lesser = half + 2 * half * half / (np.hypot(2 * half, offset) + np.abs(offset))
        both = np.concatenate((lesser + np.maximum(offset, 0), lesser + np.maximum(-offset, 0)))
        gaps, duals = np.concatenate((gaps, both)), np.concatenate((duals, mu / both))
    if form.cones is not None:
        of_cones = form.cones.centered(w[form.rows.of_cones] - form.rows.cone_centers, mu)
        gaps, duals = np.concatenate((gaps, of_cones[0])), np.concatenate((duals, of_cones[1]))
    return iterate_at(form, at, w, np.zeros(form.rows.m), gaps, duals)


def pushed(form: SlackForm, w: Array, room: Array, share: float) -> Array:
    """w at least `room` inside its limits and cones, or else that share of its range."""
    room = np.minimum(room, share * (form.ub - form.lb))
    w = np.minimum(np.maximum(w, form.lb + room), form.ub - room)
    if (cones := form.cones) is not None and cones.hard:
        rows, gaps = form.rows.of_cones, np.zeros(cones.size)
        heads = slice(rows.start, rows.start + cones.hard)
        gaps[cones.rows], centers = w[rows] - form.rows.cone_centers, form.rows.cone_centers
        least = cones.norms(gaps)[: cones.hard] * (1 + share) + room[heads]
        w[heads] = np.maximum(w[heads], centers[: cones.hard] + least)
    return w


def _push_variables(
    context: Context, at: Linearization, x: Array, push: float
) -> tuple[Linearization, Array] | None:
    """Move the variables inside their limits. The slacks of w are the rows' values there."""
    form, n, first = context.form, context.form.n, np.concatenate((x, at.c))
    for share in _SHORTER_PUSHES:
        w = pushed(form, first, share * push * context.scales, share * push)
        if np.array_equal(w[:n], x):
            return at, first
        if (moved := context.evaluate(w)) is not None:
            return moved, np.concatenate((w[:n], moved.c))
    return None


def _with_warm_duals(form: SlackForm, iterate: Iterate, y: Array) -> Iterate:
    """Let the limits that are near take up what they can of the Lagrangian's gradient."""
    at, w, _, gaps, duals = iterate
    missing = np.concatenate((-at.lagrangian_gradient(y), y)) - form.subgradient(w, duals)
    own = duals[form.of_limits]
    own += np.clip(-form.sides * missing[form.limited], 0.0, own / _WARM**0.5)
    return iterate_at(form, at, w, y, gaps, duals)


def _least_squares_multipliers(context: Context, iterate: Iterate) -> Array:
    """Without a barrier or multipliers, the first model might have no curvature at all."""
    form, n = context.form, context.form.n
    system, metric = (
        NewtonSystem(context, iterate, Ratios(iterate.gaps, None)),
        context.scales**-2.0,
    )
    if not system.factor(Curvature(metric[:n]), metric[:n], 0.0):
        return iterate.y
    y = system.solve(-system.dual_residual, np.zeros(form.rows.m), 1e-3)[1]
    is_moderate = (
        largest(np.abs(y) * context.scales[n:]) <= _LARGEST_MULTIPLIER * context.first_change
    )
    return iterate.y + y if is_moderate else iterate.y
