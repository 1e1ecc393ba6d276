"""Factor a sparse matrix with a symmetric pattern: as a band if it can be ordered into one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ippg.arrays import Array

# Up to this half-width LAPACK's band solver is quicker than SuperLU.
_WIDEST_BAND = 40


class SparseLU:
    """Remembers its ordering for as long as the pattern stays the same."""

    def __init__(self) -> None:
        self.pattern: tuple[Array, Array] | None = None

    def factor(self, entries: Array, i: Array, j: Array) -> Callable[[Array], Array]:
        """Solve for a vector or for columns. Repeated positions add up; singular gives NaN."""
        if self.pattern is None or not all(map(np.array_equal, self.pattern, (i, j))):
            self._order(i, j)
        order, place, width = self.order, self.place, self.width
        if width > _WIDEST_BAND:
            return _superlu(sparse.csc_matrix((entries, (i, j))))
        band = np.bincount(self.cells, entries, order.size * (3 * width + 1))
        factors, pivots, _ = lapack.dgbtrf(
            band.reshape(order.size, -1).T, width, width, overwrite_ab=1
        )
        return lambda rhs: lapack.dgbtrs(factors, width, width, rhs[order], pivots)[0][place]

    def _order(self, i: Array, j: Array) -> None:
        graph = sparse.csr_matrix((np.ones(i.size, bool), (i, j)))
        self.pattern = i, j
        self.order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
        self.place = np.empty_like(self.order)
        self.place[self.order] = np.arange(self.order.size)
        column = self.place[j]
        below = self.place[i] - column
        self.width = int(np.abs(below).max())
        self.cells = column * (3 * self.width + 1) + (2 * self.width + below)


def _superlu(matrix: sparse.csc_matrix) -> Callable[[Array], Array]:
    try:
        return splu(matrix).solve
    except RuntimeError:
        return lambda rhs: np.full_like(rhs, np.nan)
