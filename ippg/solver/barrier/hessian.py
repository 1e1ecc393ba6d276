"""The Lagrangian's Hessian in x: the exact parts that the user gave, plus a learnt rest."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array
from ippg.linalg.curvature import Correction, Curvature
from ippg.linalg.limited_bfgs import LimitedBFGS
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.barrier.form import Linearization

_PAIRS = 8


def exact_hessian(problem: Problem, point: Point, y: Array, strict: Array, scales: Array) -> Any:
    """The exact parts in the user's variables: sparse, an operator or None."""
    matrix = problem.hessian(point, y, strict, scales)
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        return matrix
    matrix, n = sparse.csr_array(matrix), problem.n - problem.n_auxiliary
    # At a bound, a power below 2 has a gradient but no Hessian.
    entries = np.where(np.isfinite(matrix.data), matrix.data, 0.0)
    return sparse.csr_array((entries, matrix.indices, matrix.indptr[: n + 1]), shape=(n, n))


class HessianModel:
    def __init__(
        self, problem: Problem, scales: Array, curvature: float, pairs: int | None
    ) -> None:
        self.problem, self.scales = problem, scales
        self.n = n = problem.n - problem.n_auxiliary
        self.learnt_rows = ~problem.exact_rows
        self.is_exact = problem.exact_objective and not self.learnt_rows.any()
        self.pairs = (
            None if self.is_exact else LimitedBFGS(pairs or _PAIRS, scales[:n] ** -2.0, curvature)
        )

    def at(self, at: Linearization, y: Array, strict: Array) -> Curvature:
        matrix = exact_hessian(self.problem, at.point, y, strict, self.scales)
        if self.pairs is None:
            return Curvature(np.zeros(self.n), matrix)
        diagonal, correction = self.pairs.parts()
        if correction is not None:
            correction = Correction(*map(np.copy, correction))
        return Curvature(diagonal, matrix, correction)

    def learn(self, old: Linearization, new: Linearization, y: Array) -> None:
        if self.pairs is None:
            return
        weights = y * self.learnt_rows
        change = new.transposed @ weights - old.transposed @ weights
        if not self.problem.exact_objective:
            change += new.gradient - old.gradient
        self.pairs.update((new.point.x - old.point.x)[: self.n], change)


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
