"""Try a planned step on the user's functions, and shorten it until it pays."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.point import Point
from ippg.solver.sqp.corrections import Trial, corrected
from ippg.solver.sqp.models.model import Step
from ippg.solver.sqp.planner import Plan, Planner
from ippg.solver.sqp.probes import Probes


class Accepted(NamedTuple):
    point: Point
    step: Step
    y: Array
    length: float
    measurable: bool  # whether the gain stood out from rounding


class Forecast(NamedTuple):
    """What the model says of the merit along a plan."""

    penalty: float
    left: float  # the violation of the linearised rows after the step
    descent: float  # the gain to first order
    gain: float
    noise: float  # how much of a gain may be rounding


class Search:
    """The merit is f + g + penalty * violation; kept rows must hold before f is called."""

    def __init__(self, probes: Probes) -> None:
        self.probes = probes
        self.hindered = 0.0  # a fading count of the steps that kept rows cut short
        self.timid = 0  # steps in a row that gained well over their forecast
        self.radius = 10.0  # in units of the variables' sizes
        self.penalty, self.excuses = 0.0, 5
        self.undefined = False  # whether the last trial met values that are not finite
        #: The curvature that long rejected steps showed, per variable and relative move.
        self.rise: Array | None = None

    def first_plan(self, planner: Planner) -> Plan | None:
        plan = planner.first(self.radius) or planner.damped(
            1e-3 * max(planner.stiffest, planner.slope)
        )
        if plan is not None and planner.inside and plan.length > 1.5 * self.radius:
            return planner.shorter(plan, self.radius)
        return plan

    def run(self, planner: Planner, plan: Plan | None) -> Accepted | None:
        """None if no step pays."""
        term, x, inside = planner.term, planner.point.x, planner.inside
        self.rise, hopeless = None, 0
        for attempt in range(40):
            if plan is None or plan.length == 0:
                return None
            forecast = self._forecast(planner, plan)
            hopeless += forecast.gain <= forecast.noise
            if attempt and inside and (hopeless > 3 or (hopeless and plan.length < 1e-8)):
                return None
            trial, share = None, 0.3
            if forecast.descent > -forecast.noise or not inside:
                trial = corrected(planner, plan, forecast.penalty, forecast.left, forecast.gain)
                if not attempt:
                    self.hindered = 0.95 * self.hindered + (trial is None)
            if trial is not None:
                outcome = self._try(planner, plan, trial, forecast, attempt)
                if isinstance(outcome, Accepted):
                    return outcome
                share = outcome
            if trial is not None and self.undefined and term.shun_bounds(x, trial.step.w):
                term.look_at(x, planner.sizes)
                plan = planner.damped(plan.damping, plan.reach)
            elif inside:
                plan = planner.shorter(plan, share * plan.length)
            else:  # the step can be no shorter than the way into g's domain
                plan = planner.damped(
                    max(plan.damping, planner.bends.mean(), planner.slope) / share
                )
        return None

    def _try(
        self, planner: Planner, plan: Plan, trial: Trial, forecast: Forecast, attempt: int
    ) -> Accepted | float:
        """Call f at the trial. If that does not pay, give the share of the step to try next."""
        point, rows, step = planner.point, planner.rows, trial.step
        f = rows.problem.objective(step.w)
        self.undefined = not math.isfinite(f)
        if self.undefined:
            return 0.3
        gain = point.f - f - planner.term.change(planner.last.g, step)
        gain += forecast.penalty * (rows.violation - trial.violation)
        if not self._pays(planner, plan, forecast, gain, attempt):
            self._note_rise(planner, step, f, plan.length)
            least_at = forecast.descent / (2 * (forecast.descent - gain))  # of a parabola
            return min(least_at, 0.5) if least_at > 0.1 else 0.1
        new = self.probes.evaluate(planner, step.w, f, trial.c)
        self.undefined = not self._is_regular(point, new, step, forecast)
        if self.undefined:
            return 0.3
        self._adapt(plan, attempt, forecast, gain)
        return Accepted(
            new, step, plan.step.y, plan.length, gain > forecast.noise or not planner.inside
        )

    def _pays(
        self, planner: Planner, plan: Plan, forecast: Forecast, gain: float, attempt: int
    ) -> bool:
        wanted = 0.01 * forecast.gain
        if not planner.inside:  # any point of g's domain is progress; prefer one as forecast
            return gain >= wanted - forecast.noise or attempt >= 3
        if attempt:  # rounding excuses the model's own step, but not one cut until it is noise
            return gain >= wanted
        return gain >= wanted - forecast.noise or self._excuses(planner, plan, forecast.gain - gain)

    def _forecast(self, planner: Planner, plan: Plan) -> Forecast:
        point, rows, step, d = planner.point, planner.rows, plan.step, plan.step.d
        magnitude = abs(point.f) + planner.variation + planner.stiffest
        noise = rows.problem.precision * abs(point.f) + EPS * magnitude
        noise += np.abs(step.y).dot(rows.rounding)
        descent = -point.gradient.dot(d) - planner.term.change(planner.last.g, step)
        if planner.term.g is not None:
            noise += EPS * abs(step.g or 0.0) + planner.term.operator._noise * np.abs(
                step.normal
            ).dot(np.abs(step.w))
        penalty = left = 0.0
        if rows.any_soft:
            penalty = rows.force(step.y)
            if plan.softness is None:
                penalty = max(1.2 * penalty, 1e-6 * planner.slope)
                penalty = max(penalty, math.sqrt(penalty * self.penalty))
            left = planner.left(d)
            descent += penalty * (rows.violation - left)
            noise += penalty * rows.charge(rows.rounding)
        bend = planner.bend(plan) / 2
        if bend < 0:
            # On a curved set, f's concavity is what pays for following the set.
            descent, bend = descent - bend * (planner.term.g is not None), 0.0
        return Forecast(penalty, left, descent, max(descent - bend, descent / 2), 10 * noise)

    def _excuses(self, planner: Planner, plan: Plan, shortfall: float) -> bool:
        """A few last steps may trust given derivatives over a slightly noisy f."""
        slight = plan.length < 1e-4 and shortfall < 1e-9 * (abs(planner.point.f) + planner.stiffest)
        if not (slight and self.excuses) or planner.rows.problem.differenced:
            return False
        self.excuses -= 1
        return True

    @staticmethod
    def _is_regular(old: Point, new: Point, step: Step, forecast: Forecast) -> bool:
        """Next to a logarithm's pole, f is modest but its gradient would ruin the model."""
        slope, expected = new.gradient.dot(step.d), abs(new.f - old.f) + forecast.noise
        return new.is_finite() and (
            slope <= 1e4 * expected or slope <= 1e4 * np.abs(old.gradient).dot(np.abs(step.d))
        )

    def _note_rise(self, planner: Planner, step: Step, f: float, length: float) -> None:
        if length >= 1e-2:
            rise = abs(f - planner.point.f - planner.point.gradient.dot(step.d))
            self.rise = rise / length / length / length * np.abs(step.d) * planner.metric

    def _adapt(self, plan: Plan, rejections: int, forecast: Forecast, gain: float) -> None:
        if gain < 0.25 * forecast.gain - forecast.noise:
            radius = plan.length
        elif rejections:
            radius = 4 * plan.length
        else:
            radius = max(self.radius, 8 * plan.length)
        timid = not (rejections or plan.damping) and gain > 1.2 * forecast.gain + forecast.noise
        self.timid = self.timid + 1 if timid else 0
        self.radius, self.penalty = min(max(radius, 1e-6), 100.0), forecast.penalty
