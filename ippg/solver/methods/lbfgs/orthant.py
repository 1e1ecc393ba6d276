"""A box on which f + g is smooth, and an iterate as seen from within it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.problem.point import Point


class Iterate(NamedTuple):
    point: Point
    g: float
    smooth_gradient: Array  # of f + g less its absolute values
    #: These two have only the variables of the orthant.
    x: Array
    gradient: Array  # of f + g


class Orthant(NamedTuple):
    """Kinks may hold most variables. The arrays here then have only the `members`."""

    lower: Array | None  # None if there is no limit on this side
    upper: Array | None
    members: Array | None = None
    tilt: Array | None = None  # the slope of g's absolute values

    def iterate(self, point: Point, g: float, smooth_gradient: Array) -> Iterate:
        if self.members is None:
            return Iterate(point, g, smooth_gradient, point.x, smooth_gradient)
        gradient = smooth_gradient.take(self.members) + self.tilt
        return Iterate(point, g, smooth_gradient, point.x.take(self.members), gradient)

    def part(self, whole: Array) -> Array:
        return whole if self.members is None else whole.take(self.members)

    def embed(self, part: Array, rest: Array) -> Array:
        """`part` on the orthant's variables, and `rest` elsewhere."""
        if self.members is None:
            return part
        whole = rest.copy()
        whole[self.members] = part
        return whole

    def project(self, x: Array) -> Array:
        """Clips x in place."""
        if self.lower is not None:
            np.maximum(x, self.lower, out=x)
        if self.upper is not None:
            np.minimum(x, self.upper, out=x)
        return x

    def beyond(self, x: Array) -> Array:
        """Marks the entries that are outside the box. It must have a limit."""
        if self.upper is None:
            return x < self.lower
        return x > self.upper if self.lower is None else (x < self.lower) | (x > self.upper)

    def cuts(self, x: Array, step: Array) -> bool:
        """Whether the step ends beyond a limit."""
        if self.lower is None and self.upper is None:
            return False
        return bool(np.count_nonzero(self.beyond(x + step)))

    def lands(self, x: Array, step: Array) -> bool:
        """Whether the step takes some variable onto a limit."""
        if self.lower is None and self.upper is None:
            return False
        target = self.project(x + step)
        at_limit = (target == self.lower) | (target == self.upper)
        return bool(np.count_nonzero(at_limit & (target != x)))

    def free(self, x: Array, gradient: Array) -> Array | None:
        """Marks the variables that no limit holds against steepest descent; None if that is all."""
        lower, upper = self.lower, self.upper
        if lower is None:
            if upper is None:
                return None
            free = (x < upper) | (gradient > 0)
        else:
            free = (x > lower) | (gradient < 0)
            if upper is not None:
                free &= (x < upper) | (gradient > 0)
        return None if np.count_nonzero(free) == free.size else free
