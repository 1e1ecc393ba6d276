"""A user's own prox: how its answers are read, and how it joins a combination."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ippg.arrays import Array, Step
from ippg.conversion import as_numbers
from ippg.jacobians import Jacobian
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin

#: An imaginary part of at most this many roundings, as an FFT leaves, is dropped.
IMAGINARY_ROUNDINGS = 1000


def as_operator(part: Any, name: str) -> Operator:
    if isinstance(part, Operator):
        return part
    check_form(part, name)
    return Foreign(part)


def check_form(source: Any, name: str, hint: str = "") -> None:
    if isinstance(source, type):
        kind = source.__name__
        raise TypeError(f"`{name}` is the class {kind}. Call it: `{kind}(...)`.")
    if not callable(functions_of(source)[0]):
        raise TypeError(
            f"`{name}` must be an operator of `ippg.prox`, an object with `.prox(v, step)` or a "
            f"function `(v, step)`, but got {reprlib.repr(source)}.{hint}"
        )


def functions_of(source: Any) -> tuple[Any, Callable[[Array], Any] | None]:
    """The prox, and the function that gives g if there is one."""
    # An operator is callable too, so its method has to be looked for first.
    if not callable(getattr(source, "prox", None)):
        return source, None
    return source.prox, source if callable(source) else None


def max_step_of(op: Any) -> float:
    limit = getattr(op, "max_step", None)
    if limit is None:
        return np.inf
    if not limit > 0:
        raise ValueError(f"`prox.max_step` must be positive, but got {limit!r}.")
    return float(limit)


def read_answer(answer: Any, v: Array) -> tuple[Array, float | None]:
    """What a prox returned for v, as a new point and the value that came with it, if any."""
    value = None
    # With two variables, a pair of numbers is a point.
    is_pair = isinstance(answer, tuple | list) and len(answer) == 2
    if is_pair and (len(v) == 1 or np.size(answer[0]) > 1):
        answer, value = answer
    point = _real_numbers(answer, v)
    if point.shape != v.shape and (point.size != v.size or np.squeeze(point).ndim > 1):
        raise ValueError(
            f"`prox` returned shape {point.shape}, but {v.shape} is needed. "
            "Return a flat array with one entry per entry of v."
        )
    return point.reshape(v.shape), read_value(value)


def value_at(function: Callable[[Array], Any] | None, x: Array) -> float | None:
    """g(x), or None where there is no function for it or that is not implemented."""
    try:
        return None if function is None else read_value(function(x))
    except NotImplementedError:
        return None


def read_value(value: Any) -> float | None:
    """A bool means membership of a set, on which g is 0."""
    if value is None or type(value) is float:
        return value
    if np.asarray(value).dtype == bool:
        return 0.0 if np.all(value) else np.inf
    number = _real_numbers(value, 0.0)
    if number.size != 1:
        raise ValueError(
            f"`prox` must give g as a scalar, but gave {number.size} values. Sum its terms, say."
        )
    return number.item()


def _real_numbers(returned: Any, argument: Array | float) -> Array:
    """A new float array, with NaN where an imaginary part is more than rounding."""
    noise, dtype = 0.0, getattr(returned, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "c":
        size = max(np.abs(returned).max(), np.abs(argument).max())
        noise = IMAGINARY_ROUNDINGS * np.finfo(dtype).eps * size
    return as_numbers("prox", returned, np.dtype(float), noise)


@dataclass(frozen=True, eq=False, repr=False)
class Foreign(Builtin):
    """Serves the public `prox` and value of a combination.

    Before a solve, `_map_parts` swaps it for an operator that can also be differentiated.
    """

    source: Any

    _foreign = True

    @property
    def max_step(self) -> float:
        return max_step_of(self.source)

    def _map_parts(self, function: Callable[[Any], Operator]) -> Operator:
        return function(self.source)

    def _prox(self, v: Array, step: Step) -> Array:
        # On a copy, since some operators write to their input.
        return read_answer(functions_of(self.source)[0](v.copy(), float(step)), v)[0]

    def _value(self, x: Array) -> float | None:
        return value_at(functions_of(self.source)[1], x.copy())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        raise TypeError("A user's prox has no Jacobian until `_map_parts` has wrapped it.")
