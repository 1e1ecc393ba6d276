"""The primal-dual Newton system at an iterate, reduced to the variables and the multipliers.

Each pair of a gap and a dual obeys  change of gap = offset - ratio * change of dual.  On the way
to the central path the ratio is gap / dual; on a face it is nearly 0 or nearly infinite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest
from ippg.hessians.curvature import Curvature, resized
from ippg.kkt.sequence import KKTFactors
from ippg.solver.methods.interior.cones import Scaling
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.form import SlackForm
from ippg.solver.methods.interior.rows import Linearization

#: Shifts of the Hessian are relative to the typical curvature. These follow Wächter and Biegler.
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-8, 1e20
_SHIFT_FALL, _SHIFT_RISE, _FIRST_RISE = 1 / 3, 8.0, 100.0
#: Negative curvature that this shift covers has next to nothing to gain.
FAINT_SHIFT = 3e-4
#: It stands for an infinite stiffness or compliance, relative to a typical one.
_RIGID = 1e40
#: The relative residual to which a step is refined.
_TOLERANCE = 1e-8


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


class Ratios(NamedTuple):
    pairs: Array
    cones: Scaling | None


def iterate_at(
    form: SlackForm, at: Linearization, w: Array, y: Array, gaps: Array, duals: Array
) -> Iterate:
    """Only equalities have multipliers of their own. The others follow from their slacks' duals."""
    if form.has_slacks:
        y = np.where(form.fixed[form.n :], y, form.subgradient(w, duals)[form.n :])
    return Iterate(at, w, y, gaps, duals)


def central_ratios(form: SlackForm, iterate: Iterate) -> Ratios:
    _, _, _, gaps, duals = iterate
    if form.cones is None:
        return Ratios(gaps / duals, None)
    pairs, cones = form.of_pairs, form.of_cones
    return Ratios(gaps[pairs] / duals[pairs], form.cones.scaling(gaps[cones], duals[cones]))


class NewtonSystem:
    """Gives the step for any offsets, from one factorisation."""

    factors: KKTFactors

    def __init__(self, context: Context, iterate: Iterate, ratios: Ratios) -> None:
        form, n = context.form, context.form.n
        self.context, self.form, self.iterate, self.ratios = context, form, iterate, ratios
        at, w, y, gaps, duals = iterate
        self.residual = at.residual(w)
        self.dual_residual = at.lagrangian_gradient(y) + form.subgradient(w, duals)[:n]
        self.dual_residual[form.fixed_variables] = 0.0
        #: What the inertia needed, as a multiple of the typical curvature.
        self.shift = 0.0
        compliance = ratios.pairs[form.of_limits]
        if form.kinked.size:
            of_kinks = ratios.pairs[form.of_p] + ratios.pairs[form.of_q] + form.softness
            compliance = np.concatenate((compliance, of_kinks))
            slopes = (duals[form.of_q] - duals[form.of_p]) / 2
            self._mismatch = form.unsplit(w, gaps) - form.softness * slopes
        self._stiffness = 1 / compliance  # of each limit and kink
        total = form.per_entry(form.held, self._stiffness) + form.ridge
        self._diagonal, self._delta = total[:n], np.minimum(1 / total[n:], _RIGID)
        self._delta[form.equalities] = 0.0
        if ratios.cones is not None:
            self._delta[form.rows.of_cones.start - n :] = ratios.cones.row_compliance()

    def factor(
        self,
        hessian: Curvature,
        typical: Array,
        last_shift: float = 0.0,
        softness: Array | float = 0.0,
        most_shift: float = _MOST_SHIFT,
        least_shift: float = 0.0,
    ) -> bool:
        """With a shift that makes the step one of descent; False if none does.

        `softness` lets each row miss by that much per unit of its multiplier.
        """
        context, cones, shift = self.context, self.ratios.cones, least_shift
        jacobian, diagonal, delta = self.iterate.at.jacobian.matrix, self._diagonal, self._delta
        diagonal[self.form.fixed_variables] = _RIGID * typical[self.form.fixed_variables]
        shifts = typical
        if cones is not None:
            jacobian, radial = cones.jacobian(jacobian), cones.radial_stiffness()
            diagonal, hessian = (
                np.concatenate((diagonal, radial)),
                resized(hessian, jacobian.shape[1]),
            )
            typical, shifts = (
                np.concatenate((typical, radial)),
                np.concatenate((typical, 0 * radial)),
            )
        while shift < most_shift:
            context.problem.budget.check()
            shifted = hessian.plus(diagonal + shift * shifts if shift else diagonal)
            factors = context.systems.factor(shifted, jacobian, delta + softness, typical)
            if factors is not None:
                self.factors, self.shift = factors, shift
                return True
            if shift:
                shift *= _SHIFT_RISE if last_shift else _FIRST_RISE
            else:
                shift = max(_SHIFT_FALL * last_shift, _LEAST_SHIFT) if last_shift else _FIRST_SHIFT
        return False

    def step(
        self,
        offsets: Array,
        residual: Array,
        tolerance: float = _TOLERANCE,
        kept: Array | float = 0.0,
    ) -> Step:
        """`residual` is the c - s to cancel, and `kept` the part of the dual residual to leave."""
        form, ratios, n = self.form, self.ratios, self.form.n
        drift = form.sides * offsets[form.of_limits]  # how far w would move if no dual changed
        if form.kinked.size:
            of_kinks = offsets[form.of_p] - offsets[form.of_q] - self._mismatch
            drift = np.concatenate((drift, of_kinks))
        pull = form.per_entry(form.held, drift * self._stiffness)
        free_slacks = self._delta * pull[n:]
        cone_rows = slice(form.rows.of_cones.start - n, None)
        if ratios.cones is not None:
            free_slacks[cone_rows] = offsets[form.of_cones][ratios.cones.cones.rows]
        force = pull[:n] + (kept - self.dual_residual)
        dx, dy, radial = self.solve(force, free_slacks - residual, tolerance)
        dw = np.concatenate((dx, free_slacks + self._delta * dy))
        moves = dw.take(form.held)
        turns = (moves - drift) * self._stiffness  # of the subgradients
        gaps, duals = [form.sides * moves[form.of_limits]], [-form.sides * turns[form.of_limits]]
        if form.kinked.size:
            turns, p, q = turns[form.limited.size :], form.of_p, form.of_q
            gaps += [offsets[p] + ratios.pairs[p] * turns, offsets[q] - ratios.pairs[q] * turns]
            duals += [-turns, turns]
        if ratios.cones is not None:
            of_gaps, of_duals = ratios.cones.unfold(dy[cone_rows], radial)
            gaps.append(of_gaps + offsets[form.of_cones])
            duals.append(of_duals)
            rows = ratios.cones.cones.rows
            dw[form.rows.of_cones], dy[cone_rows] = gaps[-1][rows], -of_duals[rows]
        if len(gaps) == 1:
            return Step(dw, dy, gaps[0], duals[0])
        return Step(dw, dy, np.concatenate(gaps), np.concatenate(duals))

    def solve(self, a: Array, b: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """The changes of the variables, the multipliers and the cones' radial variables."""
        form, cones, n = self.form, self.ratios.cones, a.size
        if cones is None:
            rhs = np.concatenate((a, b))
        else:
            rhs = np.concatenate((a, np.zeros(cones.cones.count), b))
            cones.fold(rhs[form.rows.of_cones.start + cones.cones.count :])
        solution = self.factors.solve(rhs, tolerance)
        solution[form.fixed_variables] = 0.0
        return solution[:n], solution[rhs.size - b.size :], solution[n : rhs.size - b.size]


def longest_step(form: SlackForm, values: Array, changes: Array, fraction: float = 1.0) -> float:
    """The length, up to 1, that goes this fraction of the way to the boundary."""
    if form.cones is None:
        return fraction / max(largest(-changes / values), fraction)
    pairs, cones = form.of_pairs, form.of_cones
    falls = (
        largest(-changes[pairs] / values[pairs]),
        form.cones.steepest_fall(values[cones], changes[cones]),
    )
    return fraction / max(*falls, fraction)
