"""Anderson acceleration (type II) of a fixed-point iteration z <- z + residual(z)."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, length_of

#: Each pair costs three passes over z per iteration, which is little beside a decomposition.
_MEMORY = 20
#: Keeps nearly dependent pairs from giving huge coefficients.
_REGULARISATION = 1e-10
#: A constant residual, as while a multiplier grows, would be extrapolated without end. This
#: share of each move's square joins the regularisation.
_DRIFT = 1e-8
#: An extrapolation is undone if it raises the residual by more than this factor.
_SAFEGUARD = 2.0


class Anderson:
    """Remembers the last few moves of one map. Make a new one when the map changes."""

    def __init__(self, size: int, convex: bool) -> None:
        self._convex = convex
        self._moves = np.empty((_MEMORY, size))  # differences of z + residual
        self._changes = np.empty((_MEMORY, size))  # differences of the residual, of unit length
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._count = 0
        self._last: tuple[Array, Array] | None = None  # z + residual, and the residual

    def next(self, z: Array, residual: Array) -> Array:
        """Where to evaluate the map next."""
        plain, last = z + residual, self._last
        self._last = plain, residual
        if last is None:
            return plain
        if self._count and not length_of(residual) <= _SAFEGUARD * length_of(last[1]):
            self._count, self._last = 0, None
            return last[0]
        self._remember(plain - last[0], residual - last[1])
        used = min(self._count, _MEMORY)
        if not used:
            return plain
        weights = np.linalg.solve(self._gram[:used, :used], self._changes[:used].dot(residual))
        extrapolated = plain - weights.dot(self._moves[:used])
        # A saddle point is a fixed point too. Only a move against the plain one can lead there.
        if not self._convex and (extrapolated - z).dot(residual) < 0:
            self._count = 0
            return plain
        return extrapolated

    def _remember(self, move: Array, change: Array) -> None:
        length = length_of(change)
        if not 0 < length < np.inf:
            return
        at = self._count % _MEMORY
        self._count += 1
        used = min(self._count, _MEMORY)
        self._moves[at], self._changes[at] = move / length, change / length
        self._gram[at, :used] = self._gram[:used, at] = self._changes[:used].dot(self._changes[at])
        self._gram[at, at] += _REGULARISATION + _DRIFT * (length_of(move) / length) ** 2
