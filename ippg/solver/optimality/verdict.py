"""What follows when a method stops: Solved, Descend, Remeasure or Stalled.

Evidence is gathered in the order of its cost, until the point passes or another run has a chance:

1. What is left to gain under the method's multipliers, and then under least-squares ones.
2. A survey of noise and of the Hessian, with difference steps fitted to both.

A point that passes these tests of first order may still rest on a wrong derivative, a saddle or a
plateau. The search for each costs calls, so it is made only where the run gives cause.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.optimality import diagnosis
from ippg.solver.optimality.agreement import wrong_entry
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.descent import Descent
from ippg.solver.optimality.direct_search import lower_point
from ippg.solver.optimality.finding import Finding, judged, surveyed
from ippg.solver.optimality.first_order import excess
from ippg.solver.optimality.gain import Evidence
from ippg.solver.optimality.lost_parameter import lost_parameter
from ippg.solver.optimality.plateau import find_plateau
from ippg.solver.optimality.residual import error_is_harmless, is_harmless, residual_at
from ippg.solver.optimality.saddle import below_saddle
from ippg.solver.optimality.survey import Survey
from ippg.solver.optimality.symmetry import suspects
from ippg.solver.optimality.tolerances import DUAL_TOL, harmless_gain
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.state import State

#: The gain may be probed this often, and once more for every so many steps that the solve took.
_LEAST_PROBES, _STEPS_PER_PROBE = 3, 20
#: Negative curvature is sought with this many probes more.
_LANCZOS = 8
#: A survey may spend this many gradients per step taken so far.
_AFFORDABLE = 2
#: A run has helped if the gain that is left has fallen to this share.
_PROGRESS = 0.5
#: Along a wall, it must also have lowered the objective by this share of that gain.
_LITTLE = 1e-2
#: A method that stops with this many times the allowed gain left is far from a solution.
_FAR = 1e4
#: On a rough function more runs help little.
_MOST_SURVEYS, _MOST_ROUGH_SURVEYS = 30, 4
#: At a vertex the multipliers cancel the gradient to this share, however it was differenced.
_CANCELLED = 1e-11


class Solved(NamedTuple):
    state: State
    remark: str = ""  # on the accuracy, if that is less than was asked


class Descend(NamedTuple):
    """A lower point that no model would have stepped to."""

    start: Start


class Remeasure(NamedTuple):
    """The same point with better derivatives, scales or curvature."""

    start: Start
    in_vain: bool = False  # whether the last run gained nothing, so that another method should try


class Stalled(NamedTuple):
    state: State
    cause: str


Verdict = Solved | Descend | Remeasure | Stalled


class Judge:
    """Serves one solve. It remembers earlier stops only to know what to try next."""

    def __init__(self, criteria: Criteria) -> None:
        self.criteria = criteria
        self.last: tuple[Finding, Survey] | None = None
        self.surveys = self.rough_surveys = 0
        self.has_searched = self.was_degenerate = self.met_kink = self.met_saddle = False
        self.was_undefined = False
        #: The objective at the last point from which a descent was found.
        self.left_behind = np.inf

    def verdict(
        self, candidate: Candidate, recent: Sequence[Point], nit: int, is_last_method: bool
    ) -> Verdict:
        state, strict, reason = candidate.state, candidate.strict, candidate.reason
        problem = self.criteria.problem
        if problem.matrix_free or state.first_order:
            return self._of_first_order(candidate, recent)
        if state.inverse is None or problem.m or problem.term is not None:
            model, inverse = None if state.hessian is None else state.hessian(), None
        else:
            model, inverse = Curvature(state.inverse[0]()), state.inverse[1]
        is_forward = state.point.truncation is not None and reason is not Stop.SLOW
        if is_forward and not self._forward_may_do(state, model):
            sharper = self._with_central_differences(state, strict, model)
            state, is_forward = state._replace(point=sharper.start.point), False
            if not self._is_stationary(state, model):
                return sharper
        most_probes = 1 if reason is Stop.SLOW else _LEAST_PROBES + nit // _STEPS_PER_PROBE
        evidence = Evidence(model, recent, None, most_probes, inverse=inverse)
        finding = judged(self.criteria, state, strict, evidence)
        if (afresh := self._without_the_long_way(finding)) is not None:
            return afresh
        if finding.passes and not self._needs_survey(finding, reason, is_forward):
            return self._beyond_first_order(finding, evidence)
        if is_forward:
            return self._with_central_differences(state, strict, model)
        if self._slides_along_a_wall(finding, reason):
            return Stalled(finding.state, endings.UNDEFINED)
        # Where differences show no slope at all, a survey could not tell a saddle from rounding.
        is_level = finding.gain.feasible and not any_of(finding.probes.residual.terms)
        descent = self._off_a_saddle(finding, evidence) if is_level else None
        if reason is not Stop.SLOW and (descent := descent or self._down_a_wall(finding)):
            return descent

        finding, found = self._surveyed(finding, reason, _AFFORDABLE * nit)
        if (afresh := self._without_the_long_way(finding)) is not None:
            return afresh
        if finding.is_at_slight_noise(found) or (finding.passes and not found.roughness.matters):
            return self._beyond_first_order(finding, evidence)
        return self._another_run(finding, found, is_last_method) or self._conclusion(
            finding, found, reason, evidence
        )

    def _needs_survey(self, finding: Finding, reason: Stop, is_forward: bool) -> bool:
        """Whether noise or poor differences may be why a point passes, or why it is no better."""
        if is_forward and finding.gain.mismatch > harmless_gain(finding.gain.scales):
            return True
        if self.last is not None:
            return self.last[1].roughness.matters
        is_short = reason is Stop.NO_PROGRESS and finding.stopped_short
        return is_short or finding.error_may_hide_a_valley or finding.has_implausible_curvature

    def _without_the_long_way(self, finding: Finding) -> Remeasure | None:
        """One variable that has come very far must not excuse the others."""
        if not (finding.has_unsettled_variable and self._may_descend(finding)):
            return None
        point = finding.state.point
        self.criteria.forget_the_way_to(point.x, finding.probes.objective)
        return Remeasure(self._descend(finding, point).start)

    def _slides_along_a_wall(self, finding: Finding, reason: Stop) -> bool:
        """Whether values that are not finite have ended two runs, and the second gained little."""
        was_undefined, self.was_undefined = self.was_undefined, reason is Stop.NOT_FINITE
        if not (was_undefined and self.was_undefined) or self.last is None or finding.passes:
            return False
        fall = self.last[0].probes.objective - finding.probes.objective
        return fall < _LITTLE * min(finding.gain.left, finding.probes.fall)

    def _beyond_first_order(self, finding: Finding, evidence: Evidence) -> Verdict:
        """The point has nothing left to gain by its derivatives."""
        state, probes, _, gain = finding
        fault = wrong_entry(probes, gain.scales, gain.diagonal, gain.allowed, evidence.neighbours)
        if fault is not None:
            return Stalled(state, endings.wrong_derivative(probes.problem, *fault))
        if (descent := self._off_a_saddle(finding, evidence)) is not None:
            return descent
        remark = diagnosis.accuracy_remark(finding)
        if (plateau := lost_parameter(probes, gain, find_plateau(probes, gain))) is not None:
            if plateau.lower is not None and self._may_descend(finding):
                return self._descend(finding, plateau.lower)
            if plateau.is_shelf:
                return Stalled(state, endings.plateau(probes.problem, plateau.lost))
            remark += endings.undetermined(probes.problem, plateau.lost)
        if diagnosis.asks_too_much(self.criteria):
            return Stalled(state, endings.TOLERANCE)
        return Solved(state, remark)

    def _off_a_saddle(self, finding: Finding, evidence: Evidence) -> Descend | None:
        state, probes, _, gain = finding
        if state.no_negative_curvature or not self._may_descend(finding):
            return None
        unexplored = suspects(probes, gain, self.met_saddle)
        lower = unexplored and below_saddle(
            probes, gain, unexplored, _LANCZOS + evidence.most_probes
        )
        self.met_saddle |= lower is not None
        return None if lower is None else self._descend(finding, lower)

    def _down_a_wall(self, finding: Finding) -> Descend | None:
        if not (finding.is_beside_a_wall and self._may_descend(finding)):
            return None
        lower = Descent(finding.probes, finding.probes.magnitudes, finding.gain.allowed).steepest()
        return None if lower is None else self._descend(finding, lower)

    def _may_descend(self, finding: Finding) -> bool:
        """A run that comes back to where the last descent began would do so again."""
        return finding.probes.objective < self.left_behind - finding.gain.allowed

    def _descend(self, finding: Finding, lower: Point) -> Descend:
        probes = finding.probes
        self.left_behind, self.last = probes.objective, None
        scales = self.criteria.scaling.magnitudes(lower.x)
        return Descend(Start(lower, scales, probes.strict))

    def _another_run(
        self, finding: Finding, found: Survey, is_last_method: bool
    ) -> Descend | Remeasure | None:
        """From a surveyed point that does not pass; None if no run has a chance."""
        last, self.last = self.last, (finding, found)
        self.surveys += 1
        looks_degenerate = diagnosis.looks_degenerate(finding)
        is_degenerate = looks_degenerate and self.was_degenerate
        self.was_degenerate |= looks_degenerate
        self.met_kink |= found.roughness.kink
        if self.surveys > _MOST_SURVEYS or is_degenerate:
            return None
        self._widen_scales(finding)
        state, probes = finding.state, finding.probes
        scales = self.criteria.scaling.at(found.point, state.g, found.diagonal).variables
        start = Start(found.point, scales, probes.strict, probes.multipliers, {}, found.hessian)
        goes_on = last is None or _has_progressed(last[0], finding) or not found.thorough
        was_rough = last is not None and last[1].roughness.matters
        if found.roughness.matters and (was_rough or not goes_on):
            return self._on_rough_ground(finding, found, start, goes_on)
        return Remeasure(start, not goes_on) if goes_on or not is_last_method else None

    def _on_rough_ground(
        self, finding: Finding, found: Survey, start: Start, goes_on: bool
    ) -> Descend | Remeasure | None:
        """Unless fitted differences have got down to slight noise, search directly."""
        scaling, x = self.criteria.scaling, start.point.x
        is_solved = not found.roughness.kink and diagnosis.is_as_good_as_it_gets(finding)
        self.rough_surveys += 1
        if not (self.has_searched or (finding.noise_is_slight and is_solved)):
            self.has_searched = True
            travel = np.minimum(np.abs(x - scaling.origin), scaling.magnitudes(x))
            if (lower := lower_point(finding.probes, np.maximum(start.scales, travel))) is not None:
                return Descend(replace(start, point=lower))
        if goes_on and not is_solved and self.rough_surveys < _MOST_ROUGH_SURVEYS:
            return Remeasure(start)
        return None

    def _conclusion(
        self, finding: Finding, found: Survey, reason: Stop, evidence: Evidence
    ) -> Verdict:
        """No method could take a long step, so a slope now counts only over x's own range."""
        finding = finding.within_range()
        signs = diagnosis.Signs(
            found.roughness, self.met_kink, reason is Stop.NOT_FINITE, self.was_degenerate
        )
        if (cause := diagnosis.cause_of_stall(finding, signs)) is not None:
            return Stalled(finding.state, cause)
        return self._beyond_first_order(finding, evidence)

    def _of_first_order(self, candidate: Candidate, recent: Sequence[Point]) -> Verdict:
        state, criteria = candidate.state, self.criteria
        multipliers = state.multipliers()
        misses = excess(criteria, state.point, state.g, multipliers)
        if not misses <= 1 and state.point.truncation is not None:
            return self._with_central_differences(state, candidate.strict, None)
        cause = diagnosis.cause_without_curvature(criteria, candidate, misses, recent)
        if cause is not None:
            return Stalled(state, cause)
        limit = "the slow convergence of a method that factors no matrix"
        return Solved(
            state, "" if misses <= 1 else endings.accuracy(misses * criteria.dual_tol, limit)
        )

    def _forward_may_do(self, state: State, model: Curvature | None) -> bool:
        point, multipliers = state.point, state.multipliers()
        values, terms, _ = residual_at(point, multipliers)
        if not any_of(np.abs(values) >= _CANCELLED * terms):
            return True  # at a vertex, errors change only the multipliers
        if model is None or self.criteria.dual_tol < DUAL_TOL:
            return False
        diagonal = model.absolute_diagonal()
        scales = self.criteria.scaling.at(point, state.g, diagonal)
        return error_is_harmless(point, multipliers.y, diagonal, scales)

    def _is_stationary(self, state: State, model: Curvature | None) -> bool:
        """Whether the method would stop at once, by its own model."""
        if model is None or self.criteria.dual_tol < DUAL_TOL:
            return False
        point, multipliers, diagonal = state.point, state.multipliers(), model.absolute_diagonal()
        residual = residual_at(point, multipliers)
        scales = self.criteria.scaling.at(point, state.g, diagonal)
        return is_harmless(residual.values, residual.terms, diagonal, scales)

    def _surveyed(self, finding: Finding, reason: Stop, affordable: int) -> tuple[Finding, Survey]:
        self._widen_scales(finding)
        before, found = self.last or (None, None)
        is_unmoved = before is not None and before.state.point is finding.state.point
        if is_unmoved and self.last is not None and self.last[1].thorough:
            return min(self.last[0], finding, key=lambda one: one.gain.left), self.last[1]
        # Roughness is the costliest explanation, so the others come first. But values that stop
        # a method far from a solution are suspect at once.
        gain, by_values = finding.gain, finding.probes.problem.smooth.differenced
        is_stuck = reason is Stop.NO_PROGRESS and by_values and gain.left > _FAR * gain.allowed
        thorough = is_stuck or (before is not None and reason is not Stop.SLOW)
        return surveyed(finding, affordable, thorough, found if is_unmoved else None)

    def _widen_scales(self, finding: Finding) -> None:
        gain, slopes = finding.gain, finding.probes.residual.terms
        scaling = self.criteria.scaling.widened(gain.scales.objective, slopes, gain.diagonal)
        self.criteria.scaling = scaling
        finding.probes.magnitudes = scaling.magnitudes(finding.state.point.x)

    def _with_central_differences(
        self, state: State, strict: Array, model: Curvature | None
    ) -> Remeasure:
        """The method goes on with what it has learnt."""
        criteria, point = self.criteria, state.point
        diagonal = np.zeros(point.x.size) if model is None else model.absolute_diagonal()
        criteria.sharpen(criteria.scaling.at(point, state.g, diagonal))
        sharp = criteria.differentiate(point.x, point.f, point.c, strict)
        if not sharp.is_finite():
            sharp = replace(point, truncation=None)
        scales = criteria.scaling.magnitudes(point.x)
        return Remeasure(Start(sharp, scales, strict, state.multipliers(), state.memory()))


def _has_progressed(before: Finding, after: Finding) -> bool:
    if after.gain.feasible and not before.gain.feasible:
        return True
    fall = before.probes.objective - after.probes.objective
    has_fallen = fall > max(after.gain.allowed, after.probes.noise)
    return has_fallen or after.gain.left < _PROGRESS * before.gain.left
