"""Run a task on many items, in a pool of processes or through the user's own map."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Sequence
from concurrent import futures
from numbers import Integral
from typing import Any

Task = Callable[[Any], Any]


class Workers:
    """`workers` as the user gave it. A pool starts on first use and ends with `close`."""

    def __init__(self, workers: Any = None) -> None:
        self._map = workers if callable(workers) else None
        self._processes = 1 if workers is None or self._map else _process_count(workers)
        self._pool: futures.Executor | None = None
        self.parallel = self._map is not None or self._processes > 1

    def start(self, task: Task, items: Sequence[Any]) -> list[Any]:
        """For each item a result or a future of one; `resolve` takes either."""
        if self._map is not None:
            outcomes = list(self._map(task, list(items)))
            if len(outcomes) != len(items):
                raise ValueError(
                    f"`workers` returned {len(outcomes)} results for {len(items)} items. "
                    "It must behave like `map(function, items)`."
                )
            return outcomes
        if not self.parallel:
            return [task(item) for item in items]
        packed = _pack(task)
        return [self._started_pool().submit(_run_packed, packed, item) for item in items]

    def map(self, task: Task, items: Sequence[Any]) -> list[Any]:
        if self._map is not None or not self.parallel:
            return [resolve(outcome) for outcome in self.start(task, items)]
        # A few batches per process: the task travels once per batch.
        size = max(1, len(items) // (4 * self._processes))
        batches = [items[first : first + size] for first in range(0, len(items), size)]
        return [result for batch in self.start(_Batch(task), batches) for result in resolve(batch)]

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def _started_pool(self) -> futures.Executor:
        if self._pool is None:
            self._pool = futures.ProcessPoolExecutor(self._processes)
        return self._pool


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
    return (os.cpu_count() or 1) if count == -1 else count


def _pack(task: Task) -> bytes:
    try:
        return pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        try:
            import cloudpickle

            return cloudpickle.dumps(task)
        except (ImportError, pickle.PicklingError, TypeError):
            raise TypeError(
                f"`workers` sends the functions to other processes, but they do not pickle "
                f"({error}). Define them at the top level of a module, install cloudpickle "
                "for lambdas, or pass the `map` of a thread pool."
            ) from error


def _run_packed(packed: bytes, item: Any) -> Any:
    return pickle.loads(packed)(item)
