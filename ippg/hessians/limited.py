"""Curvature of the whole Lagrangian, learnt in limited memory."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, length_of
from ippg.hessians.curvature import Curvature
from ippg.hessians.limited_bfgs import LimitedBFGS
from ippg.hessians.model import FASTEST_FALL, MOST_ENTRIES, HessianModel
from ippg.problem.point import Point
from ippg.problem.problem import Problem

#: Older pairs are rescaled for new multipliers by at most this factor.
_MOST_RESCALING = 10.0


class LimitedModel(HessianModel):
    """L-BFGS for the sum of the functions, in O(n) memory."""

    is_superlinear = False

    def __init__(self, problem: Problem, scales: Array, guess: float, memory: int) -> None:
        super().__init__(problem, scales)
        self.pairs = LimitedBFGS(memory, self.own / scales**2, guess)
        self.weights = np.zeros(self.learnt.size)
        self.shift, self.concave = 0.0, False

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        diagonal, correction = self.pairs.parts()
        return Curvature(diagonal - self.shift if self.shift else diagonal, exact, correction)

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float = 0.0) -> None:
        step = new.x - old.x
        if self.problem.n_auxiliary:
            step *= self.own
        change = self.zeros if self.problem.exact_objective else new.gradient - old.gradient
        if self.learnt.size:
            if self.learnt.size == y.size:
                changes = new.jacobian - old.jacobian
            else:
                changes = new.jacobian[self.learnt] - old.jacobian[self.learnt]
            before = length_of(change + self.weights @ changes)
            self.weights = y[self.learnt]
            change = change + self.weights @ changes
            # The older pairs were formed under other multipliers.
            if before > 0:
                ratio = length_of(change) / before
                self.pairs.rescale(min(max(ratio, 1 / _MOST_RESCALING), _MOST_RESCALING))
        # On a sphere, say, only the sum of f's curvature and the set's is positive. Learn the
        # sum, and take the set's off again, since the subproblem holds the set itself.
        self.concave = self.concave or step.dot(change) < 0
        self.shift = g_curvature if self.concave else 0.0
        self.pairs.update(step, change + self.shift * step if self.shift else change)

    def save(self) -> dict[str, Array]:
        if self.pairs.ring.size > MOST_ENTRIES:
            return {}
        shift = np.array([self.shift])
        return {**self.pairs.save(), "sizes": self.scales, "weights": self.weights, "shift": shift}

    def _restore(self, saved: dict[str, Array]) -> None:
        self.scales = saved["sizes"]
        self.pairs = LimitedBFGS(self.pairs.memory, self.own / self.scales**2, self.pairs.theta)
        self.pairs.restore(saved)
        self.weights, self.shift = saved["weights"], saved["shift"].item()
        self.concave = self.shift > 0

    def _adopt(self, measured: Array) -> None:
        diagonal = np.abs(measured if measured.ndim == 1 else measured.diagonal())
        if self.any_exact or not (diagonal * self.own).any():
            return
        # A variable without curvature gets a little, as its scale suggests.
        floor = np.median((diagonal * self.scales**2)[diagonal > 0]) * FASTEST_FALL
        self.scales = 1 / np.sqrt(np.maximum(diagonal, floor / self.scales**2))
        self.pairs = LimitedBFGS(self.pairs.memory, self.own / self.scales**2, 1.0)
