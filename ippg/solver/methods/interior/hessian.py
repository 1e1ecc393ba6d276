"""The Lagrangian's Hessian in x: what the user gave, what differences show, and a learnt rest."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix, length_of
from ippg.hessians.curvature import Correction, Curvature
from ippg.hessians.limited_bfgs import LimitedBFGS
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.borrowed import BorrowedPattern
from ippg.solver.methods.interior.elements import ElementHessians
from ippg.solver.methods.interior.form import Linearization

#: Each pair costs two solves per factorisation.
_PAIRS = 8
#: A variable that has moved by this many of its scales takes the move as its scale.
_OUTGROWN = 10.0
#: A share of the first guess of the curvature is added, and fades with each step. All of it would
#: inflate the first multipliers where the objective is linear.
_FIRST_SHARE, _FADING = 1e-2, 0.1
#: The diagonal model has to miss by this share of what L-BFGS does, or less.
_BETTER = 0.5
#: After this many steps that no diagonal explains, gradients are spent on differences.
_PATIENCE = 4


def _given_hessian(problem: Problem, point: Point, y: Array, strict: Array, scales: Array) -> Any:
    """The exact parts in the user's variables: sparse, an operator or None."""
    matrix = problem.hessian(point, y, strict, scales)
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        return matrix
    matrix, n = sparse.csr_array(matrix), problem.n - problem.n_auxiliary
    # At a bound, a power below 2 has a gradient but no Hessian.
    entries = np.where(np.isfinite(matrix.data), matrix.data, 0.0)
    return sparse.csr_array((entries, matrix.indices, matrix.indptr[: n + 1]), shape=(n, n))


class HessianModel:
    """`curvature` is the first guess, in units of the scales; `pairs` is the user's `maxcor`.

    Given Hessians that cannot be factored are passed over, as if there were none.
    """

    def __init__(
        self, problem: Problem, scales: Array, curvature: float, pairs: int | None
    ) -> None:
        self._problem, self._scales = problem, scales
        self._n = n = problem.n - problem.n_auxiliary
        self._exact_objective, self._exact_rows = problem.exact_objective, problem.exact_constraints
        self._elements = ElementHessians(problem, ~self._exact_rows, scales[:n])
        self._sum = SumModel(scales[:n], curvature, pairs or _PAIRS)
        self._borrowed: BorrowedPattern | None = None

    @property
    def is_learnt(self) -> bool:
        return not self._exact_objective or bool(self._long().any())

    def at(self, at: Linearization, y: Array, strict: Array) -> Curvature:
        matrix = None
        if self._uses_given():
            matrix = _given_hessian(self._problem, at.point, y, strict, self._scales)
            if not sparse.issparse(matrix):  # it has only products
                matrix = None
                self.drop_given()
        if self._elements.rows.size:
            matrix = _plus(matrix, self._elements.at(at, y))
        if self.is_learnt:
            if (measured := self._measured_sum(at, y, strict)) is None:
                diagonal, correction = self._sum.parts()
                return Curvature(diagonal, matrix, correction)
            matrix = _plus(matrix, measured)
        return Curvature(np.zeros(self._n), matrix)

    def _measured_sum(self, at: Linearization, y: Array, strict: Array) -> Matrix | None:
        """What `SumModel` stands for, by differences, once it has proved inseparable."""
        if self._sum.inseparable_steps < _PATIENCE or self._problem.any_differences:
            return None
        if self._borrowed is None:
            self._borrowed = BorrowedPattern(self._problem, at.jacobian, self._scales[: self._n])
        if not self._borrowed.fits:
            return None
        return self._borrowed.measure(at, y * self._long(), not self._exact_objective, strict)

    def learn(self, old: Linearization, new: Linearization, y: Array) -> None:
        if not self.is_learnt:
            return
        weights = y * self._long()
        before, after = old.transposed @ weights, new.transposed @ weights
        error = 10 * EPS * np.abs(after)
        if not self._exact_objective:
            before, after = before + old.gradient, after + new.gradient
            error += 10 * EPS * np.abs(new.gradient)
        if new.point.gradient_error is not None:
            error += 2 * new.point.gradient_error[: self._n]
        self._sum.update((new.point.x - old.point.x)[: self._n], after - before, error)

    def drop_given(self) -> bool:
        """Do without the user's Hessians from now on. False if none were in use."""
        if not self._uses_given():
            return False
        self._exact_objective, self._exact_rows = False, self._problem.linear
        self._elements = ElementHessians(self._problem, ~self._exact_rows, self._scales[: self._n])
        return True

    def _uses_given(self) -> bool:
        return self._exact_objective or bool((self._exact_rows & ~self._problem.linear).any())

    def _long(self) -> Array:
        """The constraints that have no Hessian, and too many variables for differences."""
        long = ~self._exact_rows
        long[self._elements.rows] = False
        return long


def _plus(matrix: Matrix | None, other: Matrix) -> Matrix:
    return other if matrix is None else matrix + other


class SumModel:
    """The objective and the long constraints together, whose pattern nobody has told.

    Such sums are often separable, and then one step shows their whole Hessian. The diagonal that
    it shows is used while it predicts the next step better than L-BFGS does.
    """

    def __init__(self, scales: Array, curvature: float, pairs: int) -> None:
        self._scales = scales
        self._diagonal = np.zeros(scales.size)
        self._curved = np.zeros(scales.size, bool)
        self._pairs = LimitedBFGS(pairs, self._diagonal, curvature)
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=pairs)
        self._travel = np.zeros(scales.size)
        self._separable = False
        self.inseparable_steps = 0
        self._guess = _FIRST_SHARE * curvature / scales**2

    def parts(self) -> tuple[Array, Correction | None]:
        if self._separable:
            return self._diagonal + self._guess, None
        diagonal, correction = self._pairs.parts()
        return diagonal + self._guess, correction

    def update(self, step: Array, change: Array, error: Array) -> None:
        """`change` is that of the gradient, and is good to within `error`."""
        self._guess = _FADING * self._guess
        real = np.abs(change) > error
        if not real.any():
            return
        diagonal, correction = self._pairs.parts()
        by_pairs = Curvature(diagonal, None, correction).times(step)
        misses = [length_of((change - b) * self._scales) for b in (self._diagonal * step, by_pairs)]
        self._separable = misses[0] < _BETTER * min(misses[1], length_of(change * self._scales))
        self.inseparable_steps += not self._separable
        self._diagonal = np.where(real & (step != 0), change / step, self._diagonal)
        self._curved |= real  # the others enter linearly, and need no curvature
        self._recent.append((step, change))
        # A start near zero understates a scale, so the first matrix follows the moves since.
        self._travel = self._travel + step
        travel = np.abs(self._travel)
        metric = (
            self._curved / np.where(travel > _OUTGROWN * self._scales, travel, self._scales) ** 2
        )
        self._pairs = LimitedBFGS(self._pairs.memory, metric, self._pairs.theta)
        for old_step, old_change in self._recent:
            self._pairs.update(old_step * self._curved, old_change * self._curved)


def padded(hessian: Curvature, size: int) -> Curvature:
    """With zeros for the extra variables of `Composed`."""
    diagonal, matrix, correction, _ = hessian
    extra = size - diagonal.size
    if not extra:
        return hessian
    if matrix is not None:
        starts = np.pad(matrix.indptr, (0, extra), mode="edge")
        matrix = sparse.csr_array((matrix.data, matrix.indices, starts), shape=(size, size))
    if correction is not None:
        correction = correction._replace(factor=np.pad(correction.factor, ((0, 0), (0, extra))))
    return Curvature(np.pad(diagonal, (0, extra)), matrix, correction)
