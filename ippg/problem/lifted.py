"""g(A x) as g(u), with extra variables u and the extra rows A x - u = 0."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import Array, Matrix, dense
from ippg.problem.hessians import from_products
from ippg.problem.matrices import SMALL_ENTRIES, stack
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.prox._base import Operator
from ippg.term import Term


class LiftedProblem(Problem):
    """A problem in (x, u). The user's functions go on seeing x alone."""

    lifting: Matrix

    def __init__(self, inner: Problem, matrix: Matrix, term: Operator) -> None:
        k = matrix.shape[0]
        self.inner, self.term, self.n_auxiliary = inner, Term(term), k
        self.smooth, self.constraints, self.budget = inner.smooth, inner.constraints, inner.budget
        self.n, self.m = inner.n + k, inner.m + k
        small = self.n * self.m <= SMALL_ENTRIES
        self.lifting = dense(matrix) if small else matrix
        self.x0 = np.concatenate([inner.x0, self.lifting @ inner.x0])
        self.lb, self.ub = self._pad(inner.lb, -np.inf), self._pad(inner.ub, np.inf)
        self.c0 = self._pad(inner.c0)
        self.c_lb, self.c_ub = self._pad(inner.c_lb), self._pad(inner.c_ub)
        self.keep_feasible = self._pad(inner.keep_feasible, False)
        self.linear, self.exact_constraints = (
            self._pad(inner.linear, True),
            self._pad(inner.exact_constraints, True),
        )
        self.differenced, self.exact_objective = inner.differenced, inner.exact_objective
        self.any_differences = inner.any_differences
        # Beside a tall A, even a dense one, the identity would be nearly all zeros.
        if small or (isinstance(matrix, np.ndarray) and k <= 4 * inner.n):
            self._links = np.hstack([self.lifting, -np.eye(k)])
        else:
            parts = [sparse.csr_array(matrix), -sparse.identity(k, format="csr")]
            self._links = sparse.csr_array(sparse.hstack(parts, "csr"))
        self._constant_jacobian: Matrix | None = None

    def objective(self, x: Array) -> float:
        return self.inner.objective(x[: self.inner.n])

    def constraint_values(self, x: Array) -> Array:
        n = self.inner.n
        return np.concatenate([self.inner.constraint_values(x[:n]), self.lifting @ x[:n] - x[n:]])

    def constraint_name(self, row: int) -> str:
        m = self.inner.m
        return (
            self.inner.constraint_name(row)
            if row < m
            else f"row {row - m} of the matrix in `Composed`"
        )

    def point(self, x: Array, f: float, c: Array, strict: Array, typical_x: Array) -> Point:
        n, m = self.inner.n, self.inner.m
        inner = self.inner.point(x[:n], f, c[:m], strict[:m], typical_x[:n])
        jacobian = self._constant_jacobian
        if jacobian is None:
            jacobian = stack([_enlarge(inner.jacobian, (m, self.n)), self._links], self.n)
            self._constant_jacobian = jacobian if self.linear.all() else None
        error, curvature = inner.jacobian_error, inner.second_differences
        if error is not None:
            error = dense(error) if isinstance(jacobian, np.ndarray) else sparse.csr_array(error)
            error = _enlarge(error, jacobian.shape)
        return Point(
            x,
            f,
            c,
            self._pad(inner.gradient),
            jacobian,
            None if inner.gradient_error is None else self._pad(inner.gradient_error),
            error,
            None if inner.truncation is None else self._pad(inner.truncation),
            curvature and (lambda y: self._pad(curvature(y))),
        )

    def sharpen(self) -> bool:
        return self.inner.sharpen()

    def hessian(self, point: Point, y: Array, strict: Array, typical_x: Array) -> Any:
        n, m = self.inner.n, self.inner.m
        inner = Point(point.x[:n], point.f, point.c[:m], point.gradient[:n], point.jacobian[:m, :n])
        hessian = self.inner.hessian(inner, y[:m], strict[:m], typical_x[:n])
        if hessian is None:
            return None
        if isinstance(hessian, LinearOperator):
            return from_products(lambda p: self._pad(hessian @ p[:n]), self.n)
        if not isinstance(self._links, np.ndarray) and self.n**2 > SMALL_ENTRIES:
            hessian = sparse.csr_array(hessian)
        return _enlarge(hessian, (self.n, self.n))

    def _pad(self, array: Array, value: float = 0.0) -> Array:
        return np.concatenate([array, np.full(self.n_auxiliary, value, array.dtype)])


def _enlarge(matrix: Matrix, shape: tuple[int, int]) -> Matrix:
    """Add rows and columns of zeros."""
    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray):
        large = np.zeros(shape)
        large[:rows, :columns] = matrix
        return large
    indptr = np.pad(matrix.indptr, (0, shape[0] - rows), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, indptr), shape=shape)
