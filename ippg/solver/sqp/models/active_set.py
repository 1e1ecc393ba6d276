"""Solve a small dense model without g: a convex quadratic programme.

The last active set is tried first, and mended a few times, at one factorisation each. If that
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
from ippg.solver.sqp.models.model import Model, Step

_ROUNDING = 1e-13
# A step that ends this near a bound, relative to its move, is taken to end on it.
_SNAP = 1e-7
_MOST_GUESSES = 4


class _Attempt(NamedTuple):
    """The step and multipliers if an active set is right, and how far it is from right."""

    p: Array
    forces: Array
    error: float
    better: Array | None  # less the limits that pull, and with those that are broken


class ActiveSetSolver:
    """Works in units where sizes, the slope and the rows' lengths are all 1.

    The m rows and the n bounds, if there is a `box`, are treated alike, in that order. `side`
    is 1 for an active upper limit and -1 for a lower one.
    """

    def __init__(self, model: Model, box: tuple[Array, Array] | None, last: Step) -> None:
        self.model, self.box = model, box
        sizes, (m, n) = model.sizes, model.jacobian.shape
        self.m, self.n = m, n
        unit = sizes / model.slope
        self.descent = model.gradient * -unit
        self.hessian = model.curvature.matrix * unit * sizes[:, None]
        self.hessian.ravel()[:: n + 1] += model.curvature.diagonal * unit * sizes
        jacobian = dense(model.jacobian) * sizes
        lengths = np.hypot.reduce(jacobian, 1, initial=0.0)
        lengths[lengths == 0] = 1.0
        jacobian /= lengths[:, None]
        if box is None:
            self.normals, self.units, self.side = jacobian, lengths, np.sign(last.y)
        else:
            self.normals = np.zeros((m + n, n))
            self.normals[:m], self.normals.ravel()[m * n :: n + 1] = jacobian, 1.0
            self.units = np.concatenate((lengths, sizes))
            self.side = np.sign(np.concatenate((last.y, last.normal)))
            self.room = box[0] - model.x, box[1] - model.x
        self.give: Array | None = None
        self.factors: tuple[Array, slice, Array, Array] | None = None

    def solve(
        self, lower: Array, upper: Array, softness: Array | None, cap: Array | None
    ) -> Step | None:
        if softness is not None:
            self.give = np.zeros(self.side.size)
            self.give[: self.m] = softness * self.model.slope / self.units[: self.m] ** 2
        step = self.again(lower, upper, softness, True)
        return step if step is None or cap is None or length_of(cap * step.y) <= 1 else None

    def again(
        self, lower: Array, upper: Array, softness: Array | None, insist: bool
    ) -> Step | None:
        if self.box is not None:
            lower = np.concatenate((lower, self.room[0]))
            upper = np.concatenate((upper, self.room[1]))
        low, high = lower / self.units, upper / self.units
        if self.factors is None:
            equal = low >= high
            self.side[equal], self.wrong_sign = 1.0, equal - 1.0
        for _ in range(_MOST_GUESSES):
            p, forces, error, better = self._on_active_set(low, high)
            if error <= _ROUNDING:
                return self._step(p, forces)
            self.factors = None
            if better is None:
                break
            self.side = better
        if not self._find_active_set(low, high):
            return None
        p, forces, error, _ = self._on_active_set(low, high)
        return self._step(p, forces) if error <= 1e-6 else None

    def _step(self, p: Array, forces: Array) -> Step:
        forces *= self.model.slope / self.units
        x, d = self.model.x, p * self.model.sizes
        w = x + d
        if self.box is None:
            return Step(w, w - x, forces, np.zeros(self.n))
        side, reach = self.side[self.m :], d * (1 + _SNAP)
        np.putmask(w, (side < 0) | (reach <= self.room[0]), self.box[0])
        np.putmask(w, (side > 0) | (reach >= self.room[1]), self.box[1])
        return Step(w, w - x, forces[: self.m], forces[self.m :])

    def _on_active_set(self, low: Array, high: Array) -> _Attempt:
        n, give, play = self.n, self.give, self.model.row_play
        if self.factors is None:
            self.factors = self._factor()
        active, rows, lu, pivots = self.factors
        rhs = np.concatenate((self.descent, np.where(self.side > 0, high, low).take(active)))
        solution = lapack.dgetrs(lu, pivots, rhs)[0]
        if play * length_of(solution) > 1e-16:
            rhs[rows] -= play * solution[rows]  # take the play out again
            solution = lapack.dgetrs(lu, pivots, rhs)[0]
        p, forces = solution[:n], np.zeros(low.size)
        forces[active] = solution[n:]
        values = self.normals.dot(p) if give is None else self.normals.dot(p) - give * forces
        above, pulls = values - high, forces * self.side * self.wrong_sign
        outside, reach = np.maximum(above, low - values), length_of(p) + 1e-3
        worst_pull = largest(pulls)
        if worst_pull > 0:
            forces[pulls > 0] = 0
        error = max(largest(outside) / reach, worst_pull)
        if error <= _ROUNDING:
            return _Attempt(p, forces, error, None)
        broken, side = outside > _ROUNDING * reach, self.side * (pulls <= _ROUNDING)
        np.putmask(side, broken, np.sign(above))
        fits = np.count_nonzero(side) <= n and not np.count_nonzero(self.side[broken])
        return _Attempt(p, forces, error, side if fits else None)

    def _factor(self) -> tuple[Array, slice, Array, Array]:
        n, active = self.n, self.side.nonzero()[0]
        size, normals = n + active.size, self.normals.take(active, 0)
        system = np.zeros((size, size))
        system[:n, :n], system[n:, :n], system[:n, n:] = self.hessian, normals, normals.T
        diagonal, rows = system.ravel()[:: size + 1], slice(n, n + active.searchsorted(self.m))
        diagonal[rows] = -self.model.row_play
        if self.give is not None:
            diagonal[n:] -= self.give[active]
        lu, pivots, _ = lapack.dgetrf(system.T, 1)
        return active, rows, lu, pivots

    def _find_active_set(self, low: Array, high: Array) -> bool:
        n, m, count = self.n, self.m, low.size
        root, failed = lapack.dpotrf(self.hessian, 1)
        if failed:
            return False
        inverse = lapack.dtrtri(root, 1)[0]
        # Each limit becomes a column: its normal, its slack, and its excess at the free minimum.
        normals = np.zeros((count, n + m + 1))
        normals[:, :n] = product(self.normals, inverse.T)
        play = self.model.row_play + (0.0 if self.give is None else self.give[:m])
        normals.ravel()[n : m * (n + m + 1) : n + m + 2] = play**0.5
        free = normals[:, :n].dot(inverse.dot(self.descent))
        excess = np.concatenate((free - high, low - free))
        sides = (excess > -np.inf).nonzero()[0]
        rows, signs = sides % max(count, 1), np.where(sides < count, 1.0, -1.0)
        columns = normals.take(rows, 0)
        shrink = 1 / np.sqrt((columns * columns).dot(np.ones(n + m + 1)))
        columns *= (signs * shrink)[:, None]
        excess = excess[sides] * shrink
        distance = largest(excess)
        self.side = np.zeros(count)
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
