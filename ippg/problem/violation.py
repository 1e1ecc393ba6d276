"""The violation of a problem's constraints, as the objective of another problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ippg.arrays import Array
from ippg.problem.budget import Budget
from ippg.problem.constraints import ConstraintFunction
from ippg.problem.differences.region import Region
from ippg.problem.objective import Objective
from ippg.problem.problem import Problem
from ippg.problem.user import UserFunction
from ippg.workers import Workers

#: The sum of squares counts this many times, so that of g only its domain matters.
_WEIGHT = 1e15


class Violation:
    """Half the sum of the squared excesses, each relative to its scale. `fun` is never called."""

    def __init__(self, problem: Problem, scales: Array, typical_x: Array) -> None:
        self.problem, self.scales, self.typical_x = problem, scales, typical_x
        self.weight = 1.0 if problem.term is None else _WEIGHT

    @staticmethod
    def suits(problem: Problem) -> bool:
        """An inner function of g may be called only where `fun` may, so links must be linear."""
        return bool(problem.linear[problem.m - problem.n_auxiliary :].all())

    def relative_excess(self, x: Array) -> Array:
        c = self.problem.constraint_values(x)
        return (c - np.clip(c, self.problem.c_lb, self.problem.c_ub)) / self.scales

    def is_under(self, state: Any, level: float) -> bool:
        return state.g < np.inf and 2 * state.point.f <= self.weight * level * level

    def problem_from(self, x: Array) -> Problem:
        """Under the bounds and g. Its calls of the constraints count towards the solve's limits."""
        problem, budget, workers = self.problem, Budget(), Workers(None)
        silent = {"all": "ignore"}
        value, gradient = UserFunction(self._value, silent), UserFunction(self._gradient, silent)
        smooth = Objective(value, gradient, None, None, budget, workers)
        rows = ConstraintFunction([], x, budget, workers)
        return Problem(smooth, rows, problem.term, x, problem.lb, problem.ub)

    def _value(self, x: Array) -> float:
        excess = self.relative_excess(x)
        return self.weight * float(excess.dot(excess)) / 2

    def _gradient(self, x: Array) -> Array:
        problem, y = self.problem, self.weight * self.relative_excess(x) / self.scales
        n, m = problem.n - problem.n_auxiliary, problem.m - problem.n_auxiliary
        own, rows = x[:n], problem.constraints
        box = Region(own, problem.lb[:n], problem.ub[:n])
        gradient = rows.linearize(own, rows.values(own), box, self.typical_x[:n]).jacobian.T @ y[:m]
        if problem.lifting is None:
            return gradient
        return np.concatenate([gradient + problem.lifting.T @ y[m:], -y[m:]])
