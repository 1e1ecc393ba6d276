"""The shortest vector in a polyhedron: how a probe finds its way out of a corner."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from ippg.arrays import Array, Matrix, dense

#: The most entries for which the dense, exact solver is the faster one.
NNLS_ENTRIES = 40_000
#: By how much the answer may miss a limit. Callers leave more than this to spare.
TOLERANCE = 0.25


def shortest(normals: Matrix, limits: Array, low: Array, high: Array) -> Array | None:
    """About the least d with normals @ d <= limits and low <= d <= high; None if there is none."""
    for solver in (_by_least_squares, _by_dual_ascent):
        d = solver(normals, limits, low, high)
        if d is not None:
            d = np.minimum(np.maximum(d, low), high)
            return d if (normals @ d <= limits + TOLERANCE).all() else None
    return None


def _by_least_squares(normals: Matrix, limits: Array, low: Array, high: Array) -> Array | None:
    """Lawson and Hanson's reduction of least distance to nonnegative least squares."""
    k, n = normals.shape
    above, below = np.flatnonzero(high < np.inf), np.flatnonzero(low > -np.inf)
    sides = k + len(above) + len(below)
    if sides * n > NNLS_ENTRIES:
        return None
    system = np.zeros((n + 1, sides))
    system[:n, :k] = dense(normals).T
    system[above, k + np.arange(len(above))] = 1.0
    system[below, k + len(above) + np.arange(len(below))] = -1.0
    system[n] = np.concatenate([limits, high[above], -low[below]])
    target = np.zeros(n + 1)
    target[n] = -1.0
    try:
        weights, distance = nnls(system, target, maxiter=10 * sides + 30)
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    # The last residual equals distance**2, which is free of the cancellation in computing it.
    return -(system[:n] @ weights) / distance**2


def _by_dual_ascent(normals: Matrix, limits: Array, low: Array, high: Array) -> Array:
    """Needs only products with the normals, and takes the box by clipping."""

    def primal(weights: Array) -> Array:
        return np.clip(-(normals.T @ weights), low, high)

    def negated_dual(weights: Array) -> tuple[float, Array]:
        d = primal(weights)
        excess = normals @ d - limits
        return -(d @ d / 2 + weights @ excess), -excess

    options = {"gtol": TOLERANCE / 4, "ftol": 0.0, "maxiter": 500}
    start, positive = np.zeros(len(limits)), Bounds(0.0, np.inf)
    found = minimize(
        negated_dual, start, jac=True, method="L-BFGS-B", bounds=positive, options=options
    )
    return primal(found.x)
