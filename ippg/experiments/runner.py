"""Do the runs that a table lacks, in one process or several, with a progress bar."""

from __future__ import annotations

import multiprocessing
import signal
import sys
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from ippg.experiments.table import Outcome, Table

Finished: TypeAlias = tuple[Any, Outcome]

_BAR_WIDTH = 30


def run_missing(cases: Sequence[Any], table: Table, jobs: int) -> None:
    """Each case has a method `solve(directory)`, which returns the solver's result."""
    missing = [case for case in cases if case not in table]
    bar = ProgressBar(len(cases) - len(missing), len(cases))
    with closing(bar), closing(_outcomes(missing, table.path.parent, jobs)) as outcomes:
        for case, outcome in outcomes:
            table.add(case, outcome)
            bar.advance()


def _outcomes(cases: list[Any], directory: Path, jobs: int) -> Generator[Finished, None, None]:
    run = partial(_run, directory=directory)
    if jobs == 1 or len(cases) < 2:
        yield from map(run, cases)
        return
    # Forking is unsafe once BLAS has threads. Ctrl-C is left to this process, which ends the pool.
    context = multiprocessing.get_context("spawn")
    with context.Pool(
        min(jobs, len(cases)), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        yield from pool.imap_unordered(run, cases)


def _run(case: Any, directory: Path) -> Finished:
    began = time.perf_counter()
    result = case.solve(directory)
    seconds = round(time.perf_counter() - began, 3)
    return case, Outcome(int(result.status), int(result.njev), float(result.fun), seconds)


class ProgressBar:
    """Redrawn in place on a terminal; elsewhere, a line for each tenth of the work."""

    def __init__(self, done: int, total: int) -> None:
        self.done, self.total, self.done_before = done, total, done
        self.began, self.live = time.monotonic(), sys.stderr.isatty()
        self._draw()

    def advance(self) -> None:
        self.done += 1
        if self.live or 10 * self.done // self.total > 10 * (self.done - 1) // self.total:
            self._draw()

    def close(self) -> None:
        if self.live:
            print(file=sys.stderr)

    def _draw(self) -> None:
        filled = "#" * (_BAR_WIDTH * self.done // self.total)
        spent = time.monotonic() - self.began
        line = f"[{filled:.<{_BAR_WIDTH}}] {self.done}/{self.total} runs, {_clock(spent)}"
        if self.done_before < self.done < self.total:
            left = spent * (self.total - self.done) / (self.done - self.done_before)
            line += f", about {_clock(left)} left"
        print(f"\r{line:79}" if self.live else f"{line}\n", end="", file=sys.stderr, flush=True)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
