"""The outer loop, which drives either method: limits, callback, history and printing."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import Any

from ippg.arrays import Array
from ippg.problem.budget import OutOfBudget
from ippg.problem.problem import Problem
from ippg.solver.driver import report
from ippg.solver.driver.iterate import Iterate
from ippg.solver.driver.trivial import bare_start, trivial_ending, violated_constraints
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Run, State, Status

Method = Callable[[Problem, Settings], Run]
#: Sees each accepted step. True means stop.
Observer = Callable[[State], bool]


class Loop:
    """One solve. Its attributes describe the last accepted step, also after an exception."""

    def __init__(self, problem: Problem, settings: Settings, default_maxiter: float) -> None:
        self.problem, self.settings = problem, settings
        self.maxiter = default_maxiter if settings.maxiter is None else settings.maxiter
        self.nit = 0
        self.finished = False
        self.history: list[dict[str, Any]] | None = [] if settings.history else None
        self.iterates: list[Array] | None = [] if settings.return_all else None
        self.previous_x: Array | None = None  # where the last step began
        self._state: State | None = None

    @property
    def state(self) -> State:
        return bare_start(self.problem) if self._state is None else self._state

    def solve(self, method: Method, observe: Observer | None) -> Ending:
        problem, settings = self.problem, self.settings
        try:
            ending = trivial_ending(problem, settings) or self._drive(method, observe)
        except OutOfBudget as limit:
            ending = Ending(Status.LIMIT, str(limit), self.state)
        finally:
            problem.budget.enforced = False
            self.finished = True
        if self.history:  # the ending may have better multipliers for the last step
            self.history[-1] = report.record(problem, ending.state, self.nit)
        if settings.verbosity:
            report.print_summary(ending, report.record(problem, ending.state, self.nit))
        return ending

    def _drive(self, method: Method, observe: Observer | None) -> Ending:
        budget = self.problem.budget
        budget.enforced = True
        with closing(method(self.problem, self.settings)) as steps:
            while True:
                try:
                    state = next(steps)
                except StopIteration as end:
                    return end.value
                if self._state is not None:
                    if self.nit >= self.maxiter:  # the verdict on the last step was no
                        return Ending(Status.LIMIT, self._iteration_limit(), self._state)
                    self.nit += 1
                    self.previous_x = self._state.point.x
                self._state = state
                self._note(state)
                if self.nit and observe is not None and observe(state):
                    return Ending(Status.CALLBACK, "`callback` raised `StopIteration`.", state)
                if not state.may_be_final and (limit := self._limit_reached(state)):
                    return Ending(Status.LIMIT, limit, state)

    def _note(self, state: State) -> None:
        if self.iterates is not None:
            self.iterates.append(Iterate(self.problem, state).x.copy())
        table = self.settings.verbosity > 1
        if table or (self.history is not None and self.nit):
            record = report.record(self.problem, state, self.nit)
            if self.history is not None and self.nit:
                self.history.append(record)
            if table:
                report.print_row(record)

    def _limit_reached(self, state: State) -> str | None:
        problem, target = self.problem, self.settings.f_target
        if (
            target is not None
            and Iterate(problem, state).fun <= target
            and not violated_constraints(problem, state.point, self.settings).size
        ):
            return (
                f"Stopped at a feasible point that reaches f_target={target:g}. "
                "Leave `f_target` out to go on to a solution."
            )
        if self.nit >= self.maxiter:
            return self._iteration_limit()
        problem.budget.check()
        return None

    def _iteration_limit(self) -> str:
        return (
            f"Reached the iteration limit (maxiter={self.maxiter:.0f}) before a solution. "
            "Raise `maxiter`, or pass this result as `warm_start` to go on."
        )
