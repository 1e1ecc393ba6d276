"""The derivatives that a call leaves out, supplied in the forms that scipy takes."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from ippg.arrays import Array, Matrix
from ippg.autodiff.function import Differentiable, Hessian, Library, Request
from ippg.cache import Cache, Identity, fetch
from ippg.extras import import_extra
from ippg.problem.matrices import SMALL_HESSIAN
from ippg.problem.returns import as_scalar

_LIBRARIES = ("jax", "torch", "casadi")
#: Without nonlinear constraints a quasi-Newton step is so cheap that a dense Hessian from products
#: pays only up to this many variables.
_TINY_HESSIAN = 10
_ONE = np.ones(1)


class Functions(NamedTuple):
    """A function and its derivatives. Whatever is not a function is as the user gave it."""

    fun: Any
    jac: Any
    hess: Any
    hessp: Any = None


class Autodiff:
    """Serves one problem. `often` is false if that is evaluated at one point only."""

    def __init__(self, name: Any, often: bool, hessians: bool, cache: Cache | None = None) -> None:
        if not (isinstance(name, str) and name in _LIBRARIES):
            raise ValueError(
                f"`autodiff` must be 'jax', 'torch' or 'casadi', but got {reprlib.repr(name)}."
            )
        import_extra(name, f"`autodiff={name!r}`")
        self.often, self.hessians, self.cache = often, hessians, cache
        self.library: Library = import_module(f"ippg.autodiff.in_{name}").LIBRARY
        #: By name, the functions whose first derivatives come from the library.
        self.differentiated: dict[str, Differentiable] = {}
        #: Those of them whose Hessians come from it too.
        self.curved: dict[str, Hessian] = {}
        self._any_constraints = False

    def objective(self, given: Functions, args: tuple, x: Array) -> Functions:
        """Ask after the constraints. What comes back has `args` bound. `fun` is called at x."""
        fun, jac, hess, hessp = (self._as_given(part, args) for part in given)
        paired = jac is True or jac is np.True_
        pays = self._any_constraints or not _TINY_HESSIAN < len(x) <= SMALL_HESSIAN
        wants_hessian = (pays or self.library.is_symbolic) and self._lacks(hess) and hessp is None
        if callable(jac) or paired:
            value = self._first_output(given.fun) if paired else given.fun
            function = self._if_possible("fun", value, args, x) if wants_hessian else None
        else:
            function = self._differentiate("fun", given.fun, args, x)
            if function.m != 1:
                as_scalar("fun", np.zeros(function.m))  # raises the usual error
            fun, jac = partial(function.values_and_gradient, weights=_ONE), True
        if (
            function is not None
            and wants_hessian
            and (hessian := self._hessian("fun", function, x))
        ):
            hess = partial(_of_one_value, hessian)
        return Functions(fun, jac, hess, hessp)

    def constraint(
        self,
        name: str,
        given: Functions,
        args: tuple,
        x: Array,
        pattern: Callable[[int], Matrix | None] = lambda m: None,
    ) -> Functions:
        """Likewise. `pattern` gives the user's own for the Jacobian, from the number of rows."""
        fun, jac, hess, _ = (self._as_given(part, args) for part in given)
        wants_hessian, self._any_constraints = self._lacks(hess), True
        if callable(jac):
            function = self._if_possible(name, given.fun, args, x) if wants_hessian else None
        else:
            function = self._differentiate(name, given.fun, args, x)
            fun, jac = _Values(function), _Jacobian(function, pattern(function.m))
        if function is not None and wants_hessian:
            hess = self._hessian(name, function, x) or hess
        return Functions(fun, jac, hess)

    def _lacks(self, hess: Any) -> bool:
        """scipy puts a strategy into each `NonlinearConstraint`, so that counts as none."""
        return self.hessians and (hess is None or isinstance(hess, HessianUpdateStrategy))

    def _differentiate(self, name: str, fun: Any, args: tuple, x: Array) -> Differentiable:
        function = self.library.differentiable(Request(name, fun, args, x, self.often, self.cache))
        self.differentiated[name] = function
        return function

    def _if_possible(self, name: str, fun: Any, args: tuple, x: Array) -> Differentiable | None:
        """A function that comes with its own `jac` need not be written in the library."""
        with suppress(Exception):
            function = self.library.differentiable(
                Request(name, fun, args, x, self.often, self.cache)
            )
            return None if function.suspect else function
        return None

    def _hessian(self, name: str, function: Differentiable, x: Array) -> Hessian | None:
        hessian = function.hessian(x)
        if hessian is not None and name in self.differentiated:
            self.curved[name] = hessian
        return hessian

    def _first_output(self, paired: Callable[..., Any]) -> Callable[..., Any]:
        """The same object for each solve, so that the cache knows it."""
        key = "first output", Identity(paired)
        return fetch(self.cache, key, lambda: lambda *arguments: paired(*arguments)[0])

    def _as_given(self, part: Any, args: tuple) -> Any:
        is_function = callable(part) and not isinstance(part, type)
        return _Given(part, args, self.library) if is_function else part


def _of_one_value(hessian: Hessian, x: Array) -> Matrix:
    return hessian(x, _ONE)


class _Given:
    """A function that is only evaluated. It gets the library's arrays, or else numpy's."""

    def __init__(self, function: Callable[..., Any], args: tuple, library: Library) -> None:
        self.function, self.args, self.library = function, args, library
        self.takes_numpy: bool | None = None

    def __call__(self, *arrays: Array) -> Any:
        if self.takes_numpy:
            return self.function(*arrays, *self.args)
        try:
            returned = self.library.call(self.function, arrays, self.args)
        except Exception:
            if self.takes_numpy is None:
                with suppress(Exception):
                    returned, self.takes_numpy = self.function(*arrays, *self.args), True
                    return returned
            raise
        self.takes_numpy = False
        return returned


class _Values:
    """A constraint's function."""

    def __init__(self, function: Differentiable) -> None:
        self.function, self.linear_rows = function, function.linear_rows()

    def __call__(self, x: Array) -> Array:
        return self.function.values(x)


class _Jacobian:
    """A constraint's Jacobian, and a product with it that does not form it."""

    def __init__(self, function: Differentiable, pattern: Matrix | None) -> None:
        self.function, self._matrix = function, function.jacobian(pattern)

    def __call__(self, x: Array) -> Matrix:
        return self._matrix(x)

    def weighted_gradient(self, x: Array, weights: Array) -> Array:
        return self.function.values_and_gradient(x, weights)[1]
