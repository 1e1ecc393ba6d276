"""LU factors, with pivoting, of a sparse matrix whose pattern is symmetric."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ippg.arrays import Array, Matrix, length_of
from ippg.kkt.ordering import graph_of, has_small_separators
from ippg.kkt.refinement import refine
from ippg.kkt.sparse_ldl import SparseLDL, SymmetricPattern
from ippg.problem.matrices import with_entries

#: Up to this half-width LAPACK's band solver is quicker than SuperLU.
_WIDEST_BAND = 40
#: The relative residual to refine to, and the most that passes without pivoting.
_TOLERANCE, _MOST_RESIDUAL = 1e-13, 1e-8
#: It makes the matrix quasi-definite, and refinement takes it off again.
_REGULARISATION = 1e-9
#: With pivoting, the diagonal is still preferred while it has this share of its column's largest.
_PIVOT_THRESHOLD = 0.01


class SparseLU:
    """Remembers its ordering for as long as the pattern stays the same."""

    def __init__(self) -> None:
        self._entries: tuple[Array, Array] | None = None
        self._layout: _Band | _General | None = None

    def factor(
        self, entries: Array, i: Array, j: Array, n: int, largest_block: float
    ) -> Callable[[Array], Array] | None:
        """Solve for a vector or for columns. Repeated positions add up; singular gives NaN.

        The matrix is equilibrated, and its first n rows are those of the variables. None means that
        its factors would have a dense block of an order above `largest_block`.
        """
        if self._entries is None or not all(map(np.array_equal, self._entries, (i, j))):
            self._entries, self._layout = (i, j), _lay_out(i, j, n, largest_block)
        return None if self._layout is None else self._layout.factor(entries)


def _lay_out(i: Array, j: Array, n: int, largest_block: float) -> _Band | _General | None:
    graph = graph_of(i, j, int(i.max()) + 1)
    band = _Band(reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp), i, j)
    if band.width <= _WIDEST_BAND:
        return band
    return _General(graph, i, j, n) if has_small_separators(graph, largest_block) else None


class _Band:
    def __init__(self, order: Array, i: Array, j: Array) -> None:
        self.order, self.places = order, np.empty_like(order)
        self.places[order] = np.arange(order.size)
        column = self.places[j]
        below = self.places[i] - column
        self.width = int(np.abs(below).max())
        self.cells = column * (3 * self.width + 1) + (2 * self.width + below)

    def factor(self, entries: Array) -> Callable[[Array], Array]:
        order, places, width = self.order, self.places, self.width
        band = np.bincount(self.cells, entries, order.size * (3 * width + 1))
        factors, pivots, _ = lapack.dgbtrf(
            band.reshape(order.size, -1).T, width, width, overwrite_ab=1
        )
        return lambda rhs: lapack.dgbtrs(factors, width, width, rhs[order], pivots)[0][places]


class _General:
    """Pivoting spoils the ordering, so it is kept for systems that refinement cannot solve."""

    def __init__(self, graph: Matrix, i: Array, j: Array, n: int) -> None:
        graph.sum_duplicates()
        self.pattern = pattern = SymmetricPattern(graph)
        keys = pattern.rows * pattern.size + pattern.columns
        self.slots = np.searchsorted(keys, i.astype(np.intp) * pattern.size + j)
        self.added = np.where(np.arange(pattern.size) < n, _REGULARISATION, -_REGULARISATION)

    def factor(self, entries: Array) -> Callable[[Array], Array]:
        pattern = self.pattern
        values = np.bincount(self.slots, entries, pattern.rows.size)
        matrix = with_entries(pattern.matrix, values.copy())
        values[pattern.diagonal] += self.added
        near = SparseLDL(pattern).factor(values)  # its own, since the caller may keep it
        pivoted: list[Callable[[Array], Array]] = []

        def solve_one(rhs: Array) -> Array:
            if near is not None and not pivoted:
                solution, residual = refine(matrix.dot, near.solve, rhs, _TOLERANCE)
                if (
                    residual is None
                    or length_of(residual) <= _MOST_RESIDUAL
                    or not length_of(rhs) < np.inf
                ):
                    return solution
            if not pivoted:
                pivoted.append(_with_pivoting(matrix.tocsc()))
            return pivoted[0](rhs)

        return lambda rhs: np.apply_along_axis(solve_one, 0, rhs)


def _with_pivoting(matrix: sparse.csc_matrix) -> Callable[[Array], Array]:
    try:
        return splu(matrix, diag_pivot_thresh=_PIVOT_THRESHOLD).solve
    except RuntimeError:
        return lambda rhs: np.full_like(rhs, np.nan)
