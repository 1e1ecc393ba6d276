"""The results on disk: a CSV file with a header, and one line for each finished run.

A line holds the fields of a case, then those of its outcome. Lines are only ever appended, in
the order in which runs end, so an interruption can damage nothing but the last one.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple


class TableError(ValueError):
    """The file is not a table of this experiment."""


class Outcome(NamedTuple):
    status: int
    gradients: int
    objective: float
    seconds: float


class Table:
    """Maps each finished case, a named tuple of numbers and plain words, to its outcome."""

    def __init__(self, path: Path, kind: Any) -> None:
        self.path = path
        self._outcomes: dict[tuple[str, ...], Outcome] = {}
        header = ",".join(kind._fields + Outcome._fields)
        stored = path.read_bytes() if path.exists() else b""
        whole = stored[: stored.rfind(b"\n") + 1]  # a line without its end was cut short
        lines = whole.decode(errors="replace").splitlines()
        if not (lines[0] == header if lines else header.encode().startswith(stored)):
            raise TableError(f"{path} does not begin with the header {header}. Move it away.")
        for number, line in enumerate(lines[1:], start=2):
            self._read(line, number, len(kind._fields))
        with path.open("ab") as file:
            file.truncate(len(whole))
        if not lines:
            self._write(header)

    def __contains__(self, case: tuple[Any, ...]) -> bool:
        return _cells(case) in self._outcomes

    def __getitem__(self, case: tuple[Any, ...]) -> Outcome:
        return self._outcomes[_cells(case)]

    def add(self, case: tuple[Any, ...], outcome: Outcome) -> None:
        self._write(",".join(_cells(case) + _cells(outcome)))
        self._outcomes[_cells(case)] = outcome

    def _read(self, line: str, number: int, width: int) -> None:
        cells = line.split(",")
        try:
            status, gradients, objective, seconds = cells[width:]
            outcome = Outcome(int(status), int(gradients), float(objective), float(seconds))
        except ValueError:
            raise TableError(
                f"line {number} of {self.path} is damaged: {line!r}. Delete it to redo that run."
            ) from None
        self._outcomes[tuple(cells[:width])] = outcome

    def _write(self, line: str) -> None:
        with self.path.open("ab") as file:
            file.write(f"{line}\n".encode())


def _cells(values: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(f"{value:.10g}" if isinstance(value, float) else str(value) for value in values)
