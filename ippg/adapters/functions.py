"""`fun` with its derivatives, in each of scipy's forms."""

from __future__ import annotations

import inspect
import reprlib
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy

from ippg.adapters.options import Steps
from ippg.arrays import Array, Matrix
from ippg.problem import returns
from ippg.problem.budget import Budget
from ippg.problem.differences.rule import FORWARD, SCHEMES, Rule
from ippg.problem.matrices import SMALL_HESSIAN
from ippg.problem.objective import Objective
from ippg.problem.user import UserFunction
from ippg.workers import Workers

_USUAL_RULE = Rule(FORWARD)


class Rules:
    """The rule for each scheme. Functions that share a rule are probed together."""

    def __init__(self, steps: Steps, jac: Any) -> None:
        self.steps = steps
        self._named = {FORWARD: _USUAL_RULE} if steps.relative is None else {}
        scheme = jac if is_scheme(jac) else steps.scheme
        #: For the objective, and for a constraint that names no scheme.
        self.default = self.named(scheme or FORWARD)
        if scheme is None and steps.absolute is not None:
            self.default = Rule(FORWARD, absolute=steps.absolute)

    def named(self, scheme: str) -> Rule:
        if scheme not in self._named:
            self._named[scheme] = Rule(scheme, relative=self.steps.relative)
        return self._named[scheme]


class HessianFunction(UserFunction):
    """The objective's `hess`. It remembers its last answer, which the result may want to show."""

    _last: tuple[bytes, Any] = (b"", None)

    def __call__(self, x: Array, *more: Any) -> Any:
        self._last = x.tobytes(), super().__call__(x)
        return self._last[1]

    def known_at(self, x: Array) -> Any:
        """The Hessian at x if the last call was there, or else None."""
        return self._last[1] if self._last[0] == x.tobytes() else None


def is_scheme(given: Any) -> bool:
    return isinstance(given, str) and given in SCHEMES


def check_fun(fun: Any, name: str = "fun") -> None:
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function of x, but got {reprlib.repr(fun)}.")


def _zero(x: Array) -> float:
    return 0.0


def _zero_hessian(x: Array) -> Matrix:
    shape = x.size, x.size
    return np.zeros(shape) if x.size <= SMALL_HESSIAN else sparse.csr_array(shape)


_ZERO = UserFunction(_zero, {}), UserFunction(np.zeros_like, {}), UserFunction(_zero_hessian, {})


def zero_objective(budget: Budget, workers: Workers) -> Objective:
    """For `fun=None`."""
    return Objective(*_ZERO, None, budget, workers)


def read_objective(
    fun: Any,
    jac: Any,
    hess: Any,
    hessp: Any,
    args: tuple[Any, ...],
    n: int,
    rules: Rules,
    errors: dict[str, Any],
    budget: Budget,
    workers: Workers,
) -> Objective:
    gradient: UserFunction | Rule | None = rules.default
    read: Any = partial(returns.as_scalar, "fun")
    if callable(jac):
        gradient = UserFunction(jac, errors, args, partial(returns.as_vector, "jac", n, "variable"))
    elif jac is True or jac is np.True_:
        gradient, read = None, partial(returns.as_value_and_gradient, n)
    product = None
    if hess is None and hessp is not None:
        if not callable(hessp):
            raise ValueError(f"`hessp` must be a function (x, p), but got {reprlib.repr(hessp)}.")
        product = UserFunction(
            hessp, errors, args, partial(returns.as_vector, "hessp", n, "variable")
        )
    hessian = None if hess is None else read_hessian("hess", hess, args, n, rules, errors)
    if isinstance(hessian, UserFunction):
        hessian = HessianFunction(hess, errors, args, hessian.read)
    return Objective(
        UserFunction(fun, errors, args, read), gradient, hessian, product, budget, workers
    )


def read_jacobian(
    name: str,
    jac: Any,
    args: tuple[Any, ...],
    shape: tuple[int, int],
    rules: Rules,
    errors: dict[str, Any],
) -> UserFunction | Rule:
    if callable(jac):
        return UserFunction(jac, errors, args, partial(returns.as_jacobian, name, shape))
    if is_scheme(jac):
        return rules.named(jac)
    if jac is None or jac is False:
        return rules.default
    raise ValueError(
        f"`{name}` must be a function or one of {SCHEMES}, but got {reprlib.repr(jac)}. "
        "For a constant Jacobian use `LinearConstraint`."
    )


def read_hessian(
    name: str, hess: Any, args: tuple[Any, ...], n: int, rules: Rules, errors: dict[str, Any]
) -> UserFunction | Rule | None:
    """A strategy counts as no Hessian: scipy puts one in by default, and may share it."""
    if hess is None or isinstance(hess, HessianUpdateStrategy):
        return None
    if is_scheme(hess):
        return rules.named(hess)
    if callable(hess) and not isinstance(hess, type):
        return UserFunction(hess, errors, args, partial(returns.as_hessian, name, n))
    raise ValueError(
        f"`{name}` must be a function, one of {SCHEMES}, or a strategy such as `BFGS()`, but got "
        f"{reprlib.repr(hess)}. Wrap a constant matrix in a function."
    )


def accepts(signature: inspect.Signature, count: int) -> bool:
    """Whether a function can be called with so many positional arguments."""
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True
