"""The primal-dual Newton system at an iterate, reduced to x and y, with inertia correction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.hessians.curvature import Curvature
from ippg.kkt.sequence import KKTFactors
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.form import Linearization, SlackForm

#: Shifts of the Hessian are relative to the typical curvature. These follow Wächter and Biegler.
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-8, 1e20
_SHIFT_FALL, _SHIFT_RISE, _FIRST_RISE = 1 / 3, 8.0, 100.0
#: The scaling of the system takes a variable to have at least this share of the typical curvature.
_LEAST_CURVATURE = 1e-2
#: Negative curvature that this shift covers has next to nothing to gain.
FAINT_SHIFT = 3e-4
#: Always added. Less curvature than this would be lost in the rounding of the factors.
PROXIMAL = 1e-9
#: The relative residual to which a step is refined.
_TOLERANCE = 1e-7


class Iterate(NamedTuple):
    at: Linearization
    w: Array
    y: Array
    gaps: Array  # kept apart from w, in which a large offset would round them away
    duals: Array


class Step(NamedTuple):
    w: Array
    y: Array
    gaps: Array
    duals: Array


@dataclass(frozen=True)
class ReducedSystem:
    """The Newton system in w and y, of which the slacks have been eliminated."""

    factors: KKTFactors
    at: Linearization
    delta: Array  # the inverse of each slack's curvature
    shift: float  # what the inertia correction added

    def solve(self, gradient: Array, residual: Array, tolerance: float) -> tuple[Array, Array]:
        """The changes of w and y that cancel the Lagrangian's gradient and c - s."""
        n, dropped = self.at.gradient.size, np.isinf(self.delta)
        delta, by_slack = np.where(dropped, 0.0, self.delta), gradient[n:]
        by_x = gradient[:n]
        if dropped.any():  # a slack without curvature dictates its multiplier
            by_x = by_x + self.at.transposed @ (by_slack * dropped)
        dx, dy = self.factors.solve(-by_x, -residual - delta * by_slack, tolerance)
        ds = delta * (dy - by_slack)
        if dropped.any():
            ds = np.where(dropped, self.at.jacobian @ dx + residual, ds)
            dy = np.where(dropped, by_slack, dy)
        return np.concatenate((dx, ds)), dy


def factor_convex(
    context: Context,
    at: Linearization,
    hessian: Curvature,
    diagonal: Array,
    typical: Array,
    last_shift: float,
    softness: Array | float = 0.0,
) -> ReducedSystem | None:
    """Factor with `diagonal` added for w, and a shift that makes the step one of descent.

    `softness` lets each constraint miss by that much per unit of its multiplier.
    """
    n, shift = typical.size, 0.0
    delta, least = 1 / diagonal[n:], _LEAST_CURVATURE * typical
    while shift < _MOST_SHIFT:
        context.problem.budget.check()
        shifted = hessian.plus(diagonal[:n] + (shift + PROXIMAL) * typical)
        factors = context.systems.factor(shifted, at.jacobian, delta + softness, least)
        if factors is not None and factors.is_convex:
            return ReducedSystem(factors, at, delta, shift)
        if shift:
            shift *= _SHIFT_RISE if last_shift else _FIRST_RISE
        else:
            shift = max(_SHIFT_FALL * last_shift, _LEAST_SHIFT) if last_shift else _FIRST_SHIFT
    return None


def kink_compliance(form: SlackForm, iterate: Iterate) -> Array:
    """How far each kinked entry moves per unit of its subgradient."""
    ratios = iterate.gaps / iterate.duals
    return ratios[form.of_p] + ratios[form.of_q]


def barrier_curvature(form: SlackForm, iterate: Iterate) -> Array:
    """The diagonal that eliminating the gaps and duals leaves, infinite for fixed entries."""
    of_limits = iterate.duals[form.of_limits] / iterate.gaps[form.of_limits]
    diagonal = form.per_entry(of_limits, 1 / kink_compliance(form, iterate)) + form.kinks.ridge
    diagonal[form.fixed] = np.inf
    return diagonal


def normal_of(form: SlackForm, iterate: Iterate) -> Array:
    """The subgradient of g and the limits that the duals stand for."""
    duals = iterate.duals
    of_kinks = (duals[form.of_q] - duals[form.of_p]) / 2
    of_limits = -form.sides * duals[form.of_limits]
    return form.per_entry(of_limits, of_kinks) + form.smooth_slope(iterate.w)


def with_slack_multipliers(form: SlackForm, iterate: Iterate) -> Iterate:
    """An inequality's multiplier is that of its slack, which gives it the right sign."""
    of_slacks = normal_of(form, iterate)[form.n :]
    return iterate._replace(y=np.where(form.fixed[form.n :], iterate.y, of_slacks))


class NewtonSystem:
    """Gives the step towards any products of gaps and duals, from one factorisation."""

    def __init__(self, form: SlackForm, iterate: Iterate, reduced: ReducedSystem) -> None:
        self.form, self.iterate, self.reduced = form, iterate, reduced
        self.residual = iterate.at.residual(iterate.w)
        gradient = iterate.at.lagrangian_gradient(iterate.y) + normal_of(form, iterate)
        self.dual_residual = np.where(form.fixed, 0.0, gradient)
        self._compliance = kink_compliance(form, iterate)

    def step(self, products: Array, residual: Array, tolerance: float = _TOLERANCE) -> Step:
        """`residual` is the c - s to cancel, which a second-order correction alters."""
        form, gaps, duals = self.form, self.iterate.gaps, self.iterate.duals
        limits, p, q = form.of_limits, form.of_p, form.of_q
        excess = products - gaps * duals
        dual_change = excess[limits] / gaps[limits]  # if w stayed
        p_change, q_change = excess[p] / duals[p], excess[q] / duals[q]  # if the duals stayed
        drift = p_change - q_change
        gradient = self.dual_residual - form.per_entry(
            form.sides * dual_change, drift / self._compliance
        )
        dw, dy = self.reduced.solve(gradient, residual, tolerance)
        gap_change = form.sides * dw[form.limited]
        turn = (dw[form.kinked] - drift) / self._compliance
        return Step(
            dw,
            dy,
            np.concatenate(
                (
                    gap_change,
                    p_change + gaps[p] / duals[p] * turn,
                    q_change - gaps[q] / duals[q] * turn,
                )
            ),
            np.concatenate((dual_change - duals[limits] / gaps[limits] * gap_change, -turn, turn)),
        )


def longest_step(values: Array, changes: Array, fraction: float = 1.0) -> float:
    """The length, up to 1, at which some value has lost this fraction of itself."""
    return fraction / max(-float((changes / values).min(initial=0.0)), fraction)
