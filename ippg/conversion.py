"""What a user's function returned, as an array of numbers."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array


def as_numbers(name: str, returned: Any, dtype: Any, imaginary_noise: float = 0.0) -> Array:
    """A new array of any shape.

    Python's own power turns complex outside its domain, where numpy's gives NaN. So for a real
    `dtype`, an entry whose imaginary part exceeds `imaginary_noise` becomes NaN.
    """
    try:
        array = _as_one_array(returned)
        if array.dtype.kind == "c" and dtype.kind != "c":
            array = np.where(np.abs(array.imag) <= imaginary_noise, array.real, np.nan)
        return array.astype(dtype)
    except (TypeError, ValueError):
        mend = "Is a `return` missing?" if returned is None else "Return numbers only."
        raise ValueError(f"`{name}` returned {reprlib.repr(returned)}. {mend}") from None


def _as_one_array(returned: Any) -> Array:
    if sparse.issparse(returned):
        return returned.toarray()
    try:
        array = np.asarray(returned)
    except ValueError:  # numbers beside arrays, such as [x[0], x[1:]]
        array = np.concatenate([np.ravel(part) for part in returned])
    if array.dtype.kind in "US" or (array.dtype.kind == "O" and None in array.ravel().tolist()):
        raise TypeError
    return array
