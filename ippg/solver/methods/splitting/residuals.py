"""How far an output of the splitting is from the KKT conditions, and what a run of those shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest, length_of
from ippg.prox._builtin import Set
from ippg.solver.methods.splitting.douglas_rachford import Split
from ippg.solver.methods.splitting.limits import Limits
from ippg.solver.methods.splitting.model import Model
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start

#: A point that was moved by this share of its length, to meet the bounds, is still in g's domain.
IN_DOMAIN = 1e-10
#: The share of each tolerance that the path aims for, at first and after the verdict said no.
_AIM, _SECOND_AIM = 0.1, 1e-3
#: Where g is flat along the face, larger residuals than this say little of what is left to gain.
_LOOSEST = 1e-6
#: Where f is stationary by itself no terms cancel, and a move of this share of x sets the scale.
_LEAST_MOVE = 1e-4
#: The path gives up when this many iterations have not cut the residuals by this factor.
_PATIENCE, _PROGRESS = 600, 10.0
#: From this many variables a step of SQP costs thousands of iterations, and less progress will do.
_LARGE, _LONG_PATIENCE, _SLOW_PROGRESS = 1000, 3000, 1.5
#: It also gives up after this many accepted steps, which leaves SQP a third of `maxiter`.
MOST_STEPS = 2000
#: Infeasibility shows as a level violation, while the multipliers grow by this factor.
DIVERGENCE, _LEVEL, _LEAST_VIOLATION = 1e4, 1.1, 1e-6
_TINY = float(np.finfo(float).tiny)


class Targets(NamedTuple):
    dual: float
    primal: float


def targets_for(monitor: Monitor, start: Start) -> Targets:
    aim = _AIM if start.hessian is None else _SECOND_AIM
    return Targets(aim * min(monitor.dual_tol, _LOOSEST), aim * min(monitor.primal_tol, _LOOSEST))


class Residuals(NamedTuple):
    dual: float  # the Lagrangian's gradient, relative to its terms
    misses: Array  # each constraint's distance from its copy, in x, relative to a typical entry
    outside: float  # the distance from the copies of the bounded entries, relative to |x|
    multiplier: float  # the length of all multipliers, in the units of a subgradient

    @property
    def violation(self) -> float:
        return max(largest(self.misses), self.outside)

    def excess(self, targets: Targets) -> float:
        """The worst residual over its target."""
        primal = largest(self.misses) / targets.primal
        return max(self.dual / targets.dual, primal, self.outside / IN_DOMAIN)


def measure(limits: Limits, model: Model, split: Split) -> Residuals:
    gradient, c = model.at(split.x)
    limiting = model.jacobian.T @ split.y[: c.size]
    limiting[limits.bounded] += split.y[c.size :]
    outside = length_of(split.x[limits.bounded] - split.copies[c.size :])
    # The curvature of constraints grows with their multipliers, which must not loosen the test.
    response = model.curvature * split.x * (not model.curved)
    dual = dual_residual(gradient, split.subgradient, response, limiting)
    return Residuals(
        0.0 if needs_no_multipliers(limits, model) else dual,
        np.abs(c - split.copies[: c.size]) / (constraint_scales(model, split.x) + _TINY),
        outside / (length_of(split.x) + _TINY),
        max(length_of(split.subgradient), length_of(split.y[: c.size] * model.norms)),
    )


def needs_no_multipliers(limits: Limits, model: Model) -> bool:
    """Whether f is constant and g a set, so that every feasible point is a solution."""
    return isinstance(limits.term, Set) and not (model.gradient.any() or model.curvature.any())


def dual_residual(
    gradient: Array, subgradient: Array, response: Array, limiting: Array | float = 0.0
) -> float:
    """`response` is the curvature times x, and `limiting` the share of constraints and bounds."""
    terms = largest(np.abs(gradient)) + largest(np.abs(subgradient))
    least = _LEAST_MOVE * largest(np.abs(response)) + _TINY
    return largest(np.abs(gradient + subgradient + limiting)) / (terms + least)


def constraint_scales(model: Model, x: Array) -> Array:
    """What each constraint changes by over a move as long as a typical entry of x."""
    return model.norms * (length_of(x) / np.sqrt(x.size))


def stagnates(errors: Sequence[float], interval: int, n: int) -> bool:
    """Whether to leave the rest to SQP. One error is noted every `interval` iterations."""
    span, progress = (_LONG_PATIENCE, _SLOW_PROGRESS) if n >= _LARGE else (_PATIENCE, _PROGRESS)
    patience = span // interval
    earlier, recent = errors[:-patience], errors[-patience:]
    return bool(earlier) and not progress * min(recent) < min(earlier)


def diverges(reviews: Sequence[Residuals]) -> bool:
    """Whether ever larger multipliers leave the violation as it is."""
    last = reviews[-1]
    low, high = last.violation / _LEVEL, last.violation * _LEVEL
    for earlier in reversed(reviews):
        if not _LEAST_VIOLATION < low < earlier.violation < high:
            return False
        if last.multiplier > DIVERGENCE * earlier.multiplier > 0:
            return True
    return False
