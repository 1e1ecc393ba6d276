"""Proximal gradient with L-BFGS directions, for as long as no constraint or bound is in the way.

As in PANOC, a quasi-Newton step on the fixed-point equation is tried first, and shortened towards
the plain step. But the unknown is the prox's argument z, and the equation is the normal map
gradient(x) + (z - x) / step = 0 with x = prox(z). So `fun` is called only at outputs of the prox.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from itertools import count
from math import inf, isnan
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, Step, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.hessians.secant_diagonal import SecantDiagonal
from ippg.problem.evaluator import Evaluator
from ippg.problem.normals import split_normal
from ippg.problem.point import Point
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.methods.splitting.accuracy import blamed_prox
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.residuals import LEAST_MOVE, dual_target, relative_dual
from ippg.solver.methods.splitting.steps import longest_step, measured_diagonal, natural_step
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.stall import Stall
from ippg.solver.state import Ending, Multipliers, State

#: The pairs of L-BFGS hold up to this many entries, which cost about as much as the rest of a step.
#: But there are never fewer pairs than the second number.
_PAIR_ENTRIES, _LEAST_PAIRS = 100_000, 10
#: The shares of the quasi-Newton correction that are tried before the plain step.
_SHARES = (1.0, 0.25, 0.06)
#: A plain step shrinks by between these factors when it fails, and grows by the second at most.
_LEAST_CHANGE, _MOST_CHANGE = 2.0, 100.0
#: It grows if the steepest curvature that was seen, times the step, is under this.
_TIMID = 0.1
#: Plain steps that may fail in a row, and steps in a row that may show no progress.
_PATIENCE = 30
#: The model has a say in the stop, so the residual may be this many times its usual target.
_LOOSER = 10.0


class Iterate(NamedTuple):
    point: Point
    g: float | None
    subgradient: Array


class Failure(NamedTuple):
    curvature: float = inf  # along the move, times the step; inf where a value is not finite
    is_blocked: bool = False  # by a constraint or a bound


class Blocked(NamedTuple):
    """Another method has to go on from here."""

    start: Start


def is_unobstructed(form: Form, start: Start) -> bool:
    """Whether nothing is known to hold x back but g."""
    known, point = start.multipliers, start.point
    is_pressed = known is not None and (any_of(known.y) or any_of(known.y_bounds[form.bounded]))
    return not (form.images or is_pressed) and bool(form.problem.holds_strictly(point.c).all())


def run(
    form: Form, settings: Settings, start: Start, monitor: Monitor
) -> Generator[State, None, Candidate | Ending | Blocked]:
    problem, point, search = form.problem, start.point, _Search(form, settings, start, monitor)
    g = form.term.value(point.x)
    yield _state(form, Iterate(point, g, np.zeros(problem.n)), search.model)
    # The start need not be an output of the prox, so nothing can be judged there.
    current = search.plain_step(Iterate(point, g, np.zeros(problem.n)), is_first=True)
    if isinstance(current, Failure):
        return Blocked(start)

    costs, stall, rise = Costs(problem, False), Stall(_PATIENCE), -inf
    affordable = costs.of_sqp(0, 0) / costs.iteration if problem.exact_objective else inf
    for iteration in count(1):
        point, residual = current.point, current.point.gradient + current.subgradient
        direction = -search.model.solve(residual)
        gain, state = -residual.dot(direction) / 2, _state(form, current, search.model)
        converged = monitor.should_stop(point, current.g, direction, gain, search.diagonal)
        if converged:  # the model is of the prox's argument, and may understate what is left
            terms = point.gradient, current.subgradient, LEAST_MOVE * point.x / search.step
            left = relative_dual(point, residual, terms, search.step)
            converged = left <= _LOOSER * dual_target(monitor, start)
        stall.patience = max(_PATIENCE, iteration / 3)
        stalled = stall.after(largest(np.abs(residual)), rise < -search.noise(current))
        if form.term.foreign and (converged or stalled or not iteration % (_PATIENCE // 3)):
            move = 0.0 if converged or stalled else largest(np.abs(search.step * residual))
            split = point.x, current.subgradient, search.step
            if ending := blamed_prox(form.term, *split, move, state, monitor.dual_tol):
                yield state
                return ending
        yield state._replace(may_be_final=converged)
        if converged or stalled:
            return Candidate(state, Stop.CONVERGED if converged else Stop.NO_PROGRESS, start.strict)
        if iteration > affordable:
            here = replace(start, point=point, multipliers=state.multipliers(), memory={})
            return (yield from continue_with_sqp(problem, settings, here, monitor))

        found = search.next(current, direction)
        if isinstance(found, Failure) and found.is_blocked:
            return Blocked(replace(start, point=point, multipliers=state.multipliers()))
        if isinstance(found, Failure) or search.undefined > 2 * _PATIENCE:
            reason = Stop.NOT_FINITE if search.undefined else Stop.NO_PROGRESS
            return Candidate(state, reason, start.strict)
        rise, current = _rise(current, found.point.x, found.point.f, *found[1:]), found
    raise AssertionError("unreachable")


class _Search:
    """Serves one run. It holds the step of the prox, and the L-BFGS model that goes with it."""

    def __init__(self, form: Form, settings: Settings, start: Start, monitor: Monitor) -> None:
        self.form, self.monitor, self.strict = form, monitor, start.strict
        self.evaluator = Evaluator(form.problem, np.ones(form.m, bool))
        self.longest, diagonal = longest_step(form.term, settings), measured_diagonal(start)
        if diagonal is None:
            step = natural_step(form, start.point, np.ones(form.problem.n), start.scales)
        else:
            step = 1 / form.blocks.greatest(diagonal)
        self.step: Step = np.minimum(step, self.longest)
        self.model = self._new_model()
        self.units = SecantDiagonal(self.model.first, 0, False)  # of f alone
        self.steepest = 0.0  # the curvature times the step
        self.undefined = 0  # trials that met a value that is not finite, less the steps since

    def diagonal(self) -> Array:
        return 1 / self.model.first

    def noise(self, current: Iterate) -> float:
        return self.monitor.noise(current.point.f) + 10 * EPS * abs(current.g or 0.0)

    def next(self, current: Iterate, direction: Array) -> Iterate | Failure:
        residual, step = current.point.gradient + current.subgradient, self.step
        plain = current.point.x - step * current.point.gradient
        for share in _SHARES if self.model.count else ():
            found = self._tried(current, plain + share * (direction + step * residual), False)
            if isinstance(found, Iterate):
                break
        else:
            found = self.plain_step(current)
        if isinstance(found, Iterate):
            self._learn(current, found)
        return found

    def plain_step(self, current: Iterate, is_first: bool = False) -> Iterate | Failure:
        """Shortened until 1 / step bounds the curvature of f along it."""
        point = current.point
        for _ in range(_PATIENCE):
            found = self._tried(current, point.x - self.step * point.gradient, True)
            if isinstance(found, Iterate):
                is_stuck = found.point is point and not is_first
                return Failure() if is_stuck else found
            if found.is_blocked:
                break
            self._rescale(1 / min(max(found.curvature, _LEAST_CHANGE), _MOST_CHANGE))
            self.steepest = 1.0
        assert isinstance(found, Failure)
        return found

    def _tried(self, current: Iterate, z: Array, is_plain: bool) -> Iterate | Failure:
        """A plain step must suit the curvature, and any other must lower f + g."""
        form, old = self.form, current.point
        form.problem.budget.check()
        x, g = form.term.evaluate(z, self.step)
        subgradient, move = (z - x) / self.step, x - old.x
        if not (square := move.dot(move / self.step)) < inf:
            return Failure()
        if not square:
            is_new = not np.allclose(subgradient, current.subgradient, 1e-3, 0.0)
            return Iterate(replace(old) if is_new else old, g, subgradient)
        if form.bounded.size and any_of((x < form.problem.lb) | (x > form.problem.ub)):
            return Failure(is_blocked=True)
        trial = self.evaluator.trial(x)
        if isnan(f := self.evaluator.value(trial)):
            self.undefined += trial.inside
            return Failure(is_blocked=not trial.inside)
        curvature = 2 * (f - old.f - old.gradient.dot(move) - 10 * self.monitor.noise(f)) / square
        if (
            curvature > 1
            if is_plain
            else _rise(current, x, f, g, subgradient) > self.noise(current)
        ):
            return Failure(curvature)
        point = self.monitor.differentiate(x, f, trial.c, self.strict)
        if point.is_finite():
            self.undefined = max(self.undefined - 1, 0)
            return Iterate(point, g, subgradient)
        self.undefined += 1
        return Failure()

    def _learn(self, old: Iterate, new: Iterate) -> None:
        step, move = self.step, new.point.x - old.point.x
        change, turn = new.point.gradient - old.point.gradient, new.subgradient - old.subgradient
        self.model.update(move + step * turn, change + turn)
        if not (square := move.dot(move / step)):
            return
        change *= move != 0
        self.steepest = max(np.sqrt(change.dot(change * step) / square), self.steepest)
        if self.steepest < _TIMID and _LEAST_CHANGE * np.max(step) < self.longest:
            factor = min(0.5 / max(self.steepest, EPS), _MOST_CHANGE)
            self._rescale(factor)
            self.steepest *= factor
        elif not self.form.blocks.is_whole and (along := float(move.dot(change))) > 0:
            self._follow_units(self.units.update(move, change, along))

    def _follow_units(self, inverse_curvature: Array | None) -> None:
        """Give each block of the prox a step of its own, once they prove to be in other units."""
        if inverse_curvature is None or self.model.count % (2 * _LEAST_PAIRS) != _LEAST_PAIRS:
            return
        ratios = 1 / (self.form.blocks.greatest(1 / inverse_curvature) * self.step)
        if ratios.max() > _MOST_CHANGE * ratios.min():
            self._rescale(ratios)
            self.steepest = 1.0

    def _rescale(self, factor: Step) -> None:
        self.step = np.minimum(factor * self.step, self.longest)
        self.model = self._new_model()

    def _new_model(self) -> InverseBFGS:
        n = self.form.problem.n
        return InverseBFGS(max(min(n, _PAIR_ENTRIES // n), _LEAST_PAIRS), np.ones(n) * self.step)


def _rise(old: Iterate, x: Array, f: float, g: float | None, subgradient: Array) -> float:
    """That of f + g. Without values of g, the slopes at both ends stand in for them."""
    if g is not None and old.g is not None:
        return (f - old.point.f) + (g - old.g)
    return f - old.point.f + (subgradient + old.subgradient).dot(x - old.point.x) / 2


def _state(form: Form, current: Iterate, model: InverseBFGS) -> State:
    point, g, normal = current
    problem, first = form.problem, model.first

    def multipliers() -> Multipliers:
        if form.bounded.size:
            return Multipliers(np.zeros(form.m), normal, np.zeros(problem.n))
        parts = split_normal(problem.term, problem.lb, problem.ub, point.x, normal)
        return Multipliers(np.zeros(form.m), *parts)

    return State(point, g, multipliers, 0.0, hessian=lambda: Curvature(1 / first))
