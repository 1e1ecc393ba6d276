"""A result read back as the solution of a problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ippg.adapters.warm_start import unpack_auxiliary_y
from ippg.analysis.inverse_hessian import InverseHessian
from ippg.analysis.solution import Solution
from ippg.arrays import Array
from ippg.problem.problem import Problem
from ippg.solver.state import Multipliers


def read_solution(problem: Problem, result: Mapping[str, Any]) -> Solution:
    x, y, subgradient, y_bounds = (
        np.array(result[name], dtype=float) for name in ("x", "y", "subgradient", "y_bounds")
    )
    auxiliary_y, added = unpack_auxiliary_y(result), problem.n_auxiliary
    found = x.size, y.size, auxiliary_y.size
    needed = problem.n - added, problem.m - added, added
    if found != needed:
        raise ValueError(
            f"`result` has {found} variables, constraint rows and rows of `Composed`, but the "
            f"problem has {needed}. Pass the result of this problem."
        )
    if not (np.isfinite(x).all() and np.isfinite(result["f"])):
        raise ValueError(f"`result` holds no solution: {result['message']}")
    x = np.clip(x, problem.lb[: x.size], problem.ub[: x.size])
    if (lifting := problem.lifting) is not None:
        x, y = np.append(x, lifting @ x), np.append(y, auxiliary_y)
        subgradient = np.append(subgradient - lifting.T @ auxiliary_y, auxiliary_y)
        y_bounds = np.pad(y_bounds, (0, added))
    multipliers = Multipliers(y, subgradient, y_bounds)
    return Solution.at(problem, x, result["g"], multipliers, _model_diagonal(result, problem.n))


def _model_diagonal(result: Mapping[str, Any], n: int) -> Array | None:
    """That of the method's last Hessian, which suggests steps for differences."""
    stored = dict(result.items()).get("hess_inv")
    if isinstance(stored, InverseHessian) and stored.model.limits.n == n:
        return stored.model.diagonal()
    return None
