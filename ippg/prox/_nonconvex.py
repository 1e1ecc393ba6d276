"""Nonconvex separable penalties. Where the prox is not unique, it takes the point nearer 0."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ippg.arrays import EPS, Array, Step
from ippg.jacobians import Diagonal
from ippg.prox._base import Operator
from ippg.prox._parameters import PerEntry, number
from ippg.prox._pieces import Kink, Pieces, Square
from ippg.prox._separable import Branch, Weighted, moves

#: Stands in for |v| = 0 in a denominator; its power 3/2 is still a normal float.
NEARLY_ZERO = 1e-200


@dataclass(frozen=True, eq=False, repr=False)
class L0(Weighted):
    """The weighted count of nonzero entries, ``g(x) = sum(weight * (x != 0))``.

    It is not convex. Its prox is hard thresholding: it keeps the entries whose size is above
    ``sqrt(2 * step * weight)``, and sets the others to 0.

    Parameters
    ----------
    weight : float or array_like, shape (n,), default 1
        The nonnegative weight, for all entries or for each. A weight of 0 leaves its entry
        free.

    Examples
    --------
    >>> from ippg.prox import L0
    >>> g = L0(0.5)
    >>> g([2.0, 0.0, -0.75])
    1.0
    >>> g.prox([2.0, 0.0, -0.75], step=1.0)
    array([2., 0., 0.])
    """

    weight: PerEntry = 1.0

    def _penalties(self, x: Array) -> Array:
        return self.weight * (x != 0)

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        return [(np.zeros(len(v)), 1.0 * (self.weight == 0)), (v, 1.0)]

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        point = np.where(np.abs(v) <= (2 * step * self.weight) ** 0.5, 0.0, v)
        return point, Diagonal(moves(point, self.weight).astype(float))


@dataclass(frozen=True, eq=False, repr=False)
class LHalf(Weighted):
    """The square-root penalty, ``g(x) = sum(weight * sqrt(abs(x)))``.

    It is not convex, and shrinks large entries less than `L1` does. Its prox sets an entry to 0
    if its size is at most ``1.5 * (step * weight)**(2/3)``.

    Parameters
    ----------
    weight : float or array_like, shape (n,), default 1
        The nonnegative weight, for all entries or for each. A weight of 0 leaves its entry
        free.

    Examples
    --------
    >>> from ippg.prox import LHalf
    >>> g = LHalf(1.0)
    >>> g([4.0, -9.0])
    5.0
    >>> g.prox([4.25, 1.0], step=1.0)
    array([4., 0.])
    """

    weight: PerEntry = 1.0

    def _penalties(self, x: Array) -> Array:
        return self.weight * np.sqrt(np.abs(x))

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        pull = step * self.weight
        # The valley away from 0 opens before it becomes the deeper one, and a box may pick it.
        far = self._beyond(3 * (pull / 4) ** (2 / 3), v, pull)
        return [(np.zeros(len(v)), 1.0 * (self.weight == 0)), far]

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        pull = step * self.weight
        point, slope = self._beyond(1.5 * pull ** (2 / 3), v, pull)
        return point, Diagonal(slope)

    def _beyond(self, threshold: PerEntry, v: Array, pull: PerEntry) -> Branch:
        """The larger root of x + pull / (2 sqrt(x)) = |v| above the threshold, else 0."""
        size = np.abs(v)
        held = size <= threshold
        third = np.maximum(size, NEARLY_ZERO) / 3
        cosine = np.maximum(pull / -4 / (third * np.sqrt(third)), -1.0)
        root = 2 * third * (1 + np.cos(2 / 3 * np.arccos(cosine)))
        # Going through the equation once more makes v - x accurate when the pull is tiny.
        shift = pull / 2 / np.sqrt(root)
        point = np.where(held, 0.0, v - np.copysign(shift, v))
        return point, moves(point, self.weight) / np.maximum(1 - shift / (2 * root), EPS)


class FoldedConcave(Weighted):
    """A penalty of slope `weight` up to a knee, falling linearly to 0 at weight * reach."""

    reach: float

    _linear_in = ()  # the weight also sets where the penalty bends

    @property
    @abstractmethod
    def _knee(self) -> PerEntry:
        """Where the slope starts to fall."""

    @property
    @abstractmethod
    def _continuous_below(self) -> float:
        """Minus the inverse of the curvature past the knee."""

    def _pieces(self, n: int) -> Pieces:
        bend = 1 / self._continuous_below
        squares = [Square(0.0, -bend, self.weight * self.reach)]
        squares += [Square(0.0, bend, self._knee)] if np.any(self._knee) else []
        return Pieces((Kink(0.0, -self.weight, self.weight),), tuple(squares))

    def _penalties(self, x: Array) -> Array:
        size = np.minimum(np.abs(x), self.weight * self.reach)
        bent = np.maximum(size - self._knee, 0.0)
        return self.weight * size - bent * bent / (2 * self._continuous_below)

    def _branches(self, v: Array, step: Step) -> list[Branch]:
        size = np.abs(v)
        soft = np.maximum(size - step * self.weight, 0.0)
        short = step < self._continuous_below
        if short is True or np.all(short):
            return [self._firm(v, size, soft, step)]
        # A long step makes the objective concave past the knee, so no minimum lies there.
        near = np.copysign(np.minimum(soft, self._knee), v) + 0.0
        near_slope = 1.0 * (((soft > 0) & (soft < self._knee)) | (self.weight == 0))
        if not np.any(short):
            return [(near, near_slope), (v, 1.0)]
        firm, firm_slope = self._firm(v, size, soft, np.where(short, step, 0.0))
        return [
            (np.where(short, firm, point), np.where(short, firm_slope, slope))
            for point, slope in [(near, near_slope), (v, 1.0)]
        ]

    def _firm(self, v: Array, size: Array, soft: Array, step: Step) -> Branch:
        """The only minimum when the step is short: soft thresholding, with its bias given back."""
        gain = step / (self._continuous_below - step)
        bent = np.maximum(soft - self._knee, 0.0)
        flat = size >= self.weight * self.reach
        point = np.where(flat, v, np.copysign(soft + gain * bent, v) + 0.0)  # + 0.0: no -0.0
        return point, np.where(flat, 1.0, (soft > 0) + gain * (bent > 0))


@dataclass(frozen=True, eq=False, repr=False)
class MCP(FoldedConcave):
    """Zhang's minimax concave penalty.

    An entry of size t costs ``weight * t - t**2 / (2 * reach)`` up to ``t = weight * reach``,
    and no more beyond that. So small entries are set to 0 and large ones are not shrunk. The
    penalty is not convex. Its prox is continuous for steps below `reach`; for longer steps, a
    tie goes to 0.

    Parameters
    ----------
    weight : float or array_like, shape (n,)
        The slope at zero, which the literature calls λ. It is nonnegative, and may differ by
        entry.
    reach : float
        The parameter that the literature calls γ. It must be positive. The larger it is, the
        more the penalty resembles `L1`.

    Examples
    --------
    >>> from ippg.prox import MCP
    >>> g = MCP(weight=1.0, reach=3.0)
    >>> g([3.0]), g([30.0])
    (1.5, 1.5)
    >>> g.prox([0.5, 2.0, 5.0], step=1.0)
    array([0. , 1.5, 5. ])
    """

    weight: PerEntry
    reach: float

    _knee = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(reach=number(self.reach, "reach", above=0))

    @property
    def _continuous_below(self) -> float:
        return self.reach

    def _times(self, factor: float) -> Operator:
        return self._with_fields(weight=factor * self.weight, reach=self.reach / (factor or 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class SCAD(FoldedConcave):
    """Fan and Li's smoothly clipped absolute deviation.

    An entry of size t costs ``weight * t - max(t - weight, 0)**2 / (2 * (reach - 1))`` up to
    ``t = weight * reach``, and no more beyond that. So small entries are set to 0 and large
    ones are not shrunk. The penalty is not convex. Its prox is continuous for steps below
    ``reach - 1``; for longer steps, a tie goes to the point nearer 0.

    Parameters
    ----------
    weight : float or array_like, shape (n,)
        The slope at zero, which the literature calls λ. It is nonnegative, and may differ by
        entry.
    reach : float, default 3.7
        The parameter that the literature calls *a*. It must be greater than 2. The larger it
        is, the more the penalty resembles `L1`.

    Examples
    --------
    >>> from ippg.prox import SCAD
    >>> g = SCAD(weight=1.0, reach=3.0)
    >>> g([3.0]), g([30.0])
    (2.0, 2.0)
    >>> g.prox([0.5, 2.0, 5.0], step=1.0)
    array([0., 1., 5.])
    """

    weight: PerEntry
    reach: float = 3.7

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(reach=number(self.reach, "reach", above=2))

    @property
    def _knee(self) -> PerEntry:
        return self.weight

    @property
    def _continuous_below(self) -> float:
        return self.reach - 1
