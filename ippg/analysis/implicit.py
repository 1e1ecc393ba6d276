"""Implicit differentiation of the KKT conditions on the active face.

With s a subgradient, the conditions are x = prox(x + gamma * s), gradient of L + s = 0, and the
active limits. Let q be the derivative of the prox by the parameter. Then dx = q + e, where e solves
the KKT system of the face, in which the Jacobian of the prox stands for g.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ippg.analysis.active import find_active_set, normal_lengths
from ippg.analysis.hessian import TooManyProducts, by_columns, by_products
from ippg.analysis.parameters import Change, Differences, Rebuild
from ippg.analysis.solution import Solution
from ippg.analysis.system import System, factor_normals, factor_system, free_variables
from ippg.arrays import Array, largest

#: About this many products go into one solve by conjugate gradients.
_USUAL_PRODUCTS = 100
#: A solve has failed if its residual is this share of its terms.
_FAILED = 1e-4


class Derivative(NamedTuple):
    """Of the solution, by one parameter."""

    change: Change
    x: Array
    fun: float
    multipliers: Array  # one per limit
    subgradient: Array
    unmet: Array  # the active limits that no move can follow
    accurate: bool  # whether the rest of the linear system was solved


def differentiate(
    solution: Solution, parameters: Sequence[tuple[Rebuild, float]]
) -> tuple[System, list[Derivative]]:
    """It takes at most two gradients per free variable, and two per parameter."""
    free = free_variables(solution)
    count, products = int(free.sum()), None
    if count > 2 * _USUAL_PRODUCTS * (len(parameters) + 1):
        products = by_products(solution, free, count // 2)
    solution, hessian = (solution, products) if products else by_columns(solution, free)
    active_set = find_active_set(solution, hessian.diagonal)
    differences = Differences(solution, active_set, factor_normals(active_set.face))
    changes = [differences.by(*parameter) for parameter in parameters]
    if products:
        with suppress(TooManyProducts):
            system = factor_system(solution, active_set, products)
            derivatives = [_follow(system, change) for change in changes]
            if all(one.accurate for one in derivatives) and not system.undetermined.any():
                return system, derivatives
        # The products took up to one gradient per variable. Forward differences take the other.
        solution, hessian = by_columns(solution, free, order=1)
    system = factor_system(solution, active_set, hessian)
    return system, [_follow(system, change) for change in changes]


def _follow(system: System, change: Change) -> Derivative:
    active_set, hessian, point = system.active_set, system.hessian.matrix, system.solution.point
    face, active, q = active_set.face, active_set.active, change.prox
    limit = np.where(active_set.multipliers > 0, change.upper, change.lower)
    rest = q - change.x  # the differences have made the other part of the move q already
    gradient = change.gradient + hessian @ rest if rest.any() else change.gradient
    a = q / face.g.gamma - gradient
    b = (limit - change.values)[active] - face.normals @ rest
    e, own = system.solve(a, b)
    e[active_set.still] = 0.0

    curved, pushed = hessian @ e, face.normals.T @ own
    left = a - curved - pushed  # g's curvature along e, and whatever holds the still entries
    residual = face.g.jacobian.apply(face.g.gamma * left + e) - e
    root = np.sqrt(face.diagonal)
    terms = np.abs(e) + face.g.gamma * (np.abs(a) + np.abs(curved) + np.abs(pushed))
    accurate = largest(np.abs(residual) * root) <= _FAILED * largest(terms * root)
    unmet = np.abs(face.normals @ e - b) / normal_lengths(face) > _FAILED * largest(terms * root)

    dx, multipliers = q + e, np.zeros(active.size)
    multipliers[active] = own
    held = active[point.c.size :]
    dx[held] = change.x[held]
    if change.g is None or system.solution.g is None:  # `fun` is f alone
        fun = change.f + point.gradient @ (dx - change.x)
    else:  # the envelope theorem, which needs no dx
        fun = change.f + change.g - active_set.subgradient @ rest
        fun += active_set.multipliers[active] @ (change.values - limit)[active]
    return Derivative(change, dx, fun, multipliers, left - q / face.g.gamma, unmet, accurate)
