"""The scales in which a step's length is measured, from one iterate to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array


class StepScales(NamedTuple):
    """A variable's scale is its magnitude, between a floor and its distance from the start."""

    start: Array
    typical: Array
    floor: Array

    @staticmethod
    def of(start: Array, typical: Array) -> StepScales:
        # A start far out says nothing of how near zero the solution may be.
        floor = np.where(np.abs(start) < typical, typical, np.minimum(typical, 1.0))
        return StepScales(start, typical, floor)

    def at(self, x: Array) -> Array:
        return np.maximum(np.minimum(np.abs(x), self.typical + np.abs(x - self.start)), self.floor)
