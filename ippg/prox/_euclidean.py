"""Operators built on the Euclidean norm of the whole vector."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal, Jacobian, LowRank, rank_one
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._box import Boxed, strictly_inside
from ippg.prox._builtin import MEMBERSHIP_TOL, Builtin, Set
from ippg.prox._parameters import number
from ippg.structure import Cones, Norms, Structure


def norm(v: Array) -> float:
    length = math.sqrt(v.dot(v))
    if 1e-140 < length < math.inf:
        return length
    # The squares overflowed or underflowed.
    largest = float(np.abs(v).max(initial=0.0))
    return largest * norm(v / largest) if 0 < largest < math.inf else largest


def is_cone(lb: Array, ub: Array, radius: float = np.inf) -> bool:
    """Whether every limit is 0, or too far out to touch a ball of this radius."""
    return bool((((lb == 0) | (lb <= -radius)) & ((ub == 0) | (ub >= radius))).all())


class InCone(Boxed):
    """A function of norms, in a box that is a cone: project on the cone, then take the prox."""

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point, jacobian = self.op._linearize(clip(v, self.lb, self.ub), step)
        return point, jacobian.scaled(1.0 * strictly_inside(v, self.lb, self.ub))


def _cone_of(lb: Array, ub: Array) -> tuple[Array, Array]:
    """The box without its limits other than 0."""
    return np.where(lb == 0, 0.0, -np.inf), np.where(ub == 0, 0.0, np.inf)


def _onto_sphere(v: Array, length: float, radius: float) -> tuple[Array, Jacobian]:
    unit, scale = v / length, radius / length
    return radius * unit, rank_one(np.full(len(v), scale), unit, -scale)


@dataclass(frozen=True, eq=False, repr=False)
class Sphere(Set):
    """The set ``norm(x) == radius``, in the Euclidean norm.

    It is not convex. Its prox scales a vector to the radius, and takes 0 to the first axis.

    Parameters
    ----------
    radius : float, default 1
        The positive radius.

    Examples
    --------
    >>> from ippg.prox import Sphere
    >>> sphere = Sphere(10.0)
    >>> sphere([6.0, 8.0]), sphere([3.0, 4.0])
    (0.0, inf)
    >>> sphere.prox([3.0, 4.0], step=1.0)
    array([6., 8.])
    """

    radius: float = 1.0

    _continuous_below = np.inf

    def __post_init__(self) -> None:
        self._store(radius=number(self.radius, "radius", above=0))

    def _contains(self, x: Array) -> bool:
        return abs(norm(x) - self.radius) <= MEMBERSHIP_TOL * self.radius

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        length = norm(v)
        if length == 0:
            return _on_axis(len(v), 0, self.radius)
        return _onto_sphere(v, length, self.radius)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        if is_cone(lb, ub, self.radius) and (lb < ub).any():
            return SphereInCone(self, *_cone_of(lb, ub))
        return None


def _on_axis(n: int, axis: int, coordinate: float) -> tuple[Array, Jacobian]:
    point = np.zeros(n)
    point[axis] = coordinate
    return point, Diagonal(np.zeros(n))


class SphereInCone(Boxed):
    op: Sphere

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        radius = self.op.radius
        clipped = clip(v, self.lb, self.ub)
        length = norm(clipped)
        if length == 0:
            # Every direction of the cone leads away from v, and an axis does so least.
            axis = int(np.where(self.lb < self.ub, np.abs(v), np.inf).argmin())
            return _on_axis(len(v), axis, radius if self.ub[axis] > 0 else -radius)
        unit, scale = clipped / length, radius / length
        return radius * unit, rank_one(scale * strictly_inside(v, self.lb, self.ub), unit, -scale)


@dataclass(frozen=True, eq=False, repr=False)
class Ball(Set):
    """The set ``norm(x) <= radius``, in the Euclidean norm.

    It is convex. Its prox scales a longer vector back to the radius.

    Parameters
    ----------
    radius : float, default 1
        The nonnegative radius.

    Examples
    --------
    >>> from ippg.prox import Ball
    >>> ball = Ball(1.0)
    >>> ball([0.3, 0.4]), ball([3.0, 4.0])
    (0.0, inf)
    >>> ball.prox([3.0, 4.0], step=1.0)
    array([0.6, 0.8])
    """

    radius: float = 1.0

    _convex = True

    def __post_init__(self) -> None:
        self._store(radius=number(self.radius, "radius"))

    def _contains(self, x: Array) -> bool:
        return norm(x) <= self.radius * (1 + MEMBERSHIP_TOL)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        if self.radius == 0:
            return np.zeros(len(v)), Diagonal(np.zeros(len(v)))
        length = norm(v)
        if length <= self.radius:
            return v.copy(), Diagonal(np.ones(len(v)))
        return _onto_sphere(v, length, self.radius)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        return InCone(self, *_cone_of(lb, ub)) if is_cone(lb, ub, self.radius) else None

    def _structure(self, n: int) -> Structure:
        if not self.radius:
            return Structure(_structures.equal_to(np.arange(n), 0.0))
        center = np.r_[-self.radius, np.zeros(n)]
        cone = Cones(np.r_[n, np.arange(n)], center, np.array([n + 1]))
        return Structure(cones=cone, matrix=sparse.csr_array((1, n)))


@dataclass(frozen=True, eq=False, repr=False)
class L2Norm(Builtin):
    """The Euclidean norm, ``g(x) = weight * norm(x)``.

    This is the norm itself and not its square, which is `SumSquares`. It is
    convex. Its prox shortens the whole vector by ``step * weight``, and stops at 0.

    Parameters
    ----------
    weight : float, default 1
        The nonnegative weight.

    Examples
    --------
    >>> from ippg.prox import L2Norm
    >>> g = L2Norm(1.0)
    >>> g([3.0, 4.0])
    5.0
    >>> g.prox([3.0, 4.0], step=2.5)
    array([1.5, 2. ])
    """

    weight: float = 1.0

    _convex = True
    _linear_in = ("weight",)

    def __post_init__(self) -> None:
        self._store(weight=number(self.weight, "weight"))

    def _value(self, x: Array) -> float:
        return self.weight * norm(x)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        length, threshold = norm(v), step * self.weight
        if threshold == 0:
            return v.copy(), Diagonal(np.ones(len(v)))
        if length <= threshold:
            return np.zeros(len(v)), Diagonal(np.zeros(len(v)))
        cut = threshold / length
        return (1 - cut) * v, rank_one(np.full(len(v), 1 - cut), v / length, cut)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        return InCone(self, lb, ub) if is_cone(lb, ub) else None

    def _structure(self, n: int) -> Structure:
        norms = Norms(np.arange(n), np.zeros(n), np.array([n]), np.array([self.weight]))
        return Structure(norms=norms) if self.weight else Structure()


@dataclass(frozen=True, eq=False, repr=False)
class SecondOrderCone(Set):
    """The set ``norm(x[1:]) <= x[0]``, in the Euclidean norm.

    It is convex, and has no parameters. For a cone on some of the variables, or on a linear
    image of them, put it in `Blocks` or `Composed`.

    Examples
    --------
    >>> from ippg.prox import SecondOrderCone
    >>> cone = SecondOrderCone()
    >>> cone([5.0, 3.0, 4.0]), cone([0.0, 3.0, 4.0])
    (0.0, inf)
    >>> cone.prox([0.0, 3.0, 4.0], step=1.0)
    array([2.5, 1.5, 2. ])
    """

    _convex = True

    def _structure(self, n: int) -> Structure:
        if n == 1:
            return Structure(_structures.at_least(0, 0.0))
        return Structure(cones=Cones(np.arange(n), np.zeros(n), np.array([n])))

    def _contains(self, x: Array) -> bool:
        return bool(norm(x[1:]) <= x[0] * (1 + MEMBERSHIP_TOL))

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        n, height, length = len(v), v[0], norm(v[1:])
        if length <= height:
            return v.copy(), Diagonal(np.ones(n))
        if length <= -height:
            return np.zeros(n), Diagonal(np.zeros(n))
        # The ray that v lands on and the normal to the cone there, each of length sqrt(2).
        frame = np.empty((2, n))
        frame[:] = v / length
        frame[:, 0] = 1.0, -1.0
        landing = (height + length) / 2
        around = landing / length
        weights = np.array([(1 - around) / 2, -around / 2])
        return landing * frame[0], LowRank(np.full(n, around), frame, weights)
