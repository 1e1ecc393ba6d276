"""The dense form of a KKT system, from which the constraints have been eliminated.

    (H + J.T @ diag(1 / delta) @ J) d = a + J.T @ (b / delta)

It has Cholesky factors just where the whole system has the inertia of a minimum. Its time and
memory grow in proportion to the number of constraints, so it suits a tall J.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from ippg.arrays import Array, Matrix
from ippg.kkt.pattern import pairs_within_rows
from ippg.kkt.sparse_ldl import Factors
from ippg.problem.matrices import row_of_each

#: BLAS does about this many multiplications in the time of one that is indexed.
BLAS_SPEEDUP = 12.0
#: An indexed product that is added up by `bincount` costs this many of a sparse factorisation's.
_SCATTER = 10.0


def long_rows(lengths: Array, n: int) -> Array:
    """Those that are quicker to multiply as dense ones."""
    return _SCATTER * BLAS_SPEEDUP * lengths * lengths > n * n / 2


def condensed_work(lengths: Array, n: int) -> float:
    """The cost with rows of these lengths, in the multiplications of a sparse factorisation."""
    of_rows = np.minimum(_SCATTER * lengths * lengths, n * n / (2 * BLAS_SPEEDUP)).sum()
    return float(n**3 / (6 * BLAS_SPEEDUP) + 4 * n * n + of_rows)


class Condensed:
    """Serves the Jacobians of one pattern."""

    def __init__(self, jacobian: Matrix) -> None:
        if isinstance(jacobian, np.ndarray):
            return
        n, rows, columns = jacobian.shape[1], row_of_each(jacobian), jacobian.indices
        is_long = long_rows(np.diff(jacobian.indptr).astype(float), n)
        self._rows, self._long = rows, is_long[rows].nonzero()[0]
        self._block = int(np.count_nonzero(is_long)), n
        self._block_cells = ((np.cumsum(is_long) - 1)[rows] * n + columns)[self._long]
        short = (~is_long[rows]).nonzero()[0]
        self._first, self._second = (short[side] for side in pairs_within_rows(rows[short]))
        self._cells = columns[self._first].astype(np.intp) * n + columns[self._second]

    def factor(
        self, hessian: Array, jacobian: Matrix, transposed: Matrix, delta: Array
    ) -> Factors | None:
        """None unless the inertia is that of a minimum. `hessian` is overwritten."""
        n, roots = len(hessian), delta**-0.5
        if isinstance(jacobian, np.ndarray):
            block = jacobian * roots[:, None]
        else:
            values = jacobian.data * roots.take(self._rows)
            products = values.take(self._first) * values.take(self._second)
            np.add.at(hessian.ravel(), self._cells, products)
            block = np.zeros(self._block)
            np.put(block, self._block_cells, values.take(self._long))
        matrix = hessian.T  # the same, in the order that LAPACK wants
        if block.size:
            matrix = blas.dsyrk(1.0, block.T, 1.0, matrix, lower=1, overwrite_c=1)
        cholesky, failed = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        if failed or not np.isfinite(cholesky.diagonal()).all():
            return None

        def solve(rhs: Array) -> Array:
            a, b = rhs[:n], rhs[n:]
            half = blas.dtrsv(cholesky, a + transposed.dot(b / delta), lower=1)
            d = blas.dtrsv(cholesky, half, lower=1, trans=1)
            return np.concatenate((d, (jacobian.dot(d) - b) / delta))

        return Factors(solve, delta.size)
