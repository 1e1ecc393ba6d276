"""The functions inside `Composed` as one function z, with its Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix
from ippg.problem.budget import Budget
from ippg.problem.constraints import larger
from ippg.problem.differences.differencer import Derivative, Differencer
from ippg.problem.differences.region import Region
from ippg.problem.differences.rule import Rule
from ippg.problem.matrices import stack
from ippg.problem.user import UserFunction
from ippg.workers import Workers, pickles


class Residual:
    """One function r, counted. `start` holds its values at x0, which told how many there are."""

    def __init__(
        self,
        name: str,
        fun: UserFunction,
        jac: UserFunction | Rule,
        start: Array,
        precision: float,
        budget: Budget,
        workers: Workers,
    ) -> None:
        self.name, self.fun, self.start = name, fun, start
        self.budget, self.workers, self._typed_precision = budget, workers, precision
        self.jac = jac if isinstance(jac, UserFunction) else None
        self.differencer = None
        if isinstance(jac, Rule):
            self.differencer = Differencer(self.sample, jac, precision)
        self.nfev = 1

    @property
    def precision(self) -> float:
        return self.differencer.precision if self.differencer else self._typed_precision

    def values(self, x: Array) -> Array:
        self._count()
        return self.fun(x)

    def sample(self, probes: Array) -> Array:
        if not self._parallel:
            return np.array(self.fun.at_each(probes, self._count))
        self.budget.check(self.nfev + len(probes))
        self.nfev += len(probes)
        return np.array(self.workers.map(self.fun, list(probes)))

    def _count(self) -> None:
        if self.budget.limited:
            self.budget.check(self.nfev + 1)
        self.nfev += 1

    @cached_property
    def _parallel(self) -> bool:
        return self.workers.parallel and pickles(self.fun)


class Linearization(NamedTuple):
    jacobian: Matrix
    #: Per variable: the rounding error of a differenced entry, per unit of its row's magnitude.
    noise: Array | None
    truncation: Array | None  # as in `Point`
    #: What the differences found, with the rows of r that each covers and their values.
    derivatives: Sequence[tuple[slice, Array, Derivative]]


class Residuals:
    """z = mixing @ (all r, one after the other), or those themselves if `mixing` is None.

    It puts the rows in the order of the terms, and applies any matrix between r and its term.
    """

    def __init__(self, functions: Sequence[Residual], mixing: Matrix | None, x0: Array) -> None:
        self.functions, self.mixing = functions, mixing
        self.differencers = [r.differencer for r in functions if r.differencer is not None]
        self._evaluate = functions[0].values if len(functions) == 1 else self._evaluate_each
        self.njev, self._rows, first = 0, [], 0
        for function in functions:
            self._rows.append(slice(first, first := first + function.start.size))
        # A method may go back to the trial point before the last.
        self._newest = self._older = x0.tobytes(), np.concatenate([r.start for r in functions])
        self.start = self.values(x0)

    @property
    def nfev(self) -> int:
        return max(function.nfev for function in self.functions)

    @property
    def precision(self) -> float:
        functions = self.functions
        return (
            functions[0].precision if len(functions) == 1 else max(r.precision for r in functions)
        )

    def values(self, x: Array) -> Array:
        unmixed = self._unmixed(x)
        return unmixed if self.mixing is None else self.mixing @ unmixed

    def linearize(self, x: Array, region: Region | None, typical_x: Array | None) -> Linearization:
        """The last two arguments are needed only if some function is differenced."""
        self.njev += 1
        parts, derivatives, noise, truncation = [], [], None, None
        for function, rows in zip(self.functions, self._rows, strict=True):
            if function.jac is not None:
                parts.append(function.jac(x))
                continue
            assert function.differencer and region and typical_x is not None
            values = self._unmixed(x)[rows]
            derivative = function.differencer(values, region, typical_x)
            parts.append(derivative.matrix)
            derivatives.append((rows, values, derivative))
            noise = larger(noise, derivative.noise)
            truncation = larger(truncation, derivative.truncation)
        jacobian = parts[0] if len(parts) == 1 else stack(parts, x.size)
        if self.mixing is not None:
            jacobian = self.mixing @ jacobian
        return Linearization(jacobian, noise, truncation, derivatives)

    def second_differences(self, x: Array, found: Linearization, weights: Array) -> Array:
        """The diagonal of the Hessian of weights @ z, as far as central differences showed it."""
        weights = weights if self.mixing is None else self.mixing.T @ weights
        total = np.zeros(x.size)
        for rows, values, derivative in found.derivatives:
            total += derivative.second_differences(x, values, weights[rows])
        return total

    def _evaluate_each(self, x: Array) -> Array:
        return np.concatenate([function.values(x) for function in self.functions])

    def _unmixed(self, x: Array) -> Array:
        key = x.tobytes()
        if key == self._older[0]:
            return self._older[1]
        if key != self._newest[0]:
            values = self._evaluate(x)
            self._older, self._newest = self._newest, (key, values)
        return self._newest[1]
