"""Faces of the limits and kinks: which entries of w are held, and on which side the others lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.solver.methods.interior.form import Linearization, SlackForm
from ippg.solver.methods.interior.newton import Iterate, Step


class Pieces(NamedTuple):
    """Each entry of w lies on a piece where g is smooth. A piece of no length holds it still."""

    low: Array
    high: Array

    @property
    def held(self) -> Array:
        return self.low == self.high


def identify_face(form: SlackForm, iterate: Iterate, predictor: Step) -> Pieces:
    """By Tapia's indicators: a pair is active if the predictor takes more of gap than of dual."""
    kinks, kinked = form.kinks, form.kinked
    activity = predictor.duals / iterate.duals - predictor.gaps / iterate.gaps
    low, high = kinks.lb.copy(), kinks.ub.copy()
    p, q = activity[form.of_p], activity[form.of_q]
    low[kinked] = np.where(q > np.minimum(p, 0), kinks.center[kinked], low[kinked])
    high[kinked] = np.where(p >= np.minimum(q, 0), kinks.center[kinked], high[kinked])
    active = activity[form.of_limits] > 0
    low[form.limited[active]] = high[form.limited[active]] = form.limits[active]
    return Pieces(low, high)


def face_of_multipliers(form: SlackForm, at: Linearization, y: Array) -> tuple[Array, Pieces]:
    """w and its face for an earlier solution: x shows its own, and y that of the slacks."""
    kinks, slacks = form.kinks, slice(form.n, None)
    w = np.clip(form.on_w(at), kinks.lb, kinks.ub)
    lb, ub, center, weight = (a[slacks] for a in (kinks.lb, kinks.ub, kinks.center, kinks.weight))
    smooth = y - kinks.ridge[slacks] * (w[slacks] - center)
    # An earlier multiplier is exactly the kink's weight where the slack was off the kink.
    at_kink = (np.abs(smooth) < (1 - 1e-12) * weight) & (lb < center) & (center < ub)
    beyond = np.abs(smooth) > (1 + 1e-12) * weight
    limit = np.where(smooth > 0, ub, lb)
    w[slacks] = np.select([at_kink, beyond & np.isfinite(limit)], [center, limit], w[slacks])
    below, above = _neighbours(form, w)
    held = (w == kinks.lb) | (w == kinks.ub) | ((w == kinks.center) & (kinks.weight > 0))
    return w, Pieces(np.where(held, w, below), np.where(held, w, above))


def subgradients(form: SlackForm, w: Array, face: Pieces) -> tuple[Array, Array]:
    """The least and the greatest subgradient of g and the limits, equal on a smooth piece."""
    kinks, held = form.kinks, face.held
    rises = np.where(held, face.low > kinks.center, face.low >= kinks.center)
    falls = np.where(held, face.high < kinks.center, face.high <= kinks.center)
    least = np.where(held & (face.low == kinks.lb), -np.inf, np.where(rises, 1, -1) * kinks.weight)
    most = np.where(held & (face.high == kinks.ub), np.inf, np.where(falls, -1, 1) * kinks.weight)
    smooth = kinks.ridge * (w - kinks.center)
    return least + smooth, most + smooth


def exchange(
    form: SlackForm, face: Pieces, w: Array, normal: Array, tolerances: tuple[Array, Array]
) -> tuple[Pieces, int]:
    """Hold the entries that left their piece, and free those whose multiplier is out of range.

    `tolerances` are those of w and of `normal`. Returns the new face and how many entries changed.
    """
    least, most = subgradients(form, w, face)
    over, under = w > face.high + tolerances[0], w < face.low - tolerances[0]
    up = face.held & (normal > most + tolerances[1])
    down = face.held & (normal < least - tolerances[1])
    changed = int(np.count_nonzero(up | down | over | under))
    if not changed:
        return face, 0
    below, above = _neighbours(form, w)
    low = np.select([down, over], [below, face.high], face.low)
    high = np.select([up, under], [above, face.low], face.high)
    return Pieces(low, high), changed


def _neighbours(form: SlackForm, w: Array) -> tuple[Array, Array]:
    """The next kink or limit below each entry, and above it."""
    kinks, kinked = form.kinks, np.zeros(w.size, bool)
    kinked[form.kinked] = True
    below = np.where(kinked & (w > kinks.center), kinks.center, kinks.lb)
    return below, np.where(kinked & (w < kinks.center), kinks.center, kinks.ub)
