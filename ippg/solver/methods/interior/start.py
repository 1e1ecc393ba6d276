"""The first iterate: inside the limits, and near the central path."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.form import Linearization, SlackForm
from ippg.solver.methods.interior.newton import (
    Iterate,
    factor_convex,
    normal_of,
    with_slack_multipliers,
)

#: An entry starts this share of its scale, or of its range, away from its limits.
_PUSH = 1e-2
#: Shares of that to try, since the strict constraints may leave little room.
_SHORTER_PUSHES = (1.0, 1e-2, 1e-4, 1e-7, 1e-10)
#: The first duality gap over what the objective has to gain. Too small a gap jams the first steps.
_FIRST_GAP = 10.0
#: A warm start's barrier parameter is at least this share of a cold start's.
_WARM_PARAMETER = 1e-3
_WARM_PUSH = 1e-3
#: Multipliers that outweigh the objective by more than this fit it only by chance.
_LARGEST_MULTIPLIER = 1e3


def cold_parameter(context: Context, at: Linearization) -> float:
    form = context.form
    return _FIRST_GAP * (form.first_order_change(at, context.scales) or 1.0) / max(form.pairs, 1)


def first_iterate(
    context: Context, at: Linearization, y: Array | None, last_mu: float
) -> tuple[Iterate, float] | None:
    """The iterate and its barrier parameter; None if no point inside the bounds will do."""
    form, push = context.form, _PUSH if y is None else _WARM_PUSH
    moved = _push_variables(context, at, push)
    if moved is None:
        return None
    w = form.on_w(moved)
    stays = np.concatenate((np.ones(form.n, bool), context.strict))
    w = np.where(stays, w, _pushed(form, w, push * _ranges(context)))
    if y is None:
        return with_fresh_duals(context, moved, w)
    mu = max(last_mu, _WARM_PARAMETER * cold_parameter(context, moved))
    return _with_warm_duals(form, centered(context, moved, w, mu)._replace(y=y)), mu


def with_fresh_duals(context: Context, at: Linearization, w: Array) -> tuple[Iterate, float]:
    mu = cold_parameter(context, at)
    iterate = centered(context, at, w, mu)
    if not (context.form.pairs or context.problem.linear.all()):
        iterate = iterate._replace(y=_least_squares_multipliers(context, iterate))
    return with_slack_multipliers(context.form, iterate), mu


def centered(context: Context, at: Linearization, w: Array, mu: float) -> Iterate:
    """The iterate at w whose products of gap and dual are mu, unless a gap is tiny."""
    form = context.form
    ranges = _ranges(context)[form.limited]
    of_limits = np.maximum(form.sides * (w[form.limited] - form.limits), EPS * ranges)
    offset, half = (w - form.kinks.center)[form.kinked], mu / (2 * form.weights)
    lesser = half + 2 * half * half / (np.hypot(2 * half, offset) + np.abs(offset))
    p, q = lesser + np.maximum(offset, 0), lesser + np.maximum(-offset, 0)
    # With a moderate dual, the first step opens a tiny gap at once instead of doubling it.
    duals = mu / np.concatenate((np.maximum(of_limits, _WARM_PUSH * ranges), p, q))
    return Iterate(at, w, np.zeros(form.m), np.concatenate((of_limits, p, q)), duals)


def _with_warm_duals(form: SlackForm, iterate: Iterate) -> Iterate:
    """Let the limits that are near take up what they can of the Lagrangian's gradient."""
    missing = -iterate.at.lagrangian_gradient(iterate.y) - normal_of(form, iterate)
    duals = iterate.duals.copy()
    own = duals[form.of_limits]
    own += np.clip(-form.sides * missing[form.limited], 0.0, own / _WARM_PARAMETER**0.5)
    return with_slack_multipliers(form, iterate._replace(duals=duals))


def _ranges(context: Context) -> Array:
    return np.minimum(context.scales, context.form.kinks.ub - context.form.kinks.lb)


def _pushed(form: SlackForm, w: Array, room: Array) -> Array:
    return np.clip(w, form.kinks.lb + room, form.kinks.ub - room)


def _push_variables(context: Context, at: Linearization, push: float) -> Linearization | None:
    form = context.form
    for share in _SHORTER_PUSHES:
        w = _pushed(form, form.on_w(at), share * push * _ranges(context))
        if np.array_equal(w[form.variables], at.point.x):
            return at
        _, values = form.constraints(w)
        if not context.is_inside(values):
            continue
        f = context.problem.objective(w[form.variables])
        if np.isfinite(f) and (moved := context.differentiate(w, f, values)) is not None:
            return moved
    return None


def _least_squares_multipliers(context: Context, iterate: Iterate) -> Array:
    """Without a barrier or multipliers, the first model might have no curvature at all."""
    form, at, n = context.form, iterate.at, context.form.n
    metric = context.scales**-2.0
    diagonal = np.where(form.fixed, np.inf, metric)
    system = factor_convex(context, at, Curvature(np.zeros(n)), diagonal, metric[:n], 0.0)
    if system is None:
        return iterate.y
    gradient = at.lagrangian_gradient(iterate.y) + normal_of(form, iterate)
    y = system.solve(gradient, np.zeros(form.m), 1e-4)[1]
    most = _LARGEST_MULTIPLIER * form.first_order_change(at, context.scales)
    return y if largest(np.abs(y) * context.scales[n:]) <= most else iterate.y
