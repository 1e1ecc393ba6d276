"""The local model of the problem at one iterate, which one gradient buys."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.hessians.model import HessianModel
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.sqp.constraints import Constraints, Linearization, linearize
from ippg.solver.methods.sqp.nonsmooth import Nonsmooth
from ippg.solver.methods.sqp.solvers.program import Solution

#: The damping that keeps a flat model solvable, as shares of the gradient and of the curvature.
_LEAST_DAMPING = 1e-9, 1e-15
#: For each variable, the gradient counts as at most this many times the forces on it.
_OWN_FORCES = 1e3
#: From this near its limit, relative to its scale, a strict constraint may move onto the limit.
TOUCHING = 1e-12
#: Multipliers beyond the usual limit by this factor show that the constraints cannot be met.
_HOPELESS = 1e9
#: A weighted violation under this is none.
_FEASIBLE = 1e-9


class StepScales(NamedTuple):
    """A variable's scale is its magnitude, between a floor and its distance from the start."""

    start: Array
    typical: Array
    floor: Array

    @staticmethod
    def of(start: Array, typical: Array) -> StepScales:
        # A start far out says nothing of how near zero the solution may be.
        floor = np.where(np.abs(start) < typical, typical, np.minimum(typical, 1.0))
        return StepScales(start, typical, floor if any_of(floor != typical) else typical)

    def at(self, x: Array) -> Array:
        return np.maximum(np.minimum(np.abs(x), self.typical + np.abs(x - self.start)), self.floor)


class Setup(NamedTuple):
    """What stays the same from one iterate to the next."""

    constraints: Constraints
    term: Nonsmooth
    scales: StepScales
    hessian: HessianModel  # the one thing that learns in place, since it may be large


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
    least_damping: Array  # a diagonal that is always added to the Hessian
    penalty_limit: float
    highest_penalty_limit: float

    @property
    def metric(self) -> Array:
        """The diagonal that a unit of damping adds."""
        return 1 / (self.scales * self.scales)

    @property
    def touches_limit(self) -> bool:
        """Whether a strict constraint is on a limit but for the margin that keeps it inside."""
        if not self.constraints.any_strict:
            return False
        linear = self.linear
        return any_of(self.constraints.slack(linear.values) <= TOUCHING * linear.scales)

    def is_feasible(self, tolerance: float = 0.0) -> bool:
        return self.linear.violation <= max(tolerance, _FEASIBLE)

    def violation_after(self, d: Array) -> float:
        """That of the linearised constraints."""
        linear = self.linear
        return linear.violation_of(self.constraints.excess(linear.values + linear.jacobian.dot(d)))


def model_at(problem: Problem, setup: Setup, iterate: Iterate, previous: Model | None) -> Model:
    point, constraints = iterate.point, setup.constraints
    scales = setup.term.even(setup.scales.at(point.x))
    same = previous is not None and previous.constraints is constraints
    linear = linearize(constraints, point, scales, previous.linear if previous and same else None)
    term = setup.term.at(point.x, scales)
    y = constraints.spread(iterate.y)
    hessian = setup.hessian.at(point, y, constraints.all_strict, scales)

    squares, diagonal = scales * scales, hessian.absolute_diagonal()
    slopes = np.abs(point.gradient)
    first, second = max(largest(slopes * scales), term.slope), largest(diagonal * squares)
    total = float(slopes.dot(scales)) + term.slope * scales.size
    objective_scale = max(first, 1e-3 * second) or 1.0
    # Well-posed constraints have multipliers of about the gradient's size; allow far more.
    usual = max(1e3 * objective_scale, 1e2 * total * math.sqrt(linear.values.size))
    highest = _HOPELESS * (max(1e3 * first, 1e2 * total) or usual)
    least_damping = _LEAST_DAMPING[1] * (first + second) or 1.0
    # One variable under large forces must not hold back the others, unless g couples them.
    if iterate.is_prox_output and (term.g is None or term.g.separable):
        forces = slopes + np.abs(iterate.y) @ linear.magnitudes + np.abs(iterate.last.normal)
        least_damping += _LEAST_DAMPING[0] * np.minimum(_OWN_FORCES * forces * scales, first)
    else:
        least_damping += _LEAST_DAMPING[0] * first
    return Model(
        problem,
        iterate,
        scales,
        constraints,
        linear,
        term,
        hessian,
        diagonal,
        setup.hessian.unexplored_curvature,
        first,
        second,
        total,
        objective_scale,
        least_damping / squares,
        min(max(iterate.penalty_limit, usual), highest),
        highest,
    )
