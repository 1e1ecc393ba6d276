"""The rows A x - u = 0 of a lifted term, which are no constraints of the user's."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.point import Point
from ippg.problem.problem import Problem


def fenchel_gap(
    problem: Problem, point: Point, subgradient: Array, gaps: Array, tol: float
) -> tuple[float, float]:
    """What open links cost, and the largest of the relative `gaps` that it does not account for.

    A subgradient s of a convex g at u is one at A x too, up to g(A x) - g(u) - s.(A x - u). So
    that much counts as left to gain. A set that A x lies outside, or a term that is not convex,
    has no such measure, and its links must hold to `tol` as constraints do.
    """
    n, m = problem.n - problem.n_auxiliary, problem.m - problem.n_auxiliary
    total, error = 0.0, largest(gaps[:m])
    if not problem.images:
        return total, largest(gaps)
    for image in problem.images:
        rows, term = image.rows, image.term
        gap, widest = np.inf, largest(gaps[m:][rows])
        if widest > tol and term.convex:
            u, opening = point.x[n:][rows], point.c[m:][rows]
            here, there = term.value(u), term.value(u + opening)
            if here is not None and there is not None:
                gap = abs(there - here - subgradient[n:][rows].dot(opening))
        if gap < np.inf:
            total += gap
        else:
            error = max(error, widest)
    return total, error
