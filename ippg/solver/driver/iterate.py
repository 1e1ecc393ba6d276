"""A state in the user's terms: their variables, their rows and their units."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.fit.problem import FitPoint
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
        if isinstance(point, FitPoint) and self.g is not None:
            # The methods count the smooth terms of a fit as part of f.
            own = point.tangent.own
            self.f, self.g, self.gradient = float(own.f), self.g + point.tangent.value, own.gradient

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

    @cached_property
    def subgradient(self) -> Array:
        problem, point = self._problem, self._state.point
        total = self.multipliers.subgradient[: self._n]
        if isinstance(problem, LiftedProblem):
            total = total + problem.pull_back(point, self.auxiliary_y)
        if isinstance(point, FitPoint):
            total = total + (point.gradient[: self._n] - self.gradient)
        return total

    @cached_property
    def lagrangian_gradient(self) -> Array:
        problem, point = self._problem, self._state.point
        total = self.gradient + self.subgradient + self.y_bounds
        if not np.count_nonzero(self.y):
            return total
        own = problem.unlifted(point) if isinstance(problem, LiftedProblem) else point
        return total + own.jacobian.T @ self.y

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
