"""The caller's functions, checked, and called in the order that Ipopt calls them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.fixed_pattern import FixedPattern
from ippg.problem.returns import as_array


class CyIpoptEvaluationError(ArithmeticError):
    """Raise it in a callback that is not defined at x. The solver then takes a shorter step."""


class Callbacks:
    """Serves one solve. `sign` is -1 to maximise.

    Some callers ignore the x of a derivative, and use what their functions computed last. So the
    values at a point are asked for before its first derivatives, and those before its Hessian.
    """

    def __init__(self, source: Any, n: int, m: int, sign: float) -> None:
        self._source, self._n, self._m, self._sign = source, n, m, sign
        #: Whether a derivative has raised `CyIpoptEvaluationError`.
        self.lacked_a_derivative = False
        self._x = b""
        self._known: dict[str, Array] = {}

    def has(self, name: str) -> bool:
        return callable(getattr(self._source, name, None))

    def objective(self, x: Array) -> float:
        return self._sign * float(self._at(x, "objective", 1)[0])

    def constraints(self, x: Array) -> Array:
        return self._at(x, "constraints", self._m) if self._m else np.zeros(0)

    def gradient(self, x: Array) -> Array:
        self.objective(x)
        self.constraints(x)
        return self._sign * self._at(x, "gradient", self._n)

    def jacobian(self, x: Array) -> Matrix:
        return self._jacobian_pattern.matrix(self._jacobian_values(x))

    def hessian(self, x: Array, y: Array, objective_factor: float) -> Matrix:
        if objective_factor:
            self.gradient(x)
        if self._m:
            self._jacobian_values(x)
        pattern, factor = self._hessian_pattern, self._sign * objective_factor
        return pattern.matrix(self._call("hessian", pattern.count, x, y.copy(), factor))

    def jacobian_sparsity(self) -> Matrix | None:
        if not self.has("jacobianstructure"):
            return None
        rows, columns = self._structure("jacobianstructure", (self._m, self._n))
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (self._m, self._n))

    def _jacobian_values(self, x: Array) -> Array:
        self.constraints(x)
        return self._at(x, "jacobian", self._jacobian_pattern.count)

    def _at(self, x: Array, name: str, size: int) -> Array:
        """Only what the caller computed since it last saw another x counts as known."""
        if (key := x.tobytes()) != self._x:
            self._x, self._known = key, {}
        if name not in self._known:
            self._known[name] = self._call(name, size, x)
        return self._known[name]

    def _call(self, name: str, size: int, x: Array, *more: Any) -> Array:
        try:
            values = as_array(name, getattr(self._source, name)(x.copy(), *more)).ravel()
        except ArithmeticError as error:
            # By name, since the caller may have imported the class from cyipopt itself.
            if all(kind.__name__ != "CyIpoptEvaluationError" for kind in type(error).__mro__):
                raise
            self.lacked_a_derivative |= name not in ("objective", "constraints")
            return np.full(size, np.nan)
        if values.size != size:
            raise ValueError(
                f"`{name}` returned {values.size} values, but {size} are needed: {_NEEDED[name]}."
            )
        return values

    @cached_property
    def _jacobian_pattern(self) -> FixedPattern:
        shape = self._m, self._n
        if self.has("jacobianstructure"):
            return FixedPattern(*self._structure("jacobianstructure", shape), shape)
        rows, columns = np.indices(shape).reshape(2, -1)
        return FixedPattern(rows, columns, shape)

    @cached_property
    def _hessian_pattern(self) -> FixedPattern:
        shape = self._n, self._n
        if not self.has("hessianstructure"):
            rows, columns = np.tril_indices(self._n)
            return FixedPattern(rows, columns, shape, mirrored=True)
        rows, columns = self._structure("hessianstructure", shape)
        if (rows < columns).any() and (rows > columns).any():
            raise ValueError(
                "`hessianstructure` has entries on both sides of the diagonal. Return the lower "
                "triangle alone, where row >= column."
            )
        return FixedPattern(rows, columns, shape, mirrored=True)

    def _structure(self, name: str, shape: tuple[int, int]) -> tuple[Array, Array]:
        returned = getattr(self._source, name)()
        try:
            indices = np.array([np.ravel(part) for part in returned], np.int64)
            rows, columns = indices
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` must return two arrays of one length: the rows and the columns."
            ) from None
        if ((indices < 0) | (shape <= indices.T).T).any():
            raise ValueError(f"`{name}` has an index outside {shape}. Indices count from 0.")
        return rows, columns


_NEEDED = {
    "objective": "sum its terms, say",
    "gradient": "one for each of the `n` variables",
    "constraints": "one for each of the `m` constraints",
    "jacobian": "one for each entry of `jacobianstructure`, or without that all, row by row",
    "hessian": "one for each entry of `hessianstructure`, or without that the lower triangle",
}
