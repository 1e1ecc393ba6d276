"""Pass a method's iterates on, and watch for what stops any method: gtol, divergence and creep."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial

import numpy as np

from ippg.arrays import Array, largest, length_of
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.residual import gradient_error, lagrangian_gradient
from ippg.solver.optimality.unbounded import (
    ENDLESS,
    NEARLY_FEASIBLE,
    falls_without_end,
    has_run_away,
)
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.scaling import Scaling
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, State

#: Iterates whose gradients the verdict may reuse, if they lie near enough.
#: Beyond the second number of variables, memory allows only the last two.
_NEIGHBOURS, _HUGE = 4, 200_000
#: A solve creeps if this many steps, and one per variable, move x by this share of its magnitude.
_STRETCH, _CREEPING = 25, 1e-3
#: `fun` has run away at this value.
_BOTTOMLESS = -1e150
#: The way is tested for a ray after this many steps, and whenever their number has doubled, if x
#: has moved by the second number of its typical magnitudes since the last test.
_FIRST_RAY, _LONG_WAY = 16, 10.0
#: On a ray the slope at the end keeps this share of the mean one.
_STRAIGHT = 0.9
#: The objective is still falling if its slope along x keeps this share of the first one.
_STILL_FALLING = 0.1
#: It must also have fallen by this multiple of that slope; even -log(x) falls by 34 times its own.
_FALLEN = 3.0


class Follower:
    """Serves one solve. A restart's first state is no new iterate, and is held back."""

    def __init__(self, monitor: Monitor, settings: Settings) -> None:
        self.monitor, self.gtol = monitor, settings.gtol
        self.nit = -1
        self.recent: deque[Point] = deque(maxlen=_NEIGHBOURS if monitor.problem.n < _HUGE else 2)
        #: The latest iterate in g's domain that is as near to feasible as any.
        self.least_violated: Point | None = None
        self._least_violation = np.inf
        self._milestone = 0, monitor.scaling.origin, 0.0
        self._ray_start = monitor.start.x, monitor.start.f, 0.0  # x, f and g
        self._next_ray, self._next_waypoint = _FIRST_RAY, 2
        self._first_g: float | None = None  # at the first iterate in its domain
        self._first_residual = 1.0

    def follow(
        self, path: PathRun, start: Start, patience: float
    ) -> Generator[State, None, Candidate | Ending]:
        """After `patience` steps the method is interrupted, since its scales may be poor."""
        is_new = not (self.recent and np.array_equal(self.recent[-1].x, start.point.x))
        last, self._milestone = self.nit + patience, (self.nit, start.point.x, start.point.f)
        stretch, is_constrained = _STRETCH + start.point.x.size, self.monitor.problem.m > 0
        with closing(path):
            while True:
                try:
                    state = next(path)
                except StopIteration as stop:
                    found = stop.value
                    if isinstance(found, Candidate) and found.reason is Stop.UNBOUNDED:
                        return self._ray(found.state, found.strict) or found
                    return found
                point, ending = state.point, None
                if self._first_g is None:
                    self._note_start(state)
                if is_constrained:
                    self._note_violation(state)
                if not (point.f > _BOTTOMLESS and length_of(point.x) < ENDLESS):
                    ending = self._divergence(state)
                elif self.nit >= self._next_ray:
                    ending = self._ray(state, start.strict & self._holds(point))
                if self.gtol is not None and ending is None:
                    ending = self._within_gtol(state, self.gtol)
                self.recent.append(point)
                if is_new:
                    self.nit += 1
                    if self.nit == self._next_waypoint and not state.may_be_final:
                        self.monitor.waypoint, self._next_waypoint = point.x, 4 * self.nit
                    yield self._remembering(state, ending is not None)
                if ending is not None:
                    return ending
                is_due = self.nit >= self._milestone[0] + stretch
                if not state.may_be_final and (
                    self.nit >= last or (is_due and self._creeps(point))
                ):
                    return Candidate(state, Stop.SLOW, start.strict & self._holds(point))
                is_new = True

    def _creeps(self, point: Point) -> bool:
        """Whether a stretch of steps has hardly moved x, and the gradient may be to blame."""
        _, x, f = self._milestone
        self._milestone = self.nit, point.x, point.f
        problem = self.monitor.problem
        has_risen = point.f > f and not problem.m and problem.term is None
        moved = largest(np.abs(point.x - x) / self.monitor.scaling.magnitudes(x))
        return moved < _CREEPING and (problem.differenced or has_risen)

    def _holds(self, point: Point) -> Array:
        problem = self.monitor.problem
        return (problem.c_lb <= point.c) & (point.c <= problem.c_ub)

    def with_memory(self, ending: Ending) -> Ending:
        return Ending(ending.status, ending.message, self._remembering(ending.state, False))

    def _remembering(self, state: State, is_last: bool) -> State:
        """With the scaling among what a warm start can reuse."""
        memory = partial(_with_scaling, state.memory, self.monitor.scaling)
        return State(*state[:4], memory, state.may_be_final or is_last, *state[6:])

    def _note_start(self, state: State) -> None:
        if state.g != np.inf:
            self._first_g = state.g or 0.0
            self._ray_start = state.point.x, state.point.f, self._first_g
            if state.g:
                self.monitor.measure_fall_from(self.monitor.start.f + state.g)
        if self.gtol is not None and self.nit < 0:
            self._first_residual = largest(np.abs(_residual(state)))

    def _note_violation(self, state: State) -> None:
        problem, point = self.monitor.problem, state.point
        violation = largest(np.maximum(problem.c_lb - point.c, point.c - problem.c_ub))
        is_in_domain = self.nit >= 0 if state.g is None else state.g < np.inf
        if is_in_domain and violation <= self._least_violation:
            self.least_violated, self._least_violation = point, max(violation, 0.0)

    def _ray(self, state: State, strict: Array) -> Ending | None:
        """A method whose steps do not grow would take for ever to run away."""
        point, monitor = state.point, self.monitor
        # The last stretch has settled what is bounded, and the whole way is the more exact.
        bases = self._ray_start, (monitor.start.x, monitor.start.f, self._first_g or 0.0)
        self._ray_start = point.x, point.f, state.g or 0.0
        self._next_ray = 2 * max(self.nit, _FIRST_RAY)
        for x, f, g in bases:
            way, g_rise = point.x - x, (state.g or 0.0) - g
            fall = -point.gradient.dot(way) - g_rise
            is_long = largest(np.abs(way) / monitor.scaling.typical) >= _LONG_WAY
            is_straight = fall >= _STRAIGHT * (f - point.f - g_rise) > 0
            if is_long and is_straight and falls_without_end(monitor, state, way, fall, strict):
                return endings.unbounded(state)
        return None

    def _divergence(self, state: State) -> Ending | None:
        point, scaling = state.point, self.monitor.scaling
        if point.f > _BOTTOMLESS and not has_run_away(self.monitor, point.x):
            return None
        unweighted, magnitudes = np.zeros(point.c.size), scaling.magnitudes(point.x)
        if (term := self.monitor.problem.term) is not None and not term.separable:
            magnitudes[:] = largest(magnitudes)  # its prox rounds each entry as it does the largest
        if self.monitor.constraint_error(point, unweighted, magnitudes) > NEARLY_FEASIBLE:
            return None
        falling = -point.gradient.dot(point.x) - (state.g or 0.0)
        if self.monitor.problem.differenced and self.recent:  # their steps may be lost in x
            before = self.recent[-1]
            by_values = (
                (before.f - point.f)
                * length_of(point.x)
                / np.float64(length_of(point.x - before.x))
            )
            falling = max(falling, by_values - (state.g or 0.0))
        fall = self.monitor.tolerances.first_value - point.f - (state.g or 0.0)
        first_slope = self.monitor.first_slope
        if falling > _STILL_FALLING * first_slope and fall > _FALLEN * first_slope:
            return endings.unbounded(state)
        return endings.stalled(state, endings.DRIFT)

    def _within_gtol(self, state: State, gtol: float) -> Ending | None:
        """scipy's absolute test, tightened where the objective is tiny."""
        monitor, point = self.monitor, state.point
        limit, residual = gtol * min(1.0, self._first_residual), np.abs(_residual(state))
        if not largest(residual) < limit:
            return None
        if monitor.problem.term is not None and not (self.nit >= 0 or state.may_be_final):
            return None  # the start need not be an output of the prox
        y = state.multipliers().y
        scales = monitor.scaling.magnitudes(point.x)
        if monitor.constraint_error(point, y, scales) > min(monitor.primal_tol, NEARLY_FEASIBLE):
            return None
        if monitor.problem.differenced and not _differences_show(state, residual, limit):
            return None
        return endings.within_gtol(state, gtol)


def _with_scaling(memory: Callable[[], dict[str, Array]], scaling: Scaling) -> dict[str, Array]:
    return {**memory(), "units": scaling.typical, "origin": scaling.origin.copy()}


def _residual(state: State) -> Array:
    y, subgradient, y_bounds = state.multipliers()
    return lagrangian_gradient(state.point, y) + subgradient + y_bounds


def _differences_show(state: State, residual: Array, limit: float) -> bool:
    """Whether the true residual is under the limit too. An exact 0 may only be rounded."""
    if state.hessian is None:
        return False
    point, multipliers = state.point, state.multipliers()
    error = gradient_error(point, multipliers.y, state.hessian().absolute_diagonal())
    seen = point.gradient_error is None or np.all(point.gradient[point.gradient_error > 0])
    return bool(seen) and largest(residual + error) < limit
