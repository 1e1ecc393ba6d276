"""A point with what was found there: its multipliers, and the gain that they leave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.hessians.curvature import Curvature
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.gain import (
    Evidence,
    Gain,
    error_may_hide_a_valley,
    has_vanished,
    measure_gain,
)
from ippg.solver.optimality.multipliers import least_squares_multipliers, valid_multipliers
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.survey import Survey, survey, with_whole_hessian
from ippg.solver.state import Multipliers, State

#: After a survey the gain may be probed this often, or so often if the gradient is differenced.
_SURVEY_PROBES, _DIFFERENCED_PROBES = 50, 3
#: Noise is slight under this share of the objective, and may excuse that share of its variation.
_SLIGHT = 1e-6
#: A gain under this many times the noise cannot be had.
NOISE_MARGIN = 10.0
#: A variable is settled if its step is under this multiple of `dual_tol` times its scale.
_SETTLED = 1e3
#: Curvature that makes the variation this many times the objective has to be measured afresh.
_IMPLAUSIBLE = 1e10
#: A gain under this share of the variation may be why a method stopped.
_DWARFED = 1e-16


class Finding(NamedTuple):
    state: State  # with the multipliers that were judged
    probes: Probes
    evidence: Evidence
    gain: Gain

    @property
    def passes(self) -> bool:
        return self.gain.is_negligible and self.is_resolved

    @property
    def is_resolved(self) -> bool:
        """Whether the objective varies enough beside its noise to make a lesser gain small."""
        probes, gain, point = self.probes, self.gain, self.probes.point
        smooth = probes.problem.smooth
        if not smooth.differenced and gain.left <= NOISE_MARGIN * EPS * abs(point.f):
            return True  # a given gradient shows a gain that rounding would hide
        noise = probes.noise if smooth.differenced else min(probes.noise, gain.left)
        magnitudes = probes.magnitudes
        variation = (np.abs(point.gradient) + gain.stiffness * magnitudes).dot(magnitudes)
        # Noise passes for curvature, and so inflates the variation.
        coarse = max(np.sqrt(_SLIGHT) * abs(probes.objective), _SLIGHT * probes.fall)
        if smooth.measured_noise[0] > coarse:
            return False
        if max(noise, gain.mismatch) <= _SLIGHT * variation:
            return True
        return not (any_of(point.gradient) or any_of(gain.diagonal) or smooth.measured_noise[0])

    @property
    def has_vanished(self) -> bool:
        return has_vanished(self.probes, self.gain)

    @property
    def noise_is_slight(self) -> bool:
        return self.probes.noise <= _SLIGHT * self.gain.scales.objective or self.has_vanished

    @property
    def error_may_hide_a_valley(self) -> bool:
        return error_may_hide_a_valley(self.probes, self.gain)

    @property
    def has_implausible_curvature(self) -> bool:
        """Whether it far exceeds what the values have shown, as after too long a secant."""
        scales, probes = self.gain.scales, self.probes
        is_steep = scales.variation > _IMPLAUSIBLE * max(scales.value, _SLIGHT * probes.fall)
        return (
            is_steep
            and not self.has_vanished
            and self.evidence.hessian is None
            and probes.exact_hessian is None
        )

    @property
    def is_on_the_face(self) -> bool:
        """Whether the gain that is left lies along a valley, and not in single variables."""
        return max(self.gain.free, self.gain.mismatch) < self.gain.left / 100 < np.inf

    @property
    def stopped_short(self) -> bool:
        """Whether slight noise or poor steps may have kept a method from the accuracy asked for."""
        asked = (10 * self.probes.criteria.dual_tol) ** 2 * self.gain.scales.variation
        return self.gain.left > max(asked, 100 * self.probes.noise)

    @property
    def has_unsettled_variable(self) -> bool:
        """Whether what one has left to gain is small only beside the long way of others."""
        probes, gain, scales = self.probes, self.gain, self.gain.scales.variables
        hidden = 100 * max(probes.noise, EPS * gain.scales.value)
        if not hidden < gain.left <= max(gain.allowed, _DWARFED * gain.scales.variation):
            return False
        if self.has_vanished or not gain.feasible:
            return False
        slope = np.maximum(gain.slope - probes.residual.error, 0.0)
        own = (gain.stiffness * scales + np.abs(probes.criteria.start.gradient)) * scales
        share = (_SETTLED * probes.criteria.dual_tol) ** 2
        gains = slope * np.fmin(slope / gain.stiffness, scales)
        return any_of(gains > np.maximum(share * own, hidden))

    def is_at_slight_noise(self, found: Survey) -> bool:
        """Whether differences have left no more to gain than noise that hardly matters."""
        probes = self.probes
        if found.roughness.kink or not (probes.problem.smooth.differenced and self.noise_is_slight):
            return False
        return self._replace(gain=self.gain._replace(allowed=3 * probes.noise)).passes

    def within_range(self) -> Finding:
        """Where no method could take a long step, a slope counts only over x's own range."""
        if self.gain.left <= self.gain.slope.dot(self.probes.ranges) and self.gain.diagonal.all():
            return self
        return self._replace(gain=measure_gain(self.probes, self.evidence._replace(horizon=1.0)))


def judged(criteria: Criteria, state: State, strict: Array, evidence: Evidence) -> Finding:
    """Under the method's multipliers, or under least-squares ones if those leave less."""
    point = state.point

    def under(multipliers: Multipliers) -> Finding:
        probes = Probes(criteria, point, state.g, multipliers, strict)
        own = _by_gauss_newton(probes)
        used, gain = own or (evidence, measure_gain(probes, evidence))
        return Finding(state._replace(multipliers=lambda: multipliers), probes, used, gain)

    def best(harmless: float) -> Finding:
        given = valid_multipliers(criteria, point, state.multipliers(), harmless)
        finding = under(given)
        if finding.gain.is_negligible or not finding.gain.feasible:
            return finding
        # Other multipliers change little of a gain along the face, which differences make dear.
        if criteria.problem.smooth.differenced and finding.is_on_the_face:
            return finding
        fitted = least_squares_multipliers(criteria, point, given, harmless)
        return finding if fitted is None else min(finding, under(fitted), key=_gain_left)

    finding = best(0.0)
    if finding.gain.is_negligible or not finding.gain.feasible:
        return finding
    if any_of(finding.probes.y) and abs(finding.probes.objective) < EPS:
        # An objective that has vanished needs no multipliers, and a method's are then arbitrary.
        none = finding.probes.multipliers._replace(y=np.zeros(point.c.size))
        finding = min(finding, under(valid_multipliers(criteria, point, none)), key=_gain_left)
    # No method can land on a bound where a derivative is infinite, as that of a root is.
    room = np.minimum(point.x - criteria.problem.lb, criteria.problem.ub - point.x)
    is_near = (room > 0) & (finding.gain.slope * room <= finding.gain.allowed)
    if any_of(is_near & (finding.gain.slope > 0) & (room < _SLIGHT * finding.probes.magnitudes)):
        return min(finding, best(finding.gain.allowed), key=_gain_left)
    return finding


def _by_gauss_newton(probes: Probes) -> tuple[Evidence, Gain] | None:
    """A fit's own curvature passes a point without probes. It may miss some, so it fails none."""
    fit = probes.point.gauss_newton
    if fit is None or fit.correction is not None or not probes.problem.linear.all():
        return None
    evidence = Evidence(fit, hessian=fit.matrix)
    gain = measure_gain(probes, evidence)
    return (evidence, gain) if gain.is_negligible and not gain.out_of_probes else None


def _gain_left(finding: Finding) -> float:
    return finding.gain.left


def surveyed(
    finding: Finding, affordable: int, thorough: bool, earlier: Survey | None
) -> tuple[Finding, Survey]:
    """The point judged again after a survey. `earlier` is one of the same point."""
    state, probes, evidence, gain = finding
    found = survey(probes, gain.scales, affordable, thorough, earlier)
    finding = _judged_after(state, probes, found, evidence.model)
    is_doubtful = finding.gain.out_of_probes or finding.error_may_hide_a_valley
    if found.hessian.ndim == 1 and (is_doubtful or not finding.passes) and not found.roughness.kink:
        found = with_whole_hessian(found, finding.probes, affordable)
        if found.hessian.ndim == 2:
            finding = _judged_after(finding.state, probes, found, None)
    return finding, found


def _judged_after(state: State, probes: Probes, found: Survey, model: Curvature | None) -> Finding:
    if found.hessian.ndim == 2:
        measured = model = Curvature(np.zeros(found.diagonal.size), found.hessian)
        state = state._replace(hessian=lambda: measured)
    elif model is not None and model.matrix is None and found.diagonal.size > _SURVEY_PROBES:
        model = None  # the measured diagonal is the better preconditioner
    # Each probe of a differenced gradient costs as much as a column of the whole Hessian.
    most = _DIFFERENCED_PROBES if probes.problem.smooth.differenced else _SURVEY_PROBES
    evidence = Evidence(model, (), found.diagonal, most)
    return judged(probes.criteria, state._replace(point=found.point), probes.strict, evidence)
