"""What one result passes on to the next solve."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ippg.adapters.arguments import read_floats
from ippg.arrays import Array
from ippg.problem.problem import Problem
from ippg.solver.state import State, WarmStart

#: The opaque field of a result: a dict of plain arrays.
FIELD = "warm_state"
_SHAPE, _AUXILIARY_Y = "shape", "auxiliary_y"


def pack(problem: Problem, method: str, state: State, auxiliary_y: Array) -> dict[str, Array]:
    memory = {f"{method}/{key}": array for key, array in state.memory().items()}
    return {_SHAPE: np.array([problem.n, problem.m]), _AUXILIARY_Y: auxiliary_y, **memory}


def unpack_auxiliary_y(result: Mapping[str, Any]) -> Array:
    """The multipliers of the constraints that `Composed` adds."""
    return np.asarray(result.get(FIELD, {}).get(_AUXILIARY_Y, ()), dtype=float)


def read_warm_x(earlier: Any, n: int) -> Array | None:
    """The earlier x, unless it is missing or not finite."""
    if earlier is None:
        return None
    if not isinstance(earlier, Mapping):
        raise TypeError(
            f"`warm_start` must be an earlier result, but got {reprlib.repr(earlier)}. "
            "To start from a point, pass it as `x0`."
        )
    x = _field(earlier, "x", n, "variables")
    return x if x is not None and np.isfinite(x).all() else None


def read_warm_start(earlier: Any, problem: Problem, method: str, mu0: float) -> WarmStart | None:
    """None for a result that holds no more than an x, such as one of scipy's."""
    if earlier is None:
        return None
    n, m = problem.n - problem.n_auxiliary, problem.m - problem.n_auxiliary
    given_y = _field(earlier, "y", m, "constraint rows")
    given_bounds = _field(earlier, "y_bounds", n, "variables")
    if given_y is None and given_bounds is None:
        return None
    y, y_bounds = np.zeros(problem.m), np.zeros(problem.n)
    if given_y is not None:
        y[:m] = given_y
    if given_bounds is not None:
        y_bounds[:n] = given_bounds
    memory = {}
    opaque = earlier.get(FIELD)
    if isinstance(opaque, Mapping) and np.array_equal(
        opaque.get(_SHAPE, ()), [problem.n, problem.m]
    ):
        y[m:] = opaque.get(_AUXILIARY_Y, 0.0)
        prefix = f"{method}/"
        memory = {
            key.removeprefix(prefix): np.array(array)  # a copy: the method may update it
            for key, array in opaque.items()
            if key.startswith(prefix)
        }
        if problem.n_auxiliary and earlier.get("g") is not None:
            memory["g"] = np.array(earlier["g"], dtype=float)
    y[~np.isfinite(y)], y_bounds[~np.isfinite(y_bounds)] = 0.0, 0.0
    mu = _field(earlier, "barrier_parameter", 1, "barrier parameter")
    return WarmStart(
        y, y_bounds, float(mu[0]) if mu is not None and 0 <= mu[0] < np.inf else mu0, memory
    )


def _field(earlier: Mapping[str, Any], name: str, size: int, what: str) -> Array | None:
    if earlier.get(name) is None:
        return None
    values = read_floats(f"warm_start.{name}", earlier[name]).ravel()
    if values.size != size:
        raise ValueError(
            f"`warm_start.{name}` has {values.size} entries, but this problem has {size} {what}. "
            "Pass a result from a problem of the same shape."
        )
    return values
