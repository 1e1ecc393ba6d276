"""From a point near the solution to exact zeros and active limits: Newton steps on the face."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.problem.evaluator import Trial
from ippg.solver.methods.interior import faces
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.faces import Face
from ippg.solver.methods.interior.newton import FAINT_SHIFT, Iterate, NewtonSystem, iterate_at
from ippg.solver.methods.interior.rows import Linearization
from ippg.solver.state import State

_MOST_STEPS, _MOST_EXCHANGES, _MOST_CORRECTIONS = 30, 8, 4
#: Exchanges go on while they get fewer, or are fewer than this.
_FEW_CHANGES = 4
_SOLVE_TOLERANCE, _CORRECTION_TOLERANCE = 1e-9, 1e-4
#: On one face, each step must leave at most this share of the last one's predicted reduction.
#: A learnt Hessian converges less evenly.
_SLOWEST_FALL, _SLOWEST_LEARNT_FALL = 0.5, 3.0
#: A step is flat if its own curvature accounts for less than this share of its gain.
_FLAT = 0.9
#: A residual under this share of `dual_tol` times the terms that cancel in it needs no more steps.
_NEGLIGIBLE = 3e-3
#: A strict constraint is aimed this many roundings inside its limit.
_ROUNDINGS_INSIDE = 8
#: Corrections stop once the active constraints hold within this many roundings.
_ROUNDINGS_OFF = 400
#: The last prox step may move an entry by this share of its scale.
_SNAP = 1e-7
#: Cones under the barrier leave this share of its scale to an entry that is 0 at the solution.
_HAIR = 1e-8
#: What is left of the barrier on a face shrinks by this factor with each step.
_FADING = 1e-2


class FaceStep(NamedTuple):
    face: Face
    target: Iterate  # where it leads, but for `at`
    system: NewtonSystem
    gain: float  # the predicted reduction
    is_convex: bool  # whether the Hessian needed no shift
    flat: bool  # whether the model has too little curvature along the step to set its length


def cross_over(
    context: Context, iterate: Iterate, hessian: Curvature, face: Face, mu: float, allowance: float
) -> Iterator[tuple[Context, State]]:
    """Each step, with the context that it needed. A solution is marked as `may_be_final`.

    `allowance` is how far the objective may rise, given that the start is not quite a solution.
    """
    step, last_gain = _solve_model(context, iterate, hessian, face, mu), np.inf
    fall = _SLOWEST_LEARNT_FALL if context.hessians.is_learnt else _SLOWEST_FALL
    for _ in range(_MOST_STEPS):
        if step is None or not step.gain < last_gain:
            break
        corrected = _correct(context, iterate.at, step)
        if corrected is None and context.may_relax:
            context = context.relaxed()  # the active constraints may leave no room between them
            corrected = _correct(context, iterate.at, step)
        reached = corrected and _take(context, iterate, step, *corrected, allowance)
        if not reached:
            break
        hessian, iterate = context.hessian(reached.at, reached.y, iterate.at), reached
        face, last_gain = step.face, np.inf if step.face is not face else fall * step.gain
        is_convex = step.is_convex and not context.hessians.is_learnt
        state = context.state(iterate.at, iterate.y, mu, hessian)
        if not (is_solved := _is_stationary(context, iterate, hessian)):
            mu = _FADING * mu
            step = _solve_model(context, iterate, hessian, face, mu)
            if step is not None and not step.gain < last_gain:
                step = step._replace(flat=True)  # Newton's steps would have converged by now
            if step is not None and (is_solved := _should_stop(step, state, hessian)):
                state = context.state(iterate.at, _better_multipliers(iterate, step), mu, hessian)
        if is_solved:
            state = state._replace(may_be_final=True, no_negative_curvature=is_convex)
        yield context, state


def _solve_model(
    context: Context, iterate: Iterate, hessian: Curvature, face: Face, mu: float
) -> FaceStep | None:
    """The primal-dual active set method, which needs a good guess of the face."""
    form, n, room = context.form, context.form.n, faces.room_at(context, iterate)
    typical = context.typical_curvature(iterate.at, iterate.w, iterate.y, hessian, 0.0)
    last_changed, shift = np.inf, 0.0
    for _ in range(_MOST_EXCHANGES):
        on, face = faces.on_face(form, iterate, hessian, face)
        system = NewtonSystem(context, on, faces.face_ratios(form, on, face, room, mu))
        if not system.factor(hessian, typical, shift):
            break
        residual, shift = system.residual + _margins(context, iterate, face), system.shift
        step = system.step(faces.face_offsets(form, on, face), residual, _SOLVE_TOLERANCE)
        reached = faces.stepped(form, on, step, face)
        better, changed = faces.exchange(form, face, reached, room)
        if not changed:
            reached.duals[form.of_pairs] = np.maximum(reached.duals[form.of_pairs], 0.0)
            target, _ = faces.on_face(form, reached, hessian, face)
            d = (target.w - iterate.w)[:n]
            gain, own = abs(system.dual_residual.dot(step.w[:n])), abs(d.dot(hessian.times(d)))
            flat = own < _FLAT * gain and shift <= FAINT_SHIFT
            return FaceStep(face, target, system, max(gain, own) / 2, not shift, flat)
        if changed >= max(last_changed, _FEW_CHANGES):
            break
        face, last_changed = better, changed
    return None


def _rounding(context: Context, at: Linearization, w: Array) -> Array:
    """The rounding error of each row."""
    n = context.form.n
    return EPS * (at.jacobian.magnitudes @ np.abs(w[:n]) + np.abs(at.c) + 1e-3 * context.scales[n:])


def _margins(context: Context, iterate: Iterate, face: Face) -> Array | float:
    """How far inside its limit each active strict constraint is aimed."""
    form = context.form
    if not any_of(context.strict):
        return 0.0
    sides = form.per_entry(form.limited, form.sides * face.closed[form.of_limits])[form.n :]
    return -_ROUNDINGS_INSIDE * sides * context.strict * _rounding(context, iterate.at, iterate.w)


def _correct(
    context: Context, at: Linearization, step: FaceStep
) -> tuple[Array, Trial, Array] | None:
    """Second-order corrections until the active rows hold: w, its trial point and its rows."""
    form, n, target = context.form, context.form.n, step.target
    entries, places = faces.held_at(form, step.face)
    is_held = form.fixed.copy()
    is_held[entries] = True
    if form.cones is not None:
        is_held[form.rows.of_cones] = form.cones.spread(step.face.apex)[form.cones.rows]
    margins, rounding = _margins(context, target, step.face), _rounding(context, at, target.w)
    w = np.minimum(np.maximum(target.w, form.lb), form.ub)
    for corrections in range(_MOST_CORRECTIONS + 1):
        w[entries] = places
        _keep_sides(context, step.face, w, is_held)
        trial = context.evaluator.trial(_snapped(context, target, w, is_held))
        w[: form.rows.own_n] = trial.x[: form.rows.own_n]
        c = form.rows.values(w, trial.c)
        residual = np.where(is_held[n:], c - w[n:] + margins, 0.0)
        error = largest(np.abs(residual) / rounding)
        if not error < np.inf:
            break
        if trial.inside and (corrections > 1 or error <= _ROUNDINGS_OFF):
            return w, trial, c
        w[:n] += step.system.solve(np.zeros(n), -residual, _CORRECTION_TOLERANCE)[0]
        w = np.minimum(np.maximum(w, form.lb), form.ub)
    return None


def _keep_sides(context: Context, face: Face, w: Array, is_held: Array) -> None:
    """Put on its kink each variable that is a hair past it, or that cones hold nearly there."""
    form = context.form
    if not form.kinked.size:
        return
    sides = 1.0 * face.closed[form.of_q] - face.closed[form.of_p]
    sizes = np.concatenate((context.sizes(w), context.scales[form.n :]))
    hair = 0.0 if form.cones is None else _HAIR * sizes[form.kinked]
    is_there = (sides * (w[form.kinked] - form.center) <= hair) & (sides != 0)
    is_there &= (form.softness == 0) & (form.kinked < form.n)
    w[form.kinked[is_there]], is_held[form.kinked[is_there]] = form.center[is_there], True


def _snapped(context: Context, target: Iterate, w: Array, is_held: Array) -> Array:
    """The problem's variables, exactly on the kinks and in the sets that g has through its rows.

    Those hold only to rounding, and a short prox step along the subgradient removes that.
    """
    problem, form, rows = context.problem, context.form, context.form.rows
    variables = rows.lifted(w)
    if problem.term is None or not rows.is_indirect:
        return variables
    subgradient, scales = rows.pulled_back(target.y), context.start.scales
    own = slice(rows.own_n)
    subgradient[own] += form.nearest_subgradient(w[own], form.subgradient(w, target.duals)[own])
    step = _SNAP / (largest(np.abs(subgradient) / scales) or 1.0)
    snapped = problem.term.prox(variables + step * subgradient, step)
    snapped[own] = np.where(is_held[own], w[own], snapped[own])
    return np.minimum(np.maximum(snapped, problem.lb), problem.ub)


def _take(
    context: Context,
    iterate: Iterate,
    step: FaceStep,
    w: Array,
    trial: Trial,
    c: Array,
    allowance: float,
) -> Iterate | None:
    """Accept the corrected step, unless it raises an exact penalty function."""
    form, at, (_, _, y, gaps, duals) = context.form, iterate.at, step.target
    f, g = context.evaluator.value(trial), form.term(w)
    missed = np.abs(at.residual(iterate.w)) + _ROUNDINGS_INSIDE * _rounding(context, at, w)
    allowance += 2 * np.abs(y).dot(missed) + 10 * context.monitor.noise(abs(f) + abs(g))
    if at.point is not None and not f + g <= at.f + form.term(iterate.w) + allowance:
        return None
    reached = context.differentiate(trial, f, c)
    return reached and iterate_at(form, reached, w, y, gaps, duals)


def _holds(context: Context, iterate: Iterate) -> bool:
    at, w, _, _, _ = iterate
    allowed = context.monitor.primal_tol * (at.jacobian.magnitudes @ context.sizes(w))
    return not any_of(np.abs(at.residual(w)) > allowed + _ROUNDINGS_OFF * _rounding(context, at, w))


def _is_stationary(context: Context, iterate: Iterate, hessian: Curvature) -> bool:
    """Whether each entry of the residual is negligible beside the terms that cancel in it."""
    form, (at, w, y, _, duals) = context.form, iterate
    residual = at.lagrangian_gradient(y) + form.subgradient(w, duals)[: form.n]
    residual[form.fixed_variables] = 0.0
    sizes = context.sizes(w)
    terms = context.balanced_terms(at, y) * sizes
    # Multipliers that cancel each other excuse no more than their rounding.
    own = (np.abs(at.gradient) + form.slopes[: form.n]) * sizes
    mean = (own.sum() + abs(form.term(w)) or context.first_change) / own.size
    rounding = EPS * (terms + mean + hessian.absolute_diagonal() * np.abs(w[: form.n]) * sizes)
    allowed = _NEGLIGIBLE * context.monitor.dual_tol * np.minimum(terms, own + mean)
    allowed += _ROUNDINGS_OFF * rounding
    return not any_of(np.abs(residual) * sizes > allowed) and _holds(context, iterate)


def _better_multipliers(iterate: Iterate, step: FaceStep) -> Array:
    """A step that is too short to take may still mend them."""
    form, sizes = step.system.form, step.system.context.sizes(iterate.w)

    def residual(other: Iterate) -> float:
        own = form.subgradient(iterate.w, other.duals)[: form.n]
        return largest(np.abs(iterate.at.lagrangian_gradient(other.y) + own) * sizes)

    return min(iterate, step.target, key=residual).y


def _should_stop(step: FaceStep, state: State, hessian: Curvature) -> bool:
    context, here, rows = step.system.context, step.system.iterate, step.system.form.rows
    # Along a flat direction x is not determined, and only the gain says anything.
    move = (rows.lifted(step.target.w) - rows.lifted(here.w)) * (not step.flat)
    return _holds(context, here) and context.monitor.should_stop(
        state.point,
        state.g,
        move,
        step.gain,
        lambda: context.hessian_diagonal(hessian),
        state.multipliers().y,
    )
