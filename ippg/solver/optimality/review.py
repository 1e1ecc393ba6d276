"""What follows when a path stops: an ending, or another run.

Evidence is gathered in the order of its cost, until the verdict is yes or a rerun has a chance:

1. The verdict on the path's own terms, and then with least-squares multipliers.
2. A survey of noise and of the Hessian's diagonal, with difference steps fitted to both.
3. The whole Hessian, where that is affordable. The path starts afresh with it.
4. On a rough function without a gradient, a direct search.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.monitor import Monitor
from ippg.solver.optimality import diagnosis
from ippg.solver.optimality.diagnosis import Signs
from ippg.solver.optimality.direct_search import lower_point
from ippg.solver.optimality.multipliers import least_squares_multipliers, valid_multipliers
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import error_is_harmless, residual_at
from ippg.solver.optimality.survey import Survey, survey, with_whole_hessian
from ippg.solver.optimality.tolerances import DUAL_TOL, harmless_gain
from ippg.solver.optimality.verdict import Evidence, Verdict, error_may_hide_a_valley, judge
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.state import Ending, Multipliers, State, Status

#: The verdict may probe this often, and once more for every so many steps that the solve took.
_LEAST_PROBES, _STEPS_PER_PROBE = 3, 20
#: After a survey it may probe this often.
_SURVEY_PROBES = 50
#: A survey may spend this many gradients per step taken so far.
_AFFORDABLE = 2
#: A run has helped if the gain that is left has fallen to this share.
_PROGRESS = 0.5
#: If it has not fallen to this share, the next survey looks for roughness on every scale.
_MUCH_BETTER = 1e-6
#: Noise under this share of the objective's scale leaves nothing worth a direct search.
_SLIGHT = 1e-6
#: On a rough function more runs help little.
_MOST_SURVEYS, _MOST_ROUGH_SURVEYS = 30, 4
#: At a vertex the multipliers cancel the gradient to this share, however it was differenced.
_CANCELLED = 1e-11


class Rerun(NamedTuple):
    start: Start
    in_vain: bool = False  # whether the last run gained nothing, so that another path should try


class Finding(NamedTuple):
    state: State  # with the multipliers that were judged
    probes: Probes
    evidence: Evidence
    verdict: Verdict

    @property
    def passes(self) -> bool:
        return self.verdict.solved and diagnosis.is_resolved(self.probes, self.verdict)

    @property
    def noise_is_slight(self) -> bool:
        is_small = self.probes.noise <= _SLIGHT * self.verdict.scales.objective
        return is_small or diagnosis.has_vanished(self.probes, self.verdict)

    @property
    def error_may_hide_a_valley(self) -> bool:
        return error_may_hide_a_valley(self.probes, self.state.g, self.verdict)

    def is_at_slight_noise(self, found: Survey) -> bool:
        """Whether differences have left no more to gain than noise that hardly matters."""
        probes, verdict = self.probes, self.verdict
        if found.roughness.kink or not (probes.problem.smooth.differenced and self.noise_is_slight):
            return False
        within_noise = self._replace(verdict=verdict._replace(allowed=3 * probes.noise))
        return within_noise.passes

    def success(self) -> Ending:
        return diagnosis.success(self.probes, self.state, self.verdict)


class Reviewer:
    """Serves one solve. It remembers the last survey only to know what to try next."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self.last: tuple[Finding, Survey] | None = None
        self.surveys = self.rough_surveys = 0
        self.has_searched = self.was_degenerate = self.met_kink = False

    def review(
        self, candidate: Candidate, recent: Sequence[Point], nit: int, is_last_path: bool
    ) -> Ending | Rerun:
        state, strict, reason = candidate.state, candidate.strict, candidate.reason
        model = None if state.hessian is None else state.hessian()
        is_forward = state.point.truncation is not None and reason is not Stop.SLOW
        if is_forward and not self._forward_may_do(state, model):
            return Rerun(self._with_central_differences(state, strict, model))
        evidence = Evidence(model, recent, None, _LEAST_PROBES + nit // _STEPS_PER_PROBE)
        finding = self._judged(state, strict, evidence)
        was_rough = self.last is not None and self.last[1].roughness.matters
        is_biased = is_forward and finding.verdict.mismatch > harmless_gain(finding.verdict.scales)
        is_short = reason is Stop.NO_PROGRESS and self.last is None and _stopped_short(finding)
        is_unseen = self.last is None and finding.error_may_hide_a_valley
        if finding.passes and not (was_rough or is_biased or is_short or is_unseen):
            return finding.success()
        if is_forward:
            return Rerun(self._with_central_differences(state, strict, model))

        self._widen_scales(finding)
        finding, found = self._surveyed(finding, reason, _AFFORDABLE * nit)
        if finding.is_at_slight_noise(found) or (finding.passes and not found.roughness.matters):
            return finding.success()
        last, self.last = self.last, (finding, found)
        self.surveys += 1
        looks_degenerate = diagnosis.looks_degenerate(finding.probes, finding.verdict)
        is_degenerate = looks_degenerate and self.was_degenerate
        self.was_degenerate |= looks_degenerate
        self.met_kink |= found.roughness.kink
        if self.surveys > _MOST_SURVEYS or is_degenerate:
            return self._conclusion(finding, found, reason)

        self._widen_scales(finding)
        start = _afresh(finding, found)
        goes_on = last is None or _has_progressed(last[0], finding) or not found.thorough
        if found.roughness.matters and (was_rough or not goes_on):
            return self._on_rough_ground(
                finding, self._conclusion(finding, found, reason), start, goes_on
            )
        if goes_on or not is_last_path:
            return Rerun(start, in_vain=not goes_on)
        return self._conclusion(finding, found, reason)

    def _forward_may_do(self, state: State, model: Curvature | None) -> bool:
        point, multipliers = state.point, state.multipliers()
        values, terms, _ = residual_at(point, multipliers)
        if not any_of(np.abs(values) >= _CANCELLED * terms):
            return True  # at a vertex, errors change only the multipliers
        if model is None or self.monitor.dual_tol < DUAL_TOL:
            return False
        diagonal = model.absolute_diagonal()
        scales = self.monitor.scaling.at(point, state.g, diagonal)
        return error_is_harmless(point, multipliers.y, diagonal, scales)

    def _judged(self, state: State, strict: Array, evidence: Evidence) -> Finding:
        monitor, point = self.monitor, state.point

        def under(multipliers: Multipliers) -> Finding:
            probes = Probes(monitor, point, multipliers.y, strict)
            verdict = judge(probes, state.g, multipliers, evidence)
            return Finding(
                state._replace(multipliers=lambda: multipliers), probes, evidence, verdict
            )

        given = valid_multipliers(monitor, point, state.multipliers())
        finding = under(given)
        if finding.verdict.solved or not finding.verdict.feasible:
            return finding
        fitted = least_squares_multipliers(monitor, point, given)
        if fitted is not None and (other := under(fitted)).verdict.gain < finding.verdict.gain:
            return other
        return finding

    def _surveyed(self, finding: Finding, reason: Stop, affordable: int) -> tuple[Finding, Survey]:
        state, probes, evidence, verdict = finding
        if (
            self.last is not None
            and self.last[0].state.point is state.point
            and self.last[1].thorough
        ):
            return self.last
        # Roughness is the costliest explanation, so the others come first.
        thorough = self.last is not None and reason is not Stop.SLOW
        if self.last is not None and not verdict.solved:
            thorough = thorough and verdict.gain > _MUCH_BETTER * self.last[0].verdict.gain
        found = survey(probes, state.g, verdict.scales, affordable, thorough)
        finding = self._judged_after(state, probes.strict, found, evidence.model)
        is_doubtful = finding.verdict.out_of_probes or finding.error_may_hide_a_valley
        is_decided = finding.passes and not is_doubtful
        if found.hessian.ndim == 1 and not is_decided and not found.roughness.kink:
            found = with_whole_hessian(found, finding.probes, state.g, affordable)
            if found.hessian.ndim == 2:
                finding = self._judged_after(finding.state, probes.strict, found, None)
        return finding, found

    def _judged_after(
        self, state: State, strict: Array, found: Survey, model: Curvature | None
    ) -> Finding:
        if found.hessian.ndim == 2:
            measured = model = Curvature(np.zeros(found.diagonal.size), found.hessian)
            state = state._replace(hessian=lambda: measured)
        elif model is not None and model.matrix is None and found.diagonal.size > _SURVEY_PROBES:
            model = None  # the measured diagonal is the better preconditioner
        # Each probe of a differenced gradient costs as much as a column of the whole Hessian.
        by_values = self.monitor.problem.smooth.differenced
        evidence = Evidence(
            model, (), found.diagonal, _LEAST_PROBES if by_values else _SURVEY_PROBES
        )
        return self._judged(state._replace(point=found.point), strict, evidence)

    def _widen_scales(self, finding: Finding) -> None:
        state, verdict = finding.state, finding.verdict
        slopes = residual_at(state.point, state.multipliers()).terms
        scaling = self.monitor.scaling.widened(verdict.scales.objective, slopes, verdict.diagonal)
        self.monitor.scaling = scaling

    def _on_rough_ground(
        self, finding: Finding, ending: Ending, start: Start, goes_on: bool
    ) -> Ending | Rerun:
        """Unless fitted differences have got down to slight noise, search directly."""
        scaling, x, is_solved = self.monitor.scaling, start.point.x, ending.status == Status.SOLVED
        self.rough_surveys += 1
        if not (self.has_searched or (finding.noise_is_slight and is_solved)):
            self.has_searched = True
            travel = np.minimum(np.abs(x - scaling.origin), scaling.magnitudes(x))
            if (lower := lower_point(finding.probes, np.maximum(start.scales, travel))) is not None:
                return Rerun(replace(start, point=lower))
        if goes_on and not is_solved and self.rough_surveys < _MOST_ROUGH_SURVEYS:
            return Rerun(start)
        return ending

    def _conclusion(self, finding: Finding, found: Survey, reason: Stop) -> Ending:
        """No path could take a long step, so a slope now counts only over x's own range."""
        state, probes, evidence, _ = finding
        verdict = judge(probes, state.g, state.multipliers(), evidence._replace(horizon=1.0))
        signs = Signs(
            found.roughness, self.met_kink, reason is Stop.NOT_FINITE, self.was_degenerate
        )
        return diagnosis.conclusion(probes, state, verdict, signs)

    def _with_central_differences(
        self, state: State, strict: Array, model: Curvature | None
    ) -> Start:
        """The path goes on with what it has learnt."""
        monitor, point = self.monitor, state.point
        diagonal = np.zeros(point.x.size) if model is None else model.absolute_diagonal()
        monitor.sharpen(monitor.scaling.at(point, state.g, diagonal))
        sharp = monitor.differentiate(point.x, point.f, point.c, strict)
        if not sharp.is_finite():
            sharp = replace(point, truncation=None)
        scales = monitor.scaling.magnitudes(point.x)
        return Start(sharp, scales, strict, state.multipliers(), state.memory())


def _afresh(finding: Finding, found: Survey) -> Start:
    state, probes = finding.state, finding.probes
    scales = probes.monitor.scaling.at(found.point, state.g, found.diagonal).variables
    return Start(found.point, scales, probes.strict, state.multipliers(), {}, found.hessian)


def _stopped_short(finding: Finding) -> bool:
    """Whether slight noise or poor steps may have kept a path from the accuracy asked for."""
    probes, verdict = finding.probes, finding.verdict
    asked = (10 * probes.monitor.dual_tol) ** 2 * verdict.scales.variation
    return verdict.gain > max(asked, 100 * probes.noise)


def _has_progressed(before: Finding, after: Finding) -> bool:
    if after.verdict.feasible and not before.verdict.feasible:
        return True
    old, new = (one.state.point.f + (one.state.g or 0.0) for one in (before, after))
    fell = old - new > max(after.verdict.allowed, after.probes.noise)
    return fell or after.verdict.gain < _PROGRESS * before.verdict.gain
