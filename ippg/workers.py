"""Run a task on many items, in a pool of processes or through the user's own map."""

from __future__ import annotations

import os
import pickle
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from numbers import Integral
from typing import Any

from scipy.optimize import OptimizeWarning

from ippg.processes import NotLoaded, NotStarted, ProcessPool

Task = Callable[[Any], Any]

_PICKLING_ERRORS = (pickle.PicklingError, AttributeError, TypeError)
_MOST_ON_WINDOWS = 61  # it cannot wait on more pipes at once


class Workers:
    """`workers` as the user gave it. A pool starts on first use and ends with `close`."""

    def __init__(self, workers: Any = None) -> None:
        self._map = workers if callable(workers) else None
        self._processes = 1 if workers is None or self._map else _process_count(workers)
        self._pool: ProcessPool | None = None
        self._by_value = False  # whether functions have to travel as code rather than by name
        self.parallel = self._map is not None or self._processes > 1

    def start(self, task: Task, items: Sequence[Any]) -> list[Any]:
        """For each item a result or a future of one; `resolve` takes either."""
        if self._map is not None:
            return _through_map(self._map, task, items)
        if not self.parallel:
            return [task(item) for item in items]
        return self._in_processes(task, items)

    def map(self, task: Task, items: Sequence[Any]) -> list[Any]:
        if self._map is not None or not self.parallel:
            return [resolve(outcome) for outcome in self.start(task, items)]
        # A few batches per process: the task travels once per batch.
        size = max(1, len(items) // (4 * self._processes))
        batches = [items[first : first + size] for first in range(0, len(items), size)]
        return [result for batch in self.start(_Batch(task), batches) for result in resolve(batch)]

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
            self._pool = None

    def _in_processes(self, task: Task, items: Sequence[Any]) -> list[Any]:
        """A process that is not forked knows no function of a notebook, so its name will not do.

        The task then goes again by value, and failing that it runs here.
        """
        self._pool = self._pool or ProcessPool(self._processes)
        try:
            outcomes = self._pool.run(_pack(task, self._by_value), items)
        except NotStarted:
            self._go_serial(
                "the processes ended as they started. Where they are spawned, a script must keep "
                'its work under `if __name__ == "__main__":`.'
            )
            return self.start(task, items)
        unloaded = [i for i, each in enumerate(outcomes) if isinstance(each.exception(), NotLoaded)]
        if not unloaded:
            return outcomes
        if self._by_value or _pack_by_value(task) is None:
            self._go_serial(
                f"the processes cannot load the functions ({outcomes[unloaded[0]].exception()}). "
                "Define them in a module that can be imported, or install cloudpickle."
            )
        self._by_value = True
        for i, outcome in zip(
            unloaded, self.start(task, [items[i] for i in unloaded]), strict=True
        ):
            outcomes[i] = outcome
        return outcomes

    def _go_serial(self, reason: str) -> None:
        self.close()
        self.parallel = False
        warn_of_serial_run(reason)


def warn_of_serial_run(reason: str) -> None:
    message = f"`workers` is not used, and the work runs in this process, because {reason}"
    warnings.warn(message, OptimizeWarning, stacklevel=3)


def resolve(outcome: Any) -> Any:
    """Wait for a future, such as Dask's `client.map` returns; pass anything else through."""
    return outcome.result() if callable(getattr(outcome, "result", None)) else outcome


def pickles(task: Task) -> bool:
    try:
        pickle.dumps(task)
    except Exception:  # a user's __reduce__ may raise anything
        return False
    return True


class _Batch:
    def __init__(self, task: Task) -> None:
        self.task = task

    def __call__(self, items: Sequence[Any]) -> list[Any]:
        return [self.task(item) for item in items]


def _process_count(workers: Any) -> int:
    wanted = "a process count (-1 for every core) or a map-like callable such as `pool.map`"
    if not isinstance(workers, Integral):
        raise TypeError(f"`workers` must be {wanted}, but got {workers!r}.")
    count = int(workers)
    if count < 1 and count != -1:
        raise ValueError(f"`workers` must be {wanted}, but got {workers!r}.")
    count = (os.cpu_count() or 1) if count == -1 else count
    return min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count


def _through_map(mapper: Callable[..., Any], task: Task, items: Sequence[Any]) -> list[Any]:
    outcomes: list[Any] = []
    try:
        for outcome in mapper(task, list(items)):
            outcomes.append(outcome)
    except BrokenExecutor as error:  # the user's pool is lost, but not what it has delivered
        lost: Future = Future()
        lost.set_exception(error)
        outcomes += [lost] * (len(items) - len(outcomes))
    if len(outcomes) != len(items):
        raise ValueError(
            f"`workers` returned {len(outcomes)} results for {len(items)} items. "
            "It must behave like `map(function, items)`."
        )
    return outcomes


def _pack(task: Task, by_value: bool) -> bytes:
    if by_value and (packed := _pack_by_value(task)):
        return packed
    try:
        return pickle.dumps(task)
    except _PICKLING_ERRORS as error:
        if packed := _pack_by_value(task):
            return packed
        raise TypeError(
            f"`workers` sends the functions to other processes, but they do not pickle "
            f"({error}). Define them at the top level of a module, install cloudpickle "
            "for lambdas, or pass the `map` of a thread pool."
        ) from error


def _pack_by_value(task: Task) -> bytes | None:
    try:
        import cloudpickle

        return cloudpickle.dumps(task)
    except (ImportError, *_PICKLING_ERRORS):
        return None
