"""The barrier problem: minimise q_mu = f_mu + g, with f_mu = f + mu * sum b(t)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix, largest
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.fb.backward import Backward
from ippg.solver.methods.fb.barriers import Barrier
from ippg.solver.methods.fb.penalty import Penalty
from ippg.solver.methods.fb.sides import Sides

# From nearer to its boundary than this, relatively, a barrier crawls or is stopped by rounding.
_LEAST_SLACK = 1e-12


def norm(v: Array) -> float:
    """Several times quicker than numpy's on short vectors."""
    return math.sqrt(v.dot(v))


class Trial(NamedTuple):
    """The values at a point of the domain of f_mu."""

    x: Array
    f: float
    c: Array
    t: Array
    y: Array  # per side: mu * b'(t), or the penalty's slope
    f_mu: float


class Iterate(NamedTuple):
    """A trial with its derivatives."""

    point: Point
    t: Array
    y: Array
    f_mu: float
    gradient: Array  # of f_mu


class Transposer:
    """Remembers the last sparse transpose, which costs more to build than to multiply with.

    Linear constraints hand over the same Jacobian at every step.
    """

    def __init__(self) -> None:
        self._matrix: Matrix = None
        self._transpose: Matrix = None

    def __call__(self, matrix: Matrix) -> Matrix:
        if matrix is not self._matrix:
            self._matrix, self._transpose = matrix, matrix.T
        return self._transpose


@dataclass(frozen=True)
class Subproblem:
    problem: Problem
    sides: Sides
    backward: Backward
    typical_x: Array  # of the variables, for finite differences
    barrier: Barrier
    mu: float
    penalty: Penalty
    strict: Array  # per side: it is under the barrier; the others are under the penalty
    #: Per side: f is evaluated only where t < wall. It is 0 under the barrier, and under the
    #: penalty too for a side that has to be kept but starts on its boundary; else infinite.
    wall: Array
    relaxed: Array  # per side: it trapped the solve, and never returns under the barrier
    #: An inner solve has stalled, perhaps because the prox or its values are inexact.
    rough_g: bool = False
    transposed: Transposer = field(default_factory=Transposer)

    def trial(self, x: Array) -> Trial | None:
        """None outside the domain of f_mu. The rows come first, so f is never called outside."""
        c = self.problem.constraint_values(x)
        t = self.sides.values(c)
        if t.size and not largest(t - self.wall if self.penalised else t) < 0:
            return None
        f = self.problem.objective(x)
        barrier, y = self._barrier_terms(t)
        f_mu = f + barrier
        return Trial(x, f, c, t, y, f_mu) if math.isfinite(f_mu) else None

    def differentiate(self, trial: Trial) -> Iterate:
        point = self.problem.point(
            trial.x, trial.f, trial.c, self.strict_constraints, self.typical_x
        )
        return Iterate(point, trial.t, trial.y, trial.f_mu, self.gradient(point, trial.y))

    def weigh(self, point: Point) -> Iterate:
        """The iterate at a point that was evaluated already, perhaps for another mu."""
        t = self.sides.values(point.c)
        barrier, y = self._barrier_terms(t)
        return Iterate(point, t, y, point.f + barrier, self.gradient(point, y))

    def gradient(self, point: Point, y: Array) -> Array:
        """The gradient of the Lagrangian, for multipliers per side."""
        if not y.size:
            return point.gradient
        jacobian, multipliers = point.jacobian, self.sides.to_rows(y)
        if isinstance(jacobian, np.ndarray):
            return point.gradient + multipliers.dot(jacobian)
        return point.gradient + self.transposed(jacobian) @ multipliers

    def promoted(self, point: Point) -> Subproblem:
        """With every inequality that holds at the point under the barrier from now on."""
        sides = self.sides
        size = (abs(point.jacobian) @ np.abs(point.x))[sides.row] + np.abs(sides.limit)
        clear = sides.values(point.c) < -_LEAST_SLACK * np.maximum(size, 1.0)
        strict = self.strict | (clear & ~sides.equality & ~self.relaxed)
        return replace(self, strict=strict, wall=np.where(strict, 0.0, self.wall))

    @cached_property
    def strict_constraints(self) -> Array:
        kept = np.ones(self.sides.m, dtype=bool)
        kept[self.sides.row[np.isinf(self.wall)]] = False
        return kept

    @cached_property
    def penalised(self) -> bool:
        """False in the paper's setting, where every side is under the barrier."""
        return not self.strict.all()

    @cached_property
    def _ones(self) -> Array:
        """A product with these is several times quicker than `sum`."""
        return np.ones(self.strict.size)

    def _barrier_terms(self, t: Array) -> tuple[float, Array]:
        """What the sides add to f, and its slope in each t."""
        if not t.size:
            return 0.0, t
        if not self.penalised:
            b, slope = self.barrier(t)
            return self.mu * float(b.dot(self._ones)), self.mu * slope
        terms, y = self.penalty(t)
        if self.strict.any():
            b, slope = self.barrier(t[self.strict])
            terms[self.strict], y[self.strict] = self.mu * b, self.mu * slope
        return float(terms.sum()), y
