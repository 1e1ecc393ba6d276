"""A state in the user's terms: their variables, their rows and their units."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.lifted import LiftedProblem
from ippg.problem.problem import Problem
from ippg.solver.state import Multipliers, State


class Iterate:
    """Whatever needs the multipliers is computed on first use."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._state = problem, state
        self._n, self._m = problem.n - problem.n_auxiliary, problem.m - problem.n_auxiliary
        point = state.point
        self.x, self.gradient = point.x[: self._n], point.gradient[: self._n]
        self.c, self.f = point.c[: self._m], float(point.f)
        self.g = self._term_value()
        self.fun = self.f if self.g is None else self.f + self.g

    @property
    def violation(self) -> float:
        """Of the rows alone, since x is always within its bounds."""
        if not self._m:
            return 0.0
        rows = self._problem.constraints
        return float(np.maximum(rows.lb - self.c, self.c - rows.ub).max(initial=0.0))

    @property
    def y(self) -> Array:
        return self.multipliers.y[: self._m]

    @property
    def auxiliary_y(self) -> Array:
        return self.multipliers.y[self._m :].copy()

    @property
    def y_bounds(self) -> Array:
        return self.multipliers.y_bounds[: self._n]

    @property
    def subgradient(self) -> Array:
        direct, problem = self.multipliers.subgradient[: self._n], self._problem
        if not isinstance(problem, LiftedProblem):
            return direct
        return direct + problem.pull_back(self._state.point, self.auxiliary_y)

    @cached_property
    def lagrangian_gradient(self) -> Array:
        y, subgradient, y_bounds = self.multipliers
        point = self._state.point
        if isinstance(problem := self._problem, LiftedProblem):
            point, y = problem.unlifted(point), self.y
            subgradient, y_bounds = self.subgradient, self.y_bounds
        total = point.gradient + subgradient + y_bounds
        return total + point.jacobian.T @ y if np.count_nonzero(y) else total

    @property
    def optimality(self) -> float:
        return largest(np.abs(self.lagrangian_gradient))

    @cached_property
    def multipliers(self) -> Multipliers:
        return self._state.multipliers()

    def _term_value(self) -> float | None:
        problem, g = self._problem, self._state.g
        if problem.term is None:
            return 0.0
        if not isinstance(problem, LiftedProblem):
            return None if g is None else float(g)
        return problem.term_value(self._state.point, g)
