"""One step of proximal gradient: along L-BFGS's direction if that lowers f + g, or else plain."""

from __future__ import annotations

from math import inf, isnan
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, Step, any_of
from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.hessians.secant_diagonal import SecantDiagonal
from ippg.problem.evaluator import Evaluator
from ippg.problem.point import Point
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.steps import longest_step, measured_diagonal, natural_step
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start
from ippg.solver.settings import Settings

#: The pairs of L-BFGS hold up to this many entries, which cost about as much as the rest of a step.
#: But there are never fewer pairs than the second number.
_PAIR_ENTRIES, _LEAST_PAIRS = 100_000, 10
#: The shares of the quasi-Newton correction that are tried before the plain step.
_SHARES = (1.0, 0.25, 0.06)
#: The step of the prox changes by between these factors, since each change discards the pairs.
_LEAST_CHANGE, _MOST_CHANGE = 2.0, 100.0
#: It grows if the steepest curvature that was seen, times the step, is under this.
_TIMID = 0.1
_MOST_TRIES = 30


class Output(NamedTuple):
    """Of the prox."""

    point: Point
    g: float | None
    subgradient: Array


class Failure(NamedTuple):
    curvature: float = inf  # along the move, times the step; inf where a value is not finite
    is_blocked: bool = False  # by a constraint or a bound


class Search:
    """Serves one run. It holds the step of the prox, and the L-BFGS model that goes with it."""

    def __init__(self, form: Form, settings: Settings, start: Start, monitor: Monitor) -> None:
        self._form, self._monitor, self._strict = form, monitor, start.strict
        self._evaluator = Evaluator(form.problem, np.ones(form.m, bool))
        self._longest, diagonal = longest_step(form.term, settings), measured_diagonal(start)
        if diagonal is None:
            self._set_step(natural_step(form, start.point, np.ones(form.problem.n), start.scales))
        else:
            self._set_step(1 / form.blocks.greatest(diagonal))
        self._units = SecantDiagonal(self.model.first, 0, False)  # of f alone
        self._steepest = 0.0  # the curvature times the step
        #: The trials that met a value that is not finite, less the steps that were taken since.
        self.undefined = 0

    def next(self, current: Output, direction: Array) -> Output | Failure:
        """`direction` is L-BFGS's move of the prox's argument."""
        point, step = current.point, self.step
        plain = point.x - step * point.gradient
        correction = direction + step * (point.gradient + current.subgradient)
        for share in _SHARES if self.model.count else ():
            if isinstance(found := self._tried(current, plain + share * correction), Output):
                break
        else:
            found = self.plain_step(current)
        if isinstance(found, Output):
            self._learn(current, found)
        return found

    def plain_step(self, current: Output) -> Output | Failure:
        """Shortened until 1 / step bounds the curvature of f along it."""
        point = current.point
        for _ in range(_MOST_TRIES):
            found = self._tried(current, point.x - self.step * point.gradient, is_plain=True)
            if isinstance(found, Output) or found.is_blocked or not found.curvature:
                break
            self._set_step(self.step / min(max(found.curvature, _LEAST_CHANGE), _MOST_CHANGE))
            self._steepest = 1.0
        return found

    def fall(self, old: Output, x: Array, f: float, g: float | None, subgradient: Array) -> float:
        """That of f + g, in units of their noise. Without values of g, its slopes stand in."""
        noise = self._monitor.noise(old.point.f) + 10 * EPS * abs(old.g or 0.0) + 1e-300
        if g is None or old.g is None:
            return (
                old.point.f - f - (subgradient + old.subgradient).dot(x - old.point.x) / 2
            ) / noise
        return ((old.point.f - f) + (old.g - g)) / noise

    def _tried(self, current: Output, z: Array, is_plain: bool = False) -> Output | Failure:
        """A plain step must suit the curvature, and any other must not raise f + g."""
        form, old = self._form, current.point
        form.problem.budget.check()
        x, g = form.term.evaluate(z, self.step)
        subgradient, move = (z - x) / self.step, x - old.x
        if not (square := move.dot(move / self.step)) < inf:
            return Failure()
        if not square:
            is_stuck = np.allclose(subgradient, current.subgradient, 1e-3, 0.0)
            return Failure(0.0) if is_stuck else Output(old, g, subgradient)
        if form.bounded.size and any_of((x < form.problem.lb) | (x > form.problem.ub)):
            return Failure(is_blocked=True)
        if not (trial := self._evaluator.trial(x)).inside:
            return Failure(is_blocked=True)
        if not isnan(f := self._evaluator.value(trial)):
            rise = f - old.f - old.gradient.dot(move) - 10 * self._monitor.noise(f)
            if 2 * rise > square if is_plain else self.fall(current, x, f, g, subgradient) < -1:
                return Failure(2 * rise / square)
            if (point := self._monitor.differentiate(x, f, trial.c, self._strict)).is_finite():
                self.undefined = max(self.undefined - 1, 0)
                return Output(point, g, subgradient)
        self.undefined += 1
        return Failure()

    def _learn(self, old: Output, new: Output) -> None:
        step, move = self.step, new.point.x - old.point.x
        change, turn = new.point.gradient - old.point.gradient, new.subgradient - old.subgradient
        self.model.update(move + step * turn, change + turn)
        if not (square := move.dot(move / step)):
            return
        change *= move != 0
        self._steepest = max(np.sqrt(change.dot(change * step) / square), self._steepest)
        if self._steepest < _TIMID and _LEAST_CHANGE * np.max(step) < self._longest:
            factor = min(1 / (_LEAST_CHANGE * max(self._steepest, EPS)), _MOST_CHANGE)
            self._set_step(factor * step)
            self._steepest *= factor
        elif not self._form.blocks.is_whole and (along := float(move.dot(change))) > 0:
            self._follow_units(self._units.update(move, change, along))

    def _follow_units(self, inverse_curvature: Array | None) -> None:
        """Give each block of the prox a step of its own, once they prove to be in other units."""
        if inverse_curvature is None or self.model.count % (2 * _LEAST_PAIRS) != _LEAST_PAIRS:
            return
        wanted = 1 / self._form.blocks.greatest(1 / inverse_curvature)
        ratios = wanted / self.step
        if ratios.max() > _MOST_CHANGE * ratios.min():
            self._set_step(wanted)
            self._steepest = 1.0

    def _set_step(self, step: Step) -> None:
        n = self._form.problem.n
        self.step: Step = np.minimum(step, self._longest)
        pairs = max(min(n, _PAIR_ENTRIES // n), _LEAST_PAIRS)
        self.model = InverseBFGS(pairs, np.ones(n) * self.step)
