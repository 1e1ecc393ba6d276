"""Tell g's share of a subgradient of g plus a box from the box's share."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.prox._base import Operator
from ippg.prox._kinks import kinks_of


def split_normal(
    term: Operator | None, lb: Array, ub: Array, x: Array, normal: Array
) -> tuple[Array, Array]:
    """Write `normal` as a subgradient of `term` at x plus multipliers of the active bounds."""
    if term is None:
        return np.zeros_like(x), normal
    least, most = np.where(x <= lb, -np.inf, 0.0), np.where(x >= ub, np.inf, 0.0)
    on_bound = least < most
    if not (on_bound.any() and normal.any()):
        return normal, np.zeros_like(x)
    if (kinks := kinks_of(term, x)) is not None:
        subgradient = kinks.nearest_subgradient(x, normal)
        y_bounds = np.clip(normal - subgradient, least, most)
        return normal - y_bounds, y_bounds
    # The probe moves x far above the prox's noise, but too little to bend g.
    reach = min(10 * term._noise**0.5, 1e-3) * (np.abs(x).max() or 1.0)
    step = min(reach / np.abs(normal).max(), getattr(term, "max_step", np.inf) / 2)
    y_bounds = np.zeros_like(x)
    # A short prox step gives the subgradient nearest to its argument. Projecting in turn on
    # the subgradients and on the bounds' cone ends at once where g is separable.
    for _ in range(1 if term._separable else 500):
        missed = (term._evaluate(x + step * (normal - y_bounds), step)[0] - x) / step
        y_bounds, before = np.clip(y_bounds + missed, least, most), y_bounds
        if np.abs(y_bounds - before).max() <= 1e-10 * np.abs(normal).max():
            break
    return normal - y_bounds, y_bounds
