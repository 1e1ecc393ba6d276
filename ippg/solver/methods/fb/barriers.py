"""Barrier functions. Each maps negative t to b(t) and b'(t)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ippg.arrays import Array

Barrier: TypeAlias = Callable[[Array], tuple[Array, Array]]


def inverse(t: Array) -> tuple[Array, Array]:
    """The paper's choice, b(t) = -1/t."""
    value = -1.0 / t
    return value, value * value


def log(t: Array) -> tuple[Array, Array]:
    """b(t) = -log(-t), which lacks the lower bound that the paper's proofs assume."""
    return -np.log(-t), -1 / t


def choose_barrier(option: str | Barrier) -> Barrier:
    """The barrier that the option names, or the user's own behind a check of its output."""
    if isinstance(option, str):
        return {"inverse": inverse, "log": log}[option]

    def checked(t: Array) -> tuple[Array, Array]:
        returned = option(t.copy())
        try:
            value, slope = (np.array(part, dtype=float) for part in returned)
            well_shaped = value.shape == slope.shape == t.shape
        except (TypeError, ValueError):
            well_shaped = False
        if not well_shaped:
            raise ValueError(
                f"`barrier` returned {returned!r} for t of shape {t.shape}. "
                "Return the pair (b(t), b'(t)), each an array shaped like t."
            )
        if (slope < 0).any():
            raise ValueError(
                f"`barrier` returned b'(t) = {slope.min():.3g} at t = {t[slope.argmin()]:.3g}. "
                "A barrier must rise as t climbs to 0 from below: check the sign."
            )
        return value, slope

    return checked
