"""What the terms g(r(x)) add to the Lagrangian's Hessian: J.T @ W @ J, and the curvature of r."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.analysis.solution import Solution, unlifted
from ippg.arrays import Array, Matrix
from ippg.problem.fit.problem import FitPoint, FitProblem


class FitParts:
    """`weights` has the weight of each entry of z in that curvature."""

    def __init__(self, solution: Solution, gauss_newton: bool) -> None:
        point, problem = solution.point, unlifted(solution.problem)
        assert isinstance(point, FitPoint) and isinstance(problem, FitProblem)
        self.problem, self.tangent = problem, point.tangent
        self.strict = solution.strict[: problem.m]
        slopes, y = self.tangent.slopes, solution.multipliers.y
        of_links = y[y.size - (self.tangent.z.size - slopes.size) :]
        self.weights = np.concatenate([slopes * (not gauss_newton), of_links])

    def gauss_newton(self) -> Matrix:
        known = self.tangent.gauss_newton
        return known.matrix if known.correction is None else sparse.csr_array(known.explicit())

    def gradient_here(self) -> Array:
        return self.weights @ self.tangent.jacobian

    def gradient(self, x: Array, typical_x: Array) -> Array:
        """That of weights @ z."""
        problem = self.problem
        if not problem.residuals.differencers:
            return self.weights @ problem.residuals.linearize(x, None, None).jacobian
        point = problem.point(x, np.nan, problem.constraint_values(x), self.strict, typical_x)
        return self.weights @ point.tangent.jacobian
