"""How a method ends, in words: the cause, and what to try."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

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
    "Move terms such as abs, max or a norm into `prox`, or restate them as smooth constraints."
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
WRONG_DERIVATIVE = (
    "the values of the functions contradict the derivatives that were given. Find the wrong "
    "entry with the option `check_derivatives=True`."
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


def solved_roughly(state: State, accuracy: float, limit: str) -> Ending:
    return solved(state, f" to a relative accuracy of about {accuracy:.0e}, limited by {limit}")


def solved(state: State, remark: str = "") -> Ending:
    return Ending(Status.SOLVED, f"Solved: the KKT conditions hold{remark}.", state)


def infeasible(problem: Problem, state: State, rows: Iterable[int]) -> Ending:
    indices = [int(row) for row in rows]
    if not indices:
        return Ending(Status.INFEASIBLE, _DISJOINT, state)
    names = ", ".join(problem.constraint_name(row) for row in indices[:_MOST_NAMED])
    if len(indices) > _MOST_NAMED:
        names += f" and {len(indices) - _MOST_NAMED} more"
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


def not_finite(state: State) -> Ending:
    message = (
        "`fun`, a constraint or one of their derivatives is not finite at the start. "
        "Choose an x0 at which all are defined."
    )
    return Ending(Status.NOT_FINITE, message, state)
