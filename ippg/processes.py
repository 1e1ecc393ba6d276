"""A pool of processes in which a worker that dies loses only the item that it was working on.

The standard library's pools either break as a whole or wait for ever. Here each worker has a pipe
of its own and one item at a time, so the end of a pipe tells which item was lost.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import subprocess
import sys
import traceback
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any


class WorkerDied(BrokenProcessPool):
    """The process ended in the middle of an item, by a crash or for lack of memory, say."""


class NotStarted(Exception):
    """A process ended before it was ready for work."""


class NotLoaded(Exception):
    """A worker could not unpickle the task."""


class RemoteTraceback(Exception):
    """The cause of an exception from a worker. Its text is the traceback there."""


class ProcessPool:
    """Workers start when they are needed, and last until `close`."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, Future] = {}

    def run(self, packed_task: bytes, items: Sequence[Any]) -> list[Future]:
        """For each item, a finished future of the pickled task's answer."""
        outcomes: list[Future] = [Future() for _ in items]
        waiting = deque(zip(items, outcomes, strict=True))
        while waiting or self._busy:
            self._hire(min(len(waiting), self._size - len(self._busy)) - len(self._idle))
            while waiting and self._idle:
                item, outcome = waiting.popleft()
                worker = self._idle.pop()
                self._busy[worker] = outcome
                worker.give(packed_task, item)
            ready = wait([worker.pipe for worker in self._busy])
            for worker in [worker for worker in self._busy if worker.pipe in ready]:
                is_alive = worker.report_to(self._busy[worker])
                del self._busy[worker]
                if is_alive:
                    self._idle.append(worker)
        return outcomes

    def close(self) -> None:
        for worker in self._busy:
            worker.process.kill()
        for worker in self._idle:
            worker.dismiss()
        for worker in (*self._busy, *self._idle):
            worker.join()
        self._idle, self._busy = [], {}

    def _hire(self, count: int) -> None:
        first = len(self._idle)
        for _ in range(count):  # all at once, since each may take a second to import its modules
            self._idle.append(_Worker())
        for worker in self._idle[first:]:
            worker.wait_until_ready()


class _Worker:
    def __init__(self) -> None:
        self.pipe, far_end = multiprocessing.Pipe()
        self.process: Any = (
            _FreshProcess(far_end)
            if _fork_would_hang()
            else multiprocessing.Process(target=_serve, args=(far_end,))
        )
        with far_end:  # once the worker alone holds it, its death ends the pipe
            self.process.start()

    def wait_until_ready(self) -> None:
        try:
            self.pipe.recv()
        except (EOFError, OSError):
            raise NotStarted from None

    def give(self, packed_task: bytes, item: Any) -> None:
        with suppress(ConnectionError):  # `report_to` will find it dead
            self.pipe.send((packed_task, item))

    def report_to(self, outcome: Future) -> bool:
        """Fill in the outcome of the item, and say whether the worker lives."""
        try:
            answer, error, trace = self.pipe.recv()
        except (EOFError, ConnectionError):
            self.join()
            code = self.process.exitcode
            outcome.set_exception(WorkerDied(f"a worker process died with exit code {code}."))
            return False
        if error is None:
            outcome.set_result(answer)
        else:
            error.__cause__ = RemoteTraceback(trace)
            outcome.set_exception(error)
        return True

    def dismiss(self) -> None:
        with suppress(OSError):
            self.pipe.send(None)

    def join(self) -> None:
        self.process.join()
        self.pipe.close()


class _FreshProcess:
    """A worker in a new interpreter. Unlike a spawned one, it does not run the user's script again.

    A script that was written for forked workers need not guard its work by `__name__`.
    """

    def __init__(self, pipe: Any) -> None:
        self._handle = pipe.fileno()

    def start(self) -> None:
        code = (
            f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; "
            "from ippg.processes import _serve; from multiprocessing.connection import Connection; "
            f"_serve(Connection({self._handle}))"
        )
        environment = dict(os.environ)
        if jax := sys.modules.get("jax"):  # the script may have switched it on
            environment["JAX_ENABLE_X64"] = str(jax.config.jax_enable_x64)
        self._process = subprocess.Popen(
            [sys.executable, "-c", code],
            stdin=subprocess.DEVNULL,
            pass_fds=[self._handle],
            env=environment,
        )

    @property
    def exitcode(self) -> int | None:
        return self._process.returncode

    def kill(self) -> None:
        self._process.kill()

    def join(self) -> None:
        self._process.wait()


def _fork_would_hang() -> bool:
    """A fork copies no threads, and JAX or CUDA would wait for theirs once they have run."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    if (chosen or multiprocessing.get_all_start_methods()[0]) != "fork":
        return False
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        return True
    # JAX has no public way to ask. Should this one go, assume that it has run.
    backends = sys.modules.get("jax._src.xla_bridge")
    has_run = getattr(backends, "backends_are_initialized", lambda: True)
    return sys.modules.get("jax") is not None and has_run()


def _serve(pipe: Any) -> None:
    """A worker's life: answer each request, until it is dismissed or its parent is gone."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)  # after a fork, OpenMP would wait for threads that are gone
    # Forked workers hold each other's pipes open, so the end of the pipe does not suffice there.
    parent = multiprocessing.parent_process()
    watched = [pipe] if parent is None else [pipe, parent.sentinel]
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        pipe.send("ready")
        while pipe in wait(watched) and (request := pipe.recv()) is not None:
            pipe.send_bytes(_answer(*request))


def _answer(packed_task: bytes, item: Any) -> bytes:
    try:
        return pickle.dumps((_load(packed_task)(item), None, ""))
    except BaseException as error:
        return pickle.dumps((None, _portable(error), traceback.format_exc()))


def _load(packed_task: bytes) -> Any:
    try:
        return pickle.loads(packed_task)
    except Exception as error:
        raise NotLoaded(f"{type(error).__name__}: {error}") from None


def _portable(error: BaseException) -> BaseException:
    """The exception if it survives pickling, and otherwise one with its name and text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
