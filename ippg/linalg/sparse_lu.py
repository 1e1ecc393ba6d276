"""Factor a sparse matrix with a symmetric pattern: as a band if it can be ordered into one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ippg.arrays import Array

# Up to this half-width LAPACK's band solver is several times quicker than SuperLU.
_WIDEST_BAND = 40


def sparse_lu(entries: Array, i: Array, j: Array, size: int) -> Callable[[Array], Array]:
    """Solve for a vector or for columns. Repeated positions add up; singular gives NaN."""
    matrix = sparse.csc_matrix((entries, (i, j)), shape=(size, size))
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.intp)
    place = np.empty(size, np.intp)
    place[order] = np.arange(size)
    column = place[j]
    below = place[i] - column
    width = int(np.abs(below).max())
    if width > _WIDEST_BAND:
        try:
            return splu(matrix).solve
        except RuntimeError:
            return lambda rhs: np.full_like(rhs, np.nan)
    height = 3 * width + 1
    band = np.bincount(column * height + (2 * width + below), entries, size * height)
    factors, pivots, _ = lapack.dgbtrf(band.reshape(size, height).T, width, width, overwrite_ab=1)
    return lambda rhs: lapack.dgbtrs(factors, width, width, rhs[order], pivots)[0][place]
