"""What follows when a method cannot meet the constraints: a proof, or a point that does.

Under linear constraints, multipliers prove it by Farkas's lemma. Otherwise the violation alone is
minimised, as a problem of its own, so that its saddle points are left as any objective's are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.problem.violation import Violation
from ippg.solver import endings
from ippg.solver.driver.follow import Follower
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.infeasibility import conflict, involved, is_at_rest
from ippg.solver.optimality.residual import absolute_jacobian
from ippg.solver.path import Candidate, Start
from ippg.solver.scaling import constraint_scales
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Run, State, Status

#: A relative violation under this is left to the method, and one above it is no rounding.
_NEARLY_FEASIBLE = 1e-6
#: The steps that one minimisation of the violation may take.
_MOST_STEPS = 500
#: The spreads of seeded starts for it, in the variables' magnitudes.
_SPREADS = 0.3, 2.0, 10.0
#: A method is restarted from a feasible point this often.
_MOST_RESTARTS = 3


class Feasibility:
    """Serves one solve."""

    def __init__(
        self, monitor: Monitor, follower: Follower, run: Callable[[Problem, Settings], Run]
    ) -> None:
        """`run` is the default method, which minimises the violation too."""
        self.monitor, self.problem, self.follower, self.run = (
            monitor,
            monitor.problem,
            follower,
            run,
        )
        self.restarts, self.went_back = 0, False

    def is_clearly_violated(self, state: State) -> bool:
        return self._error(state.point) > max(_NEARLY_FEASIBLE, self.monitor.primal_tol)

    def after(self, stop: Candidate, otherwise: Ending | None = None) -> Start | Ending:
        """`otherwise` is the ending if neither a proof nor a new start is found."""
        problem, state, seen = self.problem, stop.state, self._feasible_point()
        rows = conflict(self.monitor, state.point, state.multipliers().y)
        if seen is None and rows is not None and self._is_convex(rows):
            return endings.infeasible(problem, state, rows)
        if seen is None and state.g == np.inf and not self.is_clearly_violated(state):
            return endings.infeasible(problem, state, [])
        is_feasible = seen is not None or self.restarts > 0
        if self.restarts < _MOST_RESTARTS:
            x, least = self._search(state.point, thorough=seen is None)
            if x is not None and (start := self._start_at(x, stop.strict)) is not None:
                self.restarts += 1
                return start
            rows = rows if least is None else least
            is_feasible |= x is not None
        if seen is not None and not self.went_back:
            # f lured the steps out of a feasible set that is not empty, so stay inside this time.
            self.went_back = True
            inside = stop.strict | problem.holds_strictly(seen.c)
            return Start(seen, self.monitor.scaling.magnitudes(seen.x), inside)
        if not is_feasible and rows is not None:
            return endings.infeasible(problem, state, rows)
        cause = endings.NO_FEASIBLE_STEP if is_feasible else endings.NO_FEASIBLE_POINT
        return otherwise or endings.stalled(state, cause)

    def refutation(self, state: State) -> Ending | None:
        """Of unboundedness. Far out any constraint seems to hold, so a nearer point must too."""
        if self.restarts or not self.problem.m or self._feasible_point() is not None:
            return None
        x, rows = self._search(self.monitor.start, thorough=True)
        return (
            endings.infeasible(self.problem, state, rows)
            if x is None and rows is not None
            else None
        )

    def _error(self, point: Point) -> float:
        scales = self.monitor.scaling.magnitudes(point.x)
        return self.monitor.constraint_error(point, np.zeros(point.c.size), scales)

    def _feasible_point(self) -> Point | None:
        point = self.follower.least_violated
        if point is None or self._error(point) > self.monitor.primal_tol:
            return None
        # Beside the start's scales too, since far out any violation is lost in rounding.
        scales = absolute_jacobian(point).dot(self.monitor.scaling.typical)
        excess = np.abs(point.c - np.clip(point.c, self.problem.c_lb, self.problem.c_ub))
        return None if any_of(excess > _NEARLY_FEASIBLE * np.maximum(scales, EPS)) else point

    def _is_convex(self, rows: Array | slice) -> bool:
        problem = self.problem
        return bool(problem.linear[rows].all()) and (problem.term is None or problem.term.convex)

    def _search(self, point: Point, thorough: bool) -> tuple[Array | None, Array | None]:
        """A feasible x, or else the rows in conflict if the violation came to rest."""
        least, rows = np.inf, None
        if not Violation.suits(self.problem):
            return None, None
        start, typical = self.monitor.start, self.monitor.scaling.typical
        excess = start.c - np.clip(start.c, self.problem.c_lb, self.problem.c_ub)
        scales = constraint_scales(absolute_jacobian(start), typical, excess)
        violation = Violation(self.problem, scales, typical)
        for x in self._starts(point, thorough and not self._is_convex(slice(None))):
            x, has_ended = self._minimised(violation, x)
            excess = violation.relative_excess(x)
            if not any_of(~(np.abs(excess) <= _NEARLY_FEASIBLE)):
                return x, None
            if has_ended and excess.dot(excess) < least:
                least, rows = excess.dot(excess), involved(np.abs(excess))
        return None, rows

    def _starts(self, point: Point, several: bool) -> Iterator[Array]:
        """The objective may have lured the method into a dead end that the start avoids."""
        problem, origin = self.problem, self.monitor.start.x
        yield point.x
        if several and point.x is not origin:
            yield origin
        rng = np.random.default_rng(self.restarts)
        for spread in _SPREADS if several else ():
            move = spread * self.monitor.scaling.typical * rng.normal(size=problem.n)
            is_outside = (origin + move < problem.lb) | (origin + move > problem.ub)
            yield np.clip(origin + np.where(is_outside, -move, move), problem.lb, problem.ub)

    def _minimised(self, violation: Violation, x: Array) -> tuple[Array, bool]:
        """Where the violation ends up from x, and whether it is at rest there."""
        with closing(self.run(violation.problem_from(x), Settings())) as steps:
            for _ in range(_MOST_STEPS):
                try:
                    state = next(steps)
                except StopIteration as stop:
                    end, is_solved = stop.value.state.point, stop.value.status == Status.SOLVED
                    slope = end.gradient + stop.value.state.multipliers().subgradient
                    return end.x, is_solved and is_at_rest(self.monitor, end.x, end.f, slope)
                x = state.point.x
                if state.g is not None and violation.is_under(state, _NEARLY_FEASIBLE / 100):
                    break
        return x, False

    def _start_at(self, x: Array, strict: Array) -> Start | None:
        """Constraints that do not hold there are relaxed, which `keep_feasible` forbids."""
        problem, c = self.problem, self.problem.constraint_values(x)
        if any_of(problem.keep_feasible & ((c < problem.c_lb) | (c > problem.c_ub))):
            return None
        kept = problem.keep_feasible | (strict & problem.holds_strictly(c))
        if any_of(strict & ~kept) and self._started_inside():
            return None
        point = self.monitor.differentiate(x, problem.objective(x), c, kept)
        return Start(point, self.monitor.scaling.magnitudes(x), kept) if point.is_finite() else None

    def _started_inside(self) -> bool:
        problem = self.problem
        return bool(problem.strict_at(problem.c0)[: problem.m - problem.n_auxiliary].all())
