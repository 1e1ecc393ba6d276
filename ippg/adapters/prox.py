"""Each form of `prox` as an operator."""

from __future__ import annotations

import inspect
from functools import partial
from math import inf
from typing import Any

from ippg.adapters.blackbox import BlackBox
from ippg.problem.checks.audit import AuditedProx
from ippg.problem.checks.prox import check_prox
from ippg.problem.user import UserFunction
from ippg.prox._base import Operator
from ippg.prox._foreign import check_form, functions_of, max_step_of
from ippg.term import NormalForm, Term, normal_form


def read_terms(
    prox: Any, n: int, errors: dict[str, Any], check: bool, max_step: float = inf
) -> NormalForm:
    """Each user's prox is tested on its first call, which tells its size: strictly with `check`.

    The tests keep their steps below `max_step`, the option of that name.
    """
    if prox is None:
        return NormalForm()
    wrap = partial(_black_box, errors=errors, check=check, longest_test_step=max_step)
    if not isinstance(prox, Operator):
        several = isinstance(prox, list) and any(hasattr(part, "prox") for part in prox)
        hint = " Add terms with `Sum`." if several else " Extra arguments of `fun` go in `args=`."
        check_form(prox, "prox", hint)
        return NormalForm(Term(wrap(prox)))
    try:
        prox._check_size(n)
    except ValueError as error:
        raise ValueError(f"`prox` does not fit the {n} variables of `x0`: {error}") from None
    return normal_form(prox._map_parts(wrap), n)


def _black_box(
    source: Any, errors: dict[str, Any], check: bool, longest_test_step: float
) -> Operator:
    function, value = functions_of(source)
    _check_signature(function)
    max_step = max_step_of(source)
    longest_test_step = min(longest_test_step, max_step)
    # pyproximal adds and scales a set's bool as a number, which shows only outside the set.
    from_pyproximal = any(kind.__module__.startswith("pyproximal") for kind in type(source).__mro__)
    term = AuditedProx(
        UserFunction(function, errors),
        None if value is None else UserFunction(value, errors),
        longest_test_step,
        value_is_total=from_pyproximal,
    )
    jacobian = getattr(source, "prox_jacobian", None)
    jacobian = UserFunction(jacobian, errors) if callable(jacobian) else None
    if check:
        term.strict_check = partial(
            check_prox, term.unaudited, jacobian, max_step=longest_test_step
        )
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
