"""A result read back as the solution of a problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ippg.adapters.warm_start import unpack_auxiliary_y
from ippg.analysis.inverse_hessian import InverseHessian
from ippg.analysis.solution import Solution, strict_constraints
from ippg.arrays import Array
from ippg.problem.fit.problem import FitPoint
from ippg.problem.lifted import LiftedProblem
from ippg.problem.magnitudes import first_magnitudes
from ippg.problem.problem import Problem
from ippg.solver.state import Multipliers


def read_solution(problem: Problem, result: Mapping[str, Any]) -> Solution:
    if isinstance(problem, LiftedProblem) and problem.matrix_free:
        problem = problem.with_matrices()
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
    if added:  # with u = 0, the links are what u stands for
        x = np.append(x, problem.constraint_values(np.pad(x, (0, added)))[y.size :])
    f, c = problem.objective(x), problem.constraint_values(x)
    point = problem.point(x, f, c, strict_constraints(problem), first_magnitudes(problem))

    # The result has one subgradient by x, of all terms together.
    g = result["g"]
    if isinstance(point, FitPoint) and g is not None:
        subgradient -= point.gradient[: subgradient.size] - point.tangent.own.gradient
        g -= point.tangent.value
    if isinstance(problem, LiftedProblem):
        subgradient -= problem.pull_back(point, auxiliary_y)
    if problem.direct is None:
        subgradient[:] = 0.0
    multipliers = Multipliers(
        np.append(y, auxiliary_y), np.append(subgradient, auxiliary_y), np.pad(y_bounds, (0, added))
    )
    return Solution.at(problem, point, g, multipliers, _model_diagonal(result, problem.n))


def _model_diagonal(result: Mapping[str, Any], n: int) -> Array | None:
    """That of the method's last Hessian, which suggests steps for differences."""
    stored = dict(result.items()).get("hess_inv")
    if isinstance(stored, InverseHessian) and stored.model.limits.n == n:
        return stored.model.diagonal()
    return None
