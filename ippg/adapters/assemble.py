"""The user's arguments as one problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ippg.adapters.constraints import list_constraints, read_constraints
from ippg.adapters.functions import Rules
from ippg.arrays import Array
from ippg.problem.lifted import LiftedProblem
from ippg.problem.objective import Objective
from ippg.problem.problem import Problem
from ippg.problem.rows import Rows
from ippg.prox._base import Operator
from ippg.prox._composed import lift


def assemble(
    smooth: Objective,
    term: Operator | None,
    starts: list[Array],
    bounds: tuple[Array, Array],
    constraints: Any,
    rules: Rules,
    errors: dict[str, Any],
) -> Problem:
    """The problem, from the first of `starts` that `keep_feasible` allows."""
    lb, ub = bounds
    listed = list_constraints(constraints)
    for start in starts:
        x0 = np.minimum(np.maximum(start, lb), ub)
        finite = np.count_nonzero(np.isfinite(x0)) == len(x0)
        # A start that is not finite will fail, but the constraints still have to tell their sizes.
        at = x0 if finite else np.clip(np.where(np.isfinite(x0), x0, 0.0), lb, ub)
        blocks = read_constraints(listed, at, rules, errors)
        rows = Rows(blocks, at, smooth.budget, smooth.workers)
        broken = _broken_row(rows) if finite else None
        if broken is None:
            break
    else:
        assert broken is not None
        raise ValueError(
            f"`x0` violates {rows.name(broken)}, which has `keep_feasible`: its value "
            f"{rows.start[broken]:g} is outside [{rows.lb[broken]:g}, {rows.ub[broken]:g}]. "
            "Start from a feasible point, or drop `keep_feasible`."
        )
    problem = Problem(smooth, rows, term, x0, lb, ub)
    matrix, lifted_term = (None, None) if term is None else lift(term, len(x0))
    if matrix is None or lifted_term is None:
        return problem
    return LiftedProblem(problem, matrix, lifted_term)


def _broken_row(rows: Rows) -> int | None:
    if not np.count_nonzero(rows.keep_feasible):
        return None
    broken = rows.keep_feasible & ((rows.start < rows.lb) | (rows.start > rows.ub))
    return int(broken.argmax()) if broken.any() else None
