"""Try steps until one lowers the objective about as the model predicts."""

from __future__ import annotations

from math import isfinite, isnan, nan, sqrt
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
_LINEAR = 1e-6
#: A step gets up to this many second-order corrections, each under this share of its length.
_CORRECTIONS, _LONGEST_CORRECTION = 8, 0.5
#: A change of the objective means something if it is this many times the noise of a value.
_NOISES = 4.0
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
    is_clear: bool  # whether that is more than noise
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

    def run(self, model: Model, first: Step, radius: float, is_last: bool) -> Accepted | Stop:
        """A last step is too short to be judged, so only a clear rise refuses it."""
        step: Step | None = first
        ratio = 0.0
        for _ in range(_MOST_TRIALS):
            if step is None:
                break
            trial = self._trial(model, step)
            # Far from a solution, a good step needs no thought of noise.
            is_plain = trial.fall >= _GOOD * step.predicted > sqrt(EPS) * model.size
            noise = 0.0 if is_plain else _NOISES * self._noise(model)
            is_blind = is_last or not (model.is_feasible and step.predicted > noise and step.length)
            if is_blind:
                ratio = _blind_ratio(model, trial, noise)
            else:
                if trial.fall < _GOOD * step.predicted:
                    trial = self._corrected(model, trial)
                ratio = trial.fall / step.predicted
            if ratio > _ACCEPTED:
                if (point := self._differentiated(trial)).is_finite():
                    radius, is_clear = _next_radius(radius, step, ratio), not trial.fall <= noise
                    return Accepted(point, trial.step, trial.fall, is_clear, radius)
                ratio = nan
            radius = step.length / 4
            step = None if is_blind else self.subproblem.within(radius)
        return Stop.NOT_FINITE if isnan(ratio) else Stop.NO_PROGRESS

    def _noise(self, model: Model) -> float:
        """How far a value of the objective may be off."""
        if not model.is_feasible:
            return 0.0
        noise = self.fit.smooth.noise_at(model.point.f) + EPS * model.size
        return noise + self.lifted.noise_of_terms(model.point.tangent) if self.lifted else noise

    def _corrected(self, model: Model, trial: Trial) -> Trial:
        """Put what z did along the step into the model, and solve again.

        That bends the step along a curved valley, at one call where a new model takes a Jacobian.
        """
        first, jacobian = trial.step, model.point.tangent.jacobian
        for _ in range(_CORRECTIONS):
            step = self.subproblem.corrected(first, trial.z - jacobian.dot(trial.step.d))
            if step is None or not self._is_promising(model, step, trial, first):
                break
            if not (other := self._trial(model, step)).fall > trial.fall:
                break
            shortfall, trial = first.predicted - trial.fall, other
            if (
                trial.fall >= _GOOD * first.predicted
                or first.predicted - trial.fall > shortfall / 2
            ):
                break
        return trial

    def _is_promising(self, model: Model, step: Step, trial: Trial, first: Step) -> bool:
        """Whether a corrected step is near the last trial, and should do clearly better."""
        hope, change = step.predicted, step.d - trial.step.d
        if (secant := self.subproblem.secant) is not None:
            hope += step.d.dot(secant.times(step.d)) / 2  # or z's curvature would count twice
        is_near = sqrt(change.dot(model.metric * change)) < _LONGEST_CORRECTION * first.length
        return is_near and hope > max(trial.fall, _POOR * first.predicted) + _POOR * first.predicted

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


def _blind_ratio(model: Model, trial: Trial, noise: float) -> float:
    """What stands for the ratio of a step that the objective cannot judge."""
    if isnan(trial.f):
        return nan
    if not model.is_feasible:
        return _POOR
    return _GOOD if trial.fall >= min(trial.step.predicted, 0.0) - noise else 0.0


def _next_radius(radius: float, step: Step, ratio: float) -> float:
    if ratio < _POOR:
        return step.length / 2
    if ratio <= _GOOD:
        return radius
    return max(radius, (10 if abs(ratio - 1) < _LINEAR else 2) * step.length)
