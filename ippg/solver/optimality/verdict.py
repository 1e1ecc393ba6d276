"""What follows when a method stops: Solved, Descend, Remeasure or Stalled.

Evidence is gathered in the order of its cost, until the point passes or another run has a chance:

1. What is left to gain, under the method's multipliers or under least-squares ones (`finding`).
2. A survey of noise and of the Hessian, with difference steps fitted to both (`reruns`).
3. If no run helps any more, the cause (`diagnosis`).

A point that passes may still rest on a wrong derivative (`agreement`), or on a saddle or a plateau
(`escape`).
"""

from __future__ import annotations

from collections.abc import Sequence

from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.optimality import diagnosis
from ippg.solver.optimality.agreement import contradicted_entry, wrong_entry
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.escape.escapes import Escapes
from ippg.solver.optimality.finding import Finding, judged
from ippg.solver.optimality.first_order import excess
from ippg.solver.optimality.forward import forward_may_do, is_stationary, with_central_differences
from ippg.solver.optimality.gain import Evidence
from ippg.solver.optimality.outcomes import Descend, Remeasure, Solved, Stalled, Verdict
from ippg.solver.optimality.reruns import Reruns
from ippg.solver.optimality.tolerances import harmless_gain
from ippg.solver.path import Candidate, Stop

#: The gain may be probed this often, and once more for every so many steps that the solve took.
_LEAST_PROBES, _STEPS_PER_PROBE = 3, 20
#: After so many surveys, the derivatives are tested before each further run.
_SURVEYS_BEFORE_DOUBT = 3


class Judge:
    """Serves one solve."""

    def __init__(self, criteria: Criteria) -> None:
        self.criteria, self.reruns, self.escapes = criteria, Reruns(criteria), Escapes()

    def verdict(
        self, stop: Candidate, recent: Sequence[Point], nit: int, is_last_method: bool
    ) -> Verdict:
        """`recent` are the last iterates, and `nit` is the number of steps so far."""
        criteria, state, strict, reason = self.criteria, stop.state, stop.strict, stop.reason
        if criteria.problem.matrix_free or state.first_order:
            return self._without_curvature(stop, recent)
        evidence = self._evidence(stop, recent, nit)
        is_forward = state.point.truncation is not None and reason is not Stop.SLOW
        if is_forward and not forward_may_do(criteria, state, evidence.model):
            sharper = with_central_differences(criteria, state, strict, evidence.model)
            state, is_forward = state._replace(point=sharper.point), False
            if not is_stationary(criteria, state, evidence.model):
                return Remeasure(sharper)

        finding = judged(criteria, state, strict, evidence)
        if (afresh := self.reruns.without_the_long_way(finding)) is not None:
            return afresh
        if finding.passes and not self._needs_survey(finding, reason, is_forward):
            return self._beyond_first_order(finding, recent, nit)
        if is_forward:
            return Remeasure(with_central_differences(criteria, state, strict, evidence.model))
        if self.reruns.slides_along_a_wall(finding, reason):
            return Stalled(finding.state, endings.UNDEFINED)
        if reason is not Stop.SLOW and (descent := self.escapes.from_a_standstill(finding, nit)):
            self.reruns.last = None
            return descent

        finding, found = self.reruns.survey(finding, reason, nit)
        if (afresh := self.reruns.without_the_long_way(finding)) is not None:
            return afresh
        if finding.is_at_slight_noise(found) or (finding.passes and not found.roughness.matters):
            return self._beyond_first_order(finding, recent, nit)
        # Under a wrong derivative every run gains a little, so waiting for the last will not do.
        is_slow = self.reruns.surveys >= _SURVEYS_BEFORE_DOUBT and not found.roughness.matters
        if is_slow and (fault := contradicted_entry(finding.probes, finding.gain.scales)):
            return Stalled(finding.state, endings.wrong_derivative(criteria.problem, *fault))
        if (rerun := self.reruns.another_run(finding, found, reason, is_last_method)) is not None:
            return rerun

        finding, found = self.reruns.best(finding, found)
        finding = finding.within_range()
        if (cause := diagnosis.cause_of_stall(finding, self.reruns.signs(found, reason))) is None:
            return self._beyond_first_order(finding, recent, nit)
        return Stalled(finding.state, cause)

    def _evidence(self, stop: Candidate, recent: Sequence[Point], nit: int) -> Evidence:
        problem, state = self.criteria.problem, stop.state
        most_probes = 1 if stop.reason is Stop.SLOW else _LEAST_PROBES + nit // _STEPS_PER_PROBE
        if state.point.gauss_newton is not None and state.point.gauss_newton.is_dense:
            return Evidence(state.point.gauss_newton, recent, None, most_probes)
        if state.inverse is None or problem.m or problem.term is not None:
            return Evidence(state.hessian and state.hessian(), recent, None, most_probes)
        diagonal, inverse = state.inverse
        return Evidence(Curvature(diagonal()), recent, None, most_probes, inverse=inverse)

    def _needs_survey(self, finding: Finding, reason: Stop, is_forward: bool) -> bool:
        """Whether noise or poor differences may be why a point passes, or why it is no better."""
        if is_forward and finding.gain.mismatch > harmless_gain(finding.gain.scales):
            return True
        if self.reruns.last is not None:
            return self.reruns.last[1].roughness.matters or finding.error_may_hide_a_valley
        is_short = reason is Stop.NO_PROGRESS and finding.stopped_short
        return is_short or finding.error_may_hide_a_valley or finding.has_implausible_curvature

    def _beyond_first_order(self, finding: Finding, recent: Sequence[Point], nit: int) -> Verdict:
        """The point has nothing left to gain by its derivatives."""
        state, probes, _, gain = finding
        if self.reruns.surveys:  # a wrong derivative may be why a run failed, so no step vouches
            recent = ()
        if fault := wrong_entry(probes, gain.scales, gain.diagonal, gain.allowed, recent):
            return Stalled(state, endings.wrong_derivative(probes.problem, *fault))
        verdict = self.escapes.from_a_stationary_point(
            finding, nit, diagnosis.accuracy_remark(finding)
        )
        if isinstance(verdict, Descend):
            self.reruns.last = None
        elif isinstance(verdict, Solved) and diagnosis.asks_too_much(self.criteria):
            return Stalled(state, endings.TOLERANCE)
        return verdict

    def _without_curvature(self, stop: Candidate, recent: Sequence[Point]) -> Verdict:
        state, criteria = stop.state, self.criteria
        misses = excess(criteria, state.point, state.g, state.multipliers())
        if not misses <= 1 and state.point.truncation is not None:
            return Remeasure(with_central_differences(criteria, state, stop.strict, None))
        if (cause := diagnosis.cause_without_curvature(criteria, stop, misses, recent)) is not None:
            return Stalled(state, cause)
        if misses <= 1:
            return Solved(state)
        limit = "the slow convergence of a method that factors no matrix"
        return Solved(state, endings.accuracy(misses * criteria.dual_tol, limit))
