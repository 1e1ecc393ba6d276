"""When the KKT conditions hold, judged in each variable's and each row's own units.

An entry of the Lagrangian's gradient is small beside the terms that cancel in it, or beside
how far it was seen to move per relative step. Both are measured, so neither a poor model of
the Hessian nor a step too short to change x can pass a point.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, largest
from ippg.linalg.quasi_newton import X
from ippg.problem.point import Point
from ippg.solver.newton.certificate import Certificate
from ippg.solver.newton.planner import Planner
from ippg.solver.settings import Settings

DUAL_TOL = X("TOL", 1e-7)
PRIMAL_TOL = 1e-9
DEG, XT = X("DEG", 1e-2), X("XT", 3)
_EXACT = 1e-13  # an active row this near its limit is there to rounding


class Residuals(NamedTuple):
    """Relative measures, which compare with the tolerances."""

    dual: float
    beyond_noise: float  # what of `dual` rounding and differences cannot explain
    noise: float
    primal: float  # violation, or the slack of a row with a multiplier
    violation: float
    blind: bool  # whether the noise is so great that a small residual shows nothing


FAR = Residuals(np.inf, np.inf, 0.0, np.inf, np.inf, False)


class Convergence:
    def __init__(self, settings: Settings, n: int) -> None:
        self.dual_tol = DUAL_TOL if settings.dual_tol is None else settings.dual_tol
        self.primal_tol = PRIMAL_TOL if settings.primal_tol is None else settings.primal_tol
        # However stiff the problem, the residual should also look small in the user's units.
        self.headroom = 10.0 if settings.dual_tol is None else 1.0
        self.peak, self.response = np.zeros(n), np.zeros(n)
        self.steps: deque[tuple[Point, Point, Array, Array]] = deque(maxlen=3)
        self.first_pull: float | None = None
        self.row_scale = np.zeros(0)
        self.jumped = False  # whether the gradient jumped over the last step, as at a kink
        self.nearly = False

    def observe(self, old: Point, new: Point, y: Array, sizes: Array) -> None:
        self.steps.append((old, new, y, sizes))

    def add_evidence(self, response: Array | None) -> None:
        if response is not None:
            self.response = np.maximum(self.response, response)

    def worth_measuring(self, planner: Planner, certificate: Certificate, length: float) -> bool:
        """A cheap test that spares the full one far from a solution."""
        if self.first_pull is None:
            self.first_pull = planner.pull
            self.peak = np.maximum(self.peak, np.abs(planner.point.gradient))
            self.row_scale = np.minimum(1 / planner.rows.weights, 1.0)
        tol = max(self.dual_tol, DUAL_TOL)
        if length < max(1e-4, 10 * tol):
            return True
        scale = max(self.first_pull, planner.pull, planner.stiffest)
        return largest(certificate.residual * planner.sizes) <= 100 * tol * scale

    def measure(self, planner: Planner, certificate: Certificate) -> Residuals:
        point, rows, sizes, y = planner.point, planner.rows, planner.sizes, certificate.y
        self._digest_steps(planner.pull)
        response = self.response
        if rows.problem.exact_objective:
            response = np.maximum(response, planner.bends / sizes)
        slopes, pushes = np.abs(point.gradient), np.abs(y) @ rows.magnitudes
        # Multipliers that only cancel each other must not loosen the test.
        pull = planner.pull or largest(np.abs(certificate.force) * sizes)
        scale = slopes + np.minimum(pushes, pull / sizes) + response
        # Where curvature vanishes at the solution, what it was on the way has to serve.
        scale = np.maximum(scale, np.minimum(self.peak, 1 / sizes))
        scale = np.minimum(scale, self.headroom * max(1.0, largest(slopes), largest(np.abs(certificate.force))))
        scale += (1e-3 * largest(scale * sizes) + 1e-300) / sizes

        noise = 10 * EPS * (pushes + slopes + response)
        if point.gradient_error is not None:
            noise += point.gradient_error
        if point.jacobian_error is not None:
            noise += np.abs(rows.spread(y)) @ point.jacobian_error
        if point.truncation is not None:
            noise += point.truncation * planner.bends * planner.metric
        blur = 0.0
        if planner.term.g is not None and not planner.term.has_kinks:
            blur = min(planner.term.operator._noise, 1e-7)
            noise += np.minimum(blur * largest(np.abs(point.x)) / certificate.step.gamma, 1e-5 * scale)
        residual = certificate.residual
        gap = np.where(y > 0, rows.ub - rows.c, np.where(y < 0, rows.lb - rows.c, rows.excess))
        row_scale = np.maximum(rows.scale, self.row_scale)
        return Residuals(
            largest(residual / scale),
            largest(np.maximum(residual - noise, 0) / scale),
            largest(noise / scale),
            max(largest(np.abs(gap) / row_scale) - blur, 0.0),
            max(largest(np.abs(rows.excess) / row_scale) - blur, 0.0),
            point.gradient_error is not None
            and largest(np.minimum(1e4 * point.gradient_error / scale, 1e7 * point.gradient_error * sizes)) > 1,
        )

    def _digest_steps(self, pull: float) -> None:
        """Measure how far each entry of the Lagrangian's gradient moved per relative step."""
        if len(self.steps) == self.steps.maxlen:
            self.response = np.zeros_like(self.response)
        while self.steps:
            old, new, y, sizes = self.steps.popleft()
            change = new.gradient - old.gradient
            if new.jacobian is not old.jacobian:
                change += y @ new.jacobian - y @ old.jacobian
            change, length = np.abs(change), largest(np.abs(new.x - old.x) / sizes)
            self.jumped = length < 1e-6 and largest(change * sizes) > 1e-2 * pull
            # Over a tiny step, noise or a kink would pass for enormous curvature.
            self.response = np.maximum(change / max(length, 1e-4), 0.3 * self.response)
            self.peak = np.maximum(self.peak, self.response)

    def reached(self, residuals: Residuals, length: float) -> bool:
        """The step estimates the error in x, unless the residual is too small for that to matter."""
        tol = self.dual_tol
        stationary = (
            residuals.dual <= DEG * tol
            or (residuals.dual <= tol and length <= XT * tol)
            or (residuals.beyond_noise == 0 and self.acceptable(residuals))
        )
        # One more step usually brings the active rows to rounding; two never do.
        waited, self.nearly = self.nearly, stationary and residuals.primal <= self.primal_tol and not residuals.blind
        return self.nearly and (waited or residuals.primal <= _EXACT)

    def acceptable(self, residuals: Residuals) -> bool:
        """Whether a point that cannot be improved counts as a solution."""
        return (
            min(self.dual_tol, self.primal_tol) >= EPS
            and residuals.primal <= max(self.primal_tol, PRIMAL_TOL)
            and not residuals.blind
            and residuals.dual <= max(self.dual_tol, 1e-4)
            and residuals.beyond_noise <= max(self.dual_tol, 1e-5)
        )
