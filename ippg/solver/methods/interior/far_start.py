"""Mehrotra's start for a convex quadratic program: far inside the limits, wherever x0 was.

The model of f is exact there, so the start may break strict constraints without calling `fun`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest, length_of, scattered_signs
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.newton import (
    FAINT_SHIFT,
    Iterate,
    NewtonSystem,
    Ratios,
    central_ratios,
    iterate_at,
)
from ippg.solver.methods.interior.rows import Linearization
from ippg.solver.methods.interior.scales import equilibrated, row_lengths
from ippg.solver.methods.interior.start import PUSH, centered, pushed

#: A quadratic's model misses the change of its gradient over a probe by less than this share.
_EXACT = 1e-6
#: The first duals exceed the least-squares ones by this factor. Too small a start jams.
_SURPLUS = 10.0


class FarStart(NamedTuple):
    context: Context  # with the scales that the start showed
    iterate: Iterate
    mu: float


def probe(context: Context, at: Linearization) -> tuple[Linearization, Array] | None:
    """A point near the start and the move there, if the strict constraints leave room for one."""
    form, n, w = context.form, context.form.n, np.concatenate((context.origin, at.c))
    for push in (PUSH, PUSH**2, PUSH**4):
        w[:n] = context.origin + push * context.scales[:n] * (0.2 * scattered_signs(n) + 0.1)
        w = pushed(form, w, push * context.scales, push)
        if (probed := context.evaluate(w)) is not None:
            return probed, w[:n] - context.origin
    return None


def looks_quadratic(
    context: Context, at: Linearization, hessian: Curvature, probed: Linearization, move: Array
) -> bool:
    change, weights = probed.gradient - at.gradient, context.scales[: move.size]
    missed = length_of((change - hessian.times(move)) * weights)
    return missed <= _EXACT * length_of((np.abs(change) + _EXACT * np.abs(at.gradient)) * weights)


def far_start(context: Context, at: Linearization, hessian: Curvature) -> FarStart | None:
    """Meet the equalities by least squares, and widen that. None if f is not convex along them."""
    form, n, magnitudes = context.form, context.form.n, at.jacobian.magnitudes
    variables = equilibrated(magnitudes, context.scales[:n], np.zeros(n, bool))
    scales = np.concatenate((variables, row_lengths(magnitudes, variables)))
    unit = (form.first_order_change(at, scales) or 1.0) / form.size
    w = np.minimum(np.maximum(np.concatenate((context.origin, at.c)), form.lb), form.ub)
    at, context = at.moved(w[:n] - context.origin, hessian), replace(context, scales=scales)
    # A stand-in, in which each entry with a limit or a kink is as stiff as its scale suggests.
    spaced = centered(context, at, pushed(form, w, scales, 0.5), unit)
    ratios, typical = central_ratios(form, spaced), unit / variables**2
    ratios.pairs[form.of_limits] = scales[form.limited] ** 2 / unit
    spaced.duals[form.of_limits] = 0.0
    _, _, y, gaps, duals = first = iterate_at(form, at, w, spaced.y, spaced.gaps, spaced.duals)
    system = NewtonSystem(context, first, ratios)
    if not (
        _is_convex(context, first, ratios, hessian, typical) and system.factor(hessian, typical)
    ):
        return None
    step = system.step(np.zeros(duals.size), system.residual)
    at, w = at.moved(step.w[:n], hessian), w + step.w
    known = form.subgradient(w, duals)
    y = y + system.solve(-at.lagrangian_gradient(y) - known[:n], np.zeros(y.size), _EXACT)[1]
    wanted = np.concatenate((-at.lagrangian_gradient(y), y)) - known
    return widened(context, Iterate(at, w, y, gaps, duals), hessian, wanted)


def widened(context: Context, iterate: Iterate, hessian: Curvature, subgradient: Array) -> FarStart:
    """Go as far inside the limits as the variables have come, or are outside.

    The gaps and duals must outweigh the solution's, or every step will be short.
    """
    form, n, scales, (at, w, y, _, _) = context.form, context.form.n, context.scales, iterate
    distance = max(_root_mean_square((w[:n] - context.origin) / scales[:n]), 1.0)
    room = max(distance, largest(np.maximum(form.lb - w, w - form.ub) / scales))
    inside = pushed(form, w, room * scales, 0.3)
    at, free = at.moved((inside - w)[:n], hessian), scales * ~form.fixed
    slopes = np.abs(at.lagrangian_gradient(y)) + form.slopes[:n]
    change = form.first_order_change(at, scales) or 1.0
    forces = _root_mean_square(subgradient * free), _root_mean_square(slopes * free[:n])
    mu = _SURPLUS * room * max(*forces, change / form.size)
    context = replace(context, scales=distance * scales, first_change=distance * change)
    _, _, _, gaps, duals = centered(context, at, inside, mu)
    duals[form.of_limits] += np.maximum(-form.sides * subgradient[form.limited], 0.0)
    return FarStart(context, iterate_at(form, at, inside, y, gaps, duals), mu)


def _is_convex(
    context: Context, iterate: Iterate, ratios: Ratios, hessian: Curvature, typical: Array
) -> bool:
    """Along the equalities, with next to no help from the barrier."""
    if hessian.matrix is None:
        return True
    system = NewtonSystem(context, iterate, ratios._replace(pairs=ratios.pairs / _EXACT))
    rounding = _EXACT * hessian.absolute_diagonal()
    return system.factor(hessian.plus(rounding), typical, most_shift=FAINT_SHIFT)


def _root_mean_square(values: Array) -> float:
    return length_of(values) / values.size**0.5
