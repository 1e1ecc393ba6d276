"""The last word on a point from which no path gets further. It blames only what a probe showed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest
from ippg.solver import endings
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.roughness import Roughness
from ippg.solver.optimality.verdict import Verdict
from ippg.solver.state import Ending, State

#: A gain under this many times the noise cannot be had.
_NOISE_MARGIN = 10.0
#: Noise may excuse a gain up to this share of the objective's variation over x's magnitude.
_LOOSEST = 1e-6
#: The message states the accuracy of x once it is this many times the requested one.
_NOTABLE = 30.0
#: At a stall, multipliers whose terms exceed the objective's by this factor are the likely cause.
_SUSPICIOUS_CANCELLATION = 1e4
#: Lengths of the probes that test a given gradient, in the variables' scales.
_CHECK_LENGTHS = 1e-4, 1e-6
#: A measured slope contradicts a given one if they differ by this share.
_CONTRADICTION = 0.1


class Signs(NamedTuple):
    """What was seen at and near the point."""

    roughness: Roughness
    kink_nearby: bool  # an earlier survey found one
    undefined: bool  # the path's last trials met values that are not finite
    degenerate: bool  # the multipliers grew huge


def success(probes: Probes, state: State, verdict: Verdict) -> Ending:
    """The ending at a point that passed, with its accuracy if that is less than was asked."""
    monitor = probes.monitor
    if min(monitor.dual_tol, monitor.primal_tol) < EPS:
        return endings.stalled(state, endings.TOLERANCE)
    accuracy = _accuracy(probes, verdict)
    if accuracy <= (_NOTABLE if verdict.gain <= verdict.allowed else 1.0) * monitor.dual_tol:
        return endings.solved(state)
    return endings.solved_roughly(state, accuracy, _limit(probes))


def conclusion(probes: Probes, state: State, verdict: Verdict, signs: Signs) -> Ending:
    roughness, kink_nearby, undefined, degenerate = signs
    if has_vanished(probes, verdict):
        return success(probes, state, verdict)
    if roughness.kink:
        return endings.stalled(state, endings.KINK)
    if verdict.degenerate:
        return endings.stalled(state, endings.DEGENERATE)
    noise = probes.noise
    floor = _NOISE_MARGIN * noise + (verdict.mismatch if probes.problem.steps_are_given else 0.0)
    at_floor = verdict.feasible and verdict.gain <= max(verdict.allowed, floor)
    if at_floor and is_resolved(probes, verdict):
        return success(probes, state, verdict)
    if kink_nearby:
        return endings.stalled(state, endings.KINK)
    if undefined:
        return endings.stalled(state, endings.UNDEFINED)
    if at_floor:
        return endings.stalled(state, endings.noise(noise))
    if degenerate:
        return endings.stalled(state, endings.DEGENERATE)
    if _contradicts_values(probes, state, verdict):
        return endings.stalled(state, endings.WRONG_DERIVATIVE)
    if roughness.beyond_rounding:
        return endings.stalled(state, endings.noise(noise))
    return endings.stalled(state, endings.unexplained(verdict.gain, verdict.feasible))


def has_vanished(probes: Probes, verdict: Verdict) -> bool:
    """Whether the objective is 0, to the rounding of its fall from the start."""
    fall = abs(probes.monitor.tolerances.first_value - probes.point.f)
    size = verdict.scales.value + verdict.gain
    return verdict.feasible and size <= probes.problem.precision * min(fall, 1.0)


def looks_degenerate(probes: Probes, verdict: Verdict) -> bool:
    suspicious = verdict.feasible and verdict.cancellation > _SUSPICIOUS_CANCELLATION
    return suspicious and not probes.problem.linear.all()


def is_resolved(probes: Probes, verdict: Verdict) -> bool:
    """Whether the objective varies enough beside its noise for a gain below that to be small."""
    problem, point = probes.problem, probes.point
    noise, measured_noise = probes.noise, problem.smooth.measured_noise[0]
    if not problem.smooth.differenced:
        if max(verdict.gain, verdict.mismatch) <= _NOISE_MARGIN * EPS * abs(point.f):
            return True  # a given gradient shows a gain that rounding would hide
        noise = min(noise, verdict.gain)
    magnitudes = probes.monitor.scaling.magnitudes(point.x)
    variation = (np.abs(point.gradient) + verdict.stiffness * magnitudes).dot(magnitudes)
    is_constant = not (any_of(point.gradient) or any_of(verdict.diagonal) or measured_noise)
    return is_constant or max(noise, verdict.mismatch) <= _LOOSEST * variation


def _accuracy(probes: Probes, verdict: Verdict) -> float:
    """The relative error of x, as if the problem were well conditioned."""
    scales, fall = verdict.scales, abs(probes.monitor.tolerances.first_value - probes.point.f)
    energy = verdict.stiffness.dot(scales.variables * scales.variables)
    if has_vanished(probes, verdict):
        energy = max(energy, min(fall, 1.0))
    return float(np.sqrt(2 * verdict.gain / energy)) if energy > 2 * verdict.gain > 0 else 0.0


def _limit(probes: Probes) -> str:
    problem = probes.problem
    if probes.noise > _NOTABLE * EPS * abs(probes.point.f):
        return f"noise of about {probes.noise:.0e} in `fun`"
    return "finite differences" if problem.differenced else "rounding or ill-conditioning"


def _contradicts_values(probes: Probes, state: State, verdict: Verdict) -> bool:
    """Whether values along the direction of steepest descent disagree with a given derivative."""
    problem, scales = probes.problem, verdict.scales.variables
    if problem.smooth.differenced and len(problem.constraints.differenced) == len(
        problem.constraints.bundles
    ):
        return False
    _, subgradient, y_bounds = state.multipliers()
    direction = -(probes.base_gradient + subgradient + y_bounds) * scales * scales
    longest = largest(np.abs(direction) / scales)
    if not longest > 0:
        return False
    return all(_misses(probes, length / longest * direction) for length in _CHECK_LENGTHS)


def _misses(probes: Probes, half: Array) -> bool:
    if (segment := probes.segment(half)) is None:
        return False
    ends = [probes.clipped(segment[0] + sign * segment[1]) for sign in (1, -1)]
    measured = probes.rise(ends[0]) - probes.rise(ends[1])
    given = probes.base_gradient.dot(ends[0] - ends[1])
    noise = _NOISE_MARGIN * probes.noise
    return abs(measured - given) > _CONTRADICTION * abs(given) + noise
