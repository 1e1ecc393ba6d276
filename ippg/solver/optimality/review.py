"""What follows when a path stops: an ending, or another run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.linalg.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.monitor import Monitor
from ippg.solver.optimality import diagnosis
from ippg.solver.optimality.direct_search import lower_point
from ippg.solver.optimality.multipliers import valid_multipliers
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.survey import Survey, survey
from ippg.solver.optimality.verdict import Evidence, Verdict, judge
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.state import Ending, State, Status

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


class Rerun(NamedTuple):
    start: Start
    in_vain: bool = False  # whether the last run gained nothing, so that another path should try


class _Finding(NamedTuple):
    """A point as a survey shows it."""

    state: State
    probes: Probes
    survey: Survey
    evidence: Evidence
    verdict: Verdict


class Reviewer:
    """Serves one solve. It remembers the last survey only to know when to give up."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.problem = monitor, monitor.problem
        self.last: _Finding | None = None
        self.surveys = self.rough_surveys = 0
        self.searched = False

    def review(
        self, candidate: Candidate, recent: Sequence[Point], nit: int, is_last_path: bool
    ) -> Ending | Rerun:
        state, strict, last = candidate.state, candidate.strict, self.last
        model = None if state.hessian is None else state.hessian()
        if state.point.truncation is not None and candidate.reason is not Stop.SLOW:
            return Rerun(self._with_central_differences(state, strict, model))

        probes, state = self._probes(state, strict)
        evidence = Evidence(model, recent, None, _LEAST_PROBES + nit // _STEPS_PER_PROBE)
        verdict = judge(probes, state.g, state.multipliers(), evidence)
        was_rough = last is not None and last.survey.roughness.matters
        if verdict.solved and not was_rough and diagnosis.is_resolved(probes, verdict):
            return diagnosis.success(probes, state, verdict)

        if last is not None and last.state.point is state.point and last.survey.thorough:
            found = last.survey
        else:
            thorough = self._seems_rough(candidate, verdict)
            found = survey(probes, state.g, verdict.scales, _AFFORDABLE * nit, thorough)
        finding = self.last = self._judged(state, strict, found, model)
        state, probes, _, _, verdict = finding
        roughness = found.roughness
        if verdict.solved and not roughness.matters and diagnosis.is_resolved(probes, verdict):
            return diagnosis.success(probes, state, verdict)

        self.surveys += 1
        scales = self.monitor.scaling.at(found.point, state.g, found.diagonal).variables
        start = Start(found.point, scales, strict, state.multipliers(), {}, found.hessian)
        if self.surveys > _MOST_SURVEYS:
            return _conclusion(finding, candidate.reason)
        goes_on = last is None or _has_progressed(last, finding) or not found.thorough
        if roughness.matters and (was_rough or not goes_on):
            return self._after_roughness(finding, start, candidate.reason, goes_on)
        if goes_on:
            return Rerun(start)
        if not is_last_path:
            return Rerun(start, in_vain=True)
        return _conclusion(finding, candidate.reason)

    def _after_roughness(
        self, finding: _Finding, start: Start, reason: Stop, progressed: bool
    ) -> Ending | Rerun:
        """Fitted differences have had their turn. Unless they reached the noise, search directly."""
        ending, monitor, x = _conclusion(finding, reason), self.monitor, start.point.x
        self.rough_surveys += 1
        is_slight = finding.probes.noise <= _SLIGHT * finding.verdict.scales.objective
        if not (self.searched or (is_slight and ending.status == Status.SOLVED)):
            self.searched = True
            travel = np.minimum(np.abs(x - monitor.scaling.origin), monitor.scaling.magnitudes(x))
            lower = lower_point(finding.probes, np.maximum(start.scales, travel))
            if lower is not None:
                return Rerun(replace(start, point=lower))
        if (
            ending.status != Status.SOLVED
            and self.rough_surveys < _MOST_ROUGH_SURVEYS
            and progressed
        ):
            return Rerun(start)
        return ending

    def _seems_rough(self, candidate: Candidate, verdict: Verdict) -> bool:
        """Whether a cheaper explanation than roughness has been tried and failed."""
        if self.last is None or candidate.reason is Stop.SLOW:
            return False
        return verdict.gain > _MUCH_BETTER * self.last.verdict.gain or verdict.solved

    def _probes(self, state: State, strict: Array) -> tuple[Probes, State]:
        """The state's multipliers are first made valid at its point."""
        multipliers = valid_multipliers(self.monitor, state.point, state.multipliers())
        probes = Probes(self.monitor, state.point, multipliers.y, strict)
        return probes, state._replace(multipliers=lambda: multipliers)

    def _judged(
        self, state: State, strict: Array, found: Survey, model: Curvature | None
    ) -> _Finding:
        if found.hessian.ndim == 2:
            model = Curvature(np.zeros(found.diagonal.size), found.hessian)
            state = state._replace(hessian=lambda: model)
        elif model is not None and model.matrix is None:
            model = None  # the measured diagonal is the better preconditioner
        probes, state = self._probes(state._replace(point=found.point), strict)
        evidence = Evidence(model, (), found.diagonal, _SURVEY_PROBES)
        verdict = judge(probes, state.g, state.multipliers(), evidence)
        return _Finding(state, probes, found, evidence, verdict)

    def _with_central_differences(
        self, state: State, strict: Array, model: Curvature | None
    ) -> Start:
        """The path goes on with what it has learnt."""
        monitor, point = self.monitor, state.point
        diagonal = np.zeros(point.x.size) if model is None else model.stiffness()
        monitor.sharpen(monitor.scaling.at(point, state.g, diagonal))
        sharp = monitor.differentiate(point.x, point.f, point.c, strict)
        if not sharp.is_finite():
            sharp = replace(point, truncation=None)
        scales = monitor.scaling.magnitudes(point.x)
        return Start(sharp, scales, strict, state.multipliers(), state.memory())


def _has_progressed(before: _Finding, after: _Finding) -> bool:
    if diagnosis.looks_degenerate(after.probes, after.verdict) and diagnosis.looks_degenerate(
        before.probes, before.verdict
    ):
        return False
    if after.verdict.feasible != before.verdict.feasible:
        return after.verdict.feasible
    old, new = (one.state.point.f + (one.state.g or 0.0) for one in (before, after))
    fell = old - new > max(after.verdict.allowed, after.probes.noise)
    return fell or after.verdict.gain < _PROGRESS * before.verdict.gain


def _conclusion(finding: _Finding, reason: Stop) -> Ending:
    """No path could take a long step, so a slope now counts only for one scale."""
    state, probes, found, evidence, _ = finding
    verdict = judge(probes, state.g, state.multipliers(), evidence._replace(horizon=1.0))
    return diagnosis.conclusion(probes, state, verdict, found.roughness, reason is Stop.NOT_FINITE)
