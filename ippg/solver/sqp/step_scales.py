"""The scales in which a step's length is measured, from one iterate to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest

#: A start this far above 1 leaves open whether it is in large units or just far out.
_FAR = 100.0


class StepScales(NamedTuple):
    """A variable's scale is its magnitude, between a floor and its distance from the start."""

    start: Array
    typical: Array
    floor: Array
    least_floor: Array
    may_grow: bool

    @staticmethod
    def of(start: Array, typical: Array) -> StepScales:
        # A start far out says nothing of how near zero the solution may be.
        floor = np.where(np.abs(start) < typical, typical, np.minimum(typical, 1.0))
        return StepScales(start, typical, floor, floor, largest(typical / floor) > _FAR)

    def at(self, x: Array) -> Array:
        return np.maximum(np.minimum(np.abs(x), self.typical + np.abs(x - self.start)), self.floor)

    def for_curvature(self, magnitude: float, diagonal: Array) -> StepScales:
        """A variable that is as flat as its start was large is in large units after all."""
        width = np.sqrt(magnitude / (diagonal + 1e-300))
        return self._replace(floor=np.maximum(np.minimum(width, self.typical), self.least_floor))
