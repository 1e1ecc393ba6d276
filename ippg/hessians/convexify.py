"""Make a dense Hessian positive definite while changing Newton's step as little as possible."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import Array, largest, product

# Weights tried on the active normals, relative to the Hessian's largest entry.
_STIFFENINGS = (2.0, 100.0)


def is_definite(matrix: Array) -> bool:
    return bool(lapack.dpotrf(matrix, 1, 0)[1] == 0)


def convexify(matrix: Array, gram: Array, floor: float, ceiling: float) -> tuple[Array, float]:
    """A definite matrix, and the weight of `gram` in it.

    `gram` sums the outer products of the active unit normals, so adding it leaves the step
    alone while they stay active. Curvature that is still negative lies along the active face
    and is mirrored, but only up to `ceiling`: a learnt value that is wrong gets corrected only
    if steps go that way.
    """
    weight, stiffened = 0.0, matrix
    if np.count_nonzero(gram):
        for factor in _STIFFENINGS:
            weight = factor * largest(np.abs(matrix))
            stiffened = matrix + weight * gram
            if is_definite(stiffened):
                return stiffened, weight
    values, vectors, _ = lapack.dsyevd(stiffened)
    values = np.maximum(np.maximum(values, floor), np.minimum(-values, ceiling))
    return product(vectors * values, vectors.T), weight
