"""When the KKT conditions hold, judged in each variable's and each row's own units."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array
from ippg.linalg.quasi_newton import X
from ippg.problem.point import Point
from ippg.solver.newton.planner import Planner
from ippg.solver.settings import Settings

DUAL_TOL = X("TOL", 1e-7)
PRIMAL_TOL = 1e-9


class Residuals:
    """Each measure is a multiple of its yardstick, so that it compares with a tolerance."""

    def __init__(self, planner: Planner, y: Array, normal: Array, history: "Convergence") -> None:
        point, rows, sizes = planner.point, planner.rows, planner.sizes
        slopes, pushes = np.abs(point.gradient), rows.magnitudes.T @ np.abs(y)
        residual = np.abs(point.gradient + rows.jacobian.T @ y + normal)
        # Multipliers that only cancel each other must not loosen the test.
        terms = slopes + np.minimum(pushes, planner.pull / sizes)
        history.peak = np.maximum(history.peak, terms)
        scale = np.maximum(terms + history.response, np.minimum(history.peak, 1 / sizes))
        scale = np.minimum(scale, X("ABS", 10) * max(1.0, slopes.max()))
        scale += 1e-3 * (scale * sizes).max() / sizes + 1e-300
        noise = 10 * EPS * (pushes + slopes + history.response)
        if point.gradient_error is not None:
            noise += point.gradient_error
        if point.jacobian_error is not None:
            noise += point.jacobian_error.T @ np.abs(rows.spread(y))
        if getattr(point, "truncation", None) is not None:
            noise += point.truncation * planner.bends / sizes**2
        self.dual = float((residual / scale).max())
        self.beyond_noise = float(((residual - noise) / scale).max())
        self.noise = float((noise / scale).max(where=normal == 0, initial=0.0))
        gap = np.where(y > 0, rows.ub - rows.c, np.where(y < 0, rows.lb - rows.c, rows.excess))
        if history.row_scale is None:
            history.row_scale = np.minimum(1 / rows.weights, 1.0)
        row_scale = np.maximum(rows.scale, history.row_scale)
        self.primal = float((np.abs(gap) / row_scale).max(initial=0.0))
        self.infeasibility = float((np.abs(rows.excess) / row_scale).max(initial=0.0))


class Convergence:
    def __init__(self, settings: Settings, n: int) -> None:
        self.dual_tol = DUAL_TOL if settings.dual_tol is None else settings.dual_tol
        self.primal_tol = PRIMAL_TOL if settings.primal_tol is None else settings.primal_tol
        self.peak = np.zeros(n)
        self.response = np.zeros(n)
        self.row_scale: Array | None = None
        self.nearly = False

    def observe(self, old: Point, new: Point, y: Array, sizes: Array) -> None:
        """Measure how far each entry of the Lagrangian's gradient moves per relative step."""
        change = new.gradient - old.gradient
        if new.jacobian is not old.jacobian:
            change += new.jacobian.T @ y - old.jacobian.T @ y
        length = np.abs((new.x - old.x) / sizes).max()
        # Over a tiny step, noise or a kink would pass for enormous curvature.
        rate = np.abs(change) / max(length, 1e-4)
        self.response = np.maximum(rate, 0.3 * self.response)
        self.peak = np.maximum(self.peak, rate)

    def reached(self, residuals: Residuals, length: float) -> bool:
        tol = self.dual_tol
        stationary = residuals.dual <= tol * X("DEG", 1e-2) or (
            residuals.dual <= tol and length <= X("XT", 3) * tol
        )
        nearly, self.nearly = self.nearly, stationary and residuals.primal <= self.primal_tol
        return self.nearly and (nearly or residuals.primal <= 1e-13)
