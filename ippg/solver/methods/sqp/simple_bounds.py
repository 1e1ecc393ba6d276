"""Linear constraints on a single variable, which are cheaper and more exact as bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem

#: Dividing a limit by its coefficient rounds, so the bound is set this far inside, relatively.
_INSET = 4 * EPS


class SimpleBounds(NamedTuple):
    constraints: Array  # their indices
    variables: Array
    coefficients: Array
    lower: Array
    upper: Array

    def tightened(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        lb, ub = lb.copy(), ub.copy()
        np.maximum.at(lb, self.variables, self.lower)
        np.minimum.at(ub, self.variables, self.upper)
        return lb, ub

    def hand_back(self, x: Array, y: Array, y_bounds: Array) -> tuple[Array, Array]:
        """Move each multiplier of a bound to one constraint that set that bound, if any did."""
        multiplier, at = y_bounds[self.variables], x[self.variables]
        binding = np.where(multiplier > 0, at >= self.upper, at <= self.lower).nonzero()[0]
        binding = binding[np.unique(self.variables[binding], return_index=True)[1]]
        y, y_bounds = y.copy(), y_bounds.copy()
        y[self.constraints[binding]] = multiplier[binding] / self.coefficients[binding]
        y_bounds[self.variables[binding]] = 0
        return y, y_bounds


def find_simple_bounds(
    problem: Problem, start: Point, strict: Array, scales: Array
) -> SimpleBounds | None:
    """Those among the strict constraints, or None if there are none."""
    chosen = problem.linear & strict
    if np.count_nonzero(chosen):
        chosen &= (start.jacobian != 0).sum(axis=1) == 1
    if not np.count_nonzero(chosen):
        return None
    picked = start.jacobian[chosen.nonzero()[0]]
    variables, coefficients = picked.nonzero()[1], picked @ np.ones(problem.n)
    ends = problem.c_lb[chosen] / coefficients, problem.c_ub[chosen] / coefficients
    # Stay strictly inside, unless that would deny g its exact zeros.
    at_zero = EPS * scales[variables] if problem.term is None else 0.0

    def inset(limit: Array, bound: Array) -> Array:
        inside = _INSET * np.abs(limit) + at_zero * (limit == 0)
        repeats_bound = (limit == bound[variables]) & (np.abs(coefficients) == 1)
        return np.where(np.isfinite(limit) & ~repeats_bound, inside, 0.0)

    low, high, x = np.minimum(*ends), np.maximum(*ends), start.x[variables]
    lower = np.minimum(low + inset(low, problem.lb), x)
    upper = np.maximum(high - inset(high, problem.ub), x)
    return SimpleBounds(chosen.nonzero()[0], variables, coefficients, lower, upper)
