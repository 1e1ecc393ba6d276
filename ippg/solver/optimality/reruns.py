"""Survey a point that does not pass, and decide whether another run from it has a chance."""

from __future__ import annotations

from dataclasses import replace
from math import isfinite

import numpy as np

from ippg.arrays import any_of
from ippg.solver.optimality import diagnosis
from ippg.solver.optimality.agreement import has_kink
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.escape.direct_search import lower_point
from ippg.solver.optimality.finding import Finding, surveyed
from ippg.solver.optimality.outcomes import Descend, Remeasure
from ippg.solver.optimality.survey import Survey
from ippg.solver.path import Start, Stop

#: A survey may spend this many gradients per step taken so far.
_AFFORDABLE = 2
#: A run has helped if the gain that is left has fallen to this share.
_PROGRESS = 0.5
#: Along a wall, it must have lowered the objective by this share of that gain.
_LITTLE = 1e-2
#: A method that stops with this many times the allowed gain left is far from a solution.
_FAR = 1e4
#: On a rough function more runs help little.
_MOST_SURVEYS, _MOST_ROUGH_SURVEYS = 30, 4
#: At a kink another method sets out this share of the way back to the start.
_INWARD = 0.1
#: The way from the start is forgotten this often at most.
_MOST_FRESH_STARTS = 3


class Reruns:
    """Serves one solve. It remembers earlier stops only to know what to try next."""

    def __init__(self, criteria: Criteria) -> None:
        self.criteria = criteria
        #: What the last survey led to, unless the solve has since moved on by other means.
        self.last: tuple[Finding, Survey] | None = None
        self.has_descended = False  # by the direct search
        self.lowest: tuple[Finding, Survey] | None = None  # among the feasible ones
        self.surveys = self.rough_surveys = self.kinked_surveys = self.fresh_starts = 0
        self.has_searched = self.was_degenerate = self.was_undefined = self.met_kink = False

    def without_the_long_way(self, finding: Finding) -> Remeasure | None:
        """One variable that has come very far must not excuse the others."""
        if self.fresh_starts >= _MOST_FRESH_STARTS or not finding.has_unsettled_variable:
            return None
        probes, point = finding.probes, finding.state.point
        self.fresh_starts, self.last = self.fresh_starts + 1, None
        self.criteria.forget_the_way_to(point.x, probes.objective)
        return Remeasure(Start(point, probes.magnitudes, probes.strict))

    def slides_along_a_wall(self, finding: Finding, reason: Stop) -> bool:
        """Whether values that are not finite have ended two runs, and the second gained little."""
        was_undefined, self.was_undefined = self.was_undefined, reason is Stop.NOT_FINITE
        if not (was_undefined and self.was_undefined) or self.last is None or finding.passes:
            return False
        fall = self.last[0].probes.objective - finding.probes.objective
        return fall < _LITTLE * min(finding.gain.left, finding.probes.fall)

    def survey(self, finding: Finding, reason: Stop, nit: int) -> tuple[Finding, Survey]:
        self._widen_scales(finding)
        earlier = None
        if self.last is not None and self.last[0].state.point is finding.state.point:
            before, earlier = self.last
            if earlier.thorough:
                return min(before, finding, key=lambda one: one.gain.left), earlier
        # Roughness is the costliest explanation, so the others come first. But values that stop
        # a method far from a solution are suspect at once.
        gain, by_values = finding.gain, finding.probes.problem.smooth.differenced
        is_stuck = reason is Stop.NO_PROGRESS and by_values and gain.left > _FAR * gain.allowed
        thorough = is_stuck or (self.last is not None and reason is not Stop.SLOW)
        return surveyed(finding, _AFFORDABLE * nit, thorough, earlier)

    def another_run(
        self, finding: Finding, found: Survey, reason: Stop, is_last_method: bool
    ) -> Descend | Remeasure | None:
        """From a surveyed point that does not pass; None if no run has a chance."""
        last, self.last = self.last, (finding, found)
        self.surveys += 1
        looks_degenerate = diagnosis.looks_degenerate(finding)
        is_degenerate = looks_degenerate and self.was_degenerate
        self.was_degenerate |= looks_degenerate
        self.met_kink = self.met_kink or _is_kinked(finding, found, reason)
        if finding.gain.feasible and not self._lowest_is_under(finding):
            self.lowest = finding, found
        self.kinked_surveys += self.met_kink
        if (
            self.surveys > _MOST_SURVEYS
            or self.kinked_surveys > _MOST_ROUGH_SURVEYS
            or is_degenerate
        ):
            return None
        if self.has_descended:  # that was the last resort
            return None
        self._widen_scales(finding)
        probes = finding.probes
        scales = self.criteria.scaling.at(found.point, probes.g, found.diagonal).variables
        start = Start(found.point, scales, probes.strict, probes.multipliers, {}, found.hessian)
        goes_on = last is None or _has_progressed(last[0], finding) or not found.thorough
        was_rough = last is not None and last[1].roughness.matters
        if found.roughness.kink and was_rough and not is_last_method and any_of(probes.y):
            return Remeasure(_further_inside(finding) or start, True)
        if found.roughness.matters and (was_rough or not goes_on):
            return self._on_rough_ground(finding, found, start, goes_on)
        return Remeasure(start, not goes_on) if goes_on or not is_last_method else None

    def best(self, finding: Finding, found: Survey) -> tuple[Finding, Survey]:
        """This last point, unless an earlier run ended lower."""
        return self.lowest if self.lowest and self._lowest_is_under(finding) else (finding, found)

    def signs(self, found: Survey, reason: Stop) -> diagnosis.Signs:
        is_undefined = reason is Stop.NOT_FINITE
        return diagnosis.Signs(found.roughness, self.met_kink, is_undefined, self.was_degenerate)

    def _on_rough_ground(
        self, finding: Finding, found: Survey, start: Start, goes_on: bool
    ) -> Descend | Remeasure | None:
        """At a kink, or under noise that matters, search directly."""
        scaling, x = self.criteria.scaling, start.point.x
        is_solved = not found.roughness.kink and diagnosis.is_as_good_as_it_gets(finding)
        self.rough_surveys += 1
        if not (self.has_searched or (finding.noise_is_slight and not found.roughness.kink)):
            self.has_searched = True
            travel = np.minimum(np.abs(x - scaling.origin), scaling.magnitudes(x))
            is_known = found.hessian.ndim == 2 and found.roughness.beyond_rounding
            spread, hessian = np.maximum(start.scales, travel), found.hessian if is_known else None
            if (lower := lower_point(finding.probes, spread, hessian)) is not None:
                self.has_descended = True
                return Descend(replace(start, point=lower))
        if goes_on and not is_solved and self.rough_surveys < _MOST_ROUGH_SURVEYS:
            return Remeasure(start)
        return None

    def _lowest_is_under(self, finding: Finding) -> bool:
        if self.lowest is None:
            return False
        rise = finding.probes.objective - self.lowest[0].probes.objective
        return rise > max(finding.gain.allowed, finding.probes.noise)

    def _widen_scales(self, finding: Finding) -> None:
        gain, slopes = finding.gain, finding.probes.residual.terms
        scaling = self.criteria.scaling.widened(gain.scales.objective, slopes, gain.diagonal)
        self.criteria.scaling = scaling
        finding.probes.magnitudes = scaling.magnitudes(finding.state.point.x)


def _further_inside(finding: Finding) -> Start | None:
    """A barrier smooths the kink where two constraints meet, but only from some way inside."""
    probes, criteria, x = finding.probes, finding.probes.criteria, finding.state.point.x
    trial = probes.evaluator.trial(probes.clipped(x + _INWARD * (criteria.start.x - x)))
    if probes.problem.term is not None or not isfinite(f := probes.evaluator.value(trial)):
        return None
    criteria.forget_fitted_steps(trial.x)
    point = criteria.differentiate(trial.x, f, trial.c, probes.strict)
    return Start(point, probes.magnitudes, probes.strict) if point.is_finite() else None


def _is_kinked(finding: Finding, found: Survey, reason: Stop) -> bool:
    """The survey's lines may pass by a kink that constraints press x against."""
    if found.roughness.matters or reason is not Stop.NO_PROGRESS:
        return found.roughness.kink
    return has_kink(finding.probes, finding.gain.scales, finding.gain.diagonal)


def _has_progressed(before: Finding, after: Finding) -> bool:
    if after.gain.feasible and not before.gain.feasible:
        return True
    fall = before.probes.objective - after.probes.objective
    has_fallen = fall > max(after.gain.allowed, after.probes.noise)
    return has_fallen or after.gain.left < _PROGRESS * before.gain.left
