"""A primal-dual active set method for a small dense subproblem without g: a convex QP.

The last active set is tried first, and updated a few times, at one factorisation each. If that
fails, the programme is restated as a least-distance problem, whose dual is nonnegative least
squares (Lawson and Hanson, chapter 23). That names the active set; the factorisation gives the
digits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from ippg.arrays import Array, dense, largest, length_of, product
from ippg.solver.methods.sqp.solvers.program import Affordable, Limits, Program, Solution

#: Relative errors: of a guess that is right, and of one from least squares that will do.
_ROUNDING, _TOLERABLE = 1e-13, 1e-6
#: A step that ends this near a bound, relative to its move, is taken to end on it.
_SNAP = 1e-7
_MOST_GUESSES = 4
#: Errors are relative to the step's length, or to this if it is shorter.
_SHORT = 1e-3
#: The least-distance problem keeps its digits only if its residual is above this.
_LEAST_RESIDUAL = 1e-3


class _Attempt(NamedTuple):
    """The step and multipliers if an active set is right, and how far it is from right."""

    p: Array
    multipliers: Array
    error: float
    better: Array | None  # less the limits with a wrong sign, and with those that are violated


class ActiveSetSolver:
    """Works in units where the scales and the lengths of the constraints' gradients are all 1.

    The m constraints and the n bounds, if there is a `box`, are treated alike, in that order.
    `side` is 1 for an active upper limit and -1 for a lower one.
    """

    jump = 0.0

    def __init__(self, program: Program, box: tuple[Array, Array] | None, last: Solution) -> None:
        self.program, self.box = program, box
        scales, (m, n) = program.scales, program.jacobian.shape
        self.m, self.n = m, n
        unit = scales / program.objective_scale
        self.descent = program.gradient * -unit
        self.hessian = program.hessian.matrix * unit * scales[:, None]
        self.hessian.ravel()[:: n + 1] += program.hessian.diagonal * unit * scales
        jacobian = dense(program.jacobian) * scales
        lengths = np.hypot.reduce(jacobian, 1, initial=0.0)
        lengths[lengths == 0] = 1.0
        jacobian /= lengths[:, None]
        if box is None:
            self.normals, self.units, self.side = jacobian, lengths, np.sign(last.y)
        else:
            self.normals = np.zeros((m + n, n))
            self.normals[:m], self.normals.ravel()[m * n :: n + 1] = jacobian, 1.0
            self.units = np.concatenate((lengths, scales))
            self.side = np.sign(np.concatenate((last.y, last.normal)))
            self.room = box[0] - program.x, box[1] - program.x
        self.elasticity: Array | None = None
        self.factors: tuple[Array, slice, Array, Array] | None = None

    def solve(self, limits: Limits, affordable: Affordable) -> Solution | None:
        if np.count_nonzero(limits.elasticity):
            self.elasticity = np.zeros(self.side.size)
            scaled = limits.elasticity * self.program.objective_scale
            self.elasticity[: self.m] = scaled / self.units[: self.m] ** 2
        solution = self.again(limits, True)
        return solution if solution is not None and affordable(solution.y) else None

    def again(self, limits: Limits, insist: bool) -> Solution | None:
        lower, upper, _ = limits
        if self.box is not None:
            lower = np.concatenate((lower, self.room[0]))
            upper = np.concatenate((upper, self.room[1]))
        low, high = lower / self.units, upper / self.units
        if self.factors is None:
            equal = low >= high
            self.side[equal], self.wrong_sign = 1.0, equal - 1.0
        for _ in range(_MOST_GUESSES):
            p, multipliers, error, better = self._on_active_set(low, high)
            if error <= _ROUNDING:
                return self._solution(p, multipliers)
            self.factors = None
            if better is None:
                break
            self.side = better
        if not self._find_active_set(low, high):
            return None
        p, multipliers, error, _ = self._on_active_set(low, high)
        return self._solution(p, multipliers) if error <= _TOLERABLE else None

    def _solution(self, p: Array, multipliers: Array) -> Solution:
        multipliers *= self.program.objective_scale / self.units
        x, d = self.program.x, p * self.program.scales
        end = x + d
        if self.box is None:
            return Solution(end, end - x, multipliers, np.zeros(self.n))
        side, beyond = self.side[self.m :], d * (1 + _SNAP)
        np.putmask(end, (side < 0) | (beyond <= self.room[0]), self.box[0])
        np.putmask(end, (side > 0) | (beyond >= self.room[1]), self.box[1])
        return Solution(end, end - x, multipliers[: self.m], multipliers[self.m :])

    def _on_active_set(self, low: Array, high: Array) -> _Attempt:
        n, elasticity, regularization = self.n, self.elasticity, self.program.dual_regularization
        if self.factors is None:
            self.factors = self._factor()
        active, general, lu, pivots = self.factors
        rhs = np.concatenate((self.descent, np.where(self.side > 0, high, low).take(active)))
        solution = lapack.dgetrs(lu, pivots, rhs)[0]
        if regularization * length_of(solution) > 1e-16:
            rhs[general] -= regularization * solution[general]  # one step of refinement
            solution = lapack.dgetrs(lu, pivots, rhs)[0]
        p, multipliers = solution[:n], np.zeros(low.size)
        multipliers[active] = solution[n:]
        values = self.normals.dot(p)
        if elasticity is not None:
            values -= elasticity * multipliers
        above, wrong = values - high, multipliers * self.side * self.wrong_sign
        outside, length = np.maximum(above, low - values), length_of(p) + _SHORT
        most_wrong = largest(wrong)
        if most_wrong > 0:
            multipliers[wrong > 0] = 0
        error = max(largest(outside) / length, most_wrong)
        if error <= _ROUNDING:
            return _Attempt(p, multipliers, error, None)
        violated, side = outside > _ROUNDING * length, self.side * (wrong <= _ROUNDING)
        np.putmask(side, violated, np.sign(above))
        fits = np.count_nonzero(side) <= n and not np.count_nonzero(self.side[violated])
        return _Attempt(p, multipliers, error, side if fits else None)

    def _factor(self) -> tuple[Array, slice, Array, Array]:
        n, active = self.n, self.side.nonzero()[0]
        size, normals = n + active.size, self.normals.take(active, 0)
        system = np.zeros((size, size))
        system[:n, :n], system[n:, :n], system[:n, n:] = self.hessian, normals, normals.T
        diagonal, general = system.ravel()[:: size + 1], slice(n, n + active.searchsorted(self.m))
        diagonal[general] = -self.program.dual_regularization
        if self.elasticity is not None:
            diagonal[n:] -= self.elasticity[active]
        lu, pivots, _ = lapack.dgetrf(system.T, 1)
        return active, general, lu, pivots

    def _find_active_set(self, low: Array, high: Array) -> bool:
        n, m, count = self.n, self.m, low.size
        root, failed = lapack.dpotrf(self.hessian, 1)
        if failed:
            return False
        inverse = lapack.dtrtri(root, 1)[0]
        # Each limit becomes a column: its normal, its slack, and its excess at the free minimum.
        normals = np.zeros((count, n + m + 1))
        normals[:, :n] = product(self.normals, inverse.T)
        slack: Array | float = self.program.dual_regularization
        if self.elasticity is not None:
            slack = slack + self.elasticity[:m]
        normals.ravel()[n : m * (n + m + 1) : n + m + 2] = slack**0.5
        free = normals[:, :n].dot(inverse.dot(self.descent))
        excess = np.concatenate((free - high, low - free))
        sides = (excess > -np.inf).nonzero()[0]
        owners, signs = sides % max(count, 1), np.where(sides < count, 1.0, -1.0)
        columns = normals.take(owners, 0)
        shrink = 1 / np.sqrt((columns * columns).dot(np.ones(n + m + 1)))
        columns *= (signs * shrink)[:, None]
        excess = excess[sides] * shrink
        distance = largest(excess)
        self.side = np.zeros(count)
        if not distance > 0:
            return distance <= 0
        goal = np.zeros(n + m + 1)
        goal[-1] = 1
        for _ in range(3):  # until the distance is scaled to about 1
            columns[:, -1] = excess / distance
            try:
                weights, residual = nnls(columns.T, goal, maxiter=10 * (sides.size + n))
            except (RuntimeError, ValueError, np.linalg.LinAlgError):
                return False
            if residual > _LEAST_RESIDUAL:
                break
            distance /= max(residual, _LEAST_RESIDUAL**2)
        chosen = weights > 0
        self.side[owners[chosen]] = signs[chosen]
        return True
