"""Notice an inner solve that will never end, and find out why."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import lsmr

from ippg.arrays import EPS, Array
from ippg.solver import endings
from ippg.solver.methods.fb.backward import scatter
from ippg.solver.methods.fb.forward_backward import Step, longest_step, rounding_of_q
from ippg.solver.methods.fb.subproblem import Iterate, Subproblem, norm
from ippg.solver.settings import Settings

# Steps without progress before a stall is declared: time for regret to lift gamma by 1e8.
_PATIENCE = 200
# A ray is followed this far, relative to x. Much further, and rounding would break the rows.
_HORIZON = 1e13

_PROX_UNDEFINED = "`prox` returns NaN or inf near x. It has to return a finite point for any input."


class Progress:
    """Whether q_mu still falls by more than rounding, or the residual still sets records.

    The slack in condition (b) lets steps through for ever where neither is so.
    """

    def __init__(self) -> None:
        self.steps = self.last_gain = 0
        self.fall, self.record = 0.0, math.inf

    def ceased(self, sub: Subproblem, step: Step) -> bool:
        self.steps += 1
        self.fall += step.fall
        if step.residual < 0.999 * self.record:
            self.record, self.last_gain = step.residual, self.steps
        if self.steps - self.last_gain < max(_PATIENCE, self.last_gain // 4):
            return False
        fall, self.fall, self.last_gain = self.fall, 0.0, self.steps
        return not fall > 10 * rounding_of_q(sub, step.z, step.landing.g)


def uncertainty(sub: Subproblem, step: Step) -> float:
    """How far the true residual may exceed the computed one."""
    point, doubt = step.z.point, 0.0
    if sub.problem.term is not None:
        doubt += EPS * norm(point.x) / step.gamma  # what the prox did may be lost in rounding
    error = np.zeros_like(point.x) if point.gradient_error is None else point.gradient_error
    if point.jacobian_error is not None:
        error = error + point.jacobian_error.T @ np.abs(sub.sides.to_rows(step.z.y))
    return doubt + norm(error)


def falls_for_ever(sub: Subproblem, step: Step, origin: Array) -> bool:
    """Whether f + g keeps falling along the way that x has drifted from `origin`.

    An active row caps the step size, so the iterates themselves would take too long to show it.
    """
    z, g = step.z, step.landing.g
    direction = _receding(sub, z, z.point.x - origin)
    if g is None or not direction.any():
        return False
    size = max(1.0, norm(z.point.x))
    direction = direction * (size / norm(direction))
    violations = sub.sides.violations(z.t)
    row_sizes = (abs(z.point.jacobian) @ np.abs(direction))[sub.sides.row]
    reach, fall = 1.0, 0.0
    while reach <= _HORIZON:
        landing = sub.backward(z.point.x + reach * direction, EPS)
        trial = sub.trial(landing.x) if landing else None
        if landing is None or landing.g is None or trial is None:
            return False
        if (sub.sides.violations(trial.t) > violations + 100 * EPS * reach * row_sizes).any():
            return False
        # Ten times as far has to bring at least half of ten times the fall.
        fall, before = z.point.f + g - trial.f - landing.g, fall
        if not fall > 5 * before:
            return False
        reach *= 10
    return True


def _receding(sub: Subproblem, z: Iterate, drift: Array) -> Array:
    """The drift, less its parts towards a bound, towards a side, or across an equality."""
    problem, sides, jacobian = sub.problem, sub.sides, z.point.jacobian
    held, free = sides.equality, np.ones(drift.size, dtype=bool)
    for _ in range(5):  # holding some rows can turn the direction towards others
        free &= ~np.isfinite(np.where(drift > 0, problem.ub, problem.lb))
        drift = np.where(free, drift, 0.0)
        held = held | (sides.sign * (jacobian @ drift)[sides.row] > 0)
        if held.any() and free.any():
            rows = jacobian[sides.row[held]][:, free]
            drift[free] -= lsmr(rows, rows @ drift[free], atol=EPS, btol=EPS)[0]
    return drift


def cause_of_stall(sub: Subproblem, z: Iterate, settings: Settings) -> str:
    """Compare the Lagrangian with its derivatives, a short way along the step that fails."""
    x = z.point.x
    length = 1e-3 if sub.problem.differenced else 1e-5  # differences blur a kink
    gamma = min(length * max(1.0, norm(x)) / (norm(z.gradient) or 1.0), longest_step(sub, settings))
    landing = sub.backward(x - gamma * z.gradient, gamma)
    if landing is None:
        return endings.ROUNDING
    if not np.isfinite(landing.x).all():
        return _PROX_UNDEFINED
    # The step may run along a kink, so look across it as well.
    move, across = landing.x - x, scatter(x, length)
    if any(_slope_jumps(sub, z, way) for way in (move, across, -across)):
        return endings.KINK
    probe = _probe(sub, z, move)
    if probe is None:
        walled = (sub.sides.values(sub.problem.constraint_values(landing.x)) >= sub.wall).any()
        return endings.ROUNDING if walled else endings.UNDEFINED
    change = probe.point.f - z.point.f + z.y @ (probe.t - z.t)
    ends = z.gradient @ move, probe.gradient @ move
    margin = 10 * rounding_of_q(sub, z, None) + _noise(z) * norm(move)
    as_predicted = min(ends) - margin <= change <= max(ends) + margin
    return endings.ROUNDING if as_predicted else endings.NO_DESCENT


def _slope_jumps(sub: Subproblem, z: Iterate, move: Array) -> bool:
    """A smooth gradient changes ten times as much over ten times the distance; a jump does not."""
    near, far = _probe(sub, z, move / 10), _probe(sub, z, move)
    if near is None or far is None:
        return False
    return norm(near.gradient - z.gradient) > max(_noise(z), norm(far.gradient - z.gradient) / 2)


def _probe(sub: Subproblem, z: Iterate, move: Array) -> Iterate | None:
    """The iterate at x + move, with z's multipliers: the barrier's curvature would mask all."""
    trial = sub.trial(sub.backward.clip(z.point.x + move))
    if trial is None:
        return None
    probe = sub.differentiate(trial._replace(y=z.y))
    return probe if np.isfinite(probe.gradient).all() else None


def _noise(z: Iterate) -> float:
    """A change in the gradient that is too small to mean anything."""
    error = 0.0 if z.point.gradient_error is None else norm(z.point.gradient_error)
    return 1e-6 * max(norm(z.point.gradient), 1.0) + 10 * error
