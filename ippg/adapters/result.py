"""A state of the solver as scipy's result."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ippg.adapters import warm_start
from ippg.adapters.arguments import FORWARD_BACKWARD
from ippg.adapters.functions import HessianFunction
from ippg.analysis.inverse_hessian import InverseHessian, last_model
from ippg.arrays import Array, any_of, length_of
from ippg.problem.constraints import ConstraintFunction
from ippg.problem.objective import Objective
from ippg.problem.problem import Problem
from ippg.solver.driver.iterate import Iterate
from ippg.solver.driver.loop import Loop
from ippg.solver.state import Ending, Status

_SHOWN = (
    *("message", "success", "status", "method", "fun", "f", "g", "x", "y", "optimality"),
    *("constr_violation", "nit", "nfev", "njev", "nhev"),
)
#: scipy's methods whose result holds the Hessian at x, if `hess` is a function.
_RETURN_HESS = ("dogleg", "trust-ncg", "trust-exact", "trust-krylov")


class Result(OptimizeResult):
    """An `OptimizeResult` that prints its main fields, and only the names of the others."""

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        # `hess_inv` is stored as an operator, and becomes an array only if it is read.
        return value.shown() if type(value) is InverseHessian else value

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 - this is `get`

    def __repr__(self) -> str:
        lines = [f"{name:>17}: {_brief(self[name])}" for name in _SHOWN if name in self]
        others = [name for name in self if name not in _SHOWN]
        lines += [
            f"{'' if first else 'also:':>18} {', '.join(others[first : first + 5])}"
            for first in range(0, len(others), 5)
        ]
        return "\n".join(lines)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, 99, 6, threshold=12, edgeitems=3, prefix=" " * 19)
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def build_result(loop: Loop, ending: Ending, method: str, has_bounds: bool) -> Result:
    """Every array in it is a copy, so a callback may change what it is given."""
    problem, state = loop.problem, ending.state
    rows = problem.constraints
    iterate = Iterate(problem, state)
    y, y_bounds = iterate.y, iterate.y_bounds
    gradient = iterate.gradient
    if has_bounds and problem.any_differences:
        # No probe can move a fixed variable, so its differenced derivatives are unknown.
        fixed = (problem.lb == problem.ub)[: len(gradient)]
        if any_of(fixed):
            y_bounds = np.where(fixed, np.nan, y_bounds)
            if problem.smooth.differencer is not None:
                gradient = np.where(fixed, np.nan, gradient)
    optimality, violation = iterate.optimality, iterate.violation
    result = Result(
        message=ending.message,
        success=ending.status == Status.SOLVED,
        status=int(ending.status),
        method=method,
        x=iterate.x.copy(),
        fun=iterate.fun,
        f=iterate.f,
        g=iterate.g,
        y=y.copy(),
        jac=gradient.copy(),
        subgradient=iterate.subgradient.copy(),
        y_bounds=y_bounds.copy(),
        optimality=optimality,
        constr_violation=violation,
        nit=loop.nit,
        **count_calls(problem, has_bounds),
        barrier_parameter=float(state.barrier_parameter),
        execution_time=problem.budget.elapsed,
        # The rest is what code written for trust-constr, SLSQP and COBYLA reads.
        grad=gradient.copy(),
        lagrangian_grad=iterate.lagrangian_gradient,
        v=_by_constraint(rows, y, y_bounds if has_bounds else None),
        constr=_by_constraint(rows, iterate.c, iterate.x if has_bounds else None),
        niter=loop.nit,
        tr_radius=0.0 if loop.previous_x is None else _distance(iterate.x, loop.previous_x),
        constr_penalty=length_of(y),  # the least weight that makes trust-constr's penalty exact
        barrier_tolerance=optimality,
        cg_niter=0,
        cg_stop_cond=0,  # "not evaluated"
        multipliers=_slsqp_multipliers(rows, y),
        maxcv=violation,
    )
    if loop.finished:
        result[warm_start.FIELD] = warm_start.pack(problem, method, state, iterate.auxiliary_y)
        has_model = state.hessian is not None or (method != FORWARD_BACKWARD and not loop.nit)
        if has_model and not problem.matrix_free and ending.status != Status.UNFINISHED:
            model = last_model(problem, state, iterate.multipliers, ending.status == Status.SOLVED)
            result["hess_inv"] = InverseHessian(model)
        if loop.history is not None:
            result["history"] = loop.history
        if loop.iterates is not None:
            result["allvecs"] = loop.iterates or [iterate.x.copy()]
    return result


def count_calls(problem: Problem, has_bounds: bool) -> dict[str, Any]:
    """As in trust-constr, the bounds count as a last constraint."""
    blocks, of_bounds = problem.constraints.blocks, [0] * has_bounds
    return {
        "nfev": problem.nfev,
        "njev": problem.njev,
        "nhev": problem.nhev,
        "constr_nfev": [block.nfev for block in blocks] + of_bounds,
        "constr_njev": [block.njev for block in blocks] + of_bounds,
        "constr_nhev": [block.nhev for block in blocks] + of_bounds,
    }


def add_fields_of_scipy_method(result: OptimizeResult, method: str, smooth: Objective) -> None:
    """Fields that cost n**2 numbers, so only a call that names their method gets them."""
    n = result["x"].size
    if method in ("bfgs", "l-bfgs-b") and "hess_inv" in result:  # they differ in what `*` does
        dict.__getitem__(result, "hess_inv").as_array = method == "bfgs"
    elif method == "nelder-mead":  # a simplex that has shrunk to x
        result.final_simplex = np.tile(result.x, (n + 1, 1)), np.full(n + 1, result.fun)
    elif method == "powell":  # the directions that it starts with
        result.direc = np.eye(n)
    elif method in _RETURN_HESS and isinstance(smooth.hess, HessianFunction):
        hessian = smooth.hess.known_at(result.x)
        if hessian is None and np.isfinite(result.f):
            hessian, result.nhev = smooth.hess(result.x), result.nhev + 1
        if not isinstance(hessian, LinearOperator):  # which would not pickle
            result.hess = hessian


def _distance(x: Array, earlier: Array) -> float:
    """`earlier` may end in auxiliary variables."""
    return length_of(x - earlier[: len(x)])


def _by_constraint(rows: ConstraintFunction, values: Array, of_bounds: Array | None) -> list[Array]:
    parts = [values[block.rows].copy() for block in rows.blocks]
    return parts if of_bounds is None else [*parts, of_bounds.copy()]


def _slsqp_multipliers(rows: ConstraintFunction, y: Array) -> Array:
    """All equalities, then each constraint's lower limits and its upper limits.

    The inequalities of a constraint that also has equalities come last of all.
    """
    if not y.size:
        return np.zeros(0)
    equal = rows.lb == rows.ub
    plain = [-y[equal]]
    mixed: list[Array] = []
    for block in rows.blocks:
        own, unequal = y[block.rows], ~equal[block.rows]
        if count := np.count_nonzero(unequal):
            sides = -own[unequal & (block.lb > -np.inf)], own[unequal & (block.ub < np.inf)]
            (plain if count == own.size else mixed).append(np.maximum(np.concatenate(sides), 0.0))
    return np.concatenate(plain + mixed)
