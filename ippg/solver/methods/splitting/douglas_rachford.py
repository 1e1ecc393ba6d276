"""The Douglas-Rachford map for a model, g and the limits.

The variables are x, a copy of each constraint's value, and a copy of each bounded entry of x. One
half of the problem is g on x and the limits on the copies: its prox is g's and a clip. The other
half is the model of f, with the linear equations that define the copies: its prox is one solve
with a fixed matrix. The copies are weighted, so that one step serves all three parts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.hessians.curvature import Curvature
from ippg.kkt.saddle import Solve
from ippg.kkt.systems import factor_smooth
from ippg.problem.matrices import scale_rows
from ippg.solver.methods.splitting.limits import Limits
from ippg.solver.methods.splitting.model import Model

#: An equality is always active, so its copy is weighted until it nearly holds after each solve.
_EQUALITY_WEIGHT = 100.0


class Split(NamedTuple):
    """An output of the nonsmooth half's prox, with multipliers that are valid there."""

    x: Array
    g: float | None
    subgradient: Array
    copies: Array
    y: Array  # for the constraints, then for the bounded entries


class Map(NamedTuple):
    limits: Limits
    step: float
    weights: Array  # of the copies
    solve: Solve

    def argument(self, split: Split) -> Array:
        """The z at which `backward` gives `split`."""
        copies = self.weights * split.copies + self.step * split.y / self.weights
        return np.concatenate((split.x + self.step * split.subgradient, copies))

    def backward(self, z: Array) -> Split:
        limits, n = self.limits, z.size - self.weights.size
        x, g = limits.term._evaluate(z[:n], self.step)
        wanted = z[n:] / self.weights
        copies = np.minimum(np.maximum(wanted, limits.lower), limits.upper)
        y = (wanted - copies) * self.weights**2 / self.step
        return Split(x, g, (z[:n] - x) / self.step, copies, y)

    def residual(self, split: Split, model: Model) -> Array:
        """The model's prox at the reflection of z, less `split`. It is 0 at a solution."""
        gradient, c = model.at(split.x)
        bounded, m = self.limits.bounded, c.size
        misses = self.weights * (np.concatenate((c, split.x[bounded])) - split.copies)
        targets = misses + self.step * split.y / self.weights
        force = -self.step * (gradient + split.subgradient)
        force[bounded] -= self.weights[m:] * targets[m:]
        d, overshoot = self.solve(force, -targets[:m])
        constraints = misses[:m] + (overshoot - targets[:m])
        return np.concatenate((d, constraints, misses[m:] + self.weights[m:] * d[bounded]))


def build_map(limits: Limits, model: Model, step: float) -> Map:
    m = model.point.c.size
    norms = model.norms
    weights = np.where(limits.lower == limits.upper, _EQUALITY_WEIGHT, 1.0)
    weights[:m] /= np.where(norms > 0, norms, 1.0)
    diagonal = 1 + step * model.curvature
    diagonal[limits.bounded] += weights[m:] ** 2
    if not m:
        return Map(limits, step, weights, lambda force, none: (force / diagonal, none))
    weighted = scale_rows(model.jacobian, weights[:m])
    solve = factor_smooth(Curvature(diagonal), weighted, np.ones(m), diagonal)
    return Map(limits, step, weights, solve)
