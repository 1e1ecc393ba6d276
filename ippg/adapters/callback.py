"""The three forms of a callback, as one."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ippg.adapters.functions import accepts

#: Takes a copy of x, in the form of `x0`, and a way to get the full result. True means stop.
Callback = Callable[[Any, Callable[[], OptimizeResult]], bool]


def read_callback(callback: Any, method: str, errors: dict[str, Any]) -> Callback | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, but got {reprlib.repr(callback)}.")
    form = _form(callback, method)

    def call(x: Any, result: Callable[[], OptimizeResult]) -> bool:
        state = None if form == "xk" else result()
        try:
            with np.errstate(**errors):
                if form == "xk":
                    callback(x)  # as in scipy, what this form returns means nothing
                    return False
                if form == "intermediate_result":
                    # A lambda that logs may return a count, which is no request to stop.
                    answer = callback(intermediate_result=state)
                    return answer is True or answer is np.True_
                answer = callback(x, state)
        except StopIteration:
            return True
        return isinstance(answer, int | np.bool_) and bool(answer)

    return call


def _form(callback: Any, method: str) -> str:
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):  # some built-ins have none
        return "xk"
    if list(signature.parameters) == ["intermediate_result"]:
        return "intermediate_result"
    takes_one, takes_two = accepts(signature, 1), accepts(signature, 2)
    if not (takes_one or takes_two):
        raise TypeError(
            f"`callback` takes {signature}, but must take (xk), (xk, state) or "
            "(intermediate_result)."
        )
    return "xk, state" if takes_two and (method == "trust-constr" or not takes_one) else "xk"
