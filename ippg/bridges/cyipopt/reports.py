"""Our results as Ipopt reports its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.bridges.cyipopt.options import Options
from ippg.bridges.model import Limits
from ippg.solver.state import Status

_ACCEPTABLE, _MAX_ITER, _MAX_CPU_TIME, _MAX_WALL_TIME = 1, -1, -4, -5
_CODES = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 2,
    Status.STALLED: 3,
    Status.UNBOUNDED: 4,
    Status.CALLBACK: 5,
    Status.NOT_FINITE: -13,
}


class Iterate(NamedTuple):
    """A result, final or not, with what is needed to restate it. `sign` is -1 for a maximum."""

    result: Mapping[str, Any]
    bounds: Limits
    rows: Limits
    sign: float

    @property
    def g(self) -> Array:
        return self.result["constr"][0] if len(self.rows.lower) else np.zeros(0)

    def vectors(self) -> dict[str, Array]:
        y_bounds = self.result["y_bounds"]
        return {
            "x": self.result["x"].copy(),
            "g": self.g.copy(),
            "mult_g": self.sign * self.result["y"],
            "mult_x_L": self.sign * np.maximum(-y_bounds, 0.0),
            "mult_x_U": self.sign * np.maximum(y_bounds, 0.0),
        }

    def violations(self) -> dict[str, Array]:
        x, y, y_bounds, g = self.result["x"], self.result["y"], self.result["y_bounds"], self.g
        (lb, ub), (cl, cu) = self.bounds, self.rows
        return {
            "x_L_violation": np.maximum(lb - x, 0.0),
            "x_U_violation": np.maximum(x - ub, 0.0),
            "compl_x_L": _times(-y_bounds, x - lb),
            "compl_x_U": _times(y_bounds, ub - x),
            "grad_lag_x": self.sign * self.result["lagrangian_grad"],
            "g_violation": np.maximum(np.maximum(cl - g, g - cu), 0.0),
            "compl_g": _times(-y, g - cl) + _times(y, cu - g),
        }

    def progress(self, previous_x: Array) -> tuple[Any, ...]:
        """The arguments of `intermediate`. The last four describe Ipopt's own line search."""
        result = self.result
        step = float(np.abs(result["x"] - previous_x).max())
        residuals = result["constr_violation"], result["optimality"], result["barrier_parameter"]
        taken = float(result["nit"] > 0)
        value = self.sign * result["fun"]
        return 0, result["nit"], value, *residuals, step, 0.0, taken, taken, int(taken)

    def info(self, options: Options) -> dict[str, Any]:
        return self.vectors() | {
            "obj_val": self.sign * self.result["fun"],
            "status": self._code(options),
            "status_msg": self.result["message"].encode(),
        }

    def _code(self, options: Options) -> int:
        status, (cpu_time, wall_time) = self.result["status"], options.time_limits
        if status == Status.LIMIT:
            if self.result["nit"] >= options.max_iter or min(cpu_time, wall_time) == np.inf:
                return _MAX_ITER
            return _MAX_CPU_TIME if cpu_time <= wall_time else _MAX_WALL_TIME
        if status == Status.STALLED:
            errors = np.concatenate(list(self.violations().values()))
            if np.abs(errors).max() <= options.acceptable_tol:
                return _ACCEPTABLE
        return _CODES[status]


def _times(multipliers: Array, slack: Array) -> Array:
    """Of the positive multipliers alone, since the others belong to the opposite limit."""
    return np.where(multipliers > 0, slack, 0.0) * np.maximum(multipliers, 0.0)
