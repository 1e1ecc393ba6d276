"""`res.covariance`: the inverse of the Lagrangian's Hessian on the active face."""

from __future__ import annotations

import numpy as np

from ippg.analysis.active import find_active_set
from ippg.analysis.hessian import by_columns
from ippg.analysis.solution import Solution
from ippg.analysis.system import System, factor_system, free_variables
from ippg.analysis.valley import measured_inverse
from ippg.arrays import Array
from ippg.hessians.convexify import is_definite
from ippg.problem.fit.problem import FitPoint
from ippg.problem.problem import Problem

#: The matrix then takes 7 GB, and forming it about four times as much.
_MOST_VARIABLES = 30_000
#: In a singular system, a variance is unknown if the Hessian's error could change it by this share.
_UNRELIABLE = 0.01
#: If it could by this share, a differenced Hessian is measured again.
_ROUGH = 1e-3
#: A variance under this share of the variable's own compliance is a rounded zero.
_ROUNDING = 1e-14
#: Negative eigenvalues of the correlations count from this size on.
_INDEFINITE = 1e-6


def check_covariance_size(problem: Problem) -> None:
    """Before the solve, since the matrix is dense and forming it takes several copies."""
    size = problem.n - problem.n_auxiliary
    if size > _MOST_VARIABLES:
        raise ValueError(
            f"`covariance` would be a dense {size:,} x {size:,} array of {8e-9 * size**2:,.0f} GB, "
            f"past the limit of {_MOST_VARIABLES:,} variables. Leave the option out, and multiply "
            "`res.hess_inv` by the few vectors that you need; with `hess` it is exact."
        )


def covariance(solution: Solution) -> tuple[Array, str | None]:
    """The matrix, and a warning if it is singular or not a covariance at all."""
    size, free = solution.size, free_variables(solution)
    solution, hessian = by_columns(solution, free, gauss_newton=True)
    if hessian.unknown.any():
        return np.full((size, size), np.nan), (
            "`covariance` is NaN: the Hessian is not finite, or no probe stays feasible, along "
            f"{solution.variable_names(hessian.unknown)}. Give a finite `hess`."
        )
    system = factor_system(solution, find_active_set(solution, hessian.diagonal), hessian)
    matrix = _inverse(system, free)
    doubt, variances = (matrix * matrix) @ hessian.error[:size], np.abs(matrix.diagonal())
    is_rough = system.undetermined.any() or (doubt > _ROUGH * variances).any()
    # Values would show the curvature that is left out of a fit's.
    has_values = hessian.differenced and not isinstance(solution.point, FitPoint)
    if is_rough and has_values and (better := measured_inverse(system, matrix)) is not None:
        return better, None
    if system.undetermined.any():
        unknown = ~(doubt <= _UNRELIABLE * variances) | system.undetermined[:size]
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        matrix[unknown, unknown] = np.inf
        return matrix, (
            "The Hessian is singular on the active face, within its accuracy, so `covariance` is "
            f"infinite for {solution.variable_names(unknown)}. The problem does not determine "
            "these: fix one by its bounds, or add a constraint or a penalty."
        )
    if not _is_semidefinite(matrix):
        return matrix, (
            "The Hessian has negative curvature on the active face, so x is not a minimum and "
            "`covariance` gives no standard errors. Solve again from another start."
        )
    return matrix, None


def _inverse(system: System, free: Array) -> Array:
    problem, size = system.solution.problem, system.solution.size
    moves = (free & ~system.active_set.active[problem.m :])[:size]
    none = np.zeros(system.active_set.face.normals.shape[0])
    matrix = np.zeros((size, size))
    for j in moves.nonzero()[0].tolist():
        matrix[j] = system.solve(np.eye(1, problem.n, j)[0], none)[0][:size]
    held = ~moves | (np.abs(matrix.diagonal()) * system.hessian.diagonal[:size] < _ROUNDING)
    matrix[held], matrix[:, held] = 0.0, 0.0
    return (matrix + matrix.T) / 2


def _is_semidefinite(matrix: Array) -> bool:
    used = matrix.diagonal() != 0
    root = np.sqrt(np.abs(matrix.diagonal()[used]))
    correlations = matrix[np.ix_(used, used)] / root / root[:, None]
    return not root.size or is_definite(correlations + _INDEFINITE * np.eye(root.size))
