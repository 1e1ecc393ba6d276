"""Solve a small dense model without g: a convex quadratic programme.

The last active set is tried first, at the price of one factorisation. If it is wrong, the
programme is restated as a least-distance problem, whose dual is nonnegative least squares
(Lawson and Hanson, chapter 23). That names the active set; the factorisation gives the digits.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from ippg.arrays import Array
from ippg.solver.models.model import Model, Step

_ROUNDING = 1e-13


class ActiveSetSolver:
    """Works in units where sizes, the slope and the rows' lengths are all 1."""

    def __init__(self, model: Model, lb: Array, ub: Array, guess: Step) -> None:
        self.model, self.lb, self.ub = model, lb, ub
        sizes, (self.m, self.n) = model.sizes, model.jacobian.shape
        unit = sizes / model.slope
        self.gradient = model.gradient * unit
        self.hessian = model.curvature.matrix * unit * sizes[:, None]
        self.hessian.ravel()[:: self.n + 1] += model.curvature.diagonal * unit * sizes
        jacobian = model.jacobian * sizes
        lengths = np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian))
        lengths[lengths == 0] = 1.0
        self.units = np.concatenate((lengths, sizes))
        self.normals = np.concatenate((jacobian / lengths[:, None], np.eye(self.n)))
        self.room = lb - model.x, ub - model.x
        self.side = np.sign(np.concatenate((guess.y, guess.normal)))
        self.regular = np.zeros(self.m + self.n)
        self.regular[: self.m] = model.row_noise
        self.factors: tuple[Array, Array, Array] | None = None

    def solve(
        self, lower: Array, upper: Array, softness: Array | None, cap: Array | None
    ) -> Step | None:
        low = np.concatenate((lower, self.room[0])) / self.units
        high = np.concatenate((upper, self.room[1])) / self.units
        give = np.zeros(low.size)
        if softness is not None:
            give[: self.m] = softness * self.model.slope / self.units[: self.m] ** 2
            self.factors = None
        if self.factors is None:
            self.side[(low == high) & (self.side == 0)] = 1
        p, forces, error = self._on_active_set(low, high, give)
        if not error <= _ROUNDING:
            self.factors = None
            if not self._find_active_set(low, high, give):
                return None
            p, forces, error = self._on_active_set(low, high, give)
            if not error <= 1e-6:
                return None
            forces[(forces * self.side < 0) & (low < high)] = 0
        forces *= self.model.slope / self.units
        y = forces[: self.m]
        if cap is not None and np.dot(cap * y, cap * y) > 1:
            return None
        x, side = self.model.x, self.side[self.m :]
        w = np.minimum(np.maximum(x + p * self.model.sizes, self.lb), self.ub)
        np.copyto(w, self.lb, where=side < 0)
        np.copyto(w, self.ub, where=side > 0)
        return Step(w, w - x, y, forces[self.m :])

    def again(self, lower: Array, upper: Array, softness: Array | None, insist: bool) -> Step | None:
        return self.solve(lower, upper, softness, None)

    def _on_active_set(self, low: Array, high: Array, give: Array) -> tuple[Array, Array, float]:
        """The step and multipliers if `side` is right, and how far it is from right."""
        n = self.n
        if self.factors is None:
            active = self.side.nonzero()[0]
            size, normals = n + active.size, self.normals[active]
            system = np.zeros((size, size))
            system[:n, :n], system[n:, :n], system[:n, n:] = self.hessian, normals, normals.T
            system.ravel()[n * (size + 1) :: size + 1] = -(self.regular + give)[active]
            self.factors = (active, *lapack.dgetrf(system.T, overwrite_a=1)[:2])
        active, lu, pivots = self.factors
        target = np.where(self.side > 0, high, low)
        rhs = np.concatenate((-self.gradient, target[active]))
        # The second solve takes the regularisation off again.
        rhs[n:] -= self.regular[active] * lapack.dgetrs(lu, pivots, rhs)[0][n:]
        solution = lapack.dgetrs(lu, pivots, rhs)[0]
        p, forces = solution[:n], np.zeros(low.size)
        forces[active] = solution[n:]
        values = self.normals @ p - give * forces
        outside = np.maximum(values - high, low - values).max()
        wrong_sign = (forces * self.side).min(where=low < high, initial=0.0)
        length = np.abs(p).max()
        error = max(outside / (length + 1e-3), -wrong_sign)
        return p, forces, error if length < np.inf else np.inf

    def _find_active_set(self, low: Array, high: Array, give: Array) -> bool:
        n, m = self.n, self.m
        root, failed = lapack.dpotrf(self.hessian, lower=1)
        if failed:
            return False
        inverse = lapack.dtrtri(root, lower=1)[0]
        normals = np.zeros((n + m + 1, m + n))
        normals[:n] = inverse @ self.normals.T
        normals[n : n + m, :m].flat[:: m + 1] = np.sqrt((self.regular + give)[:m])
        free_values = -(inverse @ self.gradient) @ normals[:n]
        lengths = np.sqrt(np.einsum("ij,ij->j", normals, normals))
        normals /= lengths
        excess = np.concatenate((free_values - high, low - free_values)) / np.tile(lengths, 2)
        sides = np.isfinite(excess).nonzero()[0]
        self.side = np.zeros(m + n)
        distance = excess.max()
        if not distance > 0:
            return bool(distance <= 0)
        rows, signs = sides % (m + n), np.where(sides < m + n, 1.0, -1.0)
        columns = normals[:, rows] * signs
        goal = np.zeros(n + m + 1)
        goal[-1] = 1
        # The restatement keeps its digits only if the distance is scaled to about 1.
        for _ in range(3):
            columns[-1] = excess[sides] / distance
            try:
                weights, misfit = nnls(columns, goal, maxiter=10 * (sides.size + n))
            except (RuntimeError, ValueError, np.linalg.LinAlgError):
                return False
            if misfit > 1e-3:
                break
            distance /= max(misfit, 1e-6)
        chosen = weights > 0
        self.side[rows[chosen]] = signs[chosen]
        return True
