"""Each form of `prox` as an operator."""

from __future__ import annotations

import inspect
import reprlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ippg.arrays import Array
from ippg.problem.blackbox import BlackBox
from ippg.problem.checks.prox import check_prox
from ippg.problem.returns import as_scalar, as_vector
from ippg.problem.user import UserFunction
from ippg.prox._base import Operator


def read_prox(prox: Any, n: int, errors: dict[str, Any], check: bool) -> Operator | None:
    """With `check`, each user's prox is tested on its first call, which tells its size."""
    if prox is None:
        return None
    if not isinstance(prox, Operator):
        return _black_box(prox, errors, check)
    try:
        prox._check_size(n)
    except ValueError as error:
        raise ValueError(f"`prox` does not fit the {n} variables of `x0`: {error}") from None
    return prox._map_parts(partial(_black_box, errors=errors, check=check))


def _black_box(source: Any, errors: dict[str, Any], check: bool) -> Operator:
    if isinstance(source, type):
        raise TypeError(
            f"`prox` is the class {source.__name__}. Call it: `{source.__name__}(...)`."
        )
    # An operator is callable too, so its method has to be looked for first.
    is_object = callable(getattr(source, "prox", None))
    function = source.prox if is_object else source
    if not callable(function):
        raise TypeError(
            "`prox` must be an operator of `ippg.prox`, an object with `.prox(v, step)` or a "
            f"function `(v, step)`, but got {reprlib.repr(source)}. Extra arguments of `fun` go "
            "in `args=`."
        )
    _check_signature(function)
    value = UserFunction(source, errors) if is_object and callable(source) else None
    suspect = any(kind.__module__.startswith("pyproximal") for kind in type(source).__mro__)
    term = _UserTerm(UserFunction(function, errors), value, suspect)
    jacobian = getattr(source, "prox_jacobian", None)
    jacobian = UserFunction(jacobian, errors) if callable(jacobian) else None
    max_step = _max_step(source)
    if check:
        term.first_check = partial(check_prox, term.evaluate, jacobian, max_step=max_step)
    return BlackBox(term.evaluate, None if value is None else term.value, jacobian, max_step)


def _check_signature(function: Any) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise TypeError(
            f"`prox` is called as prox(v, step), but it takes {signature}. Pass the proximal "
            "operator of g, not g itself, and bind other arguments with `functools.partial`."
        ) from None


def _max_step(source: Any) -> float:
    limit = getattr(source, "max_step", None)
    if limit is None:
        return np.inf
    if not limit > 0:
        raise ValueError(f"`prox.max_step` must be positive, but got {limit!r}.")
    return float(limit)


class _UserTerm:
    """A user's prox, and the value of its g where that can be had."""

    def __init__(self, prox: UserFunction, value: UserFunction | None, suspect: bool) -> None:
        self._prox, self._value = prox, value
        self._unchecked = suspect and value is not None
        self.first_check: Callable[[Array], None] | None = None

    def evaluate(self, v: Array, step: float) -> tuple[Array, float | None]:
        if self.first_check is not None:
            check, self.first_check = self.first_check, None
            check(v)
        point, value = self._point(v, step)
        if value is None:
            value = self._raw_value(point)
        if value is None:
            return point, None
        # An inexact projection may fail the set's own test, yet it is the best there is.
        if _is_membership(value) or (number := as_scalar("prox", value)) == np.inf:
            return point, 0.0
        return point, number

    def value(self, x: Array) -> float | None:
        return _as_value(self._raw_value(x))

    def _point(self, v: Array, step: float) -> tuple[Array, Any]:
        returned, value = self._prox(v, step), None
        # With two variables, a pair of numbers is a point.
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if is_pair and (len(v) == 1 or np.size(returned[0]) > 1):
            returned, value = returned
        return as_vector("prox", len(v), "entry of v", returned), value

    def _raw_value(self, x: Array) -> Any:
        if self._unchecked:
            self._unchecked = False
            self._drop_wrong_values(x)
        if self._value is None:
            return None
        try:
            return self._value(x)
        except NotImplementedError:
            self._value = None
            return None

    def _drop_wrong_values(self, x: Array) -> None:
        """pyproximal adds and scales a set's bool as a number, and `op.H` has the value of `op`.

        Such a value betrays itself far from the origin, where the prox seems to do worse than
        staying put. Without values the solve is still right, so they are dropped.
        """
        far = 100 * (1 + np.abs(x).max()) * np.cos(np.arange(len(x)))
        for v in (far, -far):
            point = self._point(v, 1.0)[0]
            here, there = self._raw_value(v), self._raw_value(point)
            if here is None or there is None or _is_membership(here):
                return
            moved = float((point - v) @ (point - v)) / 2
            here, there = as_scalar("prox", here), as_scalar("prox", there)
            # Half the distance term is left as a margin for inexact operators.
            if np.inf > there + moved / 2 > here + 1e-6 * abs(here):
                self._value = None
                warnings.warn(
                    "The value of `prox` contradicts its own prox, so it is not used: `res.g` "
                    "is None and `res.fun` is f alone.",
                    OptimizeWarning,
                    stacklevel=2,
                )
                return


def _is_membership(value: Any) -> bool:
    return not isinstance(value, float) and np.asarray(value).dtype == bool


def _as_value(value: Any) -> float | None:
    if value is None:
        return None
    if _is_membership(value):
        return 0.0 if np.all(value) else np.inf
    return as_scalar("prox", value)
