"""The constraint rows as the model sees them: which are kept, how they are weighed."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix
from ippg.problem.point import Point
from ippg.problem.problem import Problem


class Rows:
    """A kept row holds at every iterate. The others are soft: the merit charges for them.

    A kept linear row on one variable tightens the box instead, where it costs nothing.
    """

    def __init__(self, problem: Problem, start: Point, sizes: Array) -> None:
        self.problem = problem
        self.box = problem.lb, problem.ub
        self.all_kept = problem.keep_feasible | (
            (start.c > problem.row_lb) & (start.c < problem.row_ub)
        )
        self.general: Array | slice = slice(None)
        self.boxed = np.zeros(0, int)
        if (problem.linear & self.all_kept).any():
            self._fold(start, sizes)
        self.lb, self.ub = problem.row_lb[self.general], problem.row_ub[self.general]
        self.m = self.lb.size
        self.inequality = self.lb < self.ub
        self.curved = not problem.linear[self.general].all()
        self.weights = np.zeros(self.m)
        self._sliced: tuple[Matrix, Matrix] = None, None
        self._sort()

    def _fold(self, start: Point, sizes: Array) -> None:
        problem, jacobian = self.problem, start.jacobian
        single = problem.linear & self.all_kept & ((jacobian != 0).sum(axis=1) == 1)
        if not single.any():
            return
        self.boxed, self.general = single.nonzero()[0], (~single).nonzero()[0]
        picked = jacobian[self.boxed]
        self.column = picked.nonzero()[1]
        self.entry = picked @ np.ones(problem.n)
        ends = problem.row_lb[single] / self.entry, problem.row_ub[single] / self.entry
        low, high = np.minimum(*ends), np.maximum(*ends)

        def inset(limit: Array) -> Array:
            # Stay strictly inside, unless that would deny g its exact zeros.
            at_zero = 0.0 if problem.term is not None else EPS * sizes[self.column]
            return np.where(np.isfinite(limit), 4 * EPS * np.abs(limit) + at_zero * (limit == 0), 0)

        x = start.x[self.column]
        self.ends = np.minimum(low + inset(low), x), np.maximum(high - inset(high), x)
        self.box = problem.lb.copy(), problem.ub.copy()
        np.maximum.at(self.box[0], self.column, self.ends[0])
        np.minimum.at(self.box[1], self.column, self.ends[1])

    def _sort(self) -> None:
        self.kept = self.all_kept[self.general]
        self.any_kept, self.any_soft = bool(self.kept.any()), not self.kept.all()
        self.soft_weights = self.weights * ~self.kept

    def relax(self, chosen: Array) -> bool:
        """Make the chosen rows soft, as far as the user allows. False if none changed."""
        chosen = chosen & self.kept & ~self.problem.keep_feasible[self.general]
        self.all_kept = self.all_kept.copy()
        self.all_kept[self.general] = self.kept & ~chosen
        self._sort()
        return bool(chosen.any())

    def look_at(self, point: Point, sizes: Array) -> None:
        """Take the values, slopes and scales of the rows from a new iterate."""
        self.c = point.c[self.general]
        self.jacobian = self.slice(point.jacobian)
        self.magnitudes = abs(self.jacobian)
        self.excess = self.beyond(self.c)
        self.scale = self.magnitudes @ sizes
        self.rounding = EPS * (np.abs(self.c) + self.magnitudes @ np.abs(point.x) + 1e-3 * self.scale)
        # The merit function should change seldom: only when a weight is far off.
        span = np.maximum(self.scale, 0.1 * np.abs(self.excess))
        drift = span * self.weights
        stale = ((drift > 10) | (drift < 0.01)) & (span > 0)
        if stale.any() or not self.weights.all():
            self.weights = np.where(stale, 1 / span, self.weights + (self.weights == 0))
            self._sort()
        self.violation = self.norm(self.excess)

    def slice(self, jacobian: Matrix) -> Matrix:
        if not self.boxed.size:
            return jacobian
        if self._sliced[0] is not jacobian:
            part = jacobian[self.general]
            if sparse.issparse(part) and part.shape[0] <= 10:
                part = part.toarray()
            self._sliced = jacobian, part
        return self._sliced[1]

    def beyond(self, c: Array) -> Array:
        return c - np.minimum(np.maximum(c, self.lb), self.ub)

    def norm(self, excess: Array) -> float:
        """The violation that the merit charges for."""
        weighed = excess * self.soft_weights
        return float(weighed @ weighed) ** 0.5

    def holds(self, c: Array) -> bool:
        """Whether every kept row is strictly inside, or on a limit where it already was."""
        if not self.any_kept:
            return True
        inside = (c > self.lb) & (c < self.ub)
        if inside.all(where=self.kept):
            return True
        on_limit = (self.c == self.lb) | (self.c == self.ub)
        return bool((inside | (on_limit & (c >= self.lb) & (c <= self.ub))).all(where=self.kept))

    def spread(self, y: Array) -> Array:
        """One multiplier per row of the problem, 0 for those in the box."""
        if not self.boxed.size:
            return y
        every = np.zeros(self.problem.m)
        every[self.general] = y
        return every

    def unfold(self, x: Array, y: Array, y_box: Array) -> tuple[Array, Array]:
        """Hand the box's multipliers back to the rows that tightened it."""
        every = self.spread(y)
        if self.boxed.size:
            force, at = y_box[self.column], x[self.column]
            binding = np.where(force > 0, at >= self.ends[1], at <= self.ends[0]).nonzero()[0]
            binding = binding[np.unique(self.column[binding], return_index=True)[1]]
            every[self.boxed[binding]] = force[binding] / self.entry[binding]
            y_box = y_box.copy()
            y_box[self.column[binding]] = 0
        return every, y_box
