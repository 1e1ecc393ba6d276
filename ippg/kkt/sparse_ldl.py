"""L D L.T of sparse quasi-definite matrices, by qdldl if it is installed and else by SuperLU.

Such a matrix allows any order of pivots, so the order is found once, and the pivots' signs give
the inertia.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ippg.arrays import Array, Matrix, length_of
from ippg.kkt.ordering import minimum_degree_order
from ippg.problem.matrices import row_of_each, with_entries


class Factors(NamedTuple):
    """They may be overwritten by the next factorisation on the same pattern."""

    solve: Callable[[Array], Array]
    negative: int  # how many eigenvalues are


class Part(NamedTuple):
    """A matrix in compressed columns, and where its values lie among those of the pattern."""

    template: Matrix
    slots: Array

    def filled(self, values: Array) -> Matrix:
        return with_entries(self.template, values.take(self.slots))


class SymmetricPattern:
    """A symmetric csr pattern with a full diagonal. It holds no state of any one solve."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]
        self.rows, self.columns = row_of_each(matrix), matrix.indices
        self.diagonal = (self.rows == self.columns).nonzero()[0]

    @cached_property
    def upper(self) -> Part:
        # By symmetry, the compressed rows serve as compressed columns.
        slots = (self.columns <= self.rows).nonzero()[0]
        return self._part(self.columns[slots], self.rows[slots], slots)

    @cached_property
    def ordered(self) -> tuple[Part, Array, Array]:
        """The matrix permuted to reduce fill, the order, and each row's place in it."""
        order = minimum_degree_order(self.matrix)
        places = np.argsort(order)
        rows, columns = places[self.columns], places[self.rows]
        slots = np.argsort(columns * self.size + rows)
        return self._part(rows[slots], columns[slots], slots), order, places

    def _part(self, rows: Array, columns: Array, slots: Array) -> Part:
        starts = np.searchsorted(columns, np.arange(self.size + 1)).astype(np.int32)
        arrays = np.zeros(rows.size), rows.astype(np.int32), starts
        template = sparse.csc_matrix(arrays, shape=(self.size, self.size))
        template.has_canonical_format = True
        return Part(template, slots)


@cache
def fast_library() -> Any:
    """qdldl, of the extra `fast`, or None."""
    try:
        return import_module("qdldl")
    except ImportError:
        return None


class SparseLDL:
    """Factors a sequence of matrices on one pattern."""

    def __init__(self, pattern: SymmetricPattern) -> None:
        self._pattern = pattern
        self._solver: Any = None
        #: The multiplications that a factorisation takes, once there has been one.
        self.work = 0.0

    def factor(self, values: Array) -> Factors | None:
        """None if a pivot is zero or not finite."""
        try:
            found = self._by_qdldl(values) if fast_library() else self._by_superlu(values)
        except RuntimeError:  # a zero pivot
            return None
        solve, pivots, starts = found
        if not (length_of(pivots) < np.inf and np.count_nonzero(pivots) == pivots.size):
            return None
        if not self.work:
            self.work = length_of(np.diff(starts()) + 1.0) ** 2
        return Factors(solve, int(np.count_nonzero(pivots < 0)))

    def _by_qdldl(self, values: Array) -> tuple[Callable, Array, Callable]:
        upper = self._pattern.upper.filled(values)
        if self._solver is None:
            self._solver = fast_library().Solver(upper, True)
        else:
            self._solver.update(upper, True)
        lower, pivots, _ = self._solver.factors()
        return self._solver.solve, pivots, lambda: lower.indptr

    def _by_superlu(self, values: Array) -> tuple[Callable, Array, Callable]:
        part, order, places = self._pattern.ordered
        # Sparse problems have small supernodes, for which SuperLU's default panels are too wide.
        factors = splu(
            part.filled(values),
            "NATURAL",
            0.0,
            relax=1,
            panel_size=3,
            options={"SymmetricMode": True},
        )
        if not np.array_equal(factors.perm_r, factors.perm_c):
            raise RuntimeError("SuperLU left the diagonal")

        def solve(rhs: Array) -> Array:
            return factors.solve(rhs.take(order)).take(places)

        return solve, factors.U.diagonal(), lambda: factors.L.indptr
