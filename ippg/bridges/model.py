"""A model in Ipopt's form as the keywords of `minimize_ip`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from ippg.arrays import Array, Matrix

#: Ipopt's defaults: a limit of this size is none, and the start keeps this far from a bound.
INFINITY, BOUND_PUSH = 1e19, 0.01


class Model(NamedTuple):
    """A derivative that is None comes from differences, or from a quasi-Newton model."""

    objective: Callable[[Array], float]
    gradient: Callable[[Array], Array] | None
    constraints: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix] | None
    #: From x, the multipliers and the objective's factor, the Hessian of the Lagrangian.
    hessian: Callable[[Array, Array, float], Matrix] | None
    linear_rows: Array
    jacobian_pattern: Matrix | None = None  # for differences


class Limits(NamedTuple):
    lower: Array
    upper: Array

    def with_infinities(self, lowest: float = -INFINITY, highest: float = INFINITY) -> Limits:
        lower = np.where(self.lower <= lowest, -np.inf, self.lower)
        return Limits(lower, np.where(self.upper >= highest, np.inf, self.upper))


def keywords_of(model: Model, x0: Array, bounds: Limits, rows: Limits) -> dict[str, Any]:
    """All rows form one constraint, so that `res.y` has their order."""
    m = len(rows.lower)
    hessian = None if model.hessian is None else _ConstraintHessian(model.hessian, m)
    constraint = NonlinearConstraint(
        _Rows(model.constraints, model.linear_rows),
        *rows,
        jac=model.jacobian or "2-point",
        hess=hessian,
        finite_diff_jac_sparsity=model.jacobian_pattern,
    )
    return {
        "fun": model.objective,
        "x0": x0,
        "jac": model.gradient,
        "hess": hessian and hessian.objective,
        "bounds": Bounds(*bounds),
        "constraints": [constraint] if m else [],
    }


def pushed_inside(
    x: Array, bounds: Limits, push: float = BOUND_PUSH, share: float = BOUND_PUSH
) -> Array:
    """Ipopt never starts on a bound, so its models need not be defined there."""
    room, ends = share * (bounds.upper - bounds.lower), []
    for limit, inward in zip(bounds, (1, -1), strict=True):
        size = np.maximum(1.0, np.abs(np.where(np.isinf(limit), 0.0, limit)))
        ends.append(limit + inward * np.minimum(push * size, room))
    return np.minimum(np.maximum(x, ends[0]), ends[1])


class _Rows:
    """The solver reads `linear_rows`, and spends no work on the curvature of those."""

    def __init__(self, values: Callable[[Array], Array], linear_rows: Array) -> None:
        self._values, self.linear_rows = values, linear_rows

    def __call__(self, x: Array) -> Array:
        return self._values(x)


class _ObjectiveHessian:
    def __init__(self, hessian: Callable[[Array, Array, float], Matrix], m: int) -> None:
        self._hessian, self._m = hessian, m

    def __call__(self, x: Array) -> Matrix:
        return self._hessian(x, np.zeros(self._m), 1.0)


class _ConstraintHessian:
    """Where `objective` is the solve's `hess`, the solver calls `lagrangian` in place of both."""

    def __init__(self, hessian: Callable[[Array, Array, float], Matrix], m: int) -> None:
        self._hessian, self.objective = hessian, _ObjectiveHessian(hessian, m)

    def __call__(self, x: Array, y: Array) -> Matrix:
        return self._hessian(x, y, 0.0)

    def lagrangian(self, x: Array, y: Array) -> Matrix:
        return self._hessian(x, y, 1.0)
