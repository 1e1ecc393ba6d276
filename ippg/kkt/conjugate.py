"""Conjugate gradients for a saddle-point system that differs from a factored one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import Array
from ippg.kkt import Solve

_TOLERANCE = 1e-6
_MOST_STEPS = 1000


def conjugate_gradients(near: Solve, remainder: Callable[[Array], Array]) -> Solve:
    """Solve the system of `near` with `remainder` added to its upper left block.

    Every iterate meets the rows as `near` does. Products with near's own matrix follow from
    the recurrence, so its infinite and huge entries never appear. Negative curvature gives NaN.
    """

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        d, y = near(a, b)
        residual, unmoved = -remainder(d), np.zeros_like(b)
        move, y_move = near(residual, unmoved)
        image, error = residual, residual @ move
        enough = _TOLERANCE**2 * error
        for _ in range(_MOST_STEPS):
            if not error > enough:
                break
            product = image + remainder(move)
            bend = move @ product
            if not bend > 0:
                return np.full_like(d, np.nan), y
            length = error / bend
            d, y, residual = d + length * move, y + length * y_move, residual - length * product
            better, y_better = near(residual, unmoved)
            error, before = residual @ better, error
            keep = error / before
            move, y_move = better + keep * move, y_better + keep * y_move
            image = residual + keep * image
        return d, y

    return solve
