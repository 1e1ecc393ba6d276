"""The problem with its support fixed by bounds, which leaves no count for a method to meet."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from copy import copy
from dataclasses import replace
from math import inf, isnan
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, clip
from ippg.problem.evaluator import Evaluator
from ippg.problem.lifted import LiftedProblem
from ippg.problem.problem import Problem
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.residual import lagrangian_gradient
from ippg.solver.path import Candidate, Path, PathRun, Start
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, State
from ippg.term import Counting

#: A trial has only to rank its support, so it gets this tolerance and this many steps.
_ROUGH, _MOST_STEPS = 1e-5, 100
#: Its constraints must hold to this share, or its value would flatter it.
_FEASIBLE = 1e-7
#: Corrections that may bring a start back inside the strict constraints.
_CORRECTIONS = 12


class Fit(NamedTuple):
    """The end of a solve on one support, in the terms of the whole problem."""

    state: State
    value: float  # f + g, where entries that were open are not held to the count
    strict: Array

    @property
    def x(self) -> Array:
        return self.state.point.x


class Supports:
    """Serves one run. A support is a mask `on`; the other switched entries are 0."""

    def __init__(
        self,
        counting: Counting,
        settings: Settings,
        start: Start,
        monitor: Monitor,
        choose: Callable[[Problem, Settings, Start], Path],
    ) -> None:
        self.problem, self.monitor, self.settings = monitor.problem, monitor, settings
        self.count, self.rest, self._choose = *counting, choose
        self.scales, self._measured = start.scales, start.hessian
        #: Each entry's value when it is off, which `Shifted` or an offset moves away from 0.
        self.zero, self.switched = self.count.center, self.count.switched
        problem = self.problem
        self.may_vanish = self.switched & (problem.lb <= self.zero) & (self.zero <= problem.ub)
        #: The limits of an entry that is not 0.
        self.lb = np.maximum(problem.lb, self.count.lb)
        self.ub = np.minimum(problem.ub, self.count.ub)
        self.trials = 0

    def of(self, x: Array) -> Array:
        return x != self.zero

    def tried(
        self, on: Array, x: Array, near: Fit, open_: Array | bool = False, may_relax: bool = False
    ) -> Fit | None:
        """A rough solve from x, which shows no iterate. None if it finds no feasible point.

        Entries that are `open_` may lie anywhere between 0 and their limits.
        """
        self.trials += 1
        problem = self._restricted(on, open_)
        if problem is None or (start := self._start(problem, x, near, may_relax)) is None:
            return None
        problem.keep_feasible = start.strict  # no trial is worth leaving them for
        settings = replace(self.settings, dual_tol=max(self.monitor.dual_tol, _ROUGH))
        with closing(self._run(problem, settings, start)) as steps:
            try:
                for _ in range(_MOST_STEPS):
                    state = next(steps)
            except StopIteration as stop:
                state = stop.value.state
        return self.fit(state, start.strict, is_whole=False)

    def finished(self, near: Fit) -> PathRun:
        """Solve on the support of `near`, to the user's tolerances."""
        point, problem = near.state.point, self._restricted(self.of(near.x), False)
        assert problem is not None
        known = near.state.multipliers()
        start = Start(point, self.scales, near.strict, known, near.state.memory(), self._measured)
        with closing(steps := self._run(problem, self.settings, start)):
            next(steps)  # its start is no new iterate
            while True:
                try:
                    state = next(steps)
                except StopIteration as stop:
                    found: Candidate | Ending = stop.value
                    return replace(found, state=self._whole(found.state, near.strict))
                yield self._whole(state, near.strict)

    def fit(self, state: State, strict: Array, is_whole: bool = True) -> Fit | None:
        """None unless the constraints hold. A whole state's g includes the count."""
        point, monitor = state.point, self.monitor
        error = monitor.constraint_error(point, 0.0 * point.c, monitor.scaling.magnitudes(point.x))
        prices = 0.0 if is_whole else self.count.prices.dot(self.of(point.x))
        value = point.f + (state.g or 0.0) + prices
        is_feasible = error <= max(monitor.primal_tol, _FEASIBLE) and value < inf
        return Fit(state, value, strict & self.problem.strict_at(point.c)) if is_feasible else None

    def accepted(self, fit: Fit) -> Fit:
        """A trial as an iterate of the whole problem."""
        return fit._replace(state=self._whole(fit.state, fit.strict)._replace(may_be_final=False))

    def _whole(self, state: State, strict: Array) -> State:
        """A state of a restricted problem as one of the whole."""
        point, problem = state.point, self.problem
        if problem.any_differences:  # they skip the entries that are fixed
            point = self.monitor.differentiate(point.x, point.f, point.c, strict)

        def multipliers() -> Multipliers:
            y, subgradient, y_bounds = state.multipliers()
            x, held = point.x, self.held_zeros(point.x)
            at_limit = self.of(x) & (x > problem.lb) & (x < problem.ub)
            subgradient = subgradient + y_bounds * at_limit
            subgradient = np.where(held, -lagrangian_gradient(point, y), subgradient)
            return Multipliers(y, subgradient, np.where(held | at_limit, 0.0, y_bounds))

        g = None if state.g is None else state.g + self.count.value(point.x)
        return state._replace(point=point, g=g, multipliers=multipliers)

    def held_zeros(self, x: Array) -> Array:
        """The zeros of x that the count keeps in place, whatever the slope of f."""
        count = self.count
        is_full = np.count_nonzero(self.of(x) & count.counted) >= count.most
        is_isolated = (count.prices > 0) | (count.lb > self.zero) | (count.ub < self.zero)
        return (x == self.zero) & (is_isolated | (count.counted & is_full))

    def _restricted(self, on: Array, open_: Array | bool) -> Problem | None:
        """None if some entry could have no value at all."""
        is_off = self.may_vanish & (~on | (self.lb > self.ub))
        is_open = self.may_vanish & open_
        lb = np.where(is_open, np.minimum(self.lb, self.zero), self.lb)
        ub = np.where(is_open, np.maximum(self.ub, self.zero), self.ub)
        lb, ub = np.where(is_off, self.zero, lb), np.where(is_off, self.zero, ub)
        if (lb > ub).any():
            return None
        if isinstance(self.problem, LiftedProblem):
            return self.problem.restated(self.rest, lb, ub)
        problem = copy(self.problem)
        problem.term, problem.lb, problem.ub = self.rest, lb, ub
        return problem

    def _start(self, problem: Problem, x: Array, near: Fit, may_relax: bool) -> Start | None:
        """At x, or as near it as `fun` may be called."""
        old, strict = near.state.point, near.strict
        x = clip(x, problem.lb, problem.ub)
        if np.array_equal(x, old.x) and not problem.any_differences:
            return Start(old, self.scales, strict, near.state.multipliers(), near.state.memory())
        evaluator = Evaluator(problem, strict, old.c)
        trial = evaluator.trial(x)
        if not (trial.inside or problem.matrix_free):
            movable = self.scales * (problem.lb < x) * (x < problem.ub)
            trial = evaluator.corrected(trial, old.jacobian, movable, _CORRECTIONS)
        if may_relax and not trial.inside:
            strict = problem.keep_feasible | (strict & evaluator.within(trial.c))
            evaluator = Evaluator(problem, strict, old.c)
            trial = trial._replace(inside=evaluator.allows(trial.c))
        if isnan(f := evaluator.value(trial)):
            return None
        point = problem.point(trial.x, f, trial.c, strict, self.scales)
        if not point.is_finite():
            return None
        return Start(point, self.scales, strict, near.state.multipliers(), near.state.memory())

    def _run(self, problem: Problem, settings: Settings, start: Start) -> PathRun:
        monitor = Monitor(problem, settings, self.monitor.scaling, self.monitor.start)
        return self._choose(problem, settings, start)(problem, settings, start, monitor)
