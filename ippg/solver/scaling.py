"""Scales of the variables and the objective at a point, from the curvature there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.point import Point

#: A variable that tends to zero keeps this share of its typical magnitude.
_LEAST_MAGNITUDE = 1e-3
#: Below this share of |x|, the default tolerance times a scale would be lost in rounding.
_NARROWEST = 1e-8


class Scales(NamedTuple):
    variables: Array  # a move that changes the objective appreciably, whatever the offset
    objective: float  # such a change


class Scaling(NamedTuple):
    """What the statement of the problem says of the variables' units."""

    origin: Array  # the start: distances from it have the units, but not the offsets
    typical: Array  # magnitudes, from the start, the bounds and the first derivatives

    def at(self, point: Point, g: float | None, diagonal: Array) -> Scales:
        """`diagonal` is that of the Lagrangian's Hessian, in absolute value."""
        magnitude = np.abs(point.x)
        least = _LEAST_MAGNITUDE * np.minimum(self.typical, 1.0)
        span = np.minimum(np.abs(point.x - self.origin), np.maximum(magnitude, least))
        variation = largest((np.abs(point.gradient) + diagonal * span) * span)
        objective = abs(point.f) + abs(g or 0.0) + variation
        width = np.sqrt(objective / diagonal)
        variables = np.fmin(np.maximum(magnitude, self.typical), width)
        return Scales(np.maximum(variables, _NARROWEST * np.maximum(magnitude, least)), objective)
