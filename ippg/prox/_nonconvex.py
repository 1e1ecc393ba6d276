"""Nonconvex separable penalties. Where the prox is not unique, it takes the point nearer 0."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ippg.arrays import EPS, Array, Step
from ippg.prox._jacobians import Diagonal
from ippg.prox._parameters import PerEntry, number
from ippg.prox._separable import Branch, Weighted, moves

#: Stands in for |v| = 0 in a denominator; its power 3/2 is still a normal float.
NEARLY_ZERO = 1e-200


@dataclass(frozen=True, eq=False, repr=False)
class L0(Weighted):
    """g(x) = sum(weight * (x != 0)). `weight` is a number or one per entry.

    The prox keeps the entries above sqrt(2 * step * weight) in size; ties go to 0.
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
    """g(x) = sum(weight * sqrt(|x|)). `weight` is a number or one per entry.

    The prox zeroes the entries up to 1.5 * (step * weight)**(2/3) in size; ties go to 0.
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

    @property
    @abstractmethod
    def _knee(self) -> PerEntry:
        """Where the slope starts to fall."""

    @property
    @abstractmethod
    def _continuous_below(self) -> float:
        """Minus the inverse of the curvature past the knee."""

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
    """Zhang's minimax concave penalty. `weight` is a number or one per entry.

    Each entry costs weight * |x| - x**2 / (2 * reach) up to |x| = weight * reach, and no more
    beyond. The prox is continuous for steps under `reach`; for others, ties go to 0.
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


@dataclass(frozen=True, eq=False, repr=False)
class SCAD(FoldedConcave):
    """Fan and Li's smoothly clipped absolute deviation. `weight` is a number or one per entry.

    Each entry costs weight * |x| - max(|x| - weight, 0)**2 / (2 * (reach - 1)) up to
    |x| = weight * reach, and no more beyond; `reach` exceeds 2. The prox is continuous for
    steps under reach - 1; for others, ties go to the point nearer 0.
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
