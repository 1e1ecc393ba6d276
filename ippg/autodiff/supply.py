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
from ippg.autodiff.function import Differentiable, Library, Products
from ippg.autodiff.matrices import FromProducts, from_products
from ippg.autodiff.patterns import probe_pattern, typical_row_count
from ippg.cache import Cache
from ippg.problem.matrices import SMALL_ENTRIES, SMALL_HESSIAN
from ippg.problem.returns import as_scalar

_MODULES = {"jax": "ippg.autodiff.in_jax", "torch": "ippg.autodiff.in_torch"}
#: A Jacobian with this few rows or columns takes about as few products as any sparse one.
_FEW = 16
#: A matrix is sparse if its typical row is filled to less than this share.
_SPARSE = 0.1
#: A Hessian with more entries in a typical row costs more than a quasi-Newton model loses.
_WIDEST_HESSIAN = 50
#: Without nonlinear constraints a quasi-Newton step is so cheap that a dense Hessian pays only up
#: to this many variables.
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
        if not (isinstance(name, str) and name in _MODULES):
            raise ValueError(f"`autodiff` must be 'jax' or 'torch', but got {reprlib.repr(name)}.")
        try:
            import_module(name)
        except ImportError as error:
            raise ImportError(
                f"`autodiff={name!r}` needs {name}, which is not installed. In the clone of ippg, "
                f'run: pip install ".[{name}]"'
            ) from error
        self.name, self.often, self.hessians, self.cache = name, often, hessians, cache
        self.library: Library = import_module(_MODULES[name]).LIBRARY
        #: By name, the functions whose first derivatives come from the library.
        self.differentiated: dict[str, Differentiable] = {}
        self._any_constraints = False

    def objective(self, given: Functions, args: tuple, x: Array) -> Functions:
        """Ask after the constraints. What comes back has `args` bound. `fun` is called at x."""
        fun, jac, hess, hessp = (self._as_given(part, args) for part in given)
        paired = jac is True or jac is np.True_
        pays = self._any_constraints or not _TINY_HESSIAN < len(x) <= SMALL_HESSIAN
        wants_hessian = pays and self._lacks(hess) and hessp is None
        if callable(jac) or paired:
            value = (lambda *both: given.fun(*both)[0]) if paired else given.fun
            function = self._if_possible("fun", value, args, x) if wants_hessian else None
        else:
            function = self._differentiate("fun", given.fun, args, x)
            if function.m != 1:
                as_scalar("fun", np.zeros(function.m))  # raises the usual error
            fun, jac = partial(function.values_and_gradient, weights=_ONE), True
        if function is not None and wants_hessian and (hessian := _hessian(function, x)):
            hess = partial(hessian, weights=_ONE)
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
            fun, jac = function.values, _Jacobian(function, len(x), pattern(function.m))
        if function is not None and wants_hessian:
            hess = _hessian(function, x) or hess
        return Functions(fun, jac, hess)

    def _lacks(self, hess: Any) -> bool:
        """scipy puts a strategy into each `NonlinearConstraint`, so that counts as none."""
        return self.hessians and (hess is None or isinstance(hess, HessianUpdateStrategy))

    def _differentiate(self, name: str, fun: Any, args: tuple, x: Array) -> Differentiable:
        function = self.library.differentiable(name, fun, args, x, self.often)
        self.differentiated[name] = function
        return function

    def _if_possible(self, name: str, fun: Any, args: tuple, x: Array) -> Differentiable | None:
        """A function that comes with its own `jac` need not be written in the library."""
        with suppress(Exception):
            function = self.library.differentiable(name, fun, args, x, self.often)
            return None if function.suspect else function
        return None

    def _as_given(self, part: Any, args: tuple) -> Any:
        is_function = callable(part) and not isinstance(part, type)
        return _Given(part, args, self.library) if is_function else part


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


class _Jacobian:
    """Its pattern is sought at the first call, since some problems need only its products."""

    def __init__(self, function: Differentiable, n: int, pattern: Matrix | None) -> None:
        self.function, self.shape, self.pattern = function, (function.m, n), pattern
        self._from_products: FromProducts | None = None

    def __call__(self, x: Array) -> Matrix:
        reverse, forward = partial(self.function.reverse, x), partial(self.function.forward, x)
        if self._from_products is None:
            pattern = self._find_pattern(reverse) if self.pattern is None else self.pattern
            self._from_products = from_products(pattern, self.shape)
        return self._from_products(reverse, forward)

    def weighted_gradient(self, x: Array, weights: Array) -> Array:
        return self.function.reverse(x, weights[None])[0]

    def _find_pattern(self, reverse: Products) -> Matrix | None:
        m, n = self.shape
        if m * n <= SMALL_ENTRIES or min(m, n) <= _FEW:
            return None
        if typical_row_count(reverse, m) > _SPARSE * n:
            return None
        pattern = self.function.jacobian_pattern()
        return probe_pattern(reverse, self.shape) if pattern is None else pattern


def _hessian(function: Differentiable, x: Array) -> Callable[..., Matrix] | None:
    """(x, weights) -> the Hessian, if it is small or sparse. Otherwise it does not pay."""
    n, pattern = len(x), None
    if not (function.has_hessian and function.m):
        return None
    if n > SMALL_HESSIAN:
        products = partial(function.second, x, np.ones(function.m))
        if typical_row_count(products, n) > min(_SPARSE * n, _WIDEST_HESSIAN):
            return None
        pattern = function.hessian_pattern()
        pattern = probe_pattern(products, (n, n)) if pattern is None else pattern
        if pattern is None:
            return None
    matrix = from_products(pattern, (n, n))

    def hessian(x: Array, weights: Array) -> Matrix:
        products = partial(function.second, x, weights)
        return matrix(products, products)

    return hessian
