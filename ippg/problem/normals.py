"""Tell g's share of a subgradient of g plus a box from the box's share."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.term import Term


def split_normal(
    term: Term | None, lb: Array, ub: Array, x: Array, normal: Array
) -> tuple[Array, Array]:
    """Write `normal` as a subgradient of `term` at x plus multipliers of the active bounds."""
    if term is None:
        return np.zeros_like(x), normal
    least, most = np.where(x <= lb, -np.inf, 0.0), np.where(x >= ub, np.inf, 0.0)
    on_bound = least < most
    if not (on_bound.any() and normal.any()):
        return normal, np.zeros_like(x)
    if (kinks := term.absolute_values(x)) is not None:
        subgradient = kinks.nearest_subgradient(x, normal)
        y_bounds = np.clip(normal - subgradient, least, most)
        return normal - y_bounds, y_bounds
    # The probe moves x far above the prox's noise, but too little to bend g.
    reach = min(10 * term.noise**0.5, 1e-3) * (np.abs(x).max() or 1.0)
    step = min(reach / np.abs(normal).max(), term.max_step / 2)
    y_bounds = np.zeros_like(x)
    # A short prox step gives the subgradient nearest to its argument. Projecting in turn on
    # the subgradients and on the bounds' cone ends at once where g is separable.
    for _ in range(1 if term.separable else 500):
        missed = (term.evaluate(x + step * (normal - y_bounds), step)[0] - x) / step
        y_bounds, before = np.clip(y_bounds + missed, least, most), y_bounds
        if np.abs(y_bounds - before).max() <= 1e-10 * np.abs(normal).max():
            break
    return normal - y_bounds, y_bounds
