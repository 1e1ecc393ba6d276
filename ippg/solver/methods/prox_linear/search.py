"""Try steps until one lowers the objective about as the model predicts."""

from __future__ import annotations

from math import isfinite, nan, sqrt
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.evaluator import Evaluator
from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.solver.methods.prox_linear.model import Model, Step, Subproblem
from ippg.solver.monitor import Monitor
from ippg.solver.path import Stop

#: Shares of the predicted fall: the least that is accepted, a poor one, and a good one.
_ACCEPTED, _POOR, _GOOD = 1e-4, 0.25, 0.75
#: Within this of the prediction z is as good as linear, and the radius grows tenfold.
_LINEAR = 1e-3
#: A step gets up to this many second-order corrections, each under this share of its length.
_CORRECTIONS, _LONGEST_CORRECTION = 3, 0.5
#: The radius shrinks this often at most, which takes it down to rounding.
_MOST_TRIALS = 40


class Trial(NamedTuple):
    step: Step
    f: float
    z: Array
    fall: float  # NaN where a value is not finite


class Accepted(NamedTuple):
    point: FitPoint
    step: Step
    fall: float
    radius: float


class Search:
    def __init__(
        self,
        problem: FitProblem | LiftedFit,
        subproblem: Subproblem,
        monitor: Monitor,
        strict: Array,
    ) -> None:
        self.problem, self.subproblem, self.monitor = problem, subproblem, monitor
        self.lifted = problem if isinstance(problem, LiftedFit) else None
        self.fit = problem.inner if isinstance(problem, LiftedFit) else problem
        self.strict = strict

    def noise(self, model: Model) -> float:
        """How far a value of the objective may be off."""
        point = model.point
        noise = self.fit.smooth.noise_at(point.f)
        if self.lifted is not None:
            noise += self.lifted.noise_of_terms(point.tangent)
        return noise + EPS * abs(model.g or 0.0) if model.is_feasible else 0.0

    def run(self, model: Model, first: Step, radius: float, is_last: bool) -> Accepted | Stop:
        """A last step is too short to be judged, so only a clear rise refuses it."""
        step: Step | None = first
        noise, is_defined = 4 * self.noise(model), True
        for _ in range(_MOST_TRIALS):
            if step is None:
                break
            trial = self._trial(model, step)
            is_blind = is_last or not model.is_feasible or step.predicted <= noise
            if not is_blind:
                trial = self._corrected(model, trial)
                ratio = trial.fall / step.predicted
            elif model.is_feasible:
                ratio = (
                    1.0 if trial.fall >= min(step.predicted, 0.0) - noise else trial.fall * np.inf
                )
            else:
                ratio = _POOR if isfinite(trial.f) else nan
            if ratio > _ACCEPTED:
                point = self._differentiated(trial)
                if point.is_finite():
                    return Accepted(
                        point, trial.step, trial.fall, _next_radius(radius, step, ratio)
                    )
                ratio = nan
            is_defined = ratio == ratio
            if is_blind:
                break
            radius = step.length / 4
            step = self.subproblem.within(radius)
        return Stop.NO_PROGRESS if is_defined else Stop.NOT_FINITE

    def _corrected(self, model: Model, trial: Trial) -> Trial:
        """Put what z did along the step into the model, and solve again.

        That bends the step along a curved valley, at one call where a new model takes a Jacobian.
        """
        first, jacobian = trial.step, model.point.tangent.jacobian
        for _ in range(_CORRECTIONS):
            if not trial.fall < _GOOD * first.predicted:
                break
            step = self.subproblem.corrected(first, trial.z - jacobian.dot(trial.step.d))
            if step is None:
                break
            # The secant term holds the same curvature of z, which must not count twice.
            secant = self.subproblem.secant
            hope = step.predicted + (
                0.0 if secant is None else step.d.dot(secant.times(step.d)) / 2
            )
            if not hope > max(trial.fall + _POOR * first.predicted / 2, first.predicted / 2):
                break
            change = step.d - trial.step.d
            if not sqrt(change.dot(model.metric * change)) < _LONGEST_CORRECTION * first.length:
                break
            if not (other := self._trial(model, step)).fall > trial.fall:
                break
            trial = other
        return trial

    def _trial(self, model: Model, step: Step) -> Trial:
        fit, point = self.fit, model.point
        x = step.x[: fit.n]
        if fit.m and not self._allows(fit.constraint_values(x), point.c[: fit.m]):
            return Trial(step, nan, point.tangent.z, nan)
        f, z = fit.objective(x), fit.residuals.values(x)
        rise = 0.0 if self.lifted is None else self.lifted.excess(step.x, z)
        if not isfinite(f + rise):
            return Trial(step, nan, z, nan)
        return Trial(step, f, z, point.f - f - step.g_change - rise)

    def _allows(self, c: Array, before: Array) -> bool:
        """A subproblem leaves a strict constraint only where the solve would else be stuck."""
        fit, strict = self.fit, self.strict.copy()
        broken = ~Evaluator(fit, strict[: fit.m], before).within(c)
        if not broken.any():
            return True
        if fit.strict_at(fit.c0).all() or (broken & fit.keep_feasible).any():
            return False
        strict[: fit.m] &= ~broken
        self.strict = strict
        return bool(np.isfinite(c).all())

    def _differentiated(self, trial: Trial) -> FitPoint:
        x = trial.step.x
        point = self.monitor.differentiate(
            x, trial.f, self.problem.constraint_values(x), self.strict
        )
        assert isinstance(point, FitPoint)
        return point


def _next_radius(radius: float, step: Step, ratio: float) -> float:
    if ratio < _POOR:
        return step.length / 2
    if ratio <= _GOOD:
        return radius
    return max(radius, (10 if abs(ratio - 1) < _LINEAR else 2) * step.length)
