"""The limits that must be able to end a solve in the middle of a step."""

from __future__ import annotations

from math import inf
from time import perf_counter


class OutOfBudget(Exception):
    """Unwinds a method to the outer loop. Its text is the result's message."""


class Budget:
    def __init__(self, maxfev: float | None = None, max_time: float | None = None) -> None:
        self.maxfev = inf if maxfev is None else maxfev
        self.max_time = inf if max_time is None else max_time
        self.limited = min(self.maxfev, self.max_time) < inf
        self.started = perf_counter()
        self.enforced = False  # the outer loop decides when

    @property
    def elapsed(self) -> float:
        return perf_counter() - self.started

    def check(self, nfev: int = 0) -> None:
        """Raise unless there is time left, and `fun` may be called `nfev` times in all."""
        if not self.enforced:
            return
        if nfev > self.maxfev:
            raise OutOfBudget(
                f"Reached the evaluation limit (maxfev={self.maxfev:.0f}) before a solution. "
                "Raise `maxfev`, give `jac`, or pass this result as `warm_start` to go on."
            )
        if self.max_time < inf and self.elapsed >= self.max_time:
            raise OutOfBudget(
                f"Reached the time limit (max_time={self.max_time:g} s) before a solution. "
                "Raise `max_time`, or pass this result as `warm_start` to go on."
            )
