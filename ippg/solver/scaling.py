"""Scales of the variables and the objective at a point, from the curvature there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix
from ippg.problem.point import Point

#: Below this share of |x|, the default tolerance times a scale would be lost in rounding.
_NARROWEST = 1e-8
#: A variable that tends to zero keeps this share of its typical magnitude as its scale.
_LEAST = 1e-12
#: An offset in x inflates the objective's terms, so they count for this many times their sum at
#: most. But they may also cancel by chance, so they always keep the second share.
_BEYOND_SUM, _LEAST_LEFT = 100.0, 1e-3


def constraint_scales(jacobian: Matrix, scales: Array, excess: Array) -> Array:
    """How far each constraint moves when every variable moves by its scale; 1 if not at all.

    Far outside, a constraint that is flat must not outweigh the others, so its `excess` counts too.
    """
    span = np.maximum(abs(jacobian).dot(scales), 0.1 * np.abs(excess))
    return np.where(span > 0, span, 1.0)


class Scales(NamedTuple):
    variables: Array  # a move that changes the objective appreciably, whatever the offset
    value: float  # the size of the objective's terms, which an added constant changes
    variation: float  # how much the local model changes over the way from the start, plus |g|
    size: float  # `value`, less most of what an offset in x adds to it
    level: float  # f + g

    @property
    def objective(self) -> float:
        return self.value + self.variation


class Scaling(NamedTuple):
    """What the statement of the problem says of the variables' units.

    A magnitude overstates the scale of a variable with an offset, and a distance from the start
    overstates it after a far start. The lesser of the two is safe from both.
    """

    origin: Array  # the start
    typical: Array  # magnitudes, from the start, the bounds and the first derivatives

    def magnitudes(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self.typical)

    def widened(self, objective: float, slopes: Array, diagonal: Array) -> Scaling:
        """For variables that started near 0, but whose derivatives show no tiny units."""
        width = np.fmin(np.sqrt(objective / diagonal), objective / slopes)
        width = np.where(slopes > 0, np.minimum(width, 1.0), 0.0)
        return self._replace(typical=np.fmax(self.typical, width))

    def at(self, point: Point, g: float | None, diagonal: Array) -> Scales:
        """`diagonal` is that of the Lagrangian's Hessian, in absolute value."""
        magnitude = np.abs(point.x)
        span = np.minimum(np.abs(point.x - self.origin), magnitude)
        first_order = float(np.abs(point.gradient).dot(span)) + abs(g or 0.0)
        value, variation = abs(point.f) + first_order, first_order + (diagonal * span).dot(span)
        variables = np.maximum(magnitude, self.typical)
        if value + variation > 0:
            width = np.sqrt((value + variation) / diagonal)
            least = np.maximum(_NARROWEST * magnitude, _LEAST * self.typical)
            variables = np.fmin(variables, np.maximum(width, least))
        size = min(value, _BEYOND_SUM * (abs(point.f) + abs(g or 0.0)) + _LEAST_LEFT * value)
        return Scales(variables, value, variation, size, point.f + (g or 0.0))
