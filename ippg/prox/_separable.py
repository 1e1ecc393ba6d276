"""Penalties that act on each entry alone: their common part, and the convex ones."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal
from ippg.prox._base import Operator
from ippg.prox._box import Boxed, strictly_inside
from ippg.prox._builtin import Builtin
from ippg.prox._parameters import PerEntry, check_length, weights
from ippg.prox._pieces import Kink, Pieces, Square

#: A local minimiser of the prox objective for each entry, and its derivative in v.
Branch: TypeAlias = tuple[Array, PerEntry]


class Separable(Builtin):
    """A sum of functions of one entry each."""

    _separable = True

    @abstractmethod
    def _penalties(self, x: Array) -> Array:
        """The terms of the sum."""

    @abstractmethod
    def _branches(self, v: Array, step: Step) -> list[Branch]:
        """The bottom of each valley of the prox objective: one, or two with the lesser first."""

    def _value(self, x: Array) -> float:
        return float(self._penalties(x).sum())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        return self._lowest(self._branches(v, step), v, step)

    def _lowest(self, branches: list[Branch], v: Array, step: Step) -> tuple[Array, Diagonal]:
        """The branch with the lower prox objective, entry by entry; ties go to the first."""
        if len(branches) == 1:
            point, slope = branches[0]
            return point, Diagonal(slope)
        (near, near_slope), (far, far_slope) = branches
        # The difference of the two squares is factored, so that a large v cannot cancel.
        saved = step * (self._penalties(far) - self._penalties(near))
        stay = (near - far) * ((near + far) / 2 - v) <= saved
        return np.where(stay, near, far), Diagonal(stay * near_slope + ~stay * far_slope)

    def _join_box(self, lb: Array, ub: Array) -> Operator:
        return SeparableInBox(self, lb, ub)


class SeparableInBox(Boxed):
    op: Separable

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        # The lowest point of a valley within an interval is its bottom, clipped.
        branches = [
            (clip(point, self.lb, self.ub), slope * strictly_inside(point, self.lb, self.ub))
            for point, slope in self.op._branches(v, step)
        ]
        return self.op._lowest(branches, v, step)


class Weighted(Separable):
    """A separable penalty that vanishes on the entries whose weight is 0."""

    weight: PerEntry

    _linear_in: ClassVar[tuple[str, ...]] = ("weight",)

    def __post_init__(self) -> None:
        self._store(weight=weights(self.weight, "weight"))

    def _check_size(self, n: int) -> None:
        check_length(self.weight, n, "weight", self)


def soft_threshold(v: Array, threshold: PerEntry) -> Array:
    point = clip(v, -threshold, threshold)
    return np.subtract(v, point, out=point)


def moves(point: Array, weight: PerEntry) -> Array:
    """Where a thresholded point follows v: off zero, and at zero too if nothing holds it."""
    if isinstance(weight, float) and weight:
        return point != 0
    return (point != 0) | (weight == 0)


@dataclass(frozen=True, eq=False, repr=False)
class L1(Weighted):
    """The lasso penalty, ``g(x) = sum(weight * abs(x))``.

    It is convex. Its prox is soft thresholding: each entry moves towards 0 by
    ``step * weight``, and stops there.

    Parameters
    ----------
    weight : float or array_like, shape (n,), default 1
        The nonnegative weight, for all entries or for each. A weight of 0 leaves its entry
        free.

    Examples
    --------
    >>> from ippg.prox import L1
    >>> g = L1(0.5)
    >>> g([2.0, -0.25])
    1.125
    >>> g.prox([2.0, -0.25], step=1.0)
    array([1.5, 0. ])

    Leave the first entry, such as an intercept, unpenalised:

    >>> L1([0.0, 0.5]).prox([2.0, -0.25], step=1.0)
    array([2., 0.])
    """

    weight: PerEntry = 1.0

    _convex = True

    def _pieces(self, n: int) -> Pieces:
        return Pieces(kinks=(Kink(0.0, -self.weight, self.weight),))

    def _penalties(self, x: Array) -> Array:
        return self.weight * np.abs(x)

    def _value(self, x: Array) -> float:
        if isinstance(self.weight, float):
            return self.weight * float(np.abs(x).sum())
        return float(self.weight.dot(np.abs(x)))

    def _prox(self, v: Array, step: Step) -> Array:
        return soft_threshold(v, step * self.weight)

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        point = soft_threshold(v, step * self.weight)
        return [(point, moves(point, self.weight).astype(float))]


@dataclass(frozen=True, eq=False, repr=False)
class ElasticNet(Separable):
    """The elastic net, ``g(x) = sum(l1 * abs(x) + l2 * x**2 / 2)``.

    It is convex. Its prox is soft thresholding, followed by a division by ``1 + step * l2``.

    Parameters
    ----------
    l1 : float or array_like, shape (n,)
        The nonnegative weight of the absolute values, for all entries or for each.
    l2 : float or array_like, shape (n,)
        The nonnegative weight of the halved squares, for all entries or for each.

    Examples
    --------
    >>> from ippg.prox import ElasticNet
    >>> g = ElasticNet(l1=1.0, l2=1.0)
    >>> g([2.0, 0.0])
    4.0
    >>> g.prox([3.0, -0.5], step=1.0)
    array([1., 0.])
    """

    l1: PerEntry
    l2: PerEntry

    _convex = True
    _linear_in = ("l1", "l2")

    def __post_init__(self) -> None:
        self._store(l1=weights(self.l1, "l1"), l2=weights(self.l2, "l2"))
        if np.ndim(self.l1):
            check_length(self.l2, len(self.l1), "l2", self)

    def _check_size(self, n: int) -> None:
        check_length(self.l1, n, "l1", self)
        check_length(self.l2, n, "l2", self)

    def _pieces(self, n: int) -> Pieces:
        return Pieces((Kink(0.0, -self.l1, self.l1),), (Square(0.0, self.l2),))

    def _penalties(self, x: Array) -> Array:
        size = np.abs(x)
        return size * (self.l1 + self.l2 / 2 * size)

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        point = soft_threshold(v, step * self.l1)
        shrink = 1 / (1 + step * self.l2)
        return [(point * shrink, moves(point, self.l1) * shrink)]
