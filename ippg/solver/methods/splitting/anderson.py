"""Anderson acceleration (type II) of a fixed-point iteration z <- z + residual(z)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import Array, length_of

#: Keeps nearly dependent pairs from giving huge coefficients.
_REGULARISATION = 1e-10
#: A constant residual, as while a multiplier grows, would be extrapolated without end. This
#: share of each move's square joins the regularisation.
_DRIFT = 1e-8
#: An extrapolation is undone if it raises the residual by more than this factor.
_SAFEGUARD = 2.0


class Anderson:
    """Remembers the last few moves of one map. Make a new one when the map changes.

    Lengths are those of vectors times `weights`.
    """

    def __init__(self, memory: int, weights: Array, convex: bool) -> None:
        self._weights, self._convex = weights, convex
        self._moves = np.empty((memory, weights.size))  # differences of z + residual
        self._changes = np.empty((memory, weights.size))  # of the weighted residual, of length 1
        self._gram = np.zeros((memory, memory))
        self._count = 0
        self._last: tuple[Array, Array] | None = None  # z + residual, and the weighted residual
        self.length = np.inf  # of the last residual

    def shifted(self) -> None:
        """The map has changed by a constant, which spoils only the next pair."""
        self._last = None

    def next(self, z: Array, residual: Array) -> Array:
        """Where to evaluate the map next."""
        plain, weighted = z + residual, residual * self._weights
        last, self._last = self._last, (plain, weighted)
        before, self.length = self.length, length_of(weighted)
        if last is not None:
            if self._count and not self.length <= _SAFEGUARD * before:
                self._count, self._last, self.length = 0, None, before
                return last[0]
            self._remember(plain - last[0], weighted - last[1])
        used = min(self._count, len(self._moves))
        if not used:
            return plain
        _, shares, failed = lapack.dposv(self._gram[:used, :used], self._changes[:used] @ weighted)
        jump = shares.dot(self._moves[:used])
        # A saddle point is a fixed point too. Only a move against the plain one can lead there.
        if failed or not (self._convex or (jump * self._weights).dot(weighted) <= self.length**2):
            self._count = 0
            return plain
        return plain - jump

    def _remember(self, move: Array, change: Array) -> None:
        length = length_of(change)
        if not 0 < length < np.inf:
            return
        at = self._count % len(self._moves)
        self._count += 1
        used = min(self._count, len(self._moves))
        np.multiply(move, 1 / length, self._moves[at])
        np.multiply(change, 1 / length, self._changes[at])
        self._gram[at, :used] = self._gram[:used, at] = self._changes[:used].dot(self._changes[at])
        drift = length_of(self._moves[at] * self._weights)
        self._gram[at, at] += _REGULARISATION + _DRIFT * drift * drift
