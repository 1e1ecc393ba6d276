"""A sum of kinks and squares of single entries, within a box.

Each parameter is one number for all entries, or an array with one for each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.prox import _structures
from ippg.prox._parameters import PerEntry, read_only
from ippg.structure import Structure


class Kink(NamedTuple):
    """The slope is `low` to the left of `center` and `high` to its right. low <= 0 <= high."""

    center: PerEntry
    low: PerEntry
    high: PerEntry


class Square(NamedTuple):
    """weight * (x - center)**2 / 2, continued by straight lines from `reach` off the center.

    A negative weight, with a finite reach, is the concave part of a penalty such as MCP.
    """

    center: PerEntry
    weight: PerEntry
    reach: PerEntry = np.inf

    @property
    def ends(self) -> bool:
        """Whether straight lines take over, on any entry."""
        return bool(np.count_nonzero(self.reach < np.inf))


class Slopes(NamedTuple):
    """A separable term near x, entry by entry. It is differentiable between x and the next kink."""

    left: Array  # the slope just below x; -inf at the lower limit of a box
    right: Array
    below: Array  # the nearest kink or limit under x, or x itself if that is a lower limit
    above: Array
    curvature: Array


class Pieces(NamedTuple):
    kinks: tuple[Kink, ...] = ()
    squares: tuple[Square, ...] = ()
    lb: PerEntry = -np.inf
    ub: PerEntry = np.inf

    @property
    def has_box(self) -> bool:
        return bool(np.isfinite(self.lb).any() or np.isfinite(self.ub).any())

    @property
    def is_convex(self) -> bool:
        return not any(np.any(square.weight < 0) for square in self.squares)

    @property
    def is_zero(self) -> bool:
        return not (self.kinks or self.squares or self.has_box)

    @property
    def is_empty(self) -> bool:
        return bool(np.any(self.lb > self.ub))

    @property
    def is_uniform(self) -> bool:
        """Whether every entry has the same function."""
        values = [self.lb, self.ub, *(v for part in self.kinks + self.squares for v in part)]
        return all(np.all(value == np.ravel(value)[0]) for value in values)

    def plus(self, other: Pieces) -> Pieces:
        lb, ub = np.maximum(self.lb, other.lb), np.minimum(self.ub, other.ub)
        return Pieces(self.kinks + other.kinks, self.squares + other.squares, lb, ub)

    def times(self, factor: float) -> Pieces:
        kinks = tuple(Kink(center, factor * low, factor * high) for center, low, high in self.kinks)
        squares = tuple(square._replace(weight=factor * square.weight) for square in self.squares)
        return self._replace(kinks=kinks, squares=squares)

    def shifted(self, center: PerEntry) -> Pieces:
        kinks = tuple(kink._replace(center=kink.center + center) for kink in self.kinks)
        squares = tuple(square._replace(center=square.center + center) for square in self.squares)
        return Pieces(kinks, squares, self.lb + center, self.ub + center)

    def on(self, where: Array) -> Pieces:
        """The function of these entries alone."""

        def pick(value: PerEntry) -> PerEntry:
            return value[where] if np.ndim(value) else value

        kinks = [Kink(*map(pick, kink)) for kink in self.kinks]
        squares = [Square(*map(pick, square)) for square in self.squares]
        return Pieces(
            tuple(kink for kink in kinks if np.any(kink.low != kink.high)),
            tuple(square for square in squares if np.any(square.weight)),
            pick(self.lb),
            pick(self.ub),
        )

    @staticmethod
    def side_by_side(parts: Sequence[tuple[Array, Pieces]], n: int) -> Pieces:
        """The function of n entries that applies each part to its own, and is 0 elsewhere."""
        kinks = np.zeros((max((len(part.kinks) for _, part in parts), default=0), 3, n))
        squares = np.zeros((max((len(part.squares) for _, part in parts), default=0), 3, n))
        squares[:, 2] = np.inf
        lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
        for where, part in parts:
            lb[where], ub[where] = part.lb, part.ub
            for layers, own in ((kinks, part.kinks), (squares, part.squares)):
                for layer, parameters in zip(layers, own, strict=False):
                    layer[0, where], layer[1, where], layer[2, where] = parameters
        return Pieces(tuple(Kink(*k) for k in kinks), tuple(Square(*s) for s in squares), lb, ub)

    def penalties(self, x: Array) -> Array:
        """The terms of the sum."""
        total = np.where((x < self.lb) | (x > self.ub), np.inf, 0.0 * x)
        for center, low, high in self.kinks:
            offset = x - center
            total += np.maximum(low * offset, high * offset)
        for center, weight, reach in self.squares:
            size = np.abs(x - center)
            bent = np.minimum(size, reach)
            total += weight * bent * (size - bent / 2)
        return total

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The slope and the curvature of the squares."""
        slope, curvature = np.zeros(x.shape), np.zeros(x.shape)
        for center, weight, reach in self.squares:
            offset = x - center
            slope += weight * np.minimum(np.maximum(offset, -reach), reach)
            curvature += weight * (np.abs(offset) <= reach)
        return slope, curvature

    def differentiator(self, n: int) -> Callable[[Array], tuple[float, Array, Array]]:
        """A function for the value, the slope and the curvature of a sum of squares alone."""
        if len(self.squares) != 1 or self.squares[0].ends:
            return lambda x: (float(self.penalties(x).sum()), *self.derivatives(x))
        center, weights = self.squares[0].center, read_only(np.full(n, self.squares[0].weight))

        def least_squares(x: Array) -> tuple[float, Array, Array]:
            offset = x - center
            slope = weights * offset
            return float(slope.dot(offset)) / 2, slope, weights

        return least_squares

    def slopes(self, x: Array) -> Slopes:
        left, curvature = self.derivatives(x)
        right, below, above = left.copy(), np.full(x.shape, self.lb), np.full(x.shape, self.ub)
        for center, low, high in self.kinks:
            past, before, sharp = x > center, x < center, low < high
            left += np.where(past, high, low)
            right += np.where(before, low, high)
            np.maximum(below, center, out=below, where=past & sharp)
            np.minimum(above, center, out=above, where=before & sharp)
        left[x <= self.lb], right[x >= self.ub] = -np.inf, np.inf
        return Slopes(left, right, below, above, curvature)

    def structure(self, n: int) -> Structure:
        entries = np.arange(n)
        tables = [_structures.at_least(entries, self.lb), _structures.at_most(entries, self.ub)]
        tables += [_structures.kinks(entries, *kink) for kink in self.kinks]
        for center, weight, reach in self.squares:
            positive = np.where(weight > 0, weight, 1.0)
            steepest = np.where(weight > 0, positive * reach, 0.0)
            tables.append(_structures.kinks(entries, center, -steepest, steepest, 1 / positive))
        return Structure(_structures.joined(*tables))
