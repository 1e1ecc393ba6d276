"""Make a dense Hessian positive definite while changing Newton's step as little as possible."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import Array

# Weights tried on the active normals, relative to the Hessian's largest entry.
_STIFFENINGS = (2.0, 100.0)


def is_definite(matrix: Array) -> bool:
    return bool(lapack.dpotrf(matrix, lower=1, clean=0)[1] == 0)


def convexify(matrix: Array, normals: Array, floor: float, ceiling: float) -> tuple[Array, float]:
    """A definite matrix, and the weight of normals.T @ normals in it.

    That term leaves the step alone while the `normals` (unit rows) stay active. Curvature that
    is still negative lies along the active face, and is mirrored.
    """
    weight, stiffened = 0.0, matrix
    if len(normals):
        gram, largest = normals.T @ normals, np.abs(matrix).max()
        for factor in _STIFFENINGS:
            weight = factor * largest
            stiffened = matrix + weight * gram
            if is_definite(stiffened):
                return stiffened, weight
    values, vectors, _ = lapack.dsyev(stiffened)
    return (vectors * np.maximum(np.maximum(values, np.minimum(-values, ceiling)), floor)) @ vectors.T, weight
