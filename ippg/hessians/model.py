"""The interface of every model of the Lagrangian's Hessian, and the model that learns nothing.

A method calls `at` once per iterate and `learn` once per accepted step. The parts that the user
gave are always exact, and a subclass learns the rest.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ippg.arrays import Array, length_of, scattered_signs
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.problem.problem import Problem

#: Entries of learnt curvature that a dense model, or a result, may hold.
MOST_ENTRIES = 2_000_000
#: In one step, the curvature assumed for unexplored directions falls to no less than this share.
FASTEST_FALL = 0.01


class HessianModel:
    """The exact parts alone."""

    #: In the variables' scales. It is also the most that negative curvature is mirrored to.
    unexplored_curvature = np.inf
    #: Whether Newton's steps on it converge faster than linearly.
    is_superlinear = True

    def __init__(self, problem: Problem, scales: Array) -> None:
        self.problem, self.scales = problem, scales
        self.learnt = (~problem.exact_constraints).nonzero()[0]  # the constraints without a Hessian
        exact_constraints = np.count_nonzero(problem.exact_constraints & ~problem.linear)
        self.any_exact = problem.exact_objective or exact_constraints > 0
        self.zeros = np.zeros(problem.n)
        #: Marks the variables that the user's functions depend on.
        self.own = np.arange(problem.n) < problem.n - problem.n_auxiliary

    def at(self, point: Point, y: Array, strict: Array, scales: Array) -> Curvature:
        if not self.any_exact:
            return self._with_learnt(None, y)
        exact = self.problem.hessian(point, y, strict, scales)
        hessian = self._with_learnt(exact, y)
        if not hessian.is_operator:
            return hessian
        signs = scattered_signs(scales.size)
        typical = length_of((exact @ (signs * self.scales)) * self.scales) / np.sqrt(scales.size)
        return hessian._replace(matrix_diagonal=typical * self.own / self.scales**2)

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float = 0.0) -> None:
        """Take in a step. `g_curvature` is that of a curved set along it."""

    def save(self) -> dict[str, Array]:
        return {}

    def resume(self, saved: Mapping[str, Array], measured: Array | None) -> None:
        """Begin with a measured Hessian or its diagonal, or with what `save` gave if that fits."""
        if measured is not None:
            self._adopt(measured)
            return
        own = self.save() if saved else {}
        if own and all(np.shape(saved.get(key, [])) == part.shape for key, part in own.items()):
            self._restore({key: np.array(saved[key], dtype=float) for key in own})

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        return Curvature(self.zeros, exact)

    def _adopt(self, measured: Array) -> None:
        pass

    def _restore(self, saved: dict[str, Array]) -> None:
        pass
