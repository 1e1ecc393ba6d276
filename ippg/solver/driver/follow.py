"""Pass a path's iterates on, and watch for what stops any path: gtol, divergence and creep."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ippg.arrays import Array, largest, length_of
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.residual import gradient_error, lagrangian_gradient
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, State

#: Iterates whose gradients the verdict may reuse, if they lie near enough.
#: Beyond the second number of variables, memory allows only the last two.
_NEIGHBOURS, _HUGE = 4, 200_000
#: A solve creeps if this many steps, and one per variable, move x by this share of its magnitude.
_STRETCH, _CREEPING = 25, 1e-3
#: A variable has run away at this many times its typical magnitude, and `fun` at this value.
_ENDLESS, _BOTTOMLESS = 1e15, -1e150
#: A runaway counts only while the constraints hold this well.
_NEARLY_FEASIBLE = 1e-6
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
        self._far = _ENDLESS * monitor.scaling.typical.min()
        self._milestone = 0, monitor.scaling.origin, 0.0
        self._first_slope = 0.0
        self._first_residual = 1.0

    def follow(
        self, path: PathRun, start: Start, patience: float
    ) -> Generator[State, None, Candidate | Ending]:
        """After `patience` steps the path is interrupted, since its scales or model may be poor."""
        is_new = not (self.recent and np.array_equal(self.recent[-1].x, start.point.x))
        last, self._milestone = self.nit + patience, (self.nit, start.point.x, start.point.f)
        with closing(path):
            while True:
                try:
                    state = next(path)
                except StopIteration as stop:
                    found = stop.value
                    return self.with_memory(found) if isinstance(found, Ending) else found
                if self.nit < 0:
                    self._note_start(state)
                ending = self._divergence(state) or self._within_gtol(state)
                self.recent.append(state.point)
                if is_new:
                    self.nit += 1
                    yield self._remembering(state, ending is not None)
                if ending is not None:
                    return self.with_memory(ending)
                if not state.may_be_final and (self.nit >= last or self._creeps(state.point)):
                    strict = start.strict & self._holds(state.point)
                    return Candidate(state, Stop.SLOW, strict)
                is_new = True

    def _creeps(self, point: Point) -> bool:
        """Whether a stretch of steps has hardly moved x, and the gradient may be to blame."""
        nit, x, f = self._milestone
        if self.nit < nit + _STRETCH + point.x.size:
            return False
        self._milestone = self.nit, point.x, point.f
        problem = self.monitor.problem
        has_risen = point.f > f and not problem.m and problem.term is None
        moved = largest(np.abs(point.x - x) / self.monitor.scaling.magnitudes(x))
        return moved < _CREEPING and (problem.differenced or has_risen)

    def _holds(self, point: Point) -> Array:
        problem = self.monitor.problem
        return (problem.c_lb <= point.c) & (point.c <= problem.c_ub)

    def with_memory(self, ending: Ending) -> Ending:
        return replace(ending, state=self._remembering(ending.state, False))

    def _remembering(self, state: State, is_last: bool) -> State:
        """With the scaling among what a warm start can reuse."""
        origin, typical = self.monitor.scaling

        def memory() -> dict[str, Array]:
            return {**state.memory(), "units": typical, "origin": origin.copy()}

        return state._replace(memory=memory, may_be_final=state.may_be_final or is_last)

    def _note_start(self, state: State) -> None:
        self._first_slope = largest(np.abs(state.point.gradient) * self.monitor.scaling.typical)
        if self.gtol is not None:
            self._first_residual = largest(np.abs(_residual(state)))

    def _divergence(self, state: State) -> Ending | None:
        point, scaling = state.point, self.monitor.scaling
        if point.f > _BOTTOMLESS and (
            length_of(point.x) < self._far or largest(np.abs(point.x) / scaling.typical) < _ENDLESS
        ):
            return None
        unweighted, magnitudes = np.zeros(point.c.size), scaling.magnitudes(point.x)
        if self.monitor.constraint_error(point, unweighted, magnitudes) > _NEARLY_FEASIBLE:
            return None
        falling = -point.gradient.dot(point.x) - (state.g or 0.0)
        fall = self.monitor.tolerances.first_value - point.f
        if falling > _STILL_FALLING * self._first_slope and fall > _FALLEN * self._first_slope:
            return endings.unbounded(state)
        return endings.stalled(state, endings.DRIFT)

    def _within_gtol(self, state: State) -> Ending | None:
        """scipy's absolute test, tightened where the objective is tiny."""
        if self.gtol is None:
            return None
        monitor, point = self.monitor, state.point
        limit, residual = self.gtol * min(1.0, self._first_residual), np.abs(_residual(state))
        if not largest(residual) < limit:
            return None
        if monitor.problem.term is not None and not (self.nit >= 0 or state.may_be_final):
            return None  # the start need not be an output of the prox
        y = state.multipliers().y
        scales = monitor.scaling.magnitudes(point.x)
        if monitor.constraint_error(point, y, scales) > min(monitor.primal_tol, _NEARLY_FEASIBLE):
            return None
        if monitor.problem.differenced and not _differences_show(state, residual, limit):
            return None
        return endings.solved(state, f" to within gtol={self.gtol:g}")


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
