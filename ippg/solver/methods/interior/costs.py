"""Estimates of the work of the interior method and of SQP, on a problem that both can take.

They are in microseconds on an ordinary machine, but only their ratio matters. Nothing is timed, so
a solve takes the same way every time.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import Matrix, dense
from ippg.kkt.condensed import condensed_work
from ippg.problem.matrices import SMALL_HESSIAN
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.rows import own_point
from ippg.solver.path import Start

#: The fixed cost of a step of SQP and of the interior method, and the latter's set-up.
_SQP_STEP, _INTERIOR_STEP, _SET_UP = 400.0, 600.0, 1500.0
#: What a call of the user's functions is taken to cost. It favours the method with fewer gradients.
_CALL = 200.0
#: Of a pass over one entry, of a sparse multiplication, and of one in SQP's active-set solver.
_ENTRY, _SPARSE, _ACTIVE_SET = 0.2, 1e-3, 6e-3
#: Typical counts of steps: of SQP with Hessians, and else. Without them, each step of the interior
#: method takes a few more gradients.
_NEWTON_STEPS, _STEPS, _PROBES = 12, 18, 2
#: With a Hessian that has to be learnt, the interior method costs this many times as much.
_LEARNING = 30.0
#: With fewer bounds, SQP sorts out an indefinite Hessian in a few steps.
_MANY_BOUNDS = 50
#: No problem takes the interior method less.
LEAST_COST = _SET_UP + _STEPS * (_INTERIOR_STEP + _CALL)


def cost_of_sqp(problem: Problem) -> float:
    n, rows, term = problem.n, problem.m, problem.term
    if term is not None and not term.separable and term.within(problem.lb, problem.ub) is None:
        rows += _bounded_variables(problem)
    step = _SQP_STEP + _gradient(problem) + _ACTIVE_SET * (n + rows) * min(n, rows) ** 2
    return step * (_NEWTON_STEPS if _has_hessians(problem) else _STEPS)


def cost_of_interior(problem: Problem, start: Start) -> float:
    point = own_point(problem, start.point)
    maps = [point.jacobian] + [problem.lifting] * (problem.lifting is not None)
    lengths, n = np.concatenate([_row_lengths(matrix) for matrix in maps]), point.x.size
    work = min(condensed_work(lengths, n), lengths.dot(np.minimum(lengths, lengths.size)))
    gradients = 1 if _has_hessians(problem) else 1 + _PROBES
    step = _INTERIOR_STEP + gradients * _gradient(problem) + _SPARSE * work
    return _SET_UP + _STEPS * (step + _ENTRY * (problem.n + problem.m))


def affords_dense_hessian(problem: Problem, start: Start) -> bool:
    """Whether it beats SQP even if it has to measure one, variable by variable, or to learn it."""
    measuring = _gradient(problem) * (problem.n - problem.n_auxiliary)
    return cost_of_sqp(problem) > _LEARNING * cost_of_interior(problem, start) + measuring


def has_awkward_hessian(problem: Problem, start: Start) -> bool:
    """Whether SQP would factor the given one anew for each change of the active limits.

    That is so if it is sparse but not diagonal, or is indefinite among many bounds.
    """
    n = problem.n
    if not (problem.exact_objective and n > _MANY_BOUNDS):
        return False
    has_many_bounds = _bounded_variables(problem) > _MANY_BOUNDS
    if not (n > SMALL_HESSIAN or has_many_bounds):
        return False
    hessian = problem.hessian(start.point, np.ones(problem.m), start.strict, start.scales)
    if sparse.issparse(hessian) and hessian.nnz < n**1.5:
        return n < hessian.nnz
    if isinstance(hessian, LinearOperator) or not has_many_bounds:
        return False
    return lapack.dpotrf(dense(hessian))[1] != 0


def _bounded_variables(problem: Problem) -> int:
    return int(np.count_nonzero(np.isfinite(problem.lb) | np.isfinite(problem.ub)))


def _has_hessians(problem: Problem) -> bool:
    return problem.exact_objective and bool(problem.exact_constraints.all())


def _gradient(problem: Problem) -> float:
    return _CALL * (problem.n - problem.n_auxiliary if problem.differenced else 1)


def _row_lengths(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return (matrix != 0).sum(axis=1, dtype=float)
    return np.diff(matrix.indptr).astype(float)
