"""Find the Jacobian of a user's prox, and its structure, by differences."""

from __future__ import annotations

import math

import numpy as np

from ippg.arrays import EPS, Array, largest, length_of
from ippg.jacobians import Diagonal, Implicit, Jacobian, LowRank, Product

_MOST_DOUBTS = 5  # entries that are worth a probe of their own


class Prober:
    def __init__(self, n: int) -> None:
        self.rng = np.random.default_rng(0)
        self.patterns = self.rng.uniform(0.2, 1, (2, n))
        self.noise = 4 * EPS  # of the prox, relative to its argument
        self.checks_left = 4

    def jacobian(self, prox: Product, v: Array, point: Array) -> Jacobian:
        """At v, whose prox is `point`: diagonal or of rank one where probes bear that out."""
        extent = largest(np.abs(v)) or 1.0
        reach = min(max(3 * math.sqrt(self.noise), 1e-7), 1e-3)
        blur = max(30 * self.noise / reach, 1e-5)

        def slope(direction: Array) -> Array:
            longest = largest(np.abs(direction))
            if not longest > 0:
                return direction * 0.0
            h = reach * extent / longest
            ahead = (prox(v + h * direction) - point) / h
            if largest(np.abs(ahead)) <= 1e3 * longest:
                return ahead
            # The probe crossed a jump of the prox; the other side seldom does too.
            behind = (point - prox(v - h * direction)) / h
            lesser = np.where(np.abs(behind) < np.abs(ahead), behind, ahead)
            return np.where(np.abs(lesser) <= 1e3 * longest, lesser, 0.0)

        # Small entries get short probes, which stay clear of their kinks, if noise allows.
        probes = self.patterns * np.copysign(np.abs(v) + (1e-2 if blur == 1e-5 else 1) * extent, v)
        images = np.array([slope(probe) for probe in probes])
        found = _as_diagonal(probes, images, slope, blur) or _as_rank_one(
            probes, images, slope, blur
        )
        if found is not None:
            return found
        if self.checks_left:
            self.checks_left -= 1
            noise = min(self._unevenness(prox, v, extent) for _ in range(2))
            if noise > max(1e-11, 2 * self.noise):
                self.noise = 2 * noise
                return self.jacobian(prox, v, point)
        return Implicit(
            lambda rows: slope(rows) if rows.ndim == 1 else np.array([slope(row) for row in rows])
        )

    def _unevenness(self, prox: Product, v: Array, extent: float) -> float:
        """A second difference near v but off its ties and kinks: noise, if it is anything."""
        middle = v + 1e-3 * extent * self.rng.normal(size=v.size)
        move = 1e-6 * extent * self.rng.normal(size=v.size)
        behind, here, ahead = prox(middle - move), prox(middle), prox(middle + move)
        second = np.abs(ahead - 2 * here + behind)[ahead != behind]
        return float(np.median(second)) / extent if second.size else 0.0


def _snapped(values: Array, blur: float) -> Array:
    """Slopes of 0 and 1 are by far the commonest, and worth having exactly."""
    whole = np.round(values)
    return np.where(np.abs(values - whole) < blur, whole, np.maximum(values, 0))


def _as_diagonal(probes: Array, images: Array, slope: Product, blur: float) -> Jacobian | None:
    first, second = images / probes
    odd = (np.abs(first - second) > 1e-3 * np.abs(first) + blur).nonzero()[0]

    def moves_alone(entry: int) -> bool:
        alone = np.arange(first.size) == entry
        others = slope(probes[0] * alone)[~alone]
        return largest(np.abs(others)) <= blur * abs(probes[0, entry])

    # A probe may straddle a kink, and among very many entries some do.
    few = odd.size <= 1e-3 * np.count_nonzero(first)
    if few or (odd.size <= _MOST_DOUBTS and all(map(moves_alone, odd))):
        return Diagonal(_snapped(first, blur))
    return None


def _as_rank_one(probes: Array, images: Array, slope: Product, blur: float) -> Jacobian | None:
    """P as p on the entries that move, but for one direction: simplices, spheres and balls."""
    moves = images.any(axis=0)
    u, other = probes * moves
    if u.size < 2 or not np.isfinite(images).all():
        return None
    # Such a P maps the plane of u and P u to itself, with its two eigenvalues.
    plane = np.linalg.qr(np.array([u, images[0]]).T)[0]
    block = np.array([slope(axis) for axis in plane.T]) @ plane
    values, vectors = np.linalg.eigh(block + block.T)
    values = _snapped(values / 2, blur)
    for odd in (0, 1):
        p, vector = values[1 - odd], plane @ vectors[:, odd] * moves
        guess = LowRank(p * moves, vector[None], values[[odd]] - p)
        if length_of(guess.apply(other) - images[1]) <= 10 * blur * length_of(images[1]):
            return guess
    return None
