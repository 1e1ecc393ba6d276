"""The local model of the problem at one iterate, which one gradient buys."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.sqp.constraints import Constraints, Linearization
from ippg.solver.methods.sqp.nonsmooth import Nonsmooth
from ippg.solver.methods.sqp.solvers.program import Solution

#: The damping that keeps a flat model solvable, as shares of the gradient and of the curvature.
_LEAST_DAMPING = 1e-9, 1e-15
#: From this near its limit, relative to its scale, a strict constraint may move onto the limit.
TOUCHING = 1e-12
#: Multipliers beyond the usual limit by this factor show that the constraints cannot be met.
_HOPELESS = 1e9


class Iterate(NamedTuple):
    """An accepted point, and what the step to it left behind."""

    point: Point
    g: float | None
    in_domain: bool  # of g
    last: Solution  # of the subproblem that led here; its active set is the next first guess
    is_prox_output: bool  # whether `last.normal` is a subgradient here, as after any step
    y: Array  # the multipliers that weigh the constraints' Hessians
    penalty_limit: float  # past it the elastic constraints give way
    g_curvature: float  # what a curved set added along the last step


class Model(NamedTuple):
    """Magnitudes are changes of the objective when a variable moves by its scale."""

    problem: Problem
    iterate: Iterate
    scales: Array
    metric: Array  # 1 / scales**2, the diagonal that damping adds
    constraints: Constraints
    linear: Linearization
    term: Nonsmooth
    hessian: Curvature
    diagonal: Array  # the Hessian's, in absolute value
    unexplored_curvature: float  # what a quasi-Newton model assumes where no step has gone
    first_order: float  # the largest magnitude in the gradient and in g
    second_order: float  # the largest in the Hessian
    total_first_order: float  # the sum over the variables
    objective_scale: float  # never 0
    least_damping: float
    penalty_limit: float
    highest_penalty_limit: float

    @property
    def touches_limit(self) -> bool:
        """Whether a strict constraint is on a limit but for the margin that keeps it inside."""
        if not self.constraints.any_strict:
            return False
        linear = self.linear
        return any_of(self.constraints.slack(linear.values) <= TOUCHING * linear.scales)

    def violation_after(self, d: Array) -> float:
        """That of the linearised constraints."""
        linear = self.linear
        return linear.violation_of(self.constraints.excess(linear.values + linear.jacobian.dot(d)))


def build_model(
    problem: Problem,
    iterate: Iterate,
    scales: Array,
    constraints: Constraints,
    linear: Linearization,
    term: Nonsmooth,
    hessian: Curvature,
    unexplored_curvature: float,
) -> Model:
    squares, diagonal = scales * scales, hessian.absolute_diagonal()
    slopes = np.abs(iterate.point.gradient)
    first, second = max(largest(slopes * scales), term.slope), largest(diagonal * squares)
    total = slopes.dot(scales) + term.slope * scales.size
    objective_scale = max(first, 1e-3 * second) or 1.0
    # Well-posed constraints have multipliers of about the gradient's size; allow far more.
    usual = max(1e3 * objective_scale, 1e2 * total * math.sqrt(linear.values.size))
    highest = _HOPELESS * (max(1e3 * first, 1e2 * total) or usual)
    return Model(
        problem,
        iterate,
        scales,
        1 / squares,
        constraints,
        linear,
        term,
        hessian,
        diagonal,
        unexplored_curvature,
        first,
        second,
        total,
        objective_scale,
        _LEAST_DAMPING[0] * first + _LEAST_DAMPING[1] * second or 1.0,
        min(max(iterate.penalty_limit, usual), highest),
        highest,
    )
