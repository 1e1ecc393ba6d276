"""Read what a user's prox, or the function for its value, returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ippg.arrays import Array
from ippg.conversion import as_numbers

#: An imaginary part of at most this many roundings, as an FFT leaves, is dropped.
IMAGINARY_ROUNDINGS = 1000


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
