"""scipy's three kinds of constraint, each as a block of rows."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg.adapters.arguments import read_floats
from ippg.adapters.functions import Rules, check_fun, read_hessian, read_jacobian
from ippg.adapters.options import read_step
from ippg.arrays import Array, Matrix, any_of
from ippg.autodiff.supply import Autodiff, Functions
from ippg.problem import returns
from ippg.problem.blocks import Block, LinearBlock, NonlinearBlock
from ippg.problem.differences.rule import Rule
from ippg.problem.matrices import own_csr
from ippg.problem.user import UserFunction

KINDS = (Mapping, LinearConstraint, NonlinearConstraint, Bounds)


def list_constraints(constraints: Any) -> list[Any]:
    """Read the container, which may be a generator, once."""
    if type(constraints) in (list, tuple):
        return list(constraints)
    if constraints is None or (isinstance(constraints, Mapping) and not constraints):
        return []
    if isinstance(constraints, KINDS) or not np.iterable(constraints):
        return [constraints]
    return list(constraints)


def read_constraints(
    constraints: list[Any],
    x0: Array,
    rules: Rules,
    errors: dict[str, Any],
    autodiff: Autodiff | None = None,
) -> list[Block]:
    """Each nonlinear constraint is evaluated at x0, since nothing else tells its size."""
    if not constraints:
        return []
    reader = _Reader(x0, rules, errors, autodiff)
    return [reader.block(f"constraints[{i}]", given) for i, given in enumerate(constraints)]


class _Reader:
    def __init__(
        self, x0: Array, rules: Rules, errors: dict[str, Any], autodiff: Autodiff | None
    ) -> None:
        self.x0, self.n, self.rules, self.errors = x0, len(x0), rules, errors
        self.autodiff = autodiff

    def block(self, name: str, given: Any) -> Block:
        if isinstance(given, NonlinearConstraint):
            return self._nonlinear(name, given)
        if isinstance(given, LinearConstraint):
            matrix = self._matrix(f"{name}.A", given.A)
            return LinearBlock(name, *_limits(name, given, matrix.shape[0]), matrix)
        if isinstance(given, Mapping):
            return self._dictionary(name, given)
        if isinstance(given, Bounds):  # differential_evolution passes these on
            matrix = self._matrix(name, sparse.identity(self.n, format="csr"))
            return LinearBlock(name, *_limits(name, given, self.n), matrix)
        raise TypeError(
            f"`{name}` must be a dict, a `LinearConstraint` or a `NonlinearConstraint`, but got "
            f"{reprlib.repr(given)}. For fun(x) >= 0 write {{'type': 'ineq', 'fun': fun}}."
        )

    def _dictionary(self, name: str, given: Mapping[str, Any]) -> Block:
        kinds = "'eq' for fun(x) == 0 or 'ineq' for fun(x) >= 0"
        if "type" not in given:
            raise KeyError(f"`{name}` has no 'type'. Give {kinds}.")
        kind = given["type"]
        if not isinstance(kind, str):
            raise TypeError(f"`{name}['type']` must be a string, {kinds}, but got {kind!r}.")
        if kind.lower() not in ("eq", "ineq"):
            raise ValueError(f"Unknown constraint type {kind!r} in `{name}`. Give {kinds}.")
        if "fun" not in given:
            raise ValueError(f"`{name}` has no 'fun'. Give the function of x to constrain.")
        args = given.get("args", ())
        if type(args) is not tuple:
            args = tuple(args) if np.iterable(args) else () if args is None else (args,)
        functions = Functions(given["fun"], given.get("jac"), None)
        check_fun(functions.fun, f"{name}['fun']")
        if self.autodiff is not None:
            functions, args = self.autodiff.constraint(name, functions, args, self.x0), ()
        hess = read_hessian(name, functions.hess, (), self.n, self.rules, self.errors)
        fun, start, precision = self._function(f"{name}['fun']", functions.fun, args)
        m = len(start)
        jac = self._jacobian(f"{name}['jac']", functions.jac, args, m)
        ub = np.zeros(m) if kind.lower() == "eq" else np.full(m, np.inf)
        return NonlinearBlock(
            name, np.zeros(m), ub, np.zeros(m, bool), fun, jac, hess, None, start, precision
        )

    def _nonlinear(self, name: str, given: NonlinearConstraint) -> Block:
        functions = Functions(given.fun, given.jac, given.hess)
        check_fun(functions.fun, f"{name}.fun")
        if self.autodiff is not None:
            own_pattern = partial(self._pattern, name, given.finite_diff_jac_sparsity)
            functions = self.autodiff.constraint(name, functions, (), self.x0, own_pattern)
        hess = read_hessian(f"{name}.hess", functions.hess, (), self.n, self.rules, self.errors)
        fun, start, precision = self._function(f"{name}.fun", functions.fun, ())
        m = len(start)
        jac = self._jacobian(f"{name}.jac", functions.jac, (), m)
        pattern = None
        if isinstance(jac, Rule):
            if jac.scheme == self.rules.default.scheme:
                jac = self.rules.default  # which holds the option `eps`
            step = read_step(f"{name}.finite_diff_rel_step", given.finite_diff_rel_step, self.n)
            jac = jac if step is None else Rule(jac.scheme, relative=step)
            pattern = self._pattern(name, given.finite_diff_jac_sparsity, m)
        limits = _limits(name, given, m)
        return NonlinearBlock(name, *limits, fun, jac, hess, pattern, start, precision)

    def _function(self, name: str, fun: Any, args: tuple) -> tuple[UserFunction, Array, float]:
        """The checked function, its values at x0, and their precision."""
        function = UserFunction(fun, self.errors, args)
        raw = function.raw(self.x0)
        size = returns.as_array(name, raw).size
        function.read = partial(returns.as_vector, name, size, "row, and as many at every x")
        return function, function.read(raw, returns.FLOAT), returns.precision_of(raw)

    def _jacobian(self, name: str, jac: Any, args: tuple, m: int) -> UserFunction | Rule:
        return read_jacobian(name, jac, args, (m, self.n), self.rules, self.errors)

    def _matrix(self, name: str, given: Any) -> Matrix:
        if not sparse.issparse(given):
            matrix = entries = np.atleast_2d(read_floats(name, given))
        else:
            matrix = own_csr(given)
            entries = matrix.data
        if matrix.ndim != 2 or matrix.shape[1] != self.n:
            transposed = matrix.shape[0] == self.n
            raise ValueError(
                f"`{name}` has shape {matrix.shape}, but `x0` has {self.n} entries. "
                + (
                    "It looks transposed: pass its `.T`."
                    if transposed
                    else "Give it a column for each."
                )
            )
        if not np.isfinite(entries).all():
            raise ValueError(f"`{name}` holds NaN or inf. Give finite coefficients.")
        return matrix

    def _pattern(self, name: str, given: Any, m: int) -> Matrix | None:
        if given is None:
            return None
        name = f"{name}.finite_diff_jac_sparsity"
        pattern = given if sparse.issparse(given) else np.atleast_2d(read_floats(name, given))
        if pattern.shape != (m, self.n):
            raise ValueError(
                f"`{name}` has shape {pattern.shape}, but {(m, self.n)} is needed. "
                "Give one row per constraint value and one column per variable."
            )
        return sparse.csr_array(sparse.csr_array(pattern) != 0)


def _limits(name: str, given: Any, m: int) -> tuple[Array, Array, Array]:
    """lb, ub and keep_feasible, with one entry per row."""
    lb, ub = _per_row(f"{name}.lb", given.lb, m), _per_row(f"{name}.ub", given.ub, m)
    lb, ub = np.fmax(lb, -np.inf), np.fmin(ub, np.inf)  # None became NaN, and means no limit
    if any_of(lb == np.inf) or any_of(ub == -np.inf):
        raise ValueError(
            f"`{name}` has a lower limit of +inf or an upper limit of -inf. "
            "For no limit write lb=-np.inf or ub=np.inf."
        )
    return lb, ub, _per_row(f"{name}.keep_feasible", given.keep_feasible, m) > 0


def _per_row(name: str, given: Any, m: int) -> Array:
    values = read_floats(name, given).ravel()
    if values.size == m:
        return values
    if values.size == 1:
        return values.repeat(m)
    raise ValueError(
        f"`{name}` has {values.size} entries, but the constraint has {m} rows. "
        "Give one number, or one per row."
    )
