"""The prox of any sum of kinks and squares of single entries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal
from ippg.prox._base import Operator
from ippg.prox._box import strictly_inside
from ippg.prox._builtin import Builtin
from ippg.prox._parameters import PerEntry
from ippg.prox._pieces import Pieces


class Interval(NamedTuple):
    """From `start` to `end`, the slope at x is intercept + curvature * x."""

    start: PerEntry
    end: PerEntry
    kinked: PerEntry  # whether the slope jumps at the end
    intercept: PerEntry
    curvature: PerEntry


@dataclass(frozen=True, eq=False, repr=False)
class Piecewise(Builtin):
    pieces: Pieces

    _separable = True
    _convex = True

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return not (self.pieces.kinks or self.pieces.squares)

    @property
    def _finite(self) -> bool:
        return not self.pieces.has_box

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return not (self.pieces.kinks or self.pieces.has_box)

    @cached_property
    def intervals(self) -> list[Interval]:
        """From left to right, and regardless of the box. Some may be empty for some entries."""
        pieces = self.pieces
        corners = [kink.center for kink in pieces.kinks]
        for center, _, reach in pieces.squares:
            if np.isfinite(reach).any():
                corners += [center - reach, center + reach]
        ends = [-np.inf, *np.sort(np.broadcast_arrays(*corners), axis=0), np.inf]
        return [_interval(pieces, *pair) for pair in zip(ends[:-1], ends[1:], strict=True)]

    def _pieces(self, n: int) -> Pieces:
        return self.pieces

    def _value(self, x: Array) -> float:
        return float(self.pieces.penalties(x).sum())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        # The minimiser lies in the last interval in which the objective falls at first.
        point, slope = v, np.zeros(len(v))
        for i, (start, end, kinked, intercept, curvature) in enumerate(self.intervals):
            shrink = 1 / (1 + step * curvature)
            bottom = (v - step * intercept) * shrink
            enters = (bottom > start) & (start < end) if i else True
            point = np.where(enters, np.minimum(bottom, end), point)
            slope = np.where(enters, shrink * ((bottom < end) | ~kinked), slope)
        lb, ub = self.pieces.lb, self.pieces.ub
        return clip(point, lb, ub) + 0.0, Diagonal(slope * strictly_inside(point, lb, ub))

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        joint = self.pieces.plus(Pieces(lb=lb, ub=ub))
        return None if joint.is_empty else Piecewise(joint)


def _interval(pieces: Pieces, start: PerEntry, end: PerEntry) -> Interval:
    kinked: PerEntry = np.False_
    intercept: PerEntry = 0.0
    curvature: PerEntry = 0.0
    for center, low, high in pieces.kinks:
        kinked = kinked | ((end == center) & (low < high))
        intercept = intercept + np.where(start >= center, high, low)
    for center, weight, reach in pieces.squares:
        limit = np.where(np.isfinite(reach), reach, 0.0)
        side = np.isfinite(reach) * (1.0 * (start >= center + limit) - (end <= center - limit))
        intercept = intercept + weight * np.where(side == 0, -center, side * limit)
        curvature = curvature + weight * (side == 0)
    return Interval(start, end, kinked, intercept, curvature)
