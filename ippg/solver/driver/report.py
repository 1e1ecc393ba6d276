"""What a solve shows of itself: records, the live table and the summary."""

from __future__ import annotations

from typing import Any

from ippg.problem.problem import Problem
from ippg.solver.driver.iterate import Iterate
from ippg.solver.state import Ending, State

#: Past this many variables, a copy of x per iteration would outweigh the solve itself.
MAX_RECORDED_VARIABLES = 10_000
ROWS_PER_HEADER = 40
#: Field of a record, heading, width, format.
COLUMNS = (
    ("nit", "nit", 6, "d"),
    ("nfev", "nfev", 8, "d"),
    ("njev", "njev", 7, "d"),
    ("fun", "objective", 17, ".8e"),
    ("constr_violation", "violation", 11, ".2e"),
    ("optimality", "optimality", 12, ".2e"),
    ("barrier_parameter", "barrier", 10, ".1e"),
    ("time", "seconds", 9, ".3f"),
)


def record(problem: Problem, state: State, nit: int) -> dict[str, Any]:
    iterate = Iterate(problem, state)
    return {
        "nit": nit,
        "x": iterate.x.copy() if len(iterate.x) <= MAX_RECORDED_VARIABLES else None,
        "fun": iterate.fun,
        "f": iterate.f,
        "g": iterate.g,
        "optimality": iterate.optimality,
        "constr_violation": iterate.violation,
        "barrier_parameter": float(state.barrier_parameter),
        "nfev": problem.nfev,
        "njev": problem.njev,
        "time": problem.budget.elapsed,
    }


def print_row(row: dict[str, Any]) -> None:
    if row["nit"] % ROWS_PER_HEADER == 0:
        print("".join(f"{heading:>{width}}" for _, heading, width, _ in COLUMNS))
    print("".join(f"{row[name]:>{width}{form}}" for name, _, width, form in COLUMNS), flush=True)


def print_summary(ending: Ending, last: dict[str, Any]) -> None:
    print(
        f"{ending.message}\n"
        f"    objective {last['fun']:.10g}, violation {last['constr_violation']:.2g}, "
        f"optimality {last['optimality']:.2g}\n"
        f"    {last['nit']} iterations, {last['nfev']} evaluations of fun, "
        f"{last['njev']} gradients, {last['time']:.3g} s",
        flush=True,
    )
