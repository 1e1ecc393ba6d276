"""The damped normal equations of a model, on the variables that are free to move."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import Array, Matrix, dense
from ippg.hessians.curvature import Curvature
from ippg.jacobians import Diagonal
from ippg.kkt.systems import Linearized, factor
from ippg.problem.matrices import scale_rows

Solve: TypeAlias = Callable[[Array], Array]
#: J and the diagonal of W.
Root: TypeAlias = tuple[Matrix, Array]

#: Keeps a singular J solvable by QR. Its square is rounded far more than this.
LEAST_DAMPING = 1e-28
#: The least damping of a sparse system, whose factors cannot tell that it is singular.
_LEAST_SPARSE = 1e-14


def factor_damped(
    curvature: Curvature,
    damping: float,
    metric: Array,
    free: Array | None,
    root: Root | None,
    precise: bool = False,
) -> Solve | None:
    """A solver with curvature + damping * metric, or None if that is not positive definite.

    `root` is given if the curvature is J.T @ W @ J and no more. With `precise`, or where the square
    is singular in doubles, the factor then comes from the QR factorisation of J.
    """
    if not curvature.is_dense:
        return _by_kkt_layer(curvature.plus(max(damping, _LEAST_SPARSE) * metric), metric, free)
    matrix = curvature.matrix
    if damping > LEAST_DAMPING:
        matrix = matrix.copy()
        matrix.ravel()[:: metric.size + 1] += damping * metric
    chosen = None if free is None or np.count_nonzero(free) == free.size else free.nonzero()[0]
    if chosen is not None:
        if not chosen.size:
            return np.zeros_like
        matrix = matrix[chosen[:, None], chosen]
    upper, failed = lapack.dpotrf(matrix)
    if root is None:
        if failed:
            return None
    elif failed or precise:
        rows = dense(scale_rows(root[0], np.sqrt(root[1])))
        stacked = np.zeros((len(rows) + metric.size, metric.size))
        stacked[: len(rows)] = rows
        stacked.ravel()[rows.size :: metric.size + 1] = np.sqrt(damping * metric)
        upper = lapack.dgeqrf(stacked if chosen is None else stacked[:, chosen])[0][: len(matrix)]
    if chosen is None:
        return lambda right: lapack.dpotrs(upper, right)[0]

    def solve(right: Array) -> Array:
        d = np.zeros(right.size)
        d[chosen] = lapack.dpotrs(upper, right[chosen])[0]
        return d

    return solve


def _by_kkt_layer(damped: Curvature, metric: Array, free: Array | None) -> Solve | None:
    none, moving = np.zeros(0), np.ones(metric.size) if free is None else 1.0 * free
    held = Linearized(Diagonal(moving), 1.0, False)
    solve = factor(damped, held, np.zeros((0, metric.size)), none, metric + damped.diagonal)
    return solve and (lambda right: solve(right, none)[0])
