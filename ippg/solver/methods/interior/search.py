"""The filter line search of Wächter and Biegler, which calls `fun` only inside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.newton import (
    Iterate,
    NewtonSystem,
    Step,
    longest_step,
    with_slack_multipliers,
)
from ippg.solver.methods.interior.parameter import Predictor, correct

_ARMIJO = 1e-8
#: A full step must beat each entry of the filter by this share. Less lets Newton's method zigzag.
_MARGIN = 0.01
_MOST_HALVINGS, _MOST_CORRECTIONS = 25, 6
#: The share of a gap or a dual that one step may take, far from a solution and near one.
_LEAST_FRACTION, _MOST_FRACTION = 0.99, 0.9999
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
#: A logarithm rises far less than its tangent once a gap grows more than this many times.
_LARGEST_GROWTH = 1e3


class Merit(NamedTuple):
    violation: float
    objective: float  # with the barrier


class Trial(NamedTuple):
    w: Array
    gaps: Array
    values: Array  # of the problem's constraints
    residual: Array  # c - s, before the slacks of strict constraints were reset
    inside: bool


class Accepted(NamedTuple):
    iterate: Iterate
    length: float
    filter: tuple[Merit, ...]
    change: float  # in the barrier objective, plus what the violation was worth


def trial_point(context: Context, iterate: Iterate, step: Step, length: float) -> Trial:
    """Evaluate the constraints alone, to see whether `fun` may be called."""
    form, reset = context.form, context.curved_strict
    w = np.clip(iterate.w + length * step.w, form.kinks.lb, form.kinks.ub)
    gaps = iterate.gaps + length * step.gaps
    c, values = form.constraints(w)
    residual, inside = c - w[form.n :], context.is_inside(values)
    if inside and reset.any():
        # The barrier then acts on these constraints themselves, as in the paper.
        constraints = form.limited - form.n
        pairs = ((constraints >= 0) & reset[np.maximum(constraints, 0)]).nonzero()[0]
        true_gaps = form.sides[pairs] * (c[constraints[pairs]] - form.limits[pairs])
        inside = bool((true_gaps >= _KEPT_GAP * gaps[pairs]).all())
        gaps[pairs], w[form.n :][reset] = true_gaps, c[reset]
    return Trial(w, gaps, values, residual, inside)


class LineSearch:
    """The search from one iterate, at one barrier parameter.

    `central` holds the products of gaps and duals on the central path there, and
    `left` is the share of the objective's scale that is left to gain.
    """

    def __init__(
        self,
        context: Context,
        system: NewtonSystem,
        central: Array,
        left: float,
        entries: tuple[Merit, ...],
    ) -> None:
        self.context, self.form, self.system, self.iterate = (
            context,
            context.form,
            system,
            system.iterate,
        )
        self.central, self.filter = central, entries
        self.fraction = min(max(1 - left, _LEAST_FRACTION), _MOST_FRACTION)
        at, w, _, gaps, _ = self.iterate
        self.merit = self._merit(at.point.f, w, gaps, system.residual)
        self.noise = 10 * (context.monitor.noise(at.point.f) + EPS * abs(self.merit.objective))
        #: Whether a strict constraint has cut a step.
        self.blocked = False

    def run(self, predictor: Predictor) -> Accepted | None:
        """The corrector's step need not descend, so Newton's own is the one to backtrack on."""
        if self.form.pairs and (
            accepted := self._backtrack(*correct(self.system, predictor, self.central), 0)
        ):
            return accepted
        products = self.central
        return self._backtrack(
            products, self.system.step(products, self.system.residual), _MOST_HALVINGS
        )

    def _backtrack(self, products: Array, step: Step, most_halvings: int) -> Accepted | None:
        length = longest_step(self.iterate.gaps, step.gaps, self.fraction)
        if not (length > 0 and np.isfinite(step.w).all()):
            return None
        slope = self._slope(step)
        for halvings in range(most_halvings + 1):
            accepted = self._try(products, step, length / 2**halvings, slope, halvings == 0)
            if accepted is not None:
                return accepted
        return None

    def _try(
        self, products: Array, step: Step, length: float, slope: float, first: bool
    ) -> Accepted | None:
        """Try one length, with second-order corrections where curved constraints are to blame."""
        context = self.context
        residual = aim = self.system.residual
        last_error = np.inf
        for _ in range(_MOST_CORRECTIONS + 1):
            trial = trial_point(context, self.iterate, step, length)
            if trial.inside:
                accepted = self._judge(trial, step, length, slope)
                worse = context.violation(trial.residual) > self.merit.violation
                if accepted is not None or not (first and worse):
                    return accepted
            else:
                self.blocked = True
            missed = trial.residual - (1 - length) * residual
            error = context.violation(missed)
            if context.problem.linear.all() or not error < _CONTRACTION * last_error:
                break
            aim, last_error = aim + missed / length, error
            step = self.system.step(products, aim)
            longest = longest_step(self.iterate.gaps, step.gaps, self.fraction)
            if not longest > length / 2:
                break
            length = min(length, longest)
        return None

    def _judge(self, trial: Trial, step: Step, length: float, slope: float) -> Accepted | None:
        context, form, here = self.context, self.form, self.merit
        f = context.problem.objective(trial.w[form.variables])
        residual = trial.residual * ~context.curved_strict
        merit = self._merit(f, trial.w, trial.gaps, residual)
        if not np.isfinite(merit.objective) or self._strays(merit, residual):
            return None
        worth = np.abs(self.iterate.y + step.y).dot(np.abs(self.system.residual))
        if merit.objective > here.objective + _MOST_RISE * (worth + context.first_change):
            return None
        entries = self.filter
        if -length * slope >= worth and context.nearly_feasible(self.system.residual):
            if merit.objective > here.objective + _ARMIJO * length * slope + self.noise:
                return None
        else:
            margin = _MARGIN * length
            entries += (Merit((1 - margin) * here.violation, here.objective - margin * worth),)
        for violation, objective in entries:
            if merit.violation >= violation and merit.objective > objective + self.noise:
                return None
        at = context.differentiate(trial.w, f, trial.values)
        if at is None:
            return None
        y, duals = self._dual_step(step, length, trial.gaps)
        iterate = with_slack_multipliers(form, Iterate(at, trial.w, y, trial.gaps, duals))
        change = abs(merit.objective - here.objective) + length * worth
        return Accepted(iterate, length, entries, change)

    def _strays(self, merit: Merit, residual: Array) -> bool:
        """The filter alone would accept any fall of the objective that a violation has bought."""
        context, iterate = self.context, self.iterate
        if merit.violation <= self.merit.violation or context.nearly_feasible(residual):
            return False
        change = context.first_change + abs(iterate.at.point.f - context.start.point.f)
        bought = np.abs(iterate.y).dot(np.abs(residual))
        return merit.violation > _LARGE_VIOLATION * residual.size or bought > _MOST_BOUGHT * change

    def _dual_step(self, step: Step, primal_length: float, gaps: Array) -> tuple[Array, Array]:
        iterate, limits = self.iterate, self.form.of_limits
        length = longest_step(iterate.duals, step.duals, self.fraction)
        duals = iterate.duals + length * step.duals
        central = self.central[limits] / gaps[limits]
        duals[limits] = np.clip(duals[limits], central / _DUAL_SPREAD, central * _DUAL_SPREAD)
        # Where the constraints are curved, the new y is only as good as the step that was taken.
        y_length = length if self.context.problem.linear.all() else primal_length
        return iterate.y + y_length * step.y, duals

    def _merit(self, f: float, w: Array, gaps: Array, residual: Array) -> Merit:
        objective = f + self.form.split_term(w, gaps) - self.central.dot(np.log(gaps))
        return Merit(self.context.violation(residual), float(objective))

    def _slope(self, step: Step) -> float:
        form, (at, w, _, gaps, _) = self.form, self.iterate
        smooth = at.gradient.dot(step.w[: form.n]) + form.smooth_slope(w).dot(step.w)
        kinks = form.weights.dot(step.gaps[form.of_p] + step.gaps[form.of_q])
        return float(
            smooth + kinks - self.central.dot(np.minimum(step.gaps / gaps, _LARGEST_GROWTH))
        )
