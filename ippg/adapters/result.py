"""A state of the solver as scipy's result."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ippg.adapters import warm_start
from ippg.arrays import Array
from ippg.problem.rows import Rows
from ippg.solver.iterate import Iterate
from ippg.solver.loop import Loop
from ippg.solver.state import Ending, Status

_SHOWN = (
    *("message", "success", "status", "method", "fun", "f", "g", "x", "y", "optimality"),
    *("constr_violation", "nit", "nfev", "njev", "nhev"),
)


class Result(OptimizeResult):
    """An `OptimizeResult` that prints its main fields, and only the names of the others."""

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
    if problem.any_differences:
        # No probe can move a fixed variable, so its differenced derivatives are unknown.
        fixed = (problem.lb == problem.ub)[: len(gradient)]
        y_bounds = np.where(fixed, np.nan, y_bounds)
        if problem.smooth.differencer is not None:
            gradient = np.where(fixed, np.nan, gradient)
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
        optimality=iterate.optimality,
        constr_violation=iterate.violation,
        nit=loop.nit,
        nfev=problem.nfev,
        njev=problem.njev,
        nhev=problem.nhev,
        barrier_parameter=float(state.barrier_parameter),
        execution_time=problem.budget.elapsed,
        # The rest is what code written for trust-constr, SLSQP and COBYLA reads.
        grad=gradient.copy(),
        lagrangian_grad=iterate.lagrangian_gradient,
        v=_by_constraint(rows, y, y_bounds if has_bounds else None),
        constr=_by_constraint(rows, iterate.c, iterate.x if has_bounds else None),
        constr_nfev=[block.nfev for block in rows.blocks] + [0] * has_bounds,
        constr_njev=[block.njev for block in rows.blocks] + [0] * has_bounds,
        constr_nhev=[block.nhev for block in rows.blocks] + [0] * has_bounds,
        niter=loop.nit,
        multipliers=_slsqp_multipliers(rows, y),
        maxcv=iterate.violation,
    )
    if loop.finished:
        result[warm_start.FIELD] = warm_start.pack(problem, method, state, iterate.auxiliary_y)
        if loop.history is not None:
            result["history"] = loop.history
    return result


def _by_constraint(rows: Rows, values: Array, of_bounds: Array | None) -> list[Array]:
    parts = [values[block.rows].copy() for block in rows.blocks]
    return parts if of_bounds is None else [*parts, of_bounds.copy()]


def _slsqp_multipliers(rows: Rows, y: Array) -> Array:
    """All equalities, then each constraint's lower limits and its upper limits.

    The inequalities of a constraint that also has equalities come last of all.
    """
    equal = rows.lb == rows.ub
    plain = [-y[equal]]
    mixed: list[Array] = []
    for block in rows.blocks:
        own, unequal = y[block.rows], ~equal[block.rows]
        if count := np.count_nonzero(unequal):
            sides = -own[unequal & (block.lb > -np.inf)], own[unequal & (block.ub < np.inf)]
            (plain if count == own.size else mixed).append(np.maximum(np.concatenate(sides), 0.0))
    return np.concatenate(plain + mixed)
