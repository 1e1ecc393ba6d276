"""A solved problem: its point and scales, and the gradient of its Lagrangian nearby."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.blocks import LinearBlock, NonlinearBlock
from ippg.problem.differences.region import Region
from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.problem import FitProblem
from ippg.problem.lifted import LiftedProblem
from ippg.problem.magnitudes import first_magnitudes
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.problem.user import UserFunction
from ippg.solver.scaling import Scaling
from ippg.solver.state import Multipliers

#: The objective is zero if it is under this share of what an ordinary move would add.
_VANISHING = 1e-12
#: Messages name at most this many entries.
_MOST_NAMED = 5


class Scales(NamedTuple):
    variables: Array  # a move that changes the objective appreciably, whatever the offset
    objective: float  # such a change


@dataclass(frozen=True)
class Solution:
    problem: Problem
    point: Point
    g: float | None
    multipliers: Multipliers
    scales: Scales

    @classmethod
    def at(
        cls,
        problem: Problem,
        point: Point,
        g: float | None,
        multipliers: Multipliers,
        diagonal: Array | None,
    ) -> Solution:
        """`diagonal` is that of the method's model of the Hessian, if there is one."""
        # The multiplier of a fixed variable is NaN if its gradient is differenced.
        known = Multipliers(*(np.nan_to_num(part) for part in multipliers))
        solution = cls(problem, point, g, known, Scales(np.ones(problem.n), 1.0))
        diagonal = np.zeros(problem.n) if diagonal is None else np.nan_to_num(diagonal)
        return solution.rescaled(solution.scales_for(diagonal))

    @property
    def size(self) -> int:
        """The number of the user's own variables."""
        return self.problem.n - self.problem.n_auxiliary

    @property
    def strict(self) -> Array:
        return strict_constraints(self.problem)

    @property
    def precision(self) -> float:
        """The relative error of the functions, with any noise that the solve has measured."""
        noise = self.problem.smooth.noise_at(self.point.f)
        return max(self.problem.precision, noise / self.scales.objective)

    @property
    def magnitudes(self) -> Array:
        """What central differences take their steps from. An offset in x calls for longer ones."""
        scales = self.scales.variables
        return scales * np.cbrt(np.maximum(np.abs(self.point.x) / scales, 1.0))

    def scales_for(self, diagonal: Array) -> Scales:
        scaling = Scaling(self.problem.x0, first_magnitudes(self.problem))
        scales = scaling.at(self.point, self.g, diagonal)
        ordinary = np.minimum(scaling.magnitudes(self.point.x), 1.0)
        curvature = largest(diagonal * ordinary**2)
        if scales.value > _VANISHING * curvature:
            return Scales(scales.variables, scales.objective)
        # A value of zero says nothing of the terms that cancel in it, nor of their rounding.
        objective = max(scales.objective, curvature) or 1.0
        return Scales(np.fmax(scales.variables, ordinary), objective)

    def rescaled(self, scales: Scales) -> Solution:
        """With new scales, and with central differences that fit them."""
        solution, point = replace(self, scales=scales), self.point
        if not self.problem.differenced:
            return solution
        solution.fit_differences(self.problem)
        typical_x = solution.magnitudes
        point = self.problem.point(point.x, point.f, point.c, self.strict, typical_x)
        return replace(solution, point=point)

    def fit_differences(self, problem: Problem) -> None:
        """Set up the differences of this problem, or of one that is near it."""
        if problem.differenced:
            problem.sharpen()
            problem.set_central_steps(np.cbrt(self.precision) * self.magnitudes)

    def gradient_noise(self, diagonal: Array) -> Array:
        """The rounding error in each entry of the Lagrangian's gradient."""
        point, weights = self.point, np.abs(self.multipliers.y)
        terms = np.abs(point.gradient) + abs(point.jacobian).T @ weights
        terms += diagonal * np.maximum(np.abs(point.x), self.scales.variables)
        noise = self.precision * terms
        if point.gradient_error is not None:
            noise += point.gradient_error
        if point.jacobian_error is not None:
            noise += point.jacobian_error.T @ weights
        return noise

    def residual(self) -> Array:
        """What the solve left of the Lagrangian's gradient."""
        y, subgradient, y_bounds = self.multipliers
        residual = self.point.gradient + self.point.jacobian.T @ y + subgradient + y_bounds
        return np.where(self.problem.lb < self.problem.ub, residual, 0.0)

    def variable_name(self, j: int) -> str:
        if j < self.size:
            return self.problem.variable_name(j)
        return f"row {j - self.size} of the matrix in `Composed`"

    def variable_names(self, chosen: Array) -> str:
        return listing([self.variable_name(j) for j in chosen.nonzero()[0].tolist()])


def listing(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def strict_constraints(problem: Problem) -> Array:
    """Those that have to hold wherever `fun` is called."""
    return problem.strict_at(problem.c0)


def unlifted(problem: Problem) -> Problem:
    return problem.inner if isinstance(problem, LiftedProblem) else problem


def lagrangian_gradient(
    problem: Problem, x: Array, y: Array, strict: Array, typical_x: Array
) -> Array:
    """The gradient of f + y @ c."""
    is_fit = isinstance(problem, FitProblem | LiftedFit)
    if isinstance(problem, LiftedProblem) and not is_fit:
        n, m = problem.inner.n, problem.inner.m
        own = lagrangian_gradient(problem.inner, x[:n], y[:m], strict[:m], typical_x[:n])
        return np.concatenate([own + problem.lifting.T @ y[m:], -y[m:]])
    if problem.smooth.differencer is None and not is_fit:
        return problem.smooth.gradient(x) + constraint_gradient(problem, x, y, typical_x)
    point = problem.point(x, problem.objective(x), problem.constraint_values(x), strict, typical_x)
    return point.gradient + point.jacobian.T @ y


def constraint_gradient(problem: Problem, x: Array, y: Array, typical_x: Array) -> Array:
    """The gradient of y @ c, which needs no call of `fun`."""
    constraints, total = problem.constraints, np.zeros(problem.n)
    if any(y[bundle.rows].any() for bundle, _ in constraints.differenced):
        box = Region(x, problem.lb, problem.ub)
        return constraints.linearize(x, problem.constraint_values(x), box, typical_x).jacobian.T @ y
    for block in constraints.blocks:
        if not (weights := y[block.rows]).any():
            continue
        if isinstance(block, LinearBlock):
            total += block.matrix.T @ weights
            continue
        assert isinstance(block, NonlinearBlock) and isinstance(block.jac, UserFunction)
        block.njev += 1
        # Automatic differentiation gives the product without forming the Jacobian.
        product = getattr(block.jac.function, "weighted_gradient", None)
        total += block.jac(x).T @ weights if product is None else product(x, weights)
    return total
