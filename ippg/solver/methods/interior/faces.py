"""Faces: which gaps are closed, and an iterate that has been put on one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.cones import Scaling
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.form import SlackForm
from ippg.solver.methods.interior.newton import Iterate, Ratios, Step, iterate_at
from ippg.solver.methods.interior.rows import Linearization

#: On a face, an open gap resists change this many times as much as under the barrier, and a closed
#: one gives way this share as much. So where limits are dependent or the objective is flat, no gap
#: or dual is driven to a wrong sign.
_DAMPING, _GIVE = 10.0, 1e-3
#: A gap is closing if the predictor takes this much more of it than of its dual. In doubt it stays
#: open, since the constraints have to hold more exactly than the multipliers.
_CLOSING = 0.3
#: A gap or a dual may have the wrong sign by this share of a usual one.
_GAP_TOLERANCE, _DUAL_TOLERANCE = 1e-12, 1e-11
#: Cones stay under the barrier, which blurs the other signs by this factor more.
_WITH_CONES = 1e3
#: The predictor takes at least this share of a cone's gap or dual that is vanishing.
_VANISHING = 0.8


class Face(NamedTuple):
    closed: Array  # marks the pairs whose gap is zero; the others' duals are
    apex: Array  # marks the cones whose gap is zero
    idle: Array  # and those whose dual is; all other cones stay under the barrier


def identify_face(form: SlackForm, iterate: Iterate, predictor: Step) -> Face:
    """Tapia's indicators: a gap is closing if the predictor takes more of it than of its dual."""
    of_gaps, of_duals = predictor.gaps / iterate.gaps, predictor.duals / iterate.duals
    activity = (of_duals - of_gaps)[form.of_pairs]
    closed, p, q = activity > _CLOSING, activity[form.of_p], activity[form.of_q]
    closed[form.of_p] |= p >= q
    closed[form.of_q] |= q > p
    heads = slice(form.pairs, form.degree)
    apex = (of_gaps[heads] < -_VANISHING) & form.rows.is_direct_cone
    return Face(closed, apex, (of_duals[heads] < -_VANISHING) & ~apex)


def face_of_solution(context: Context, at: Linearization, y: Array) -> tuple[Iterate, Face]:
    """For an earlier solution without cones: x shows its own face, and y that of the slacks."""
    form, w = context.form, np.concatenate((context.origin, at.c))
    w = np.minimum(np.maximum(w, form.lb), form.ub)
    wanted = np.concatenate((-at.lagrangian_gradient(y), y)) - form.smooth_slope(w)
    is_row, offset = np.arange(form.size) >= form.n, w[form.kinked] - form.center
    slopes = np.clip(wanted[form.kinked], -form.weights, form.weights)
    # An earlier multiplier is the kink's weight, but for rounding, where the slack was off it.
    inner = np.abs(slopes) < (1 - 1e-9) * form.weights
    at_kink = np.where(is_row[form.kinked], inner, np.abs(offset) <= form.softness * form.weights)
    side = np.where(is_row[form.kinked], slopes, offset)
    slopes = np.where(at_kink, slopes, np.sign(side) * form.weights)
    pushes = -form.sides * (wanted - form.per_entry(form.kinked, slopes))[form.limited]
    gaps = form.sides * (w[form.limited] - form.limits)
    at_limit = np.where(is_row[form.limited], pushes > 1e-9 * form.slopes[form.limited], gaps == 0)
    closed = np.concatenate((at_limit, at_kink | (side < 0), at_kink | (side >= 0)))
    gaps = np.concatenate((gaps, np.maximum(offset, 0), np.maximum(-offset, 0)))
    duals = np.concatenate((np.maximum(pushes, 0), form.weights - slopes, form.weights + slopes))
    return Iterate(at, w, y, gaps, duals), Face(closed, closed[:0], closed[:0])


def held_at(form: SlackForm, face: Face) -> tuple[Array, Array]:
    """The entries of w that the face holds still, and where."""
    closed = face.closed
    at_kink = closed[form.of_p] & closed[form.of_q] & (form.softness == 0)
    holding = np.concatenate((closed[form.of_limits], at_kink))
    return form.held[holding], np.concatenate((form.limits, form.center))[holding]


def on_face(
    form: SlackForm, iterate: Iterate, hessian: Curvature, face: Face
) -> tuple[Iterate, Face]:
    """Close the face's gaps and drop the other duals. Values follow by the quadratic model.

    Where the face would hold an entry in two places, it gives one of them up.
    """
    n, w, closed = form.n, iterate.w.copy(), face.closed.copy()
    entries, places = held_at(form, face)
    w[entries] = places
    gaps, duals = iterate.gaps.copy(), iterate.duals.copy()
    gaps[form.of_limits] = form.sides * (w[form.limited] - form.limits)
    closed[form.of_limits] &= gaps[form.of_limits] == 0
    if form.kinked.size:
        p, q, offset = form.of_p, form.of_q, w[form.kinked] - form.center
        elsewhere = closed[p] & closed[q] & (form.softness == 0) & (offset != 0)
        closed[p] &= ~(elsewhere & (offset > 0))
        closed[q] &= ~(elsewhere & (offset < 0))
        duals[p] = np.where(closed[q], duals[p], 2 * form.weights)
        duals[q] = np.where(closed[p], duals[q], 2 * form.weights)
    gaps[form.of_pairs] *= ~closed
    duals[form.of_pairs] *= closed
    if (cones := form.cones) is not None:
        gaps[form.of_cones] *= ~cones.spread(face.apex)
        duals[form.of_cones] *= ~cones.spread(face.idle)
        w[form.rows.of_cones] = form.rows.cone_centers + gaps[form.of_cones][cones.rows]
    at = iterate.at.moved(w[:n] - iterate.w[:n], hessian)
    is_same = np.array_equal(closed, face.closed)
    return iterate_at(form, at, w, iterate.y, gaps, duals), face if is_same else face._replace(
        closed=closed
    )


class Room(NamedTuple):
    """The usual size of each pair's gap and dual."""

    gaps: Array
    duals: Array


def room_at(context: Context, iterate: Iterate) -> Room:
    form, (at, w, y, _, _) = context.form, iterate
    sizes = np.concatenate((context.sizes(w), context.scales[form.n :]))
    worth = np.concatenate((context.balanced_terms(at, y), np.abs(y))) * sizes
    entries = np.concatenate((form.held, form.kinked))
    floor = min(np.median(worth), worth.mean()) or context.first_change / worth.size
    return Room(sizes[entries], ((worth + floor) / sizes)[entries])


def face_ratios(form: SlackForm, iterate: Iterate, face: Face, room: Room, mu: float) -> Ratios:
    gaps, duals = iterate.gaps[form.of_pairs], iterate.duals[form.of_pairs]
    # A pair that has just changed sides counts as one whose gap and dual vanish alike.
    stiff = _GIVE * mu / np.maximum(duals * duals, mu * room.duals / room.gaps)
    loose = np.maximum(gaps * gaps, mu * room.gaps / room.duals) / (_DAMPING * mu)
    ratios = np.where(face.closed, stiff, loose)
    if (cones := form.cones) is None:
        return Ratios(ratios, None)
    gaps, duals = iterate.gaps[form.of_cones], iterate.duals[form.of_cones]
    _, compliance, head, tail = cones.scaling(gaps, duals)
    stiff, loose = (
        _DAMPING * mu / duals[: cones.count] ** 2,
        gaps[: cones.count] ** 2 / (_DAMPING * mu),
    )
    compliance = np.select([face.apex, face.idle], [stiff, loose], compliance)
    is_free = face.apex | face.idle
    head, tail = np.where(is_free, 1.0, head), np.where(is_free[cones.labels], 0.0, tail)
    return Ratios(ratios, Scaling(cones, compliance, head, tail))


def face_offsets(form: SlackForm, iterate: Iterate, face: Face) -> Array:
    """Only the cones that stay under the barrier have any: they are centred."""
    offsets = np.zeros(iterate.gaps.size)
    if (cones := form.cones) is not None:
        gaps, duals = iterate.gaps[form.of_cones], iterate.duals[form.of_cones]
        centring = _cones_parameter(gaps, duals, face) * cones.inverse(duals) - gaps
        offsets[form.of_cones] = np.where(cones.spread(face.apex | face.idle), 0.0, centring)
    return offsets


def stepped(form: SlackForm, iterate: Iterate, step: Step, face: Face) -> Iterate:
    """After the whole step. A cone that it turns is left by a hair, and is entered again."""
    at, w, y, gaps, duals = iterate
    new = Iterate(at, w + step.w, y + step.y, gaps + step.gaps, duals + step.duals)
    if (cones := form.cones) is not None:
        part, heads = form.of_cones, slice(form.pairs, form.degree)
        mu, is_held = _cones_parameter(gaps[part], duals[part], face), face.apex | face.idle
        for values, other in ((new.gaps, duals), (new.duals, gaps)):
            norms = cones.norms(values[part])
            is_inside = is_held | (values[heads] > norms)
            values[heads] = np.where(is_inside, values[heads], norms + mu / other[heads])
        new.duals[part] *= cones.spread(
            np.r_[np.ones(cones.hard), cones.weights / new.duals[heads][cones.hard :]]
        )
    return new


def _cones_parameter(gaps: Array, duals: Array, face: Face) -> float:
    return gaps.dot(duals) / max(np.count_nonzero(~(face.apex | face.idle)), 1)


def exchange(form: SlackForm, face: Face, iterate: Iterate, room: Room) -> tuple[Face, float]:
    """Close the gaps that a step would make negative, and open those whose dual it would.

    Returns the new face and how many pairs changed: inf if a cone would be left.
    """
    _, w, _, gaps, duals = iterate
    if (cones := form.cones) is not None:
        for values, vanishes in ((gaps, face.apex), (duals, face.idle)):
            values = values[form.of_cones]
            if any_of(~(vanishes | (values[: cones.count] > cones.norms(values)))):
                return face, np.inf
    rounding = 100 * EPS * np.abs(w[np.concatenate((form.held, form.kinked))])
    leniency = 1.0 if cones is None else _WITH_CONES
    wrong = np.where(
        face.closed,
        duals[form.of_pairs] < -leniency * _DUAL_TOLERANCE * room.duals,
        gaps[form.of_pairs] < -leniency * _GAP_TOLERANCE * room.gaps - rounding,
    )
    count = int(np.count_nonzero(wrong))
    return face._replace(closed=face.closed ^ wrong) if count else face, count
