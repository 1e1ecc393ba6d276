"""Restoration: Levenberg-Marquardt steps on the violation alone, under a barrier of their own.

Newton's step insists on the linearised constraints, and jams against the limits where those cannot
be met. This phase minimises |c(x) - s|^2 / 2 in the constraints' scales, which never jams.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ippg.arrays import Array
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.newton import (
    Iterate,
    NewtonSystem,
    central_ratios,
    iterate_at,
    longest_step,
)
from ippg.solver.methods.interior.parameter import Aim, lengths_of, offsets_for
from ippg.solver.methods.interior.search import barrier, reach
from ippg.solver.methods.interior.start import centered
from ippg.solver.stall import Stall
from ippg.solver.state import State

_MOST_STEPS, _MOST_HALVINGS, _MOST_CORRECTIONS = 100, 20, 2
#: The phase ends when this share of the squared violation is left. If it cannot get so far, the
#: second share is still worth a return to Newton's steps.
_ENOUGH, _WORTHWHILE = 1e-3, 0.8
#: The barrier's total weight and the damping start as this share of the squared violation.
_FIRST_SHARE = 1e-2
#: A step is slow if it leaves more than this share of the squared violation.
_SLOW, _MOST_SLOW_STEPS = 0.95, 8
#: The factor by which the barrier and the damping change.
_CHANGE = 4.0
_FRACTION = 0.99


def restore(context: Context, iterate: Iterate) -> Generator[State, None, Iterate | None]:
    """Yield each step; return a point of less violation, or None if there is none nearby."""
    form, n = context.form.without_costs(), context.form.n
    context = replace(context, form=form)
    weights, stall = context.scales[n:] ** -2.0, Stall(_MOST_SLOW_STEPS, _SLOW)
    softness = np.where(context.strict, 0.0, 1 / weights)
    square = first = weights.dot(iterate.at.residual(iterate.w) ** 2)
    share = damping = _FIRST_SHARE / max(form.degree, n)
    iterate = centered(context, iterate.at, iterate.w, share * square)
    for _ in range(_MOST_STEPS):
        flat = iterate._replace(at=iterate.at._replace(gradient=np.zeros(n)))
        system = NewtonSystem(context, flat, central_ratios(form, flat))
        curvature = damping * square / context.scales[:n] ** 2
        if not system.factor(Curvature(curvature), curvature, 0.0, softness):
            break
        found = _search(system, weights, softness, Aim(share * square, share * square))
        if found is None:
            break
        iterate, halvings = found
        yield context.state(iterate.at, np.zeros(form.rows.m))
        square, before = weights.dot(iterate.at.residual(iterate.w) ** 2), square
        if square <= _ENOUGH * first or stall.after(square):
            break
        damping *= _CHANGE ** (halvings or -1)
        if square > _SLOW * before and not halvings:  # the barrier may be what holds it up
            share /= _CHANGE
    return iterate if square <= _WORTHWHILE * first else None


def _search(
    system: NewtonSystem, weights: Array, softness: Array, aim: Aim
) -> tuple[Iterate, int] | None:
    """The next iterate, and how often the step was halved."""
    context, form, iterate, residual = system.context, system.form, system.iterate, system.residual
    offsets, target = offsets_for(system, aim), residual - softness * iterate.y
    first = system.step(offsets, target)
    longest, dual_length = lengths_of(system, first, _FRACTION)
    duals = iterate.duals + dual_length * first.duals
    merit = weights.dot(residual**2) / 2 + barrier(form, iterate.gaps, aim)
    for halvings in range(_MOST_HALVINGS):
        step, length = first, longest / 2**halvings
        for _ in range(_MOST_CORRECTIONS + 1):
            length = min(length, longest_step(form, iterate.gaps, step.gaps, _FRACTION))
            trial, w, gaps, c, reached = reach(context, iterate, step, length)
            if trial.inside and weights.dot(reached**2) / 2 + barrier(form, gaps, aim) < merit:
                if at := context.differentiate(trial, context.evaluator.value(trial), c):
                    return iterate_at(form, at, w, np.zeros(c.size), gaps, duals), halvings
                break
            if form.rows.is_linear or not np.isfinite(reached).all():
                break
            linear = iterate.at.jacobian.matrix @ step.w[: form.n] - step.w[form.n :]
            step = system.step(offsets, target + (reached - residual) / length - linear)
    return None
