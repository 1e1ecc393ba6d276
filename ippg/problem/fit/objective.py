"""The user's f plus the smooth terms of z(x), as one objective."""

from __future__ import annotations

from math import isnan, nan, sqrt

import numpy as np

from ippg.arrays import EPS, Array, Matrix
from ippg.problem.differences.differencer import Differencer
from ippg.problem.fit.residuals import Residuals
from ippg.problem.fit.tangent import Tangent
from ippg.problem.objective import Objective
from ippg.term import Term

_NONE = np.zeros(0)


class FitObjective(Objective):
    """`term` is separable and smooth, and acts on the first `size` entries of z.

    `own` is the user's f, if there is one. It and the residuals count their own calls.
    """

    def __init__(self, own: Objective | None, residuals: Residuals, term: Term | None, size: int):
        first = residuals.functions[0]
        super().__init__(first.fun, first.jac or first.fun, None, None, first.budget, first.workers)
        self.own, self.residuals, self.term, self.size = own, residuals, term, size
        differencers = residuals.differencers if size else []
        if own is not None and own.differencer is not None:
            differencers = [own.differencer, *differencers]
        # For whoever differences the sum itself. The gradient comes from its parts.
        if differencers:
            self.differencer = Differencer(self.sample, differencers[0].rule, residuals.precision)
        #: The last one, which tells how the terms are rounded.
        self.tangent: Tangent | None = None
        self._own_values: dict[bytes, float] = {}

    @property
    def precision(self) -> float:
        return max(self.residuals.precision, EPS if self.own is None else self.own.precision)

    def noise_at(self, f: float) -> float:
        """A residual near 0 is a difference of terms that are not, and those get rounded."""
        noise, tangent = super().noise_at(f), self.tangent
        if tangent is None:
            return noise
        there = abs(tangent.own.f + tangent.value)
        shrunk = sqrt(abs(f) / there) if abs(f) < there else 1.0
        return max(noise, self.residuals.precision * tangent.spread() * shrunk)

    def value(self, x: Array) -> float:
        total = self.own_value(x)
        if self.term is not None:
            of_term = self.term.value(self.residuals.values(x)[: self.size])
            total += nan if of_term is None else of_term
        if isnan(self.first_value):
            self.first_value = total
        return total

    def own_value(self, x: Array) -> float:
        """The user's f. A method may go back to the trial point before the last."""
        if self.own is None:
            return 0.0
        if (key := x.tobytes()) not in self._own_values:
            self._own_values = dict([*self._own_values.items()][-1:] + [(key, self.own.value(x))])
        return self._own_values[key]

    def terms_at(self, z: Array) -> tuple[float, Array, Array]:
        """Their sum, its gradient by z, and the diagonal of its Hessian."""
        return (0.0, _NONE, _NONE) if self.term is None else self.term.derivatives(z[: self.size])

    def gradient(self, x: Array) -> Array:
        """For when no part of it is differenced."""
        total = np.zeros(x.size) if self.own is None else self.own.gradient(x)
        if self.term is None:
            return total
        slopes = self.terms_at(self.residuals.values(x))[1]
        return total + slopes @ leading_rows(self.residuals.linearize(x, None, None)[0], self.size)

    def sample(self, probes: Array) -> Array:
        return np.array([[self.value(probe)] for probe in probes])


def leading_rows(matrix: Matrix, count: int) -> Matrix:
    return matrix if matrix.shape[0] == count else matrix[:count]
