"""Linear rows on a single variable, which are cheaper and more exact as bounds."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem


class BoxedRows:
    """The `chosen` rows, which hold at the start, as a tighter box."""

    def __init__(self, problem: Problem, start: Point, chosen: Array, sizes: Array) -> None:
        self.rows = chosen.nonzero()[0]
        picked = start.jacobian[self.rows]
        self.column, self.entry = picked.nonzero()[1], picked @ np.ones(problem.n)
        ends = problem.row_lb[chosen] / self.entry, problem.row_ub[chosen] / self.entry
        low, high = np.minimum(*ends), np.maximum(*ends)
        # Stay strictly inside, unless that would deny g its exact zeros.
        at_zero = EPS * sizes[self.column] if problem.term is None else 0.0

        def inset(limit: Array) -> Array:
            return np.where(np.isfinite(limit), 4 * EPS * np.abs(limit) + at_zero * (limit == 0), 0)

        x = start.x[self.column]
        self.low, self.high = np.minimum(low + inset(low), x), np.maximum(high - inset(high), x)
        self.box = problem.lb.copy(), problem.ub.copy()
        np.maximum.at(self.box[0], self.column, self.low)
        np.minimum.at(self.box[1], self.column, self.high)

    def hand_back(self, x: Array, y: Array, y_box: Array) -> tuple[Array, Array]:
        """Move each multiplier of the box to one row that set that side of it, if any did."""
        force, at = y_box[self.column], x[self.column]
        binding = np.where(force > 0, at >= self.high, at <= self.low).nonzero()[0]
        binding = binding[np.unique(self.column[binding], return_index=True)[1]]
        y, y_box = y.copy(), y_box.copy()
        y[self.rows[binding]] = force[binding] / self.entry[binding]
        y_box[self.column[binding]] = 0
        return y, y_box
