"""From a point near the solution to exact zeros and active limits: Newton steps on the face."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.faces import Pieces, exchange, subgradients
from ippg.solver.methods.interior.form import Linearization
from ippg.solver.methods.interior.newton import FAINT_SHIFT, PROXIMAL, ReducedSystem, factor_convex
from ippg.solver.state import State

_MOST_STEPS, _MOST_EXCHANGES, _MOST_CORRECTIONS = 30, 8, 5
_SOLVE_TOLERANCE, _CORRECTION_TOLERANCE = 1e-10, 1e-6
#: On one face, each step must leave at most this share of the last one's predicted reduction.
#: A learnt Hessian converges less evenly.
_SLOWEST_FALL, _SLOWEST_LEARNT_FALL = 0.5, 3.0
#: A step is flat if faint damping gives it more than this share of its curvature.
_FLAT = 0.1
#: A multiplier may have the wrong sign by this share of the terms that it balances.
_SIGN_TOLERANCE = 1e-10
#: A held entry gives way by this share of its scale before its multiplier runs out of room.
_GIVE = 1e-12
#: No multiplier counts as having less room than this share of the mean one.
_LEAST_ROOM = 1e-3
#: A strict constraint is aimed this many roundings inside its limit.
_ROUNDINGS_INSIDE = 8
#: Corrections stop once the active constraints hold within this many roundings.
_ROUNDINGS_OFF = 400


class Model(NamedTuple):
    """The quadratic model of the problem at a point."""

    at: Linearization
    w: Array
    y: Array
    hessian: Curvature


class FaceStep(NamedTuple):
    face: Pieces
    w: Array  # where it leads
    y: Array
    system: ReducedSystem
    hessian: Curvature  # with the shift that made it convex on the face
    gain: float  # the predicted reduction
    flat: bool  # whether the model has too little curvature along the step to set its length


def cross_over(
    context: Context, model: Model, face: Pieces, mu: float, allowance: float
) -> Generator[State, None, bool]:
    """Yield each step; return whether the monitor said stop at the last.

    `allowance` is how far the objective may rise, given that the start is not quite a solution.
    """
    step, last_gain = _solve_model(context, model, face, mu), np.inf
    fall = _SLOWEST_LEARNT_FALL if context.hessians.is_learnt else _SLOWEST_FALL
    for _ in range(_MOST_STEPS):
        if step is None or not step.gain < last_gain:
            break
        reached = _take(context, model.at, step, allowance)
        if reached is None:
            break
        at, w = reached
        context.hessians.learn(model.at, at, step.y)
        model = Model(at, w, step.y, context.hessians.at(at, step.y, context.strict))
        face, last_gain = step.face, np.inf if step.face is not face else fall * step.gain
        step = _solve_model(context, model, face, mu)
        if step is not None and step.face is face and _should_stop(context, model, step):
            y = min(model.y, step.y, key=lambda y: _dual_residual(context, model, y, face))
            yield context.state(at, y, mu, step.hessian)._replace(may_be_final=True)
            return True
        yield context.state(at, model.y, mu, model.hessian)
    return False


def _solve_model(context: Context, model: Model, face: Pieces, mu: float) -> FaceStep | None:
    """The primal-dual active set method, which needs a good guess of the face."""
    form, n = context.form, context.form.n
    at, w, y, hessian = model
    typical = context.typical_curvature(at, y, hessian, 0.0)
    # What is left of the barrier keeps the step short along directions without curvature.
    damping = mu / context.scales[:n] ** 2
    smooth = form.kinks.ridge + np.concatenate((damping, np.zeros(form.m)))
    last_changed, shift = np.inf, 0.0
    for _ in range(_MOST_EXCHANGES):
        held = face.held
        diagonal = np.where(held, _stiffness(context, model, face), smooth)
        system = factor_convex(context, at, hessian, diagonal, typical, shift)
        if system is None:
            break
        shift = system.shift
        jump = np.where(held, face.low - w, 0.0)
        gradient = at.lagrangian_gradient(y) + subgradients(form, w, face)[0]
        gradient[:n] += hessian.times(jump[:n])
        residual = at.residual(w + jump) + at.jacobian @ jump[:n] + _margins(context, at, face)
        move, dy = system.solve(np.where(held, 0.0, gradient), residual, _SOLVE_TOLERANCE)
        target = np.where(held, face.low, w + move)
        d = (target - w)[:n]
        image = hessian.times(d)
        normal = -at.lagrangian_gradient(y + dy)
        normal[:n] -= image
        better, changed = exchange(form, face, target, normal, _tolerances(context, model))
        if not changed:
            target = np.clip(target, face.low, face.high)
            least, most = subgradients(form, target, face)
            own = abs(d.dot(image)) + form.kinks.ridge.dot((target - w) ** 2)
            added = (damping + (shift + PROXIMAL) * typical).dot(d * d)
            new_y = np.clip(y + dy, least[n:], most[n:])
            flat = added > _FLAT * own and shift <= FAINT_SHIFT
            convex = hessian.plus(shift * typical)
            return FaceStep(face, target, new_y, system, convex, (own + added) / 2, flat)
        if changed >= last_changed:
            break
        face, last_changed = better, changed
    return None


def _stiffness(context: Context, model: Model, face: Pieces) -> Array:
    """Springs in place of the active limits, which may be dependent.

    Their multipliers then change least where they have the least room.
    """
    normal, scales = -model.at.lagrangian_gradient(model.y), context.scales
    least, most = subgradients(context.form, model.w, face)
    room = np.minimum(normal - least, most - normal) * scales
    floor = _LEAST_ROOM * np.abs(normal * scales).mean() or 1.0
    return np.maximum(room, floor) / (_GIVE * scales**2)


def _tolerances(context: Context, model: Model) -> tuple[Array, Array]:
    """How far an entry of w may leave its piece, and a multiplier its range."""
    scales = context.scales
    terms = context.form.balanced_terms(model.at, model.y) * scales
    primal = 100 * EPS * np.abs(model.w) + _GIVE * scales
    return primal, _SIGN_TOLERANCE * (terms + terms.mean()) / scales


def _rounding(context: Context, at: Linearization) -> Array:
    """The rounding error of each constraint."""
    n = context.form.n
    terms = at.magnitudes @ np.abs(at.point.x[:n]) + np.abs(at.c)
    return EPS * (terms + 1e-3 * context.scales[n:])


def _margins(context: Context, at: Linearization, face: Pieces) -> Array:
    """How far under its slack each active strict constraint is aimed."""
    form, n = context.form, context.form.n
    active = context.strict & face.held[n:]
    if not active.any():
        return np.zeros(form.m)
    side = np.where(face.low[n:] == form.kinks.ub[n:], 1.0, -1.0)
    return active * side * _ROUNDINGS_INSIDE * _rounding(context, at)


def _take(
    context: Context, at: Linearization, step: FaceStep, allowance: float
) -> tuple[Linearization, Array] | None:
    """Accept the corrected step, unless it raises an exact penalty function."""
    form, n = context.form, context.form.n
    corrected = _correct(context, at, step)
    if corrected is None:
        return None
    w, values = corrected
    f, g = context.problem.objective(w[form.variables]), form.term(w[form.variables])
    missed = np.abs(at.c - np.clip(form.on_w(at), form.kinks.lb, form.kinks.ub)[n:])
    allowance += 2 * np.abs(step.y).dot(missed + _ROUNDINGS_INSIDE * _rounding(context, at))
    allowance += 10 * context.monitor.noise(abs(f) + g)
    if not f + g <= at.point.f + context.term_at(at) + allowance:
        return None
    reached = context.differentiate(w, f, values)
    return None if reached is None else (reached, w)


def _correct(context: Context, at: Linearization, step: FaceStep) -> tuple[Array, Array] | None:
    """Second-order corrections until the strict constraints hold: w, and the constraints there."""
    form, face, w, n = context.form, step.face, step.w, context.form.n
    margins, rounding = _margins(context, at, face), _rounding(context, at)
    for corrections in range(_MOST_CORRECTIONS + 1):
        c, values = form.constraints(w)
        residual = np.where(face.held[n:], c - w[n:] + margins, 0.0)
        if not np.isfinite(residual).all():
            break
        close = corrections > 1 or largest(np.abs(residual) / rounding) <= _ROUNDINGS_OFF
        if close and context.is_inside(values):
            w = np.concatenate((w[:n], np.clip(c, face.low[n:], face.high[n:])))
            return w, form.constraints(w)[1] if context.problem.n_auxiliary else values
        move = step.system.solve(np.zeros(w.size), residual, _CORRECTION_TOLERANCE)[0]
        w = np.clip(w + move, face.low, face.high)
    return None


def _should_stop(context: Context, model: Model, step: FaceStep) -> bool:
    form, at = context.form, model.at
    allowed = context.monitor.primal_tol * (at.magnitudes @ context.scales[: form.n])
    if not (np.abs(at.residual(model.w)) <= allowed).all():
        return False
    # Along a flat direction x is not determined, and only the gain says anything.
    move = (step.w - model.w)[form.variables] * (not step.flat)
    return context.monitor.should_stop(
        at.point,
        context.term_at(at),
        move,
        step.gain,
        lambda: context.hessian_diagonal(model.hessian),
        step.y,
    )


def _dual_residual(context: Context, model: Model, y: Array, face: Pieces) -> float:
    wanted = -model.at.lagrangian_gradient(y)
    missing = wanted - np.clip(wanted, *subgradients(context.form, model.w, face))
    return largest(np.abs(missing) * context.scales)
