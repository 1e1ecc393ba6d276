"""A difference scheme and the length of its steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ippg.arrays import Array

FORWARD, CENTRAL, COMPLEX = SCHEMES = ("2-point", "3-point", "cs")

# Keeps the usual step from being a power of two, whose probes would pass for single precision.
UNROUND = 1.01


@dataclass(frozen=True, eq=False)
class Rule:
    """What the user asked for. A step is a number or one per variable."""

    scheme: str = FORWARD
    absolute: Array | None = None
    relative: Array | None = None

    @property
    def has_steps(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def steps(self, scheme: str, magnitudes: Array, precision: float) -> Array:
        """Steps for `scheme`, which is this rule's own or the sharper one that replaced it."""
        # These powers balance rounding against truncation.
        power = 1 / 2 if scheme == FORWARD else 1 / 3
        natural = UNROUND * precision**power * magnitudes
        if self.absolute is not None:
            # As in scipy, a step that rounding would swallow gives way to the natural one.
            return np.where(magnitudes + self.absolute > magnitudes, self.absolute, natural)
        if self.relative is not None:
            return np.maximum(self.relative, precision) * magnitudes
        return natural
