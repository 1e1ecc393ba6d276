"""Read what a user passes to an operator, or say what is wrong with it."""

from __future__ import annotations

import reprlib
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ippg.arrays import Array

PerEntry: TypeAlias = Any  # a float, or a read-only 1-d array


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def reals(value: Any, name: str) -> Array:
    """A new float array of any shape."""
    try:
        if value is not None and np.asarray(value).dtype.kind in "biufO":
            return np.array(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must hold real numbers, but got {reprlib.repr(value)}.")


def vector(value: Any, name: str) -> Array:
    array = np.atleast_1d(reals(value, name))
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but a flat array with at least one entry is "
            "needed. Flatten a matrix by rows, with `.ravel()`."
        )
    return array


def per_entry(value: Any, name: str) -> PerEntry:
    if type(value) is float:
        return value
    array = reals(value, name)
    return float(array) if array.ndim == 0 else read_only(vector(array, name))


def require(holds: Any, value: PerEntry, name: str, wanted: str) -> None:
    """Raise unless `holds` is true at every entry of `value`."""
    if holds is not True and not np.all(holds):
        first = int(np.argmin(holds))
        got = f"`{name}[{first}]` is {value[first]}" if np.ndim(value) else f"got {value}"
        raise ValueError(f"`{name}` must be {wanted}, but {got}.")


def weights(value: Any, name: str) -> PerEntry:
    value = per_entry(value, name)
    require((value >= 0) & (value < np.inf), value, name, "finite and at least 0")
    return value


def number(value: Any, name: str, *, above: float | None = None) -> float:
    """One finite number, at least 0 or else greater than `above`."""
    array = reals(value, name)
    if array.ndim:
        raise ValueError(f"`{name}` must be a single number, but got shape {array.shape}.")
    if above is None:
        return weights(array, name)
    require(above < array < np.inf, array, name, f"finite and greater than {above:g}")
    return float(array)


def whole_number(value: Any, name: str, *, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be an integer, but got {reprlib.repr(value)}.")
    size = float(value)
    require(size.is_integer() and size >= least, value, name, f"an integer of at least {least}")
    return int(size)


def matrix_shape(value: Any) -> tuple[int, int]:
    try:
        rows, columns = value
    except (TypeError, ValueError):
        raise ValueError(
            f"`shape` must be a pair (rows, columns), but got {reprlib.repr(value)}."
        ) from None
    return whole_number(rows, "shape[0]", least=1), whole_number(columns, "shape[1]", least=1)


def as_array(value: Any) -> Array:
    """A new array of any type; a 0-d one for ragged input, which the caller then refuses."""
    try:
        return np.array(sorted(value) if isinstance(value, set | frozenset) else value)
    except ValueError:
        return np.array(None)


def indices(value: Any, name: str) -> Array:
    """A read-only array of positions, counted from 0."""
    array = as_array(value)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(
            f"`{name}` must be a list of integer indices, but got {reprlib.repr(value)}."
        )
    if not array.size:
        raise ValueError(f"`{name}` is empty. Give it an index, or leave it out.")
    require(array >= 0, array, name, "indices counted from 0")
    return read_only(array.astype(np.intp))


def check_length(value: PerEntry, n: int, name: str, owner: object) -> None:
    if type(value) is not float and np.ndim(value) and len(value) != n:
        raise ValueError(
            f"`{name}` of {type(owner).__name__} has {len(value)} entries, but it acts on {n} "
            "variables. Give a single number, or one per variable."
        )
