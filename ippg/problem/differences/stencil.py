"""Probes along every axis at once, and the weights that turn their values into slopes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array


class Weights(NamedTuple):
    of_rises: Array  # a row per probe of a variable
    gain: Array  # the rounding error of a slope, per unit of rounding error in the function
    lag: Array  # how far from x a forward slope is exact, roughly

    def slopes(self, rises: Array) -> Array:
        """From the rises (probe, variable, value), a row per variable."""
        terms = self.of_rises[:, :, None] * rises
        return terms[0] if len(terms) == 1 else terms[0] + terms[1]


def weigh(offsets: Array) -> Weights:
    """For one or two probes of each variable, at these offsets."""
    if len(offsets) == 1:
        lengths = np.abs(offsets[0])
        return Weights(1.0 / offsets, 1.0 / lengths, 0.5 * lengths)
    a, b = offsets
    weights = np.array([b / a, -a / b]) / (b - a)  # of the parabola through 0, a and b
    first, second = weights
    gain = 0.5 * (np.abs(first) + np.abs(second) + np.abs(first + second))
    return Weights(weights, gain, np.zeros(a.size))


class Stencil:
    """Every variable moved alone to its `targets`, which hold a row per probe."""

    def __init__(self, x: Array, targets: Array) -> None:
        order, n = targets.shape
        self.targets, self.weights = targets, weigh(targets - x)
        self.probes = np.empty((order * n, n))
        self.probes[:] = x
        self.probes.reshape(order, -1)[:, :: n + 1] = targets


class Steps:
    """A step per variable at one point. Functions that are differenced alike share it."""

    def __init__(self, lengths: Array, order: int, columns: Array) -> None:
        self.lengths, self.order, self.columns = lengths, order, columns
        self.unhindered: Stencil | None = None  # built by the first function with room for it
