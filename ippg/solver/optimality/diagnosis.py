"""The last word on a point that no method improves. It blames only what a probe showed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, any_of
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.optimality.agreement import contradicted_entry, has_kink, wrong_entry
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.finding import NOISE_MARGIN, Finding
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import absolute_jacobian
from ippg.solver.optimality.roughness import Roughness
from ippg.solver.optimality.tolerances import DUAL_TOL
from ippg.solver.path import Candidate, Stop

#: The message states the accuracy of x once it is this many times the requested one.
_NOTABLE = 30.0
#: At a stall, multipliers whose terms exceed the objective's by this factor are the likely cause.
_SUSPICIOUS_CANCELLATION = 1e4
#: A smooth problem that no method improves is solved, with its accuracy stated, up to this many
#: times the gain that is allowed.
_LENIENCY = 30.0
#: But no leniency goes beyond this share of the objective.
_SLIGHT = 1e-6
#: A first-order method that stalls has solved the problem, with its accuracy stated, up to this.
_ROUGHEST = 1e-5


class Signs(NamedTuple):
    """What was seen at and near the point."""

    roughness: Roughness
    kink_nearby: bool  # an earlier survey found one
    undefined: bool  # the method's last trials met values that are not finite
    degenerate: bool  # the multipliers grew huge


def cause_of_stall(finding: Finding, signs: Signs) -> str | None:
    """None if the point is a solution, to the accuracy that can be had."""
    _, probes, _, gain = finding
    roughness, kink_nearby, undefined, degenerate = signs
    if finding.has_vanished:
        return None
    if roughness.kink:
        return endings.KINK
    if gain.degenerate:
        return endings.DEGENERATE
    if is_as_good_as_it_gets(finding):
        return None
    if (fault := contradicted_entry(probes, gain.scales)) is not None:
        return endings.wrong_derivative(probes.problem, *fault)
    if kink_nearby:  # a constraint that has lost its slope looks like one
        return endings.DEGENERATE if degenerate else endings.KINK
    if undefined:
        return endings.UNDEFINED
    if _is_at_noise(finding):
        return endings.noise(probes.noise)
    if has_kink(probes, gain.scales, gain.diagonal):
        return endings.KINK
    if degenerate:
        return endings.DEGENERATE
    limit = min(_LENIENCY * gain.allowed, _SLIGHT * gain.scales.size)
    if probes.problem.m and probes.exact_hessian is not None and finding.is_on_the_face:
        # Constraints can leave a face all but flat, as on a singular arc.
        fall = max(probes.fall, probes.criteria.start.f - probes.point.f)
        limit = max(limit, DUAL_TOL * min(gain.scales.size, fall))
    if gain.feasible and gain.left <= limit and finding.is_resolved:
        return None
    if roughness.beyond_rounding:
        return endings.noise(probes.noise)
    return endings.unexplained(gain.left, gain.feasible)


def cause_without_curvature(
    criteria: Criteria, candidate: Candidate, excess: float, recent: Sequence[Point]
) -> str | None:
    """The same for a first-order method, whose point misses its tolerances `excess` times."""
    state, nothing = candidate.state, np.zeros(criteria.problem.n)
    probes = Probes(criteria, state.point, state.g, state.multipliers(), candidate.strict)
    scales = criteria.scaling.at(state.point, state.g, nothing)
    passes = excess <= max(1.0, _ROUGHEST / max(criteria.dual_tol, DUAL_TOL))
    if passes:
        fault = wrong_entry(probes, scales, nothing, criteria.dual_tol * scales.value, recent)
    else:
        fault = contradicted_entry(probes, scales)
    if fault is not None:
        return endings.wrong_derivative(criteria.problem, *fault)
    if passes:
        return None
    return endings.UNDEFINED if candidate.reason is Stop.NOT_FINITE else endings.too_slow(excess)


def is_as_good_as_it_gets(finding: Finding) -> bool:
    return finding.has_vanished or (_is_at_noise(finding) and finding.is_resolved)


def looks_degenerate(finding: Finding) -> bool:
    """Whether multipliers cancel each other, or belong to a constraint that has lost its slope."""
    _, probes, _, gain = finding
    curved = (probes.y != 0) & ~probes.problem.linear
    if not (gain.feasible and any_of(curved)):
        return False
    here, at_start = (
        absolute_jacobian(point).dot(probes.magnitudes)
        for point in (probes.point, probes.criteria.start)
    )
    is_level = curved & (_SUSPICIOUS_CANCELLATION**2 * here < at_start)
    return gain.cancellation > _SUSPICIOUS_CANCELLATION or any_of(is_level)


def asks_too_much(criteria: Criteria) -> bool:
    return min(criteria.dual_tol, criteria.primal_tol) < EPS


def accuracy_remark(finding: Finding) -> str:
    """On a point that passed: its accuracy, if that is less than was asked."""
    return _accuracy(finding) + (endings.UNSEEN_VALLEY if finding.error_may_hide_a_valley else "")


def _accuracy(finding: Finding) -> str:
    _, probes, _, gain = finding
    # The relative error of x, as if the problem were well conditioned.
    energy = gain.stiffness.dot(gain.scales.variables * gain.scales.variables)
    if finding.has_vanished:
        energy = max(energy, min(max(probes.fall, probes.criteria.first_slope), 1.0))
    accuracy = float(np.sqrt(2 * gain.left / energy)) if energy > 2 * gain.left > 0 else 0.0
    if accuracy <= (_NOTABLE if gain.left <= gain.allowed else 1.0) * probes.criteria.dual_tol:
        return ""
    if probes.noise > _NOTABLE * EPS * abs(probes.point.f):
        return endings.accuracy(accuracy, f"noise of about {probes.noise:.0e} in `fun`")
    limit = "finite differences" if probes.problem.differenced else "rounding or ill-conditioning"
    return endings.accuracy(accuracy, limit)


def _is_at_noise(finding: Finding) -> bool:
    _, probes, _, gain = finding
    slight = min(
        NOISE_MARGIN**2 * probes.noise, _SLIGHT * min(gain.scales.size, gain.scales.variation)
    )
    floor = max(NOISE_MARGIN * probes.noise, slight)
    floor += gain.mismatch if probes.problem.steps_are_given else 0.0
    return gain.feasible and not gain.degenerate and gain.left <= max(gain.allowed, floor)
