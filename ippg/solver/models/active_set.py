"""Solve a small dense model without g: a convex quadratic programme.

The last active set is tried first, at the price of one factorisation. If it is wrong, the
programme is restated as a least-distance problem, whose dual is nonnegative least squares
(Lawson and Hanson, chapter 23). That names the active set; the factorisation gives the digits.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from ippg.arrays import Array, largest, length_of
from ippg.linalg.saddle import dense
from ippg.solver.models.model import Model, Step

_ROUNDING = 1e-13
# A step that ends this near a bound, relative to its move, is taken to end on it.
_SNAP = 1e-7


class ActiveSetSolver:
    """Works in units where sizes, the slope and the rows' lengths are all 1.

    The m rows and the n bounds are treated alike, in that order. `side` is 1 for an active
    upper limit and -1 for a lower one.
    """

    def __init__(self, model: Model, lb: Array, ub: Array, last: Step) -> None:
        self.model, self.lb, self.ub = model, lb, ub
        sizes, (m, n) = model.sizes, model.jacobian.shape
        self.m, self.n = m, n
        unit = sizes / model.slope
        self.descent = -model.gradient * unit
        self.hessian = model.curvature.matrix * (unit * sizes[:, None])
        self.hessian.ravel()[:: n + 1] += model.curvature.diagonal * (unit * sizes)
        self.normals = np.zeros((m + n, n))
        self.normals[m:].ravel()[:: n + 1] = 1
        jacobian = dense(model.jacobian) * sizes
        lengths = np.sqrt((jacobian * jacobian).dot(np.ones(n)))
        lengths += lengths == 0
        self.normals[:m] = jacobian / lengths[:, None]
        self.units = np.concatenate((lengths, sizes))
        self.room = lb - model.x, ub - model.x
        self.side = np.sign(np.concatenate((last.y, last.normal)))
        self.play = np.zeros(m + n)
        self.play[:m] = model.row_play
        self.give: Array | None = None
        self.factors: tuple[Array, Array, Array] | None = None

    def solve(
        self, lower: Array, upper: Array, softness: Array | None, cap: Array | None
    ) -> Step | None:
        if softness is not None:
            self.give = np.zeros(self.m + self.n)
            self.give[: self.m] = softness * self.model.slope / self.units[: self.m] ** 2
        step = self.again(lower, upper, softness, True)
        return step if step is None or cap is None or length_of(cap * step.y) <= 1 else None

    def again(
        self, lower: Array, upper: Array, softness: Array | None, insist: bool
    ) -> Step | None:
        low = np.concatenate((lower, self.room[0])) / self.units
        high = np.concatenate((upper, self.room[1])) / self.units
        if self.factors is None:
            self.inequality = low < high
            self.side[~self.inequality] = 1
        p, forces, error = self._on_active_set(low, high)
        if not error <= _ROUNDING:
            self.factors = None
            if not self._find_active_set(low, high):
                return None
            p, forces, error = self._on_active_set(low, high)
            if not error <= 1e-6:
                return None
        forces *= self.model.slope / self.units
        x, side, d = self.model.x, self.side[self.m :], p * self.model.sizes
        w, reach = x + d, d * (1 + _SNAP)
        np.copyto(w, self.lb, where=(side < 0) | (reach <= self.room[0]))
        np.copyto(w, self.ub, where=(side > 0) | (reach >= self.room[1]))
        return Step(w, w - x, forces[: self.m], forces[self.m :])

    def _on_active_set(self, low: Array, high: Array) -> tuple[Array, Array, float]:
        """The step and multipliers if `side` is right, and how far it is from right."""
        n, give = self.n, self.give
        if self.factors is None:
            active = self.side.nonzero()[0]
            size, normals = n + active.size, self.normals.take(active, 0)
            system = np.zeros((size, size))
            system[:n, :n], system[n:, :n], system[:n, n:] = self.hessian, normals, normals.T
            play = self.play if give is None else self.play + give
            system.ravel()[n * (size + 1) :: size + 1] = -play[active]
            self.factors = (active, *lapack.dgetrf(system.T, 1)[:2])
        active, lu, pivots = self.factors
        rhs = np.concatenate((self.descent, np.where(self.side > 0, high, low)[active]))
        solution = lapack.dgetrs(lu, pivots, rhs)[0]
        if self.model.row_play * length_of(solution) > 1e-16:
            rhs[n:] -= self.play[active] * solution[n:]  # take the play out again
            solution = lapack.dgetrs(lu, pivots, rhs)[0]
        p, forces = solution[:n], np.zeros(low.size)
        forces[active] = solution[n:]
        values = self.normals.dot(p) if give is None else self.normals.dot(p) - give * forces
        outside = largest(np.maximum(values - high, low - values)) / (length_of(p) + 1e-3)
        against = forces * self.side * self.inequality
        wrong_sign = -against.item(against.argmin())
        if wrong_sign > 0:
            forces[against < 0] = 0
        return p, forces, max(outside, wrong_sign)

    def _find_active_set(self, low: Array, high: Array) -> bool:
        n, m = self.n, self.m
        root, failed = lapack.dpotrf(self.hessian, 1)
        if failed:
            return False
        inverse = lapack.dtrtri(root, 1)[0]
        # Each limit becomes a column: its normal, its slack, and its excess at the free minimum.
        normals = np.zeros((m + n, n + m + 1))
        normals[:, :n] = self.normals.dot(inverse.T)
        play = self.play if self.give is None else self.play + self.give
        normals.ravel()[n : m * (n + m + 1) : n + m + 2] = np.sqrt(play[:m])
        free = normals[:, :n].dot(inverse.dot(self.descent))
        excess = np.concatenate((free - high, low - free))
        sides = (excess > -np.inf).nonzero()[0]
        rows, signs = sides % (m + n), np.where(sides < m + n, 1.0, -1.0)
        columns = normals.take(rows, 0)
        shrink = 1 / np.sqrt((columns * columns).dot(np.ones(n + m + 1)))
        columns *= (signs * shrink)[:, None]
        excess = excess[sides] * shrink
        distance = largest(excess)
        self.side = np.zeros(m + n)
        if not distance > 0:
            return distance <= 0
        goal = np.zeros(n + m + 1)
        goal[-1] = 1
        # The restatement keeps its digits only if the distance is scaled to about 1.
        for _ in range(3):
            columns[:, -1] = excess / distance
            try:
                weights, misfit = nnls(columns.T, goal, maxiter=10 * (sides.size + n))
            except (RuntimeError, ValueError, np.linalg.LinAlgError):
                return False
            if misfit > 1e-3:
                break
            distance /= max(misfit, 1e-6)
        chosen = weights > 0
        self.side[rows[chosen]] = signs[chosen]
        return True
