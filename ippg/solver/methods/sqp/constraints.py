"""The constraints as the subproblem sees them, and their linearisation at an iterate.

A strict constraint holds at every iterate. The others are elastic: the merit charges for them.
Arrays have one entry per general constraint, which leaves out those that became bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix, any_of, length_of
from ippg.problem.evaluator import Evaluator
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.sqp.simple_bounds import SimpleBounds, find_simple_bounds
from ippg.solver.scaling import constraint_scales

#: Up to this many constraints are quicker as a dense array, however sparse they are.
_FEW = 10
#: The merit should change seldom, so a weight stays while weight * scale is within this range.
_WEIGHT_RANGE = 0.01, 10.0
#: A step aims an inequality this many roundings inside its limit.
_MARGIN = 4.0
#: A variable at 0 rounds as if it had this share of its scale.
_LEAST_MAGNITUDE = 1e-3


class Constraints(NamedTuple):
    lower: Array
    upper: Array
    inequality: Array
    strict: Array
    margins: Array  # how many roundings inside its limits a step aims each one
    any_inequality: bool
    any_strict: bool
    any_elastic: bool
    any_linear: bool
    any_nonlinear: bool
    evaluator: Evaluator
    #: The limits of the strict constraints, and none for the others.
    walls: tuple[Array, Array]
    #: The bounds, with the `simple` constraints.
    box: tuple[Array, Array]
    simple: SimpleBounds | None
    #: Where the general constraints are among the problem's, and which of the problem's are strict.
    general: Array | slice
    all_strict: Array

    def excess(self, values: Array) -> Array:
        """By how much each value is above its upper limit or, negative, below its lower one."""
        if not self.any_inequality:
            return values - self.lower
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def slack(self, values: Array) -> Array:
        """How far inside its limits each strict constraint is; inf for an elastic one."""
        return np.minimum(values - self.walls[0], self.walls[1] - values)

    def with_strict(self, problem: Problem, all_strict: Array) -> Constraints:
        """Those that became bounds stay strict."""
        strict, every = all_strict[self.general], self.all_strict.copy()
        every[self.general] = strict
        count = int(np.count_nonzero(strict))
        return self._replace(
            strict=strict,
            any_strict=count > 0,
            any_elastic=count < strict.size,
            evaluator=_evaluator(problem, self.general, strict),
            walls=(np.where(strict, self.lower, -np.inf), np.where(strict, self.upper, np.inf)),
            all_strict=every,
        )

    def widened(self) -> Constraints:
        """For a feasible set without an interior: the elastic inequalities make room."""
        return self._replace(margins=np.where(self.strict, _MARGIN, -2 * _MARGIN) * self.inequality)

    def spread(self, y: Array) -> Array:
        """One multiplier per constraint of the problem, 0 for the simple ones."""
        if self.simple is None:
            return y
        every = np.zeros(self.all_strict.size)
        every[self.general] = y
        return every


def classify(problem: Problem, start: Point, all_strict: Array, scales: Array) -> Constraints:
    simple = find_simple_bounds(problem, start, all_strict, scales)
    box = problem.lb, problem.ub
    general: Array | slice = slice(None)
    if simple is not None:
        box, general = simple.tightened(*box), np.delete(np.arange(problem.m), simple.constraints)
    lower, upper, strict = problem.c_lb[general], problem.c_ub[general], all_strict[general]
    inequality, count = lower < upper, int(np.count_nonzero(strict))
    return Constraints(
        lower,
        upper,
        inequality,
        strict,
        _MARGIN * inequality,
        any_inequality=any_of(inequality),
        any_strict=count > 0,
        any_elastic=count < strict.size,
        any_linear=any_of(problem.linear[general]),
        any_nonlinear=any_of(~problem.linear),
        evaluator=_evaluator(problem, general, strict),
        walls=(np.where(strict, lower, -np.inf), np.where(strict, upper, np.inf)),
        box=box,
        simple=simple,
        general=general,
        all_strict=all_strict,
    )


def _evaluator(problem: Problem, general: Array | slice, strict: Array) -> Evaluator:
    """The box keeps the constraints that became bounds."""
    every = np.zeros(problem.m, bool)
    every[general] = strict
    return Evaluator(problem, every)


class Linearization(NamedTuple):
    values: Array
    jacobian: Matrix
    magnitudes: Matrix  # of the Jacobian's entries
    excess: Array
    scales: Array  # how far each value moves when every variable moves by its scale
    rounding: Array
    weights: Array  # about 1 / scales
    elastic_weights: Array  # the same, but 0 for a strict constraint
    violation: float
    source: Matrix  # the problem's Jacobian, which linear constraints never change

    def violation_of(self, excess: Array) -> float:
        """The norm that the merit charges for."""
        return length_of(excess * self.elastic_weights)

    def dual_norm(self, y: Array) -> float:
        """The least penalty at which the elastic constraints' multipliers are worth paying."""
        return length_of(y * self.elastic_weights / (self.weights * self.weights))


def linearize(
    constraints: Constraints, point: Point, scales: Array, previous: Linearization | None
) -> Linearization:
    if previous is not None and point.jacobian is previous.source:
        jacobian, magnitudes = previous.jacobian, previous.magnitudes
    else:
        jacobian = point.jacobian
        if constraints.simple is not None:
            jacobian = jacobian[constraints.general]
            if sparse.issparse(jacobian) and jacobian.shape[0] <= _FEW:
                jacobian = jacobian.toarray()
        magnitudes = abs(jacobian)
    values = point.c[constraints.general]
    excess, own_scales = constraints.excess(values), magnitudes.dot(scales)
    terms = np.abs(values) + magnitudes.dot(np.abs(point.x)) + _LEAST_MAGNITUDE * own_scales

    if previous is None:
        weights = 1 / constraint_scales(magnitudes, scales, excess)
        elastic_weights = weights * ~constraints.strict
    else:
        weights, elastic_weights = previous.weights, previous.elastic_weights
        drift = own_scales * weights
        if np.count_nonzero((drift < _WEIGHT_RANGE[0]) | (drift > _WEIGHT_RANGE[1])):
            fresh = constraint_scales(magnitudes, scales, excess)
            stale = (fresh * weights < _WEIGHT_RANGE[0]) | (fresh * weights > _WEIGHT_RANGE[1])
            weights = np.where(stale & ((own_scales > 0) | (excess != 0)), 1 / fresh, weights)
            elastic_weights = weights * ~constraints.strict
    return Linearization(
        values,
        jacobian,
        magnitudes,
        excess,
        own_scales,
        EPS * terms,
        weights,
        elastic_weights,
        length_of(excess * elastic_weights),
        point.jacobian,
    )
