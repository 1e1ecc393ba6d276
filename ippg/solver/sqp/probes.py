"""How derivatives are differenced: cheaply at first, and better when that holds a solve back."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.point import Point
from ippg.solver.sqp.planner import Planner

_MOST_STRETCH = 1e3  # beyond this, truncation would spoil central differences


class Probes:
    def __init__(self) -> None:
        self.stretch = 1.0
        self.fitted = False  # whether steps shrink with each variable's curvature

    def evaluate(self, planner: Planner, x: Array, f: float, c: Array) -> Point:
        rows, sizes = planner.rows, planner.sizes
        if self.fitted:
            magnitude = abs(planner.point.f) + planner.variation
            rows.problem.scale_steps(
                np.clip(np.sqrt(magnitude / (planner.bends + 1e-300)), 1e-6, 1)
            )
        return rows.problem.point(x, f, c, rows.all_kept, self.stretch * sizes)

    def improve(self, planner: Planner, noise: float, stuck: bool) -> Point | None:
        """The planner's point with better derivatives, or None if there are none to be had.

        `noise` is their relative rounding error; `stuck` says that no step pays.
        """
        problem, old = planner.rows.problem, planner.point
        if not problem.differenced:
            return None
        if problem.sharpen():
            pass
        elif noise > 1e-5 and self.stretch == 1 and not self.fitted:
            self.stretch = min(noise / 1e-7, _MOST_STRETCH * (EPS / problem.precision) ** (1 / 3))
        elif stuck and self.stretch == 1 and not self.fitted:
            self.fitted = True
        else:
            return None
        new = self.evaluate(planner, old.x, old.f, old.c)
        return new if new.is_finite() else old
