"""A user's prox, with its Jacobian found by probing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Step
from ippg.prox._base import Operator
from ippg.prox._jacobians import Diagonal, Implicit, Jacobian, LowRank

_SHORTEST_PROBE, _LONGEST_PROBE = 1e-7, 1e-3
_MATCH = 1e-3  # how closely a guessed structure must reproduce a probe


class BlackBox(Operator):
    """Serves one solve: it remembers how long a probe must be to rise above the prox's noise."""

    def __init__(
        self,
        evaluate: Callable[[Array, float], tuple[Array, float | None]],
        value: Callable[[Array], float | None] | None = None,
        jacobian: Callable[[Array, float], Any] | None = None,
        max_step: float = np.inf,
    ) -> None:
        self.evaluate, self.value, self.jacobian = evaluate, value, jacobian
        self.max_step = max_step
        self.probe, self.noise = _SHORTEST_PROBE, 4 * EPS
        self.patterns = np.zeros((2, 0))

    def __call__(self, x: Any) -> float:
        value = self._value(x)
        return np.nan if value is None else value

    def prox(self, v: Any, step: Any) -> Array:
        return self.evaluate(v, float(step))[0]

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        return self.evaluate(v, float(step))

    def _value(self, x: Array) -> float | None:
        return None if self.value is None else self.value(x)

    @property
    def _noise(self) -> float:
        return self.noise

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point = self.prox(v, step)
        if self.jacobian is not None:
            return point, _structured(self.jacobian(v, float(step)), v.size)
        if self.patterns.shape[1] != v.size:
            self.patterns = np.random.default_rng(0).uniform(0.2, 1, (2, v.size))
        extent = np.abs(v).max() or 1.0

        def slope(direction: Array) -> Array:
            longest = np.abs(direction).max()
            if not longest > 0:
                return direction * 0.0
            h = self.probe * extent / longest
            ahead = (self.prox(v + h * direction, step) - point) / h
            if np.abs(ahead).max() <= 1e3 * longest:
                return ahead
            # The probe crossed a jump of the prox, which the other side cannot also do.
            behind = (point - self.prox(v - h * direction, step)) / h
            return np.where(np.abs(behind) < np.abs(ahead), behind, ahead)

        probes = self.patterns * np.copysign(np.abs(v) + 1e-2 * extent, v)
        images = np.array([slope(probe) for probe in probes])
        found = _as_diagonal(probes, images) or _as_rank_one(probes, images, slope)
        if found is not None:
            return point, found
        if self.probe < _LONGEST_PROBE:
            uneven = np.abs(slope(probes[0] + probes[1]) - images[0] - images[1])
            moved = images[0] != 0
            if moved.any() and np.median(uneven[moved]) > 1e-4 * extent:
                self.noise = max(self.noise, self.probe * np.median(uneven[moved]) / extent)
                self.probe *= 100
                return self._linearize(v, step)
        return point, Implicit(
            lambda rows: slope(rows) if rows.ndim == 1 else np.array([slope(row) for row in rows])
        )


def _snapped(values: Array) -> Array:
    """Slopes of 0 and 1 are by far the commonest, and worth having exactly."""
    whole = np.round(values)
    return np.where(np.abs(values - whole) < 1e-6, whole, np.maximum(values, 0))


def _as_diagonal(probes: Array, images: Array) -> Jacobian | None:
    first, second = images / probes
    # Among very many entries, a few probes straddle a kink.
    odd = np.count_nonzero(np.abs(first - second) > _MATCH * np.abs(first) + 1e-6)
    return Diagonal(_snapped(first)) if odd <= 1e-3 * np.count_nonzero(first) else None


def _as_rank_one(probes: Array, images: Array, slope: Callable[[Array], Array]) -> Jacobian | None:
    """P as p on the entries that move, but for one direction: simplices, spheres and balls."""
    moves = images.any(axis=0)
    u, other = probes * moves
    # Such a P maps the plane of u and P u to itself, with its two eigenvalues.
    plane = np.linalg.qr(np.array([u, images[0]]).T)[0]
    if plane.shape[1] < 2:
        return None
    block = np.array([slope(axis) for axis in plane.T]) @ plane
    if not np.isfinite(block).all():
        return None
    values, vectors = np.linalg.eigh(block + block.T)
    values = _snapped(values / 2)
    for odd in (0, 1):
        p, vector = values[1 - odd], plane @ vectors[:, odd] * moves
        guess = LowRank(p * moves, vector[None], values[[odd]] - p)
        if np.linalg.norm(guess.apply(other) - images[1]) <= _MATCH * np.linalg.norm(images[1]):
            return guess
    return None


def _structured(given: Any, n: int) -> Jacobian:
    """What a user's `prox_jacobian` returned, as a Jacobian."""
    if not (sparse.issparse(given) or hasattr(given, "matvec")):
        given = np.asarray(given, dtype=float)
    if given.shape == (n,):
        return Diagonal(given)
    if given.shape != (n, n):
        raise ValueError(
            f"`prox.prox_jacobian` returned shape {given.shape}. Return the diagonal, of shape "
            f"{(n,)}, or a matrix or LinearOperator of shape {(n, n)}."
        )
    if sparse.issparse(given) and given.count_nonzero() == np.count_nonzero(given.diagonal()):
        return Diagonal(given.diagonal().astype(float))
    return Implicit(lambda rows: np.asarray(given @ rows.T).T)
