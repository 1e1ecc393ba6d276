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
from ippg.problem.point import Point
from ippg.solver.settings import Settings
from ippg.solver.sqp.certificate import Certificate
from ippg.solver.sqp.planner import Plan, Planner
from ippg.solver.sqp.search import Accepted

DUAL_TOL = 1e-7
PRIMAL_TOL = 1e-9
# Where no step pays: the most residual beyond what noise explains, and the most in all.
_LOOSE, _LOOSEST = 1e-5, 1e-4
_MOST_CANCELLATION = 1e8
_EXACT = 1e-13  # an active row this near its limit is there to rounding


class Residuals(NamedTuple):
    """Relative measures, which compare with the tolerances."""

    dual: float
    beyond_noise: float  # what of `dual` rounding and differences cannot explain
    noise: float
    primal: float  # violation, or the slack of a row with a multiplier
    violation: float
    blind: bool  # whether noise or huge multipliers would make any residual look small


FAR = Residuals(np.inf, np.inf, 0.0, np.inf, np.inf, False)


class Convergence:
    def __init__(self, settings: Settings, n: int) -> None:
        self.dual_tol = DUAL_TOL if settings.dual_tol is None else settings.dual_tol
        self.primal_tol = PRIMAL_TOL if settings.primal_tol is None else settings.primal_tol
        # However stiff the problem, the residual should also look small in the user's units.
        self.headroom = 10.0 if settings.dual_tol is None else 1.0
        self.peak, self.response = np.zeros(n), np.zeros(n)
        #: The response that rejected steps suggest. It may be wild, so any real progress voids it.
        self.evidence = np.zeros(n)
        self.steps: deque[tuple[Point, Point, Array, Array]] = deque(maxlen=3)
        self.first_pull: float | None = None
        self.row_scale, self.plain_slope = np.zeros(0), 1.0
        self.jumped = False  # whether the gradient jumped over the last step, as at a kink
        self.nearly = False

    def observe(self, old: Point, new: Point, y: Array, sizes: Array, measurable: bool) -> None:
        if measurable:
            self.evidence.fill(0.0)
        self.steps.append((old, new, y, sizes))

    def add_evidence(self, response: Array | None) -> None:
        if response is not None:
            self.evidence = np.maximum(self.evidence, response)

    def worth_measuring(
        self, planner: Planner, certificate: Certificate, plan: Plan | None
    ) -> bool:
        """A cheap test that spares the full one far from a solution."""
        if self.first_pull is None:
            self.first_pull = planner.pull
            self.peak = np.maximum(self.peak, np.abs(planner.point.gradient))
            self.plain_slope = max(1.0, 1e-5 * largest(self.peak))
            self.row_scale = np.minimum(1 / planner.rows.weights, 1.0)
        tol = max(self.dual_tol, DUAL_TOL)
        small = 100 * tol * max(self.first_pull, planner.pull, planner.stiffest)
        if plan is not None:
            if plan.length < max(1e-4, 10 * tol):
                return True
            # The residual does at least this much work along the step.
            if planner.bend(plan) > small * plan.length * planner.sizes.size:
                return False
        return largest(certificate.residual * planner.sizes) <= small

    def measure(self, planner: Planner, certificate: Certificate) -> Residuals:
        point, rows, term, sizes = planner.point, planner.rows, planner.term, planner.sizes
        self._digest_steps(max(planner.pull, 1e-2 * (self.first_pull or 0.0)))
        y, residual = certificate.y, certificate.residual
        response = np.maximum(self.response, self.evidence)
        if rows.problem.exact_objective:
            response = np.maximum(response, planner.bends / sizes)
        slopes, pushes = np.abs(point.gradient), rows.magnitudes.T.dot(np.abs(y))
        scale = self._scale(planner, certificate, slopes + response, pushes)

        noise = 10 * EPS * (slopes + pushes + response)
        # Multipliers this large fit anything, as where the rows' gradients become dependent.
        doubt = pushes / (_MOST_CANCELLATION * scale)
        if point.gradient_error is not None:
            error = point.gradient_error
            noise += error
            if term.g is None:  # against a bound, only the sign of the slope has to be sure
                error = error * (np.abs(certificate.force) - residual <= 2 * error)
            doubt += np.minimum(error / (_LOOSEST * scale), error * sizes / DUAL_TOL)
        if point.jacobian_error is not None:
            noise += np.abs(rows.spread(y)) @ point.jacobian_error
        if point.truncation is not None:
            noise += point.truncation * planner.bends * planner.metric
        blur = 0.0 if term.has_kinks else min(term.operator._noise, DUAL_TOL)
        if blur:
            noise += np.minimum(
                blur * largest(np.abs(point.x)) / certificate.step.gamma, _LOOSE * scale
            )

        gap = np.where(y > 0, rows.ub - rows.c, np.where(y < 0, rows.lb - rows.c, rows.excess))
        row_scale = np.maximum(rows.scale, self.row_scale)
        return Residuals(
            dual=largest(residual / scale),
            beyond_noise=largest(np.maximum(residual - noise, 0) / scale),
            noise=largest(noise / scale),
            primal=max(largest(np.abs(gap) / row_scale) - blur, 0.0),
            violation=max(largest(np.abs(rows.excess) / row_scale) - blur, 0.0),
            blind=largest(doubt) > 1,
        )

    def _scale(
        self, planner: Planner, certificate: Certificate, own: Array, pushes: Array
    ) -> Array:
        """What each entry of the residual is measured against. `own` is f's share."""
        sizes, force = planner.sizes, np.abs(certificate.force)
        # Multipliers that only cancel each other must not loosen the test.
        scale = own + np.minimum(pushes, (planner.pull or largest(force * sizes)) / sizes)
        # Where curvature vanishes at the solution, what it was on the way has to serve.
        scale = np.maximum(scale, np.minimum(self.peak, 1 / sizes))
        steepest = max(self.plain_slope, largest(np.abs(planner.point.gradient)), largest(force))
        scale = np.minimum(scale, self.headroom * steepest)
        # An entry in which nothing happens borrows from the others, more so if g mixes them.
        share = 1e-3 if planner.term.g is None or planner.term.g._separable else 0.1
        borrowed = (share * largest(scale * sizes) + 1e-300) / sizes
        return scale + np.minimum(borrowed, steepest)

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
        """The step estimates the error in x; that matters unless the residual is far smaller."""
        tol = self.dual_tol
        stationary = (
            residuals.dual <= tol / 100
            or (residuals.dual <= tol and length <= 3 * tol)
            or (residuals.beyond_noise == 0 and self.acceptable(residuals))
        )
        # One more step usually brings the active rows to rounding; if not, they are noisy.
        waited = self.nearly
        self.nearly = stationary and residuals.primal <= self.primal_tol and not residuals.blind
        return self.nearly and (waited or residuals.primal <= _EXACT)

    def acceptable(self, residuals: Residuals) -> bool:
        """Whether a point that cannot be improved counts as a solution."""
        return (
            min(self.dual_tol, self.primal_tol) >= EPS
            and residuals.primal <= max(self.primal_tol, PRIMAL_TOL)
            and not residuals.blind
            and residuals.dual <= max(self.dual_tol, _LOOSEST)
            and residuals.beyond_noise <= max(self.dual_tol, _LOOSE)
        )


class Progress:
    """Counts steps in a row that neither the merit nor the residuals can tell from noise."""

    def __init__(self) -> None:
        self.idle, self.least = 0.0, np.inf

    def count(self, accepted: Accepted | None) -> None:
        if accepted is None or (accepted.measurable and accepted.length > 1e-6):
            self.idle, self.least = 0.0, np.inf
        else:  # tiny steps with real gains may be creeping along a kink, but get longer
            self.idle += 0.2 if accepted.measurable else 1

    def continues(self, residuals: Residuals, planner: Planner) -> bool:
        error = max(residuals.dual, residuals.primal)
        if error < 0.5 * self.least:
            self.idle, self.least = min(self.idle, 1), error
        # With limited memory, convergence is only linear.
        return self.idle <= (6 if planner.curvature.correction is None else 30)
