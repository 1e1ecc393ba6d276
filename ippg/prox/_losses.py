"""Losses: convex sums of functions of one entry each, which `Composed` applies to residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.prox._parameters import PerEntry, check_length, number, per_entry, require, weights
from ippg.prox._pieces import Kink, Pieces, Square
from ippg.prox._separable import Branch, Weighted, moves


@dataclass(frozen=True, eq=False, repr=False)
class SumSquares(Weighted):
    """Half the sum of squares, ``g(x) = sum(weight * x**2) / 2``.

    It is convex and smooth. On residuals it gives a least-squares fit, and on x a ridge.

    Parameters
    ----------
    weight : float or array_like, shape (n,), default 1
        The nonnegative weight, for all entries or for each.

    Examples
    --------
    >>> from ippg.prox import SumSquares
    >>> g = SumSquares()
    >>> g([3.0, -4.0])
    12.5
    >>> g.prox([3.0, -4.0], step=1.0)
    array([ 1.5, -2. ])
    """

    weight: PerEntry = 1.0

    _convex = _smooth = True

    def _pieces(self, n: int) -> Pieces:
        return Pieces(squares=(Square(0.0, self.weight),))

    def _penalties(self, x: Array) -> Array:
        return self.weight / 2 * x * x

    def _value(self, x: Array) -> float:
        return float(x.dot(self.weight * x)) / 2

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        shrink = np.full(len(v), 1 / (1 + step * self.weight))
        return [(v * shrink, shrink)]


@dataclass(frozen=True, eq=False, repr=False)
class Huber(Weighted):
    """Huber's loss: half the square of a small entry, and a linear cost of a large one.

    An entry of size t costs ``weight * t**2 / 2`` up to ``t = delta``, and
    ``weight * delta * (t - delta / 2)`` beyond that. The loss is convex and smooth, and outliers
    pull on a fit no harder than a residual of `delta` does.

    Parameters
    ----------
    delta : float or array_like, shape (n,)
        The positive size at which the square ends.
    weight : float or array_like, shape (n,), default 1
        The nonnegative weight, for all entries or for each.

    Examples
    --------
    >>> from ippg.prox import Huber
    >>> g = Huber(delta=1.0)
    >>> g([0.5]), g([10.0])
    (0.125, 9.5)
    >>> g.prox([0.5, 10.0], step=1.0)
    array([0.25, 9.  ])
    """

    delta: PerEntry
    weight: PerEntry = 1.0

    _convex = _smooth = True

    def __post_init__(self) -> None:
        delta = per_entry(self.delta, "delta")
        require((delta > 0) & (delta < np.inf), delta, "delta", "positive and finite")
        self._store(delta=delta, weight=weights(self.weight, "weight"))

    def _check_size(self, n: int) -> None:
        check_length(self.delta, n, "delta", self)
        super()._check_size(n)

    def _pieces(self, n: int) -> Pieces:
        return Pieces(squares=(Square(0.0, self.weight, self.delta),))

    def _penalties(self, x: Array) -> Array:
        size = np.abs(x)
        bent = np.minimum(size, self.delta)
        return self.weight * bent * (size - bent / 2)

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        pull = step * self.weight
        shrink = 1 / (1 + pull)
        near = v * shrink
        bent = np.abs(near) <= self.delta
        far = v - np.copysign(pull * self.delta, v)
        return [(np.where(bent, near, far), np.where(bent, shrink, 1.0))]


@dataclass(frozen=True, eq=False, repr=False)
class Hinge(Weighted):
    """The hinge loss, ``g(x) = sum(weight * maximum(0, 1 - x))``.

    It is convex. On the margins of a classifier it gives a support vector machine. Its prox
    raises each entry under 1 by ``step * weight``, and stops at 1.

    Parameters
    ----------
    weight : float or array_like, shape (n,), default 1
        The nonnegative weight, for all entries or for each.

    Examples
    --------
    >>> from ippg.prox import Hinge
    >>> g = Hinge()
    >>> g([-1.0, 0.75, 3.0])
    2.25
    >>> g.prox([-1.0, 0.75, 3.0], step=0.5)
    array([-0.5,  1. ,  3. ])
    """

    weight: PerEntry = 1.0

    _convex = True

    def _pieces(self, n: int) -> Pieces:
        return Pieces(kinks=(Kink(1.0, -self.weight, 0.0),))

    def _penalties(self, x: Array) -> Array:
        return self.weight * np.maximum(1 - x, 0.0)

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        point = np.maximum(v, np.minimum(v + step * self.weight, 1.0))
        return [(point, moves(point - 1, self.weight).astype(float))]


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(Weighted):
    """The pinball loss, ``g(x) = sum(weight * maximum(level * x, (level - 1) * x))``.

    It is convex. On the residuals ``data - model`` it fits the quantile at `level`, so that this
    share of the data lies under the model.

    Parameters
    ----------
    level : float
        The quantile, strictly between 0 and 1.
    weight : float or array_like, shape (n,), default 1
        The nonnegative weight, for all entries or for each.

    Examples
    --------
    >>> from ippg.prox import Quantile
    >>> g = Quantile(0.75)
    >>> g([2.0]), g([-2.0])
    (1.5, 0.5)
    >>> g.prox([2.0, 0.5, -2.0], step=1.0)
    array([ 1.25,  0.  , -1.75])
    """

    level: float
    weight: PerEntry = 1.0

    _convex = True

    def __post_init__(self) -> None:
        super().__post_init__()
        level = per_entry(self.level, "level")
        require((level > 0) & (level < 1), level, "level", "strictly between 0 and 1")
        self._store(level=number(level, "level"))

    def _pieces(self, n: int) -> Pieces:
        return Pieces(kinks=(Kink(0.0, (self.level - 1) * self.weight, self.level * self.weight),))

    def _penalties(self, x: Array) -> Array:
        return self.weight * np.maximum(self.level * x, (self.level - 1) * x)

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        pull = step * self.weight
        point = v - clip(v, (self.level - 1) * pull, self.level * pull)
        return [(point, moves(point, self.weight).astype(float))]
