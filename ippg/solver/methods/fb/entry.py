"""Phase one: find a point of the domain of g at which the `keep_feasible` constraints hold.

It is projected gradient descent on their squared violation. `fun` is not called, since it may
be undefined until they hold.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, Matrix
from ippg.problem.differences.region import Region
from ippg.solver.methods.fb.backward import Landing, scatter
from ippg.solver.methods.fb.subproblem import Subproblem, norm

# How far inside to aim, relative to the first violation. A barrier starts best from deep inside,
# but a thin feasible set is only hit by aiming near its boundary.
_MARGINS = (1.0, 1e-1, 1e-2, 1e-4, 1e-6, 1e-8)
_MOST_STEPS = 500
# Multiples of Polyak's step. The long ones carry x to another piece of a nonconvex domain.
_STEP_FACTORS = (1.0, 4.0, 16.0, 256.0, *(0.25**power for power in range(1, 12)))
# A step has to remove this share of the violation, or the descent counts as finished.
_LEAST_GAIN = 1e-4
# The relative move that frees x from a maximum or a saddle of the violation.
_NUDGE = 0.1


def broken_promises(sub: Subproblem, x: Array) -> Array:
    """The constraints with `keep_feasible` that do not hold at x."""
    holds = sub.sides.values(sub.problem.constraint_values(x)) < sub.wall
    return np.unique(sub.sides.row[_promised(sub) & ~holds])


def phase_one(sub: Subproblem, landing: Landing) -> Landing | None:
    """A point of the domain that breaks no promise, starting from one that may; or None."""
    if not broken_promises(sub, landing.x).size:
        return landing
    # Each side is measured as a distance, so that its units do not matter.
    jacobian = _jacobian(sub, landing.x)
    squares = (jacobian * jacobian) @ np.ones(jacobian.shape[1])
    lengths = np.sqrt(np.pad(squares, (0, sub.problem.n_auxiliary)))[sub.sides.row]
    weights = _promised(sub) / np.where(lengths > 0, lengths, 1.0)
    violation = norm(_excess(sub, landing.x, weights, 0.0))
    for margin in _MARGINS:
        landing = _descend(sub, landing, weights, margin * violation)
        if not broken_promises(sub, landing.x).size:
            return landing
        landing = sub.backward.into_domain(landing.x + scatter(landing.x, _NUDGE)) or landing
    return None


def _descend(sub: Subproblem, landing: Landing, weights: Array, margin: float) -> Landing:
    """Lower the excess until the promises hold, or until no step gains."""
    for _ in range(_MOST_STEPS):
        lower = _step(sub, landing.x, weights, margin)
        if lower is None:
            break
        landing = lower
        if not broken_promises(sub, landing.x).size:
            break
    return landing


def _step(sub: Subproblem, x: Array, weights: Array, margin: float) -> Landing | None:
    excess = _excess(sub, x, weights, margin)
    jacobian, gradient = _jacobian(sub, x), np.zeros(x.size)
    rows, columns = jacobian.shape
    gradient[:columns] = jacobian.T @ sub.sides.to_rows(weights * excess)[:rows]
    if not 0 < norm(gradient) < np.inf:
        return None
    polyak = (norm(excess) / norm(gradient)) ** 2
    wanted = (1 - _LEAST_GAIN) * norm(excess)
    for factor in _STEP_FACTORS:
        trial = sub.backward.into_domain(x - factor * polyak * gradient)
        if trial and norm(_excess(sub, trial.x, weights, margin)) < wanted:
            return trial
    return None


def _promised(sub: Subproblem) -> Array:
    return sub.problem.keep_feasible[sub.sides.row]


def _excess(sub: Subproblem, x: Array, weights: Array, margin: float) -> Array:
    """How far each promised side is from holding with the margin; 0 for the other sides."""
    t = sub.sides.values(sub.problem.constraint_values(x))
    return np.where(_promised(sub), np.maximum(weights * t + margin, 0.0), 0.0)


def _jacobian(sub: Subproblem, x: Array) -> Matrix:
    """Of the user's constraints in the user's variables: `problem.point` would call `jac` too."""
    problem, constraints = sub.problem, sub.problem.constraints
    own = slice(constraints.n)
    box = Region(x[own], problem.lb[own], problem.ub[own])
    return constraints.linearize(
        x[own], constraints.values(x[own]), box, sub.typical_x[own]
    ).jacobian
