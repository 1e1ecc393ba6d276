"""The simplex, the l1 ball and the largest entry: three uses of one threshold search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal, Jacobian, rank_one
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._box import Boxed, strictly_inside
from ippg.prox._builtin import MEMBERSHIP_TOL, Builtin, Set
from ippg.prox._filling import fill, fill_between
from ippg.prox._parameters import number
from ippg.structure import Structure

#: A box still meets a set that it misses by this fraction, as ten caps of 0.1 miss a sum of 1.
REACH_TOL = 1e-12


def _along_face(normal: Array) -> Jacobian:
    """The projector on a face whose normal is +-1 on the free entries and 0 on the others."""
    count = np.count_nonzero(normal)
    if count <= 1:
        return Diagonal(np.zeros(len(normal)))
    return rank_one(np.abs(normal), normal, -1 / count)


@dataclass(frozen=True, eq=False, repr=False)
class Simplex(Set):
    """The set of nonnegative x with ``sum(x) == total``.

    It is convex. Its prox shifts all entries by the same amount and cuts them off at 0, so it
    gives exact zeros.

    Parameters
    ----------
    total : float, default 1
        The positive sum of the entries.

    Examples
    --------
    >>> from ippg.prox import Simplex
    >>> simplex = Simplex()
    >>> simplex([0.5, 0.5]), simplex([1.0, 1.0])
    (0.0, inf)
    >>> simplex.prox([1.0, 0.5, -0.25], step=1.0)
    array([0.75, 0.25, 0.  ])
    """

    total: float = 1.0

    _convex = True

    def __post_init__(self) -> None:
        self._store(total=number(self.total, "total", above=0))

    def _contains(self, x: Array) -> bool:
        slack = MEMBERSHIP_TOL * self.total
        return bool(x.min() >= -slack and abs(x.sum() - self.total) <= slack)

    def _prox(self, v: Array, step: Step) -> Array:
        return fill(v, self.total)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point = fill(v, self.total)
        return point, _along_face(np.sign(point))

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        if (lb <= 0).all() and (ub >= self.total).all():
            return self
        low, slack = np.maximum(lb, 0.0), REACH_TOL * self.total
        if (low <= ub).all() and low.sum() - slack <= self.total <= ub.sum() + slack:
            return SimplexInBox(self, low, ub)
        return None

    def _structure(self, n: int) -> Structure:
        entries = np.arange(n)
        kinks = _structures.at_least(entries, 0.0), _structures.equal_to(n, self.total)
        matrix = _structures.rows_of([(0, entries, 1)], (1, n))
        return Structure(_structures.joined(*kinks), matrix=matrix)


class SimplexInBox(Boxed):
    op: Simplex

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point, free = fill_between(v, self.lb, self.ub, self.op.total)
        return point, _along_face(free.astype(float))


@dataclass(frozen=True, eq=False, repr=False)
class L1Ball(Set):
    """The set ``sum(abs(x)) <= radius``.

    It is convex. Its prox applies just enough soft thresholding to reach the set, so it gives
    exact zeros.

    Parameters
    ----------
    radius : float, default 1
        The nonnegative radius.

    Examples
    --------
    >>> from ippg.prox import L1Ball
    >>> ball = L1Ball(1.0)
    >>> ball([0.5, -0.5]), ball([1.0, -0.5])
    (0.0, inf)
    >>> ball.prox([1.0, -0.5, 0.1], step=1.0)
    array([ 0.75, -0.25,  0.  ])
    """

    radius: float = 1.0

    _convex = True

    def __post_init__(self) -> None:
        self._store(radius=number(self.radius, "radius"))

    def _contains(self, x: Array) -> bool:
        return bool(np.abs(x).sum() <= self.radius * (1 + MEMBERSHIP_TOL))

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        if self.radius == 0:
            return np.zeros(len(v)), Diagonal(np.zeros(len(v)))
        size = np.abs(v)
        if size.sum() <= self.radius:
            return v.copy(), Diagonal(np.ones(len(v)))
        point = np.copysign(fill(size, self.radius), v) + 0.0  # + 0.0: no -0.0
        return point, _along_face(np.sign(point))

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        if (lb <= -self.radius).all() and (ub >= self.radius).all():
            return self
        if _least_sizes(lb, ub).sum() <= self.radius * (1 + REACH_TOL):
            return L1BallInBox(self, lb, ub)
        return None

    def _structure(self, n: int) -> Structure:
        entries = np.arange(n)
        if not self.radius:
            return Structure(_structures.equal_to(entries, 0.0))
        # Each entry has a bound t on its size. The rows are t + x, t - x and the sum of all t.
        triples = [*_size_bounds(n, n + entries), (2 * n, n + entries, 1)]
        kinks = _structures.joined(
            _structures.at_least(2 * n + np.arange(2 * n), 0.0),
            _structures.at_most(4 * n, self.radius),
        )
        return Structure(kinks, extra=n, matrix=_structures.rows_of(triples, (2 * n + 1, 2 * n)))


def _size_bounds(n: int, bounds: Array | int) -> list[tuple[Any, Any, Any]]:
    """The entries of the rows t + x and t - x, where t stands in the columns `bounds`."""
    rows = np.arange(2 * n).reshape(2, n)
    return [(rows, bounds, 1), (rows, np.arange(n), np.array([[1], [-1]]))]


def _least_sizes(lb: Array, ub: Array) -> Array:
    return np.maximum(np.maximum(lb, -ub), 0.0)


class L1BallInBox(Boxed):
    op: L1Ball

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        clipped = clip(v, self.lb, self.ub)
        most = np.abs(clipped)
        if most.sum() < self.op.radius:
            return clipped, Diagonal(strictly_inside(v, self.lb, self.ub).astype(float))
        # Each entry shrinks from its clipped value toward the end of its interval nearest 0.
        signs = np.sign(clipped)
        size, free = fill_between(signs * v, _least_sizes(self.lb, self.ub), most, self.op.radius)
        return signs * size + 0.0, _along_face(signs * free)


@dataclass(frozen=True, eq=False, repr=False)
class LInfNorm(Builtin):
    """The maximum norm, ``g(x) = weight * max(abs(x))``.

    It is convex. Its prox cuts the largest entries down to a common size.

    Parameters
    ----------
    weight : float, default 1
        The nonnegative weight.

    Examples
    --------
    >>> from ippg.prox import LInfNorm
    >>> g = LInfNorm(1.0)
    >>> g([3.0, -4.0, 1.0])
    4.0
    >>> g.prox([3.0, -4.0, 1.0], step=2.0)
    array([ 2.5, -2.5,  1. ])
    """

    weight: float = 1.0

    _convex = True
    _linear_in = ("weight",)

    def __post_init__(self) -> None:
        self._store(weight=number(self.weight, "weight"))

    def _value(self, x: Array) -> float:
        return self.weight * float(np.abs(x).max())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        size, budget = np.abs(v), step * self.weight
        if budget == 0:
            return v.copy(), Diagonal(np.ones(len(v)))
        if size.sum() <= budget:
            return np.zeros(len(v)), Diagonal(np.zeros(len(v)))
        # By Moreau's identity the prox takes away the projection on an l1 ball, which levels
        # the largest entries. Clipping makes them exactly equal.
        taken = fill(size, budget)
        level, levelled = np.maximum(size.max() - taken.max(), 0.0), taken != 0
        together = np.sign(v) * levelled
        jacobian = rank_one(1.0 - levelled, together, 1 / np.count_nonzero(levelled))
        return clip(v, -level, level), jacobian

    def _structure(self, n: int) -> Structure:
        if not self.weight:
            return Structure()
        kinks = _structures.joined(
            _structures.linear(n, self.weight), _structures.at_least(n + 1 + np.arange(2 * n), 0.0)
        )
        matrix = _structures.rows_of(_size_bounds(n, n), (2 * n, n + 1))
        return Structure(kinks, extra=1, matrix=matrix)
