"""Solve a linear system with the factors of a regularised one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import Array, length_of

_MOST_REFINEMENTS = 10
#: A step that leaves this share of the residual shows a singular system, or only rounding.
_STAGNATION = 0.9


def refine(
    times: Callable[[Array], Array],
    near: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
    weights: Array | float = 1.0,
) -> tuple[Array, Array | None]:
    """Solve times(x) = rhs, given the solver of a system nearby.

    Also returns the relative residual where that misses the tolerance, and else None.

    This is the generalised conjugate residual method, in the norm that `weights` gives. Unlike
    plain iterative refinement, it removes the few directions in which the two systems differ much
    at one step each.
    """
    size = length_of(rhs * weights)
    if size == 0:
        return np.zeros_like(rhs), None
    solution = near(rhs)
    residual = (rhs - times(solution)) * weights
    error = length_of(residual)
    basis: list[tuple[Array, Array]] = []
    while error > tolerance * size and len(basis) < _MOST_REFINEMENTS:
        move = near(residual / weights)
        image = times(move) * weights
        for old_move, old_image in basis:
            overlap = image.dot(old_image)
            move, image = move - overlap * old_move, image - overlap * old_image
        length = length_of(image)
        if not length > 0:
            break
        move, image = move / length, image / length
        share = image.dot(residual)
        solution, residual = solution + share * move, residual - share * image
        error, before = length_of(residual), error
        basis.append((move, image))
        if len(basis) > 1 and error > _STAGNATION * before:
            break
    return solution, None if error <= tolerance * size else residual / size
