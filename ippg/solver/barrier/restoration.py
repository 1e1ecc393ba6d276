"""Restoration: Levenberg-Marquardt steps on the violation alone, under a barrier of their own.

Newton's step insists on the linearised constraints, and jams against the limits where those cannot
be met. This phase minimises |c(x) - s|^2 / 2 in the constraints' scales, which never jams.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ippg.arrays import Array
from ippg.linalg.curvature import Curvature
from ippg.solver.barrier.context import Context
from ippg.solver.barrier.form import SlackForm
from ippg.solver.barrier.newton import (
    Iterate,
    NewtonSystem,
    barrier_curvature,
    factor_convex,
    longest_step,
)
from ippg.solver.barrier.search import trial_point
from ippg.solver.barrier.start import centered
from ippg.solver.state import State

_MOST_STEPS = 60
_MOST_HALVINGS = 20
#: The phase ends when this share of the violation is left.
_ENOUGH = 1e-2
#: The barrier's total weight, as a share of the squared violation.
_BARRIER_SHARE = 1e-2
_FRACTION = 0.99


def restore(context: Context, iterate: Iterate) -> Generator[State, None, Iterate | None]:
    """Yield each step; return a point of much less violation, or None if there is none nearby."""
    form = SlackForm(context.problem, with_term=False)
    context, n = replace(context, form=form), form.n
    # Strict constraints are met already, and have to stay so.
    softness = np.where(context.strict, 0.0, context.scales[n:] ** 2)
    weights = np.where(context.strict, 0.0, 1 / context.scales[n:] ** 2)
    at, w = iterate.at, iterate.w
    goal = _ENOUGH * context.violation(at.residual(w))
    square, share = weights.dot(at.residual(w) ** 2), _BARRIER_SHARE
    iterate = centered(context, at, w, share * square / max(form.pairs, n))
    damping = 1.0
    for _ in range(_MOST_STEPS):
        mu = share * square / max(form.pairs, n)
        typical = mu / context.scales[:n] ** 2
        flat = iterate._replace(at=iterate.at._replace(gradient=np.zeros(n)), y=np.zeros(form.m))
        diagonal = barrier_curvature(form, flat)
        reduced = factor_convex(
            context, flat.at, Curvature(damping * typical), diagonal, typical, 0.0, softness
        )
        if reduced is None:
            return None
        found = _search(context, NewtonSystem(form, flat, reduced), weights, mu)
        if found is None:
            return None
        iterate, halvings = found
        damping = max(damping * (4.0**halvings if halvings else 0.3), 1e-3)
        yield context.bare_state(iterate.at, None)
        residual = iterate.at.residual(iterate.w)
        if context.violation(residual) <= goal:
            return iterate
        square, before = weights.dot(residual**2), square
        if square > 0.9 * before and not halvings:  # the barrier may be what holds it up
            share /= 5
            if share < 1e-9:
                return None
    return None


def _search(
    context: Context, system: NewtonSystem, weights: Array, mu: float
) -> tuple[Iterate, int] | None:
    form, iterate = context.form, system.iterate
    step = system.step(np.full(form.pairs, mu), system.residual)
    length = longest_step(iterate.gaps, step.gaps, _FRACTION)
    duals = iterate.duals + longest_step(iterate.duals, step.duals, _FRACTION) * step.duals
    merit = weights.dot(system.residual**2) / 2 - mu * np.log(iterate.gaps).sum()
    for halvings in range(_MOST_HALVINGS):
        trial = trial_point(context, iterate, step, length / 2**halvings)
        if not (
            trial.inside
            and weights.dot(trial.residual**2) / 2 - mu * np.log(trial.gaps).sum() < merit
        ):
            continue
        f = context.problem.objective(trial.w[form.variables])
        if np.isfinite(f) and (at := context.differentiate(trial.w, f, trial.values)) is not None:
            return Iterate(at, trial.w, iterate.y, trial.gaps, duals), halvings
    return None
