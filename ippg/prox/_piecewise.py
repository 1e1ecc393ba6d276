"""The prox of any sum of kinks and squares of single entries."""

from __future__ import annotations

from collections.abc import Iterator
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

    @cached_property
    def _convex(self) -> bool:  # type: ignore[override]
        return self.pieces.is_convex

    @cached_property
    def _continuous_below(self) -> float:  # type: ignore[override]
        bend = -min(float(np.min(interval.curvature)) for interval in self.intervals)
        return 1 / bend if bend > 0 else np.inf

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return not (self.pieces.kinks or self.pieces.squares)

    @property
    def _finite(self) -> bool:
        return not self.pieces.has_box

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return self._convex and not (self.pieces.kinks or self.pieces.has_box)

    @cached_property
    def intervals(self) -> list[Interval]:
        """From left to right, and regardless of the box. Some may be empty for some entries."""
        pieces = self.pieces
        corners = [kink.center for kink in pieces.kinks]
        for square in pieces.squares:
            if square.ends:
                corners += [square.center - square.reach, square.center + square.reach]
        ends = [-np.inf, *np.sort(np.broadcast_arrays(*corners), axis=0), np.inf]
        return [_interval(pieces, *pair) for pair in zip(ends[:-1], ends[1:], strict=True)]

    def _pieces(self, n: int) -> Pieces:
        return self.pieces

    def _value(self, x: Array) -> float:
        return float(self.pieces.penalties(x).sum())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        if self._convex or np.all(step < self._continuous_below):
            return self._in_box(*self._only_valley(v, step))
        point, slope, least = np.full(len(v), np.nan), np.zeros(len(v)), np.full(len(v), np.inf)
        for found, *bottom in self._valleys(v, step):
            x, jacobian = self._in_box(*bottom)
            cost = step * self.pieces.penalties(x) + (x - v) ** 2 / 2
            lower = found & ((cost < least) | np.isnan(point))
            point, slope = np.where(lower, x, point), np.where(lower, jacobian.diagonal, slope)
            least = np.where(lower, cost, least)
        return point, Diagonal(slope)

    def _only_valley(self, v: Array, step: Step) -> tuple[Array, Array]:
        # The minimiser lies in the last interval in which the objective falls at first.
        point, slope = v, np.zeros(len(v))
        for i, (start, end, kinked, intercept, curvature) in enumerate(self.intervals):
            shrink = 1 / (1 + step * curvature)
            bottom = (v - step * intercept) * shrink
            enters = (bottom > start) & (start < end) if i else True
            point = np.where(enters, np.minimum(bottom, end), point)
            slope = np.where(enters, shrink * ((bottom < end) | ~kinked), slope)
        return point, slope

    def _valleys(self, v: Array, step: Step) -> Iterator[tuple[Array, Array, PerEntry]]:
        """Each place where the objective may turn upwards: whether it does, x, and dx / dv."""
        falling = np.ones(len(v), dtype=bool)
        for start, end, _, intercept, curvature in self.intervals:
            pull, growth = v - step * intercept, 1 + step * curvature
            falls_first, falls_last = growth * start < pull, growth * end < pull
            yield falling & ~falls_first & np.isfinite(start), np.full(len(v), start), 0.0
            yield falls_first & ~falls_last, clip(pull / growth, start, end), 1 / growth
            falling = falls_last

    def _in_box(self, point: Array, slope: PerEntry) -> tuple[Array, Diagonal]:
        """The lowest point of a valley within an interval is its bottom, clipped."""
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
        side = np.isfinite(reach) * (
            np.where(start >= center + limit, 1.0, -1.0 * (end <= center - limit))
        )
        intercept = intercept + weight * np.where(side == 0, -center, side * limit)
        curvature = curvature + weight * (side == 0)
    return Interval(start, end, kinked, intercept, curvature)
