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
from ippg.solver.methods.interior.form import SlackForm
from ippg.solver.methods.interior.newton import (
    Iterate,
    NewtonSystem,
    barrier_curvature,
    factor_convex,
    longest_step,
)
from ippg.solver.methods.interior.search import trial_point
from ippg.solver.methods.interior.start import centered
from ippg.solver.state import State

_MOST_STEPS, _MOST_HALVINGS, _MOST_CORRECTIONS = 50, 20, 2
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
    form = SlackForm(context.problem, with_term=False)
    context, n = replace(context, form=form), form.n
    weights, count = context.scales[n:] ** -2.0, max(form.pairs, n)
    square = first = weights.dot(iterate.at.residual(iterate.w) ** 2)
    barrier, damping, slow_steps = _FIRST_SHARE / count, _FIRST_SHARE / count, 0
    iterate = centered(context, iterate.at, iterate.w, barrier * square)
    for _ in range(_MOST_STEPS):
        system = _gauss_newton(context, iterate, damping * square / context.scales[:n] ** 2)
        found = None if system is None else _search(context, system, weights, barrier * square)
        if found is None:
            break
        iterate, halvings = found
        yield context.state(iterate.at, np.zeros(form.m))
        square, before = weights.dot(iterate.at.residual(iterate.w) ** 2), square
        slow_steps = slow_steps + 1 if square > _SLOW * before else 0
        if square <= _ENOUGH * first or slow_steps == _MOST_SLOW_STEPS:
            break
        damping *= _CHANGE ** (halvings or -1)
        if slow_steps and not halvings:  # the barrier may be what holds it up
            barrier /= _CHANGE
    return iterate if square <= _WORTHWHILE * first else None


def _gauss_newton(context: Context, iterate: Iterate, damping: Array) -> NewtonSystem | None:
    """Newton's system without f, in which a constraint that is not strict may miss."""
    form = context.form
    flat = iterate._replace(at=iterate.at._replace(gradient=np.zeros(form.n)))
    softness = np.where(context.strict, 0.0, context.scales[form.n :] ** 2)
    diagonal = barrier_curvature(form, flat)
    reduced = factor_convex(context, flat.at, Curvature(damping), diagonal, damping, 0.0, softness)
    return None if reduced is None else NewtonSystem(form, flat, reduced)


def _search(
    context: Context, system: NewtonSystem, weights: Array, mu: float
) -> tuple[Iterate, int] | None:
    """The next iterate, and how often the step was halved."""
    form, iterate, residual = context.form, system.iterate, system.residual
    products = np.full(form.pairs, mu)
    first = system.step(products, residual)
    duals = iterate.duals + longest_step(iterate.duals, first.duals, _FRACTION) * first.duals
    longest = longest_step(iterate.gaps, first.gaps, _FRACTION)
    merit = weights.dot(residual**2) / 2 - mu * np.log(iterate.gaps).sum()
    for halvings in range(_MOST_HALVINGS):
        step, length = first, longest / 2**halvings
        for _ in range(_MOST_CORRECTIONS + 1):
            length = min(length, longest_step(iterate.gaps, step.gaps, _FRACTION))
            w, gaps, values, reached, inside = trial_point(context, iterate, step, length)
            if inside and weights.dot(reached**2) / 2 - mu * np.log(gaps).sum() < merit:
                f = context.problem.objective(w[form.variables])
                at = context.differentiate(w, f, values) if np.isfinite(f) else None
                if at is not None:
                    return Iterate(at, w, iterate.y, gaps, duals), halvings
                break
            if context.problem.linear.all() or not np.isfinite(reached).all():
                break
            linear = iterate.at.jacobian @ step.w[: form.n] - step.w[form.n :]
            step = system.step(products, residual + (reached - residual) / length - linear)
    return None
