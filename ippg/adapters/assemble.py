"""The user's arguments as one problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ippg.adapters.arguments import read_bounds, read_start
from ippg.adapters.constraints import list_constraints, read_constraints
from ippg.adapters.fits import FitReader
from ippg.adapters.functions import Rules, check_fun, read_objective, zero_objective
from ippg.adapters.layout import Layout, read_layout
from ippg.adapters.named import Flattener, by_label, flat_result
from ippg.adapters.options import read_steps
from ippg.adapters.prox import read_terms
from ippg.adapters.statement import Statement
from ippg.adapters.warm_start import read_warm_x
from ippg.arrays import Array
from ippg.autodiff.supply import Autodiff, Functions
from ippg.cache import Cache, read_cache
from ippg.labels import labels_of
from ippg.problem.budget import Budget
from ippg.problem.constraints import ConstraintFunction
from ippg.problem.lifted import LiftedProblem
from ippg.problem.problem import Problem
from ippg.workers import Workers


class Purpose(Enum):
    """What a problem is read for. Only a solve needs a start that `keep_feasible` allows."""

    SOLVE = auto()
    SOLVE_BY_GRADIENTS = auto()  # with a method that has no use for Hessians
    ANALYSE = auto()  # its solution is known
    COMPARE = auto()  # it is evaluated at one point, beside a problem that is analysed


class Reading(NamedTuple):
    problem: Problem
    autodiff: Autodiff | None
    layout: Layout | None  # of a dict `x0`
    warm_start: Any  # the option, with flat vectors


def read_problem(
    given: Statement,
    options: dict[str, Any],
    errors: dict[str, Any],
    budget: Budget,
    workers: Workers,
    purpose: Purpose,
) -> Reading:
    """The problem, from the warm start if `keep_feasible` allows that, and else from `x0`."""
    cache, earlier = read_cache(options.get("cache")), options.get("warm_start")
    statement, layout, names = given, None, None
    if type(given.x0) is not np.ndarray or dict in (type(given.prox), type(given.bounds)):
        statement, layout, names = _flattened(given, cache)
        earlier = earlier if layout is None else flat_result("warm_start", earlier, layout)
    fun, x0, prox, args, jac, hess, hessp, bounds, constraints = statement
    start = read_start(x0, options.get("initial_simplex"))
    n = len(start)
    lb, ub = read_bounds(bounds, n, names)
    check = bool(options.get("check_derivatives"))
    form = read_terms(prox, n, errors, check, float(options.get("max_step", np.inf)))
    rules = Rules(read_steps(options, n), jac)
    if fun is None:
        _check_without_fun(statement)
    else:
        check_fun(fun)
    autodiff = _read_autodiff(options.get("autodiff"), purpose, cache)
    warm_x, listed = read_warm_x(earlier, n), list_constraints(constraints)

    for candidate in [start] if warm_x is None else [warm_x, start]:
        x = candidate if bounds is None else np.minimum(np.maximum(candidate, lb), ub)
        finite = np.count_nonzero(np.isfinite(x)) == n
        # A start that is not finite will fail, but the constraints still have to tell their sizes.
        at = x if finite else np.clip(np.where(np.isfinite(x), x, 0.0), lb, ub)
        rows = ConstraintFunction(
            read_constraints(listed, at, rules, errors, autodiff), at, budget, workers, cache
        )
        broken = _broken_constraints(rows) if finite else None
        if broken is None:
            break
    if broken is not None and purpose in (Purpose.SOLVE, Purpose.SOLVE_BY_GRADIENTS):
        row = int(broken.argmax())
        raise ValueError(
            f"`x0` violates {rows.name(row)}, which has `keep_feasible`: its value "
            f"{rows.start[row]:g} is outside [{rows.lb[row]:g}, {rows.ub[row]:g}]. "
            "Start from a feasible point, or drop `keep_feasible`."
        )

    if fun is None:
        smooth = zero_objective(budget, workers)
    else:
        functions, own_args = Functions(fun, jac, hess, hessp), args
        if autodiff is not None and finite:
            functions, own_args = autodiff.objective(functions, args, x), ()
        smooth = read_objective(*functions, own_args, n, rules, errors, budget, workers)
    problem = Problem(smooth, rows, form.direct, x, lb, ub)
    problem.names = names
    if form.curved:
        if purpose is Purpose.SOLVE_BY_GRADIENTS:
            raise ValueError(
                "The method 'ip-fb' needs a prox, which `Composed` with a function does not have. "
                "Leave `method` out."
            )
        # An operator for one entry acts on that entry, flattened, and so does its function.
        is_flat = isinstance(given.prox, Mapping)
        flattener = None if layout is None or is_flat else Flattener(layout, cache)
        reader = FitReader(problem, fun is not None, args, rules, errors, autodiff, flattener)
        problem = reader.problem(form, at)
    elif form.images:
        problem = LiftedProblem(problem, form.images)
    return Reading(problem, autodiff, layout, earlier)


def _flattened(
    given: Statement, cache: Cache | None
) -> tuple[Statement, Layout | None, Callable[[int], str] | None]:
    """The statement in flat variables, their layout, and their names for messages."""
    if isinstance(given.x0, Mapping):
        layout, x0 = read_layout(given.x0)
        return Flattener(layout, cache).statement(given, x0), layout, layout.variable_name
    for name in ("prox", "bounds"):
        if isinstance(getattr(given, name), Mapping):
            raise TypeError(f"`{name}` is a dict, so `x0` must be a dict with those names too.")
    if (labels := labels_of(given.x0)) is not None:
        return by_label(given, labels), None, lambda j: f"x[{labels[j]!r}]"
    return given, None, None


def _check_without_fun(statement: Statement) -> None:
    if statement.prox is None:
        raise TypeError(
            "`fun` must be a function of x, but got None. It may be None only beside a `prox`."
        )
    for name in ("jac", "hess", "hessp"):
        if callable(getattr(statement, name)):
            raise ValueError(
                f"`{name}` is a derivative of `fun`, which is None. The Jacobian of residuals goes "
                "into their term: `Composed(op, r, jac=...)`."
            )


def _read_autodiff(name: Any, purpose: Purpose, cache: Cache | None) -> Autodiff | None:
    if name is None or name is False:
        return None
    hessians = purpose in (Purpose.SOLVE, Purpose.ANALYSE)
    return Autodiff(name, often=purpose is not Purpose.COMPARE, hessians=hessians, cache=cache)


def _broken_constraints(rows: ConstraintFunction) -> Array | None:
    if not (rows.m and np.count_nonzero(rows.keep_feasible)):
        return None
    broken = rows.keep_feasible & ((rows.start < rows.lb) | (rows.start > rows.ub))
    return broken if broken.any() else None
