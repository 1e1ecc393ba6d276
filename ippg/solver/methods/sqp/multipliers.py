"""Multipliers that are valid at an iterate itself, not at the end of the model's step."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.normals import split_normal
from ippg.solver.methods.sqp.model import Model
from ippg.solver.methods.sqp.solvers.program import Solution
from ippg.solver.state import Multipliers

#: A prox returns to x if it misses by this many times its noise.
_RETURN = 5.0


def multipliers_at(model: Model, solution: Solution) -> Multipliers:
    """The constraints' come from `solution`, that of the newest subproblem at the iterate."""
    x, term, constraints = model.iterate.point.x, model.term, model.constraints
    normal = normal_at(model, solution)
    subgradient = np.zeros_like(x) if normal is None else normal
    if not term.separate_bounds.size:
        subgradient, y_bounds = split_normal(term.g, term.lb, term.ub, x, subgradient)
    elif solution.y_bounds is None:
        y_bounds = np.zeros_like(x)
    else:
        y_bounds = np.where(solution.x == x, solution.y_bounds, 0.0)
    y = constraints.spread(solution.y)
    if constraints.simple is not None:
        y, y_bounds = constraints.simple.hand_back(x, y, y_bounds)
    return Multipliers(y, subgradient, y_bounds)


def normal_at(model: Model, solution: Solution) -> Array | None:
    """A subgradient of g at the iterate, if one is known. It includes bounds in the prox."""
    iterate, term = model.iterate, model.term
    x, last = iterate.point.x, iterate.last
    if term.has_kinks:
        wanted = -(iterate.point.gradient + model.linear.jacobian.T.dot(solution.y))
        if term.g is None:
            return wanted * np.where(wanted < 0, x <= term.lb, x >= term.ub)
        return term.kinks.nearest_subgradient(x, wanted)
    if solution is not last:
        if iterate.is_prox_output and term.operator.separable:
            return np.where(solution.x == x, solution.normal, last.normal)
        z = x + solution.gamma * solution.normal
        back = term.operator.prox(z, solution.gamma)
        if largest(np.abs(back - x)) <= _RETURN * term.operator.noise * largest(np.abs(z)):
            return solution.normal
    return last.normal if iterate.is_prox_output else None
