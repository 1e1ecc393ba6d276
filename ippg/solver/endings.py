"""How a method ends, in words: the cause, and what to try."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

import numpy as np
from scipy import sparse

from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.state import Ending, State, Status

_MOST_NAMED = 8
_DISJOINT = (
    "The problem looks infeasible: no point was found that is both within `bounds` and in the "
    "domain of `prox`. Check that they meet; if that domain is not convex, try another x0."
)

#: Causes of a stall, for `stalled`.
KINK = (
    "the slope jumps between nearby points, which looks like a kink in `fun` or a constraint. "
    "Move terms such as abs, max or a norm into `prox`, or restate them as smooth constraints. "
    "The noise of an adaptive solver inside a function looks the same: tighten its tolerance."
)
ROUNDING = (
    "rounding or noise in the functions hides any further progress. Loosen `tol`, supply `jac`, "
    "or remove a large constant from `fun`."
)
NO_DESCENT = (
    "no step lowers the objective as its derivatives predict. Test them with the option "
    "`check_derivatives=True`. If `fun` or a constraint has a kink (abs, max, a norm), move "
    "that term into `prox`; if it is noisy, raise `finite_diff_rel_step`."
)
DEGENERATE = (
    "the gradients of the active constraints become dependent here, so multipliers may not exist. "
    "Restate them (h = 0 rather than h**2 = 0, say), or try another x0."
)
DRIFT = (
    "x grows without end while the objective levels off, so its infimum may not be attained. "
    "Add bounds, or try another x0."
)
UNDEFINED = (
    "`fun`, a constraint or a derivative is not finite at every nearby point that would improve "
    "on x. State where they are defined through `bounds` or `constraints`."
)
TOLERANCE = (
    "the tolerance is below rounding. x is as accurate as it can be made; loosen `tol` to have "
    "that reported as a success."
)
NO_FEASIBLE_STEP = (
    "the constraints can be met, but each run leaves them and finds no way back. Start from a "
    "point that satisfies them, or bound the variables."
)
NO_FEASIBLE_POINT = (
    "no point was found that meets the constraints, nor a proof that there is none. Check their "
    "limits and their Jacobians, or try another x0."
)

#: A remark on a success, for `solved`.
UNSEEN_VALLEY = (
    ", as far as finite differences can tell. x lies in a narrow valley, along which they see "
    "little, so it may have few correct digits: give `jac`, or centre and scale the data"
)


def accuracy(relative: float, limit: str) -> str:
    return f" to a relative accuracy of about {relative:.0e}, limited by {limit}"


def undetermined(problem: Problem, columns: Iterable[int]) -> str:
    return (
        f", but x lies on a plateau. The objective has ceased to depend on "
        f"{_listed(map(problem.variable_name, columns))}, so other values there do as well"
    )


def plateau(problem: Problem, columns: Iterable[int]) -> str:
    return (
        "x lies on a plateau, where the objective has ceased to depend on "
        f"{_listed(map(problem.variable_name, columns))}. It may be lower elsewhere: start nearer "
        "to the values that you expect, or add bounds."
    )


def wrong_derivative(
    problem: Problem, row: int | None, column: int, given: float, measured: float
) -> str:
    function = "the objective" if row is None else problem.constraint_name(row)
    return (
        f"the values of {function} contradict its derivative by {problem.variable_name(column)}, "
        f"which is given as {given + 0.0:.3g} where they show {measured:.3g}. The option "
        "`check_derivatives=True` tests every entry."
    )


def too_slow(excess: float) -> str:
    return (
        f"the residuals have stopped falling, at {excess:.2g} times the tolerance. A method that "
        "factors no matrix gains digits slowly: loosen `tol`, or give the matrices explicitly."
    )


def noise(level: float) -> str:
    amount = f" of about {level:.0e}" if level < inf else ""
    return (
        f"noise or rounding{amount} in the functions hides any further progress. "
        "Compute them more accurately, supply `jac`, or remove a large constant from `fun`."
    )


def unexplained(gain: float, feasible: bool) -> str:
    left = f"about {gain:.0e} seems left to gain" if gain < inf else "a slope is left"
    return (
        f"no step makes progress, although {left if feasible else 'a constraint is not quite met'}"
        ". Probes found no noise, kink or wrong derivative. The problem may be too ill-conditioned "
        "for double precision: centre and scale the data, or give exact derivatives."
    )


def solved(state: State, remark: str = "") -> Ending:
    return Ending(Status.SOLVED, f"Solved: the KKT conditions hold{remark}.", state)


def within_gtol(state: State, gtol: float) -> Ending:
    message = (
        f"Solved by scipy's test: the constraints hold, and `optimality` is under gtol={gtol:g}."
    )
    return Ending(Status.SOLVED, message, state)


def infeasible(problem: Problem, state: State, rows: Iterable[int]) -> Ending:
    names = _listed(problem.constraint_name(int(row)) for row in rows)
    if not names:
        return Ending(Status.INFEASIBLE, _DISJOINT, state)
    message = (
        "The problem looks infeasible: no step from x lowers the violation. These constraints "
        f"conflict with each other, the bounds or the domain of g: {names}. Check their limits "
        "and signs ('ineq' means fun(x) >= 0); if some are nonlinear, try another x0."
    )
    return Ending(Status.INFEASIBLE, message, state)


def unbounded(state: State) -> Ending:
    message = (
        f"The problem looks unbounded: `fun` has reached {state.point.f:.3g} and keeps falling "
        "inside the constraints. Check its sign, or add the missing bounds or constraints."
    )
    return Ending(Status.UNBOUNDED, message, state)


def stalled(state: State, cause: str) -> Ending:
    return Ending(Status.STALLED, f"Stalled before the KKT conditions held: {cause}", state)


def not_finite(state: State, problem: Problem) -> Ending:
    message = (
        f"{_first_not_finite(problem, state.point)} is not finite at the start. "
        "Choose an x0 at which the functions and their derivatives are defined."
    )
    return Ending(Status.NOT_FINITE, message, state)


def _first_not_finite(problem: Problem, point: Point) -> str:
    if not np.isfinite(point.f):
        return "`fun`"
    if (rows := np.flatnonzero(~np.isfinite(point.c))).size:
        return f"The value of {problem.constraint_name(rows[0])}"
    if (columns := np.flatnonzero(~np.isfinite(point.gradient))).size:
        return f"The derivative of `fun` by {problem.variable_name(columns[0])}"
    entries = sparse.coo_array(getattr(point.jacobian, "own", point.jacobian))
    if (places := np.flatnonzero(~np.isfinite(entries.data))).size:
        row, column = entries.row[places[0]], entries.col[places[0]]
        return (
            f"The derivative of {problem.constraint_name(row)} by {problem.variable_name(column)}"
        )
    return "The square of a constraint or a derivative"


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _MOST_NAMED} more" if len(every) > _MOST_NAMED else ""
    return ", ".join(every[:_MOST_NAMED]) + more
