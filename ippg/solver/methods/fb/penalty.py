"""A smoothed exact penalty, for the sides on which a barrier cannot act.

With the multiplier confined to (lo, hi), which is (-rho, rho) for an equality and (0, rho)
for an inequality, and with nu = width * (hi - lo),

    psi(t) = min of  hi p - lo q - nu log p - nu log q  over  p - q = t.

It is finite everywhere, and tends to rho times the violation as the width falls. The width is
not tied to mu: the inverse barrier needs mu near tol^2, which would make psi needlessly stiff.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ippg.arrays import Array


@dataclass(frozen=True)
class Penalty:
    """The arrays have one entry per side, whether or not it is penalised."""

    equality: Array
    rho: float
    width: Array
    #: An equality's slope at t = 0. As in the method of multipliers, a good estimate removes
    #: the violation at a fixed width, which spares a gradient method the ill-conditioning.
    estimate: Array

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """psi(t), and its slope y."""
        t = t + self._shift
        half = np.abs(t) / 2
        lesser = self.width + self.width**2 / (np.hypot(half, self.width) + half)
        p, q = lesser + np.maximum(t, 0.0), lesser - np.minimum(t, 0.0)
        value = self.rho * p - self._lo * q - self._nu * np.log(p * q)
        return value, self._lo + self._nu / q

    def saturated(self, y: Array) -> Array:
        """Where rho may be what holds y back. An inequality is then violated."""
        return np.abs(y) > self.rho / 2

    def centred_on(self, y: Array) -> Penalty:
        return replace(self, estimate=np.clip(y, -self.rho / 2, self.rho / 2))

    @cached_property
    def _lo(self) -> Array:
        return np.where(self.equality, -self.rho, 0.0)

    @cached_property
    def _nu(self) -> Array:
        return self.width * (self.rho - self._lo)

    @cached_property
    def _shift(self) -> Array:
        y = np.where(self.equality, self.estimate, 0.0)
        return self._nu / (self.rho - y) - self._nu / (self.rho + y)
