"""The start, the bounds and the method."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ippg.arrays import Array

NEWTON, FORWARD_BACKWARD = "ip-newton", "ip-fb"
SCIPY_METHODS = frozenset(
    ["nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"]
    + ["slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"]
)
#: shgo writes "no limit" as this number.
NO_LIMIT = 1e50


def read_method(method: Any) -> str:
    """The name in lower case, which may be scipy's."""
    name = NEWTON if method is None else method.lower() if isinstance(method, str) else None
    if name is None or (name not in (NEWTON, FORWARD_BACKWARD) and name not in SCIPY_METHODS):
        raise ValueError(
            f"Unknown `method` {method!r}. Use {NEWTON!r} (the default), {FORWARD_BACKWARD!r}, "
            "or the name of one of scipy's methods, which runs the default."
        )
    return name


def read_floats(name: str, given: Any) -> Array:
    """A new float array of any shape. None becomes NaN."""
    try:
        # A tensor of PyTorch that tracks gradients refuses to become an array.
        array = np.asarray(given.detach() if hasattr(given, "detach") else given)
        if array.dtype.kind in "cUS":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must hold real numbers only, but got {reprlib.repr(given)}."
        ) from None


def read_start(x0: Any, simplex: Any = None) -> Array:
    """Nelder-Mead's `initial_simplex` overrides x0, so its first vertex does here."""
    if x0 is None:
        raise ValueError("`x0` is None. Give a starting point, one number per variable.")
    x = read_floats("x0", x0)
    if x.ndim > 1:
        raise ValueError(
            f"`x0` must have one dimension, but has shape {x.shape}. "
            "To keep that shape, name it in a dict, as in `x0={'W': W}`; the functions then get "
            "such a dict. Or pass `np.ravel(x0)`, and reshape x inside the functions."
        )
    if not x.size:
        raise ValueError("`x0` is empty. Give a starting point, one number per variable.")
    if simplex is None:
        return x.reshape(-1)
    vertices = read_floats("initial_simplex", simplex)
    if vertices.shape != (x.size + 1, x.size):
        raise ValueError(
            f"`initial_simplex` has shape {vertices.shape}, but {(x.size + 1, x.size)} is needed. "
            "Give one row per vertex and one column per variable."
        )
    return vertices[0]


def read_bounds(
    bounds: Any, n: int, names: Callable[[int], str] | None = None
) -> tuple[Array, Array]:
    if bounds is None:
        ub = np.empty(n)
        ub.fill(np.inf)
        return -ub, ub
    if isinstance(bounds, Bounds):
        lb, ub = read_floats("bounds.lb", bounds.lb), read_floats("bounds.ub", bounds.ub)
    else:
        lb, ub = _read_pairs(bounds).T
    for end in (lb, ub):
        if end.shape != (n,) and (end.size not in (1, n) or np.squeeze(end).ndim > 1):
            raise ValueError(
                f"`bounds` has limits for {end.size} variables, but `x0` has {n}. "
                "Give one (lower bound, upper bound) pair per variable."
            )
    # NaN, which is what None became, fails both comparisons.
    lb = np.where(lb > -NO_LIMIT, lb, -np.inf).ravel()
    ub = np.where(ub < NO_LIMIT, ub, np.inf).ravel()
    if lb.size != n or ub.size != n:
        lb, ub = np.full(n, lb), np.full(n, ub)
    has_room = ub - lb >= 0  # not between two equal infinities, whose difference is NaN
    if np.count_nonzero(has_room) < n:
        j = int(has_room.argmin())
        name = f"variable {j}" if names is None else names(j)
        raise ValueError(
            f"`bounds` leaves no room for {name}: its lower bound is {lb[j]:g} and its "
            f"upper bound is {ub[j]:g}. Write each pair as (lower, upper)."
        )
    return lb, ub


def _read_pairs(bounds: Any) -> Array:
    not_pairs = (
        "`bounds` must be a `Bounds` or one (lower, upper) pair per variable, as in "
        "[(0, 1), (0, None)], but got {}."
    )
    try:
        pairs = np.asarray(bounds) if hasattr(bounds, "__array__") else list(bounds)
    except TypeError:
        raise TypeError(not_pairs.format(reprlib.repr(bounds))) from None
    try:
        table = np.array(pairs, dtype=float)
    except (TypeError, ValueError):  # ends that are arrays of one entry, or pairs of other kinds
        try:
            table = np.array([[_read_end(end) for end in pair] for pair in pairs])
        except TypeError:
            raise TypeError(not_pairs.format(reprlib.repr(pairs))) from None
        except ValueError:
            raise ValueError(not_pairs.format(reprlib.repr(pairs))) from None
    if table.size and table.ndim < 2:
        raise TypeError(not_pairs.format(reprlib.repr(pairs)))
    if table.size and (table.shape[1] != 2 or table.size != 2 * len(table)):
        raise ValueError(
            not_pairs.format(f"shape {table.shape}")
            + " For two arrays of limits write `Bounds(lower, upper)`."
        )
    return table.reshape(-1, 2)


def _read_end(end: Any) -> float:
    return np.array(end, dtype=float).item()
