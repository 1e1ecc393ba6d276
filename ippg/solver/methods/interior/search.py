"""The filter line search of Wächter and Biegler, which calls `fun` only inside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, largest, length_of
from ippg.problem.evaluator import Trial
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.form import SlackForm
from ippg.solver.methods.interior.newton import (
    FAINT_SHIFT,
    Iterate,
    Step,
    iterate_at,
    longest_step,
)
from ippg.solver.methods.interior.parameter import Aim, correct, offsets_for
from ippg.solver.methods.interior.standing import Standing

_ARMIJO = 1e-8
#: A full step must beat each entry of the filter by this share. Less lets Newton's method zigzag.
_MARGIN = 0.01
_MOST_HALVINGS, _MOST_CORRECTIONS = 25, 6
#: A correction is worth repeating if it leaves at most this share of the error.
_CONTRACTION = 0.8
#: A strict constraint must keep this share of the gap that its linearisation promised.
_KEPT_GAP = 0.3
#: A dual stays within this factor of mu over its gap.
_DUAL_SPREAD = 1e10
#: No step may raise the mean violation above this many scales.
_LARGE_VIOLATION = 10.0
#: Nor to where it is worth more than this share of the objective's change.
_MOST_BOUGHT = 0.3
#: Less violation may cost the objective at most this many times what it was worth.
_MOST_RISE = 10.0
#: An iterate is near a solution if this share of the objective and of the rows' scales is left.
_NEAR = 1e-3
#: A logarithm rises far less than its tangent once a gap grows more than this many times.
_LARGEST_GROWTH = 1e3


class Merit(NamedTuple):
    violation: float
    objective: float  # with the barrier


class Reached(NamedTuple):
    """Where a step leads. `fun` has not been called there."""

    trial: Trial
    w: Array
    gaps: Array
    c: Array
    residual: Array  # c - s, before the slacks of strict constraints were reset


class Accepted(NamedTuple):
    iterate: Iterate
    length: float
    filter: tuple[Merit, ...]
    change: float  # in the barrier objective, plus what the violation was worth


def reach(context: Context, iterate: Iterate, step: Step, length: float) -> Reached:
    form, pairs = context.form, context.curved_strict_pairs
    w = np.minimum(np.maximum(iterate.w + length * step.w, form.lb), form.ub)
    gaps = iterate.gaps + length * step.gaps
    trial, c = context.trial(w)
    residual = c - w[form.n :]
    if trial.inside and pairs.size:
        # The barrier then acts on these constraints themselves, as in the paper.
        w[form.n + context.curved_strict] = c[context.curved_strict]
        true_gaps = form.sides[pairs] * (w[form.limited[pairs]] - form.limits[pairs])
        trial = trial._replace(inside=bool((true_gaps >= _KEPT_GAP * gaps[pairs]).all()))
        gaps[pairs] = true_gaps
    return Reached(trial, w, gaps, c, residual)


def barrier(form: SlackForm, gaps: Array, aim: Aim) -> float:
    value = -(aim.products * np.log(gaps[form.of_pairs])).sum()
    if form.cones is not None:
        value -= aim.mu / 2 * np.log(form.cones.determinants(gaps[form.of_cones])).sum()
    return float(value)


class LineSearch:
    """The search from one iterate, towards one point of the central path."""

    def __init__(self, standing: Standing, aim: Aim, entries: tuple[Merit, ...]) -> None:
        self.standing, self.aim, self.filter = standing, aim, entries
        self.system = system = standing.system
        self.context, self.form, self.iterate = system.context, system.form, system.iterate
        self.fraction = standing.fraction
        at, w, _, gaps, _ = self.iterate
        self.residual = system.residual - aim.residual
        violation = self.context.violation(self.residual)
        self.is_feasible = self.context.nearly_feasible(violation)
        self.merit = Merit(violation, self._objective(at.f, w, gaps))
        self.noise = 10 * (self.context.monitor.noise(at.f) + EPS * abs(self.merit.objective))
        #: Whether a strict constraint has cut a step.
        self.blocked = False
        #: The length that the limits allowed the last direction.
        self.longest = 1.0
        self._direction = w

    @property
    def reach(self) -> float:
        """The furthest that the whole of the last direction would move a variable, in its sizes."""
        sizes = self.context.sizes(self.iterate.w)
        return largest(np.abs(self._direction[: sizes.size]) / sizes)

    def run(self) -> Accepted | None:
        """The corrector's step need not descend, so Newton's own is the one to backtrack on."""
        system, predictor = self.system, self.standing.predictor
        if not self.form.degree:
            return self._backtrack(self.iterate.gaps, predictor.step, _MOST_HALVINGS)
        if accepted := self._backtrack(*correct(system, predictor, self.aim), 0):
            return accepted
        offsets = offsets_for(system, self.aim)
        return self._backtrack(offsets, system.step(offsets, self.residual), _MOST_HALVINGS)

    def _backtrack(self, offsets: Array, step: Step, most_halvings: int) -> Accepted | None:
        self.longest = length = longest_step(self.form, self.iterate.gaps, step.gaps, self.fraction)
        self._direction = step.w
        if not (length > 0 and length_of(step.w) < np.inf):
            return None
        for halvings in range(most_halvings + 1):
            if accepted := self._try(offsets, step, length / 2**halvings, halvings == 0):
                return accepted
        return None

    def _try(self, offsets: Array, step: Step, length: float, first: bool) -> Accepted | None:
        """Try one length, with second-order corrections where curved constraints are to blame."""
        context, uncorrected = self.context, step
        residual = target = self.residual
        last_error = np.inf
        for _ in range(_MOST_CORRECTIONS + 1):
            reached = reach(context, self.iterate, step, length)
            if reached.trial.inside:
                accepted = self._judge(reached, step, length, uncorrected)
                if (
                    accepted
                    or not first
                    or context.violation(reached.residual - self.aim.residual) <= self.merit[0]
                ):
                    return accepted
            else:
                self.blocked = True
            missed = reached.residual - self.aim.residual - (1 - length) * residual
            error = context.violation(missed)
            if self.form.rows.is_linear or not error < _CONTRACTION * last_error:
                break
            target, last_error = target + missed / length, error
            step = self.system.step(offsets, target)
            longest = longest_step(self.form, self.iterate.gaps, step.gaps, self.fraction)
            if not longest > length / 2:
                break
            length = min(length, longest)
        return None

    def _judge(
        self, reached: Reached, step: Step, length: float, uncorrected: Step
    ) -> Accepted | None:
        context, here = self.context, self.merit
        residual = reached.c - reached.w[self.form.n :] - self.aim.residual
        f, violation = context.evaluator.value(reached.trial), context.violation(residual)
        merit = Merit(violation, self._objective(f, reached.w, reached.gaps))
        worth = np.abs(self.iterate.y + step.y).dot(np.abs(self.residual))
        most_rise = _MOST_RISE * length * (worth + context.first_change)
        if not merit.objective <= here.objective + most_rise + self.noise:
            return None
        if self._strays(merit, residual, step):
            return None
        entries = self.filter
        fall = -length * self._slope(uncorrected) if self.is_feasible else -np.inf
        if length > 0.5 and self._lowers_lagrangian(merit, residual, step):
            entries = ()
        elif fall >= worth:
            if merit.objective > here.objective - _ARMIJO * fall + self.noise:
                return None
        else:
            margin = _MARGIN * length
            entries += (Merit((1 - margin) * here.violation, here.objective - margin * worth),)
        for entry in entries:
            if violation >= entry.violation and merit.objective > entry.objective + self.noise:
                return None
        at = context.differentiate(reached.trial, f, reached.c)
        if at is None:
            return None
        y, duals = self._dual_step(step, length, reached.gaps)
        iterate = iterate_at(self.form, at, reached.w, y, reached.gaps, duals)
        return Accepted(iterate, length, entries, abs(merit[1] - here[1]) + length * worth)

    def _lowers_lagrangian(self, merit: Merit, residual: Array, step: Step) -> bool:
        """Near a solution, a good step may raise both the objective and the violation."""
        if not (self.standing.left < _NEAR and merit.violation < _NEAR * residual.size):
            return False
        worth = (self.iterate.y + step.y).dot(residual - self.residual)
        return bool(merit.objective + worth < self.merit.objective - self.noise)

    def _strays(self, merit: Merit, residual: Array, step: Step) -> bool:
        """The filter alone would accept any fall of the objective that a violation has bought."""
        context, iterate, violation = self.context, self.iterate, merit.violation
        if violation <= self.merit.violation or context.nearly_feasible(violation):
            return False
        worth = (iterate.y + step.y).dot(residual - self.residual)
        if self.system.shift > FAINT_SHIFT and merit.objective + worth > self.merit.objective:
            return True
        change = context.first_change + abs(iterate.at.f - context.start.point.f)
        bought = np.abs(iterate.y + step.y).dot(np.abs(residual))
        return violation > _LARGE_VIOLATION * residual.size or bought > _MOST_BOUGHT * change

    def _dual_step(self, step: Step, primal_length: float, gaps: Array) -> tuple[Array, Array]:
        form, iterate, limits = self.form, self.iterate, self.form.of_limits
        length = longest_step(form, iterate.duals, step.duals, self.fraction)
        duals = iterate.duals + length * step.duals
        central = self.aim.mu / gaps[limits]
        duals[limits] = np.minimum(
            np.maximum(duals[limits], central / _DUAL_SPREAD), central * _DUAL_SPREAD
        )
        # Where the constraints are curved, the new y is only as good as the step that was taken.
        return iterate.y + (length if form.rows.is_linear else primal_length) * step.y, duals

    def _objective(self, f: float, w: Array, gaps: Array) -> float:
        return f + self.form.split_term(w, gaps) + barrier(self.form, gaps, self.aim)

    def _slope(self, step: Step) -> float:
        form, (at, w, _, gaps, _), pairs = self.form, self.iterate, self.form.of_pairs
        slope = at.gradient.dot(step.w[: form.n]) + form.split_slope(w, gaps, step.w, step.gaps)
        growth = np.minimum(step.gaps[pairs] / gaps[pairs], _LARGEST_GROWTH)
        slope -= (self.aim.products * growth).sum()
        if form.cones is not None:
            cones = form.of_cones
            slope -= self.aim.mu * form.cones.inverse(gaps[cones]).dot(step.gaps[cones])
        return float(slope)
