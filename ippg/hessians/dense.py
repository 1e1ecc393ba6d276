"""Dense curvature, learnt function by function."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array, dense, dense_rows
from ippg.hessians.curvature import Curvature
from ippg.hessians.model import FASTEST_FALL, HessianModel
from ippg.hessians.partitioned_sr1 import PartitionedSR1
from ippg.problem.point import Point
from ippg.problem.problem import Problem

#: A step explores a direction only if it has this share of its squared length along it.
_EXPLORED = 1e-6


class DenseModel(HessianModel):
    """One SR1 model per function, and a guess in the directions that no step has explored."""

    def __init__(self, problem: Problem, scales: Array, guess: float) -> None:
        super().__init__(problem, scales)
        #: The objective's weight in the sum, if it is learnt.
        self.one = np.ones(0 if problem.exact_objective else 1)
        self.parts = PartitionedSR1(self.learnt.size + self.one.size, scales.size)
        self.unexplored_curvature, self.unexplored = guess, np.diag(1.0 * self.own)
        self.rounding = np.full(scales.size, 10 * EPS)
        self._use_scales(scales)

    def _use_scales(self, scales: Array) -> None:
        self.scales, self.squares = scales, scales * scales[:, None]
        self.inverse_scales = self.own / scales
        self.seen: tuple[Point | None, Array] = None, self.zeros

    def _weights(self, y: Array) -> Array:
        return np.concatenate((self.one, y.take(self.learnt))) if self.learnt.size else self.one

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        matrix = self.parts.total(self._weights(y))
        matrix += self.unexplored_curvature * self.unexplored
        matrix /= self.squares
        return Curvature(self.zeros, matrix if exact is None else matrix + dense(exact))

    def _gradients(self, point: Point) -> Array:
        """Those of the learnt functions, in the variables' scales."""
        if not self.learnt.size:
            return (point.gradient * self.scales)[None]
        gradients = dense_rows(point.jacobian, self.learnt)
        if self.one.size:
            gradients = np.concatenate((point.gradient[None], gradients))
        return gradients * self.scales

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float = 0.0) -> None:
        s = (new.x - old.x) * self.inverse_scales
        square = s.dot(s)
        if not square > 0:
            return
        before = self.seen[1] if old is self.seen[0] else self._gradients(old)
        after = self._gradients(new)
        self.seen = new, after
        changes, noise = after - before, np.abs(after).dot(self.rounding)
        if new.gradient_error is not None and old.gradient_error is not None and self.one.size:
            noise[0] += (new.gradient_error + old.gradient_error).dot(self.scales)
        if new.jacobian_error is not None and old.jacobian_error is not None:
            errors = new.jacobian_error.dot(self.scales) + old.jacobian_error.dot(self.scales)
            noise[self.one.size :] += errors[self.learnt]
        seen = abs(self._weights(y).dot(changes.dot(s))) / square
        self.unexplored_curvature = max(seen, FASTEST_FALL * self.unexplored_curvature)
        fresh = self.unexplored.dot(s)
        self.unexplored -= fresh[:, None] * (fresh / (fresh.dot(s) + _EXPLORED * square))
        self.parts.update(s, changes, noise)

    def save(self) -> dict[str, Array]:
        return {
            "sizes": self.scales,
            "parts": self.parts.parts.copy(),
            "unexplored": self.unexplored.copy(),
            "guess": np.array([self.unexplored_curvature]),
        }

    def _restore(self, saved: dict[str, Array]) -> None:
        self._use_scales(saved["sizes"])
        self.parts.parts, self.unexplored = saved["parts"], saved["unexplored"]
        self.unexplored_curvature = saved["guess"].item()

    def _adopt(self, measured: Array) -> None:
        """It is that of the whole Lagrangian, so it serves only where nothing else is exact."""
        if self.any_exact:
            return
        matrix = (np.diag(measured) if measured.ndim == 1 else measured) * self.squares
        self.parts.parts[0] = matrix * self.own * self.own[:, None]
        self.unexplored_curvature = float(np.abs(matrix).max()) or self.unexplored_curvature
        self.unexplored[:] = 0.0
