"""The constraint rows as the model sees them: which are kept, and how they are weighed."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix, length_of
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.sqp.boxed_rows import BoxedRows


class Rows:
    """A kept row holds at every iterate. The others are soft: the merit charges for them.

    Arrays have one entry per row of the model, which leaves out the rows in the box; only
    `all_kept` has one per row of the problem.
    """

    def __init__(self, problem: Problem, start: Point, sizes: Array) -> None:
        self.problem = problem
        self.all_kept = problem.keep_feasible | problem.holds_strictly(start.c)
        self.box, self.boxed = (problem.lb, problem.ub), None
        self.general: Array | slice = slice(None)
        single = problem.linear & self.all_kept
        if single.any() and (single := single & ((start.jacobian != 0).sum(axis=1) == 1)).any():
            self.boxed = BoxedRows(problem, start, single, sizes)
            self.box, self.general = self.boxed.box, (~single).nonzero()[0]
        self.lb, self.ub = problem.row_lb[self.general], problem.row_ub[self.general]
        self.m, self.inequality = self.lb.size, self.lb < self.ub
        self.any_inequality = np.count_nonzero(self.inequality) > 0
        self.curved = not problem.linear.all()
        #: How many roundings inside its limits a step aims each row.
        self.inset = 4.0 * self.inequality
        self.weights, self._weighed = np.ones(self.m), False
        self._source: Matrix = None
        self._sort()

    def _sort(self) -> None:
        self.kept = self.all_kept[self.general]
        self.soft = ~self.kept
        count = np.count_nonzero(self.kept)
        self.any_kept, self.any_soft = count > 0, count < self.m
        self.soft_weights, self.soft_spans = self.soft * self.weights, self.soft / self.weights
        # The limits between which a row must lie before f is called.
        self._walls = np.where(self.kept, self.lb, -np.inf), np.where(self.kept, self.ub, np.inf)

    def relax(self) -> bool:
        """Make every row soft that the user allows to be. False if none changed."""
        insisted = self.problem.keep_feasible[self.general]
        if not (self.kept & ~insisted).any():
            return False
        self.all_kept = self.all_kept.copy()
        self.all_kept[self.general] = insisted
        self._sort()
        return True

    def keep_those_inside(self, point: Point) -> None:
        self.all_kept = self.all_kept | self.problem.holds_strictly(point.c)
        self._sort()

    def look_at(self, point: Point, sizes: Array) -> None:
        """Take the values, slopes and scales of the rows from an iterate."""
        if point.jacobian is not self._source:
            self._source = self.jacobian = point.jacobian
            if self.boxed is not None:
                part = point.jacobian[self.general]
                self.jacobian = part.toarray() if sparse.issparse(part) and self.m <= 10 else part
            self.magnitudes = abs(self.jacobian)
        self.c = point.c[self.general]
        self.excess = self.beyond(self.c)
        #: How far each row moves when every variable moves by its size.
        self.scale = self.magnitudes.dot(sizes)
        self.rounding = EPS * (np.abs(self.c) + self.magnitudes.dot(np.abs(point.x) + 1e-3 * sizes))
        # The merit should change seldom: only when a weight is far off.
        span = np.maximum(self.scale, 0.1 * np.abs(self.excess))
        drift = span * self.weights
        stale = (drift > 10) | (drift < 0.01) if self._weighed else True
        if np.count_nonzero(stale):
            self.weights, self._weighed = np.where(stale & (span > 0), 1 / span, self.weights), True
            self._sort()
        self.violation = self.charge(self.excess)

    def beyond(self, c: Array) -> Array:
        return c - (np.minimum(np.maximum(c, self.lb), self.ub) if self.any_inequality else self.lb)

    def charge(self, excess: Array) -> float:
        """The violation that the merit charges for."""
        return length_of(excess * self.soft_weights) if self.any_soft else 0.0

    def force(self, y: Array) -> float:
        """The least price of violation at which the soft rows' multipliers are worth paying."""
        return length_of(y * self.soft_spans) if self.any_soft else 0.0

    def holds(self, c: Array) -> bool:
        """Whether every kept row is strictly inside, or on a limit where it already was."""
        if not self.any_kept:
            return True
        low, high = self._walls
        inside = (c > low) & (c < high)
        if np.count_nonzero(inside) == self.m:
            return True
        touching = ((self.c == low) | (self.c == high)) & (c >= low) & (c <= high)
        return bool((inside | touching).all())

    def spread(self, y: Array) -> Array:
        """One multiplier per row of the problem, 0 for those in the box."""
        if self.boxed is None:
            return y
        every = np.zeros(self.problem.m)
        every[self.general] = y
        return every
