"""The Lagrangian's Hessian at a solution: exact where it is given, and else by differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.analysis.fit import FitParts
from ippg.analysis.solution import Solution, constraint_gradient, lagrangian_gradient
from ippg.arrays import EPS, Array, Matrix, dense
from ippg.problem import hessians
from ippg.problem.differences.region import Region
from ippg.problem.differences.rule import CENTRAL, Rule
from ippg.problem.differences.stencil import Steps
from ippg.problem.differences.sweep import BATCH_ENTRIES, Sweep
from ippg.problem.fit.problem import FitPoint
from ippg.problem.lifted import LiftedProblem
from ippg.problem.matrices import largest, scale_columns, scale_rows
from ippg.problem.user import UserFunction
from ippg.term import Term

#: Even an exact Hessian is trusted only to this share of its diagonal, for the rounding of a solve.
_EXACT_ERROR = 1e-13
#: Up to this many variables the matrix is dense, and beyond if this share of it is filled.
_SMALL, _FILLED = 300, 0.2
#: Differences are taken again if the scales turn out wrong by this factor. The slopes on the two
#: sides of x tell that too: with right scales they disagree by about the relative step.
_MISJUDGED, _MOST_ROUNDS = 100.0, 4
#: Curvature that was not measured is taken to be at least this share of the objective's scale.
_FAINTEST = 1e-12
#: Random products that estimate the size of each row of an operator.
_ROW_PROBES = 4


class TooManyProducts(Exception):
    """Conjugate gradients are costing more than the columns of the Hessian would."""


class Hessian(NamedTuple):
    matrix: Any  # dense, sparse or an operator; only the columns of free variables are right
    diagonal: Array  # its rough diagonal, made positive
    error: Array  # curvature under d @ (error * d) along a direction d cannot be told from none
    unknown: Array  # the free variables whose curvature is not finite, or out of reach
    differenced: bool = True  # whether some part of it is


def rough_diagonal(solution: Solution, measured: Array | None = None) -> Array:
    """A positive diagonal: what was measured, and elsewhere what is typical of that."""
    size, problem = solution.size, solution.problem
    scales, objective = solution.scales.variables[:size], solution.scales.objective
    changes = (_of_terms(solution) + (0.0 if measured is None else measured[:size])) * scales**2
    known = changes > EPS * objective
    typical = objective
    if measured is not None or known.any():
        # The objective's own size would overstate it if that is a sum, or holds a constant.
        others = changes[known] if known.any() else np.abs(solution.point.gradient[:size]) * scales
        typical = np.median(others[others > 0]) if others.any() else objective
    diagonal = np.where(known, changes, max(typical, _FAINTEST * objective)) / scales**2
    if not isinstance(problem, LiftedProblem):
        return diagonal
    compliance = problem.lifted_magnitudes(diagonal**-0.5) ** 2
    return np.append(diagonal, np.where(compliance > 0, 1 / compliance, 1.0))


def _of_terms(solution: Solution) -> Array:
    """The curvature that separable terms give each variable. It may be all that there is."""
    problem, size, x = solution.problem, solution.size, solution.point.x
    total = _curvature(problem.direct, x[:size])
    if isinstance(problem, LiftedProblem):
        weights = np.concatenate([_curvature(i.term, x[size:][i.rows]) for i in problem.images])
        if weights.any():
            total = total + weights @ (problem.lifting * problem.lifting)
    return total


def _curvature(term: Term | None, x: Array) -> Array:
    slopes = None if term is None else term.slopes(x)
    return np.zeros(x.size) if slopes is None else slopes.curvature


def by_columns(
    solution: Solution, free: Array, order: int = 2, gauss_newton: bool = False
) -> tuple[Solution, Hessian]:
    """The Hessian as a matrix, at `order` gradients per free variable for what is not exact.

    With `gauss_newton`, it leaves out the curvature of the functions inside smooth terms. The
    solution comes back with the scales that the differences were taken with.
    """
    columns, parts = free[: solution.size].nonzero()[0], Parts(solution, gauss_newton)
    exact = _columns_of(parts.exact(), columns, solution.size)
    longest = np.full(solution.problem.n, np.inf)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        differenced, disagreement = parts.differences(columns, order)
        measured = _padded(np.abs(np.nan_to_num((exact + differenced).diagonal())), solution)
        before, objective = solution.scales
        scales = solution.scales_for(measured)
        share = _padded(disagreement, solution) / np.maximum(measured, objective / before**2)
        too_long = share > _MISJUDGED * parts.relative_step(order)
        longest[too_long] = (before * parts.relative_step(order) / share)[too_long]
        scales = scales._replace(variables=np.minimum(scales.variables, longest))
        misjudged = np.abs(np.log(scales.variables / before)[columns]) > np.log(_MISJUDGED)
        if not (rounds_left and parts.any_differenced and (misjudged.any() or too_long.any())):
            break
        solution = solution.rescaled(scales)
        parts = Parts(solution, gauss_newton)

    matrix, unknown = _finite_part(exact + differenced, free[: solution.size])
    diagonal = rough_diagonal(solution, measured)
    inner = scale_rows(matrix, 1.0 * free[: solution.size])
    skew = sparse.csr_array(inner - inner.T) / 2
    # What breaks the symmetry is error, and shows noise that no estimate knows of.
    inverse_root = diagonal[: solution.size] ** -0.5
    asymmetry = largest(scale_columns(scale_rows(abs(skew), inverse_root), inverse_root), 1, 0.0)
    error = parts.error(diagonal, order) + diagonal * _padded(asymmetry, solution)
    n = solution.problem.n
    matrix = sparse.csr_array(matrix - skew)
    matrix.resize((n, n))
    matrix = matrix.toarray() if n <= _SMALL or matrix.nnz > _FILLED * n * n else matrix
    return solution, Hessian(
        matrix, diagonal, error, _padded(unknown, solution), parts.any_differenced
    )


def by_products(solution: Solution, free: Array, most: int) -> Hessian | None:
    """The Hessian as an operator that allows `most` products; None if a matrix comes for free."""
    parts, size, n = Parts(solution), solution.size, solution.problem.n
    exact = parts.exact()
    if not (parts.any_differenced or isinstance(exact, LinearOperator)):
        return None
    whole = hessians.total([part for part in (exact, parts.products()) if part is not None], size)
    allowed = iter(range(most))

    def product(direction: Array) -> Array:
        if next(allowed, None) is None:
            raise TooManyProducts
        return _padded(whole @ (free * direction.ravel())[:size], solution)

    scales = solution.scales.variables
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_ROW_PROBES, n))
    rows = np.sqrt(np.mean([product(sign * scales) ** 2 for sign in signs], axis=0)) / scales
    diagonal = rough_diagonal(solution, rows)
    operator = LinearOperator((n, n), matvec=product, rmatvec=product, dtype=float)
    return Hessian(operator, diagonal, parts.error(diagonal, 2), free & ~np.isfinite(rows))


class Parts:
    """The functions that have a Hessian of their own, and the sum of the others."""

    def __init__(self, solution: Solution, gauss_newton: bool = False) -> None:
        self.solution, self.problem, point = solution, solution.problem, solution.point
        self.fit, self.point = None, point
        if isinstance(point, FitPoint):
            self.fit = FitParts(solution, gauss_newton)
            self.problem, self.point = self.fit.problem.plain, point.tangent.own
        elif isinstance(lifted := solution.problem, LiftedProblem):
            self.problem, self.point = lifted.inner, lifted.unlifted(point)
        n, m, smooth = self.problem.n, self.problem.m, self.problem.smooth
        self.y, self.strict = solution.multipliers.y[:m], solution.strict[:m]
        self.magnitudes = solution.magnitudes[:n]
        self.exact_objective = smooth.hessp is not None or isinstance(smooth.hess, UserFunction)
        curved = [b for b in self.problem.constraints.nonlinear if self.y[b.rows].any()]
        self.exact_blocks = [block for block in curved if isinstance(block.hess, UserFunction)]
        self.weights = np.zeros(m)  # of the constraints that are differenced
        for block in curved:
            if block not in self.exact_blocks:
                self.weights[block.rows] = self.y[block.rows]
        #: The fit, if the curvature of its functions counts.
        self.curved_fit = self.fit if self.fit and self.fit.weights.any() else None
        self.any_differenced = bool(
            self.weights.any() or not self.exact_objective or self.curved_fit
        )

    def exact(self) -> Any:
        problem, point, typical_x = self.problem, self.point, self.magnitudes
        parts = [
            problem.block_hessian(block, point, self.y[block.rows].copy(), typical_x)
            for block in self.exact_blocks
        ]
        if self.exact_objective:
            parts.append(problem.objective_hessian(point, self.strict, typical_x))
        return hessians.total(parts + ([self.fit.gauss_newton()] if self.fit else []), problem.n)

    def differences(self, columns: Array, order: int) -> tuple[Matrix, Array]:
        """These columns, and by how much the two probes disagree on each diagonal entry."""
        n, disagreement = self.problem.n, np.zeros(self.problem.n)
        if not self.any_differenced:
            return sparse.csr_array((n, n)), disagreement
        gradient, region, lengths = self._gradient_here(), self._region(), self._steps(order)

        def batch(chosen: Array) -> Array:
            sweep = Sweep(self._sample, gradient, region, Steps(lengths, order, chosen))
            sweep.run()
            slopes = np.full(n, np.nan)
            for moved, targets, values in sweep.samples:
                rises = values[np.arange(moved.size), moved] - gradient[moved]
                slope = rises / (targets - region.x[moved])
                disagreement[moved], slopes[moved] = np.abs(slope - slopes[moved]), slope
            return sweep.matrix()

        matrix = _gathered(batch, columns, n)
        noise = self.solution.gradient_noise(_padded(np.abs(matrix.diagonal()), self.solution))
        return matrix, np.where(disagreement > 100 * noise[:n] / lengths, disagreement, 0.0)

    def products(self) -> Any:
        if not self.any_differenced:
            return None
        rule = Rule(CENTRAL, absolute=self._steps(2))
        return hessians.from_differences(
            self._sample, rule, self._gradient_here(), self._region(), self.magnitudes
        )

    def error(self, diagonal: Array, order: int) -> Array:
        solution = self.solution
        # Where the objective is flat along a curve, an inexact x sees this much curvature.
        reach = np.maximum(np.abs(solution.point.x), solution.scales.variables)
        error = _EXACT_ERROR * diagonal
        if self.any_differenced or self.fit is None:  # J.T @ J stays singular beside that curve
            error = error + np.abs(solution.residual()) / reach
        if self.any_differenced:
            size, lengths = solution.size, self._steps(order)
            rounding = np.where(lengths > 0, solution.gradient_noise(diagonal)[:size] / lengths, 0)
            truncation = diagonal[:size] * (lengths / solution.scales.variables[:size]) ** order
            error[:size] += rounding + truncation
        return error

    def relative_step(self, order: int) -> float:
        """The one that balances the noise of the gradient against truncation."""
        problem = self.problem
        twice = any(self.weights[b.rows].any() for b, _ in problem.constraints.differenced) or (
            problem.smooth.differencer is not None and not self.exact_objective
        )
        twice = twice or bool(self.curved_fit and self.curved_fit.problem.residuals.differencers)
        precision = self.solution.precision ** (2 / 3 if twice else 1)
        return precision ** (1 / (order + 1))

    def _steps(self, order: int) -> Array:
        shortest = 4 * EPS * np.abs(self.point.x)
        steps = np.maximum(self.relative_step(order) * self.magnitudes, shortest)
        return np.minimum(steps, (self.problem.ub - self.problem.lb) / 4)

    def _region(self) -> Region:
        if self.exact_objective and not self.curved_fit:  # only constraints are called
            return Region(self.point.x, self.problem.lb, self.problem.ub)
        return self.problem.region(self.point, self.strict)

    def _gradient_here(self) -> Array:
        total = self.point.jacobian.T @ self.weights
        if self.curved_fit:
            total = total + self.curved_fit.gradient_here()
        return total if self.exact_objective else total + self.point.gradient

    def _sample(self, probes: Array) -> Array:
        return np.array([self._gradient_at(x) for x in probes])

    def _gradient_at(self, x: Array) -> Array:
        problem, weights, typical_x = self.problem, self.weights, self.magnitudes
        if self.exact_objective:
            total = constraint_gradient(problem, x, weights, typical_x)
        else:
            total = lagrangian_gradient(problem, x, weights, self.strict, typical_x)
        return total + self.curved_fit.gradient(x, typical_x) if self.curved_fit else total


def _columns_of(hessian: Any, columns: Array, n: int) -> Matrix:
    """A sparse matrix with just these columns of a Hessian in any form."""
    if hessian is None:
        return sparse.csr_array((n, n))

    def batch(chosen: Array) -> Array:
        if isinstance(hessian, LinearOperator):
            return np.array([hessian @ np.eye(1, n, j)[0] for j in chosen]).T
        return dense(hessian[:, chosen])

    if sparse.issparse(hessian):
        return _spread(sparse.csc_array(hessian)[:, columns], columns, n)
    return _gathered(batch, columns, n)


def _gathered(batch: Callable[[Array], Array], columns: Array, n: int) -> Matrix:
    """Only a batch of columns is ever dense, so a sparse Hessian stays sparse."""
    count = max(1, BATCH_ENTRIES // n)
    parts = [sparse.csc_array(batch(columns[j : j + count])) for j in range(0, columns.size, count)]
    return _spread(sparse.hstack(parts) if parts else sparse.csc_array((n, 0)), columns, n)


def _spread(narrow: Matrix, columns: Array, n: int) -> Matrix:
    entries = narrow.tocoo()
    return sparse.csr_array((entries.data, (entries.row, columns[entries.col])), shape=(n, n))


def _finite_part(matrix: Matrix, free: Array) -> tuple[Matrix, Array]:
    """Without its entries that are not finite, and the variables for which those matter."""
    entries, unknown = matrix.tocoo(), np.zeros(free.size, bool)
    finite = np.isfinite(entries.data)
    unknown[entries.col[~finite & free[entries.row]]] = True
    data = np.where(finite, entries.data, 0.0)
    return sparse.csr_array((data, (entries.row, entries.col)), shape=matrix.shape), unknown


def _padded(own: Array, solution: Solution) -> Array:
    """With zeros for the variables that `Composed` adds."""
    return np.pad(own, (0, solution.problem.n_auxiliary))
