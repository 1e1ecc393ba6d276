"""The user's rows in the paper's form: each finite limit becomes a side t(x) <= 0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ippg.arrays import Array
from ippg.problem.problem import Problem


@dataclass(frozen=True)
class Sides:
    """Side k is t_k = sign_k * (c[row_k] - limit_k). An equality is one side, with t = 0."""

    m: int
    row: Array
    sign: Array
    limit: Array
    equality: Array

    @classmethod
    def of(cls, problem: Problem) -> Sides:
        equal = problem.c_lb == problem.c_ub
        upper = np.flatnonzero(np.isfinite(problem.c_ub))
        lower = np.flatnonzero(np.isfinite(problem.c_lb) & ~equal)
        row = np.concatenate([upper, lower])
        sign = np.concatenate([np.ones(upper.size), -np.ones(lower.size)])
        limit = np.concatenate([problem.c_ub[upper], problem.c_lb[lower]])
        return cls(problem.m, row, sign, limit, equal[row])

    def values(self, c: Array) -> Array:
        if self._all_upper:
            return c - self.limit
        if self._all_lower:
            return self.limit - c
        return self.sign * (c[self.row] - self.limit)

    def violations(self, t: Array) -> Array:
        return np.where(self.equality, np.abs(t), np.maximum(t, 0.0))

    def primal_residuals(self, t: Array, y: Array) -> Array:
        """The paper's min(-t, y) where an inequality holds, and the violation elsewhere."""
        return np.abs(np.where(self.equality, t, np.minimum(-t, y)))

    def to_rows(self, y: Array) -> Array:
        """One signed multiplier per row, from one per side."""
        if self._all_upper:
            return y
        if self._all_lower:
            return -y
        return np.bincount(self.row, self.sign * y, self.m).astype(float, copy=False)

    def from_rows(self, y: Array) -> Array:
        signed = self.sign * y[self.row]
        return np.where(self.equality, signed, np.maximum(signed, 0.0))

    # In these two usual cases the sides are the constraints, and a step needs no indexing.
    @cached_property
    def _all_upper(self) -> bool:
        return self.row.size == self.m and bool((self.sign > 0).all())

    @cached_property
    def _all_lower(self) -> bool:
        return self.row.size == self.m and bool((self.sign < 0).all())
