"""Judge solvers on constrained problems with a nonsmooth term.

    python -m tests.benchmarks.composite [--solvers ippg alpaqa ipopt slsqp] [--bare-prox]
                                         [--plot FILE] [NAME ...]

Every solver gets the same functions; calls are counted here and answers are checked
here. A NAME is a key in CASES or its first word. Peers that are not run are compared by the
gradient counts in composite_reference.json; times compare only within one run.
"""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from tests.benchmarks import composite_problems as cp
from tests.benchmarks.composite_peers import PEERS, Answer, Rows, Unsupported

CASES: dict[str, Callable[[], cp.Problem]] = {
    "rosenbrock-0": partial(cp.rosenbrock, 0),
    "rosenbrock-14": partial(cp.rosenbrock, 14),
    "pca-100": partial(cp.pca, 100, 0),
    "pca-1000": partial(cp.pca, 1000, 0),
    "lasso-200": partial(cp.lasso, 200, 0),
    "lasso-2000": partial(cp.lasso, 2000, 0),
    "denoise-200": partial(cp.denoise, 200, 0),
    "denoise-2000": partial(cp.denoise, 2000, 0),
    "screening": partial(cp.screening, 0.05, 0.01),
    "screening-raw": partial(cp.screening, 0.05, 0.01, raw=True),
    "margin": partial(cp.margin, 3, 8),
    "digits": partial(cp.digits, [3, 5, 8, 9]),
    "allocation-200": partial(cp.allocation, 200, 0),
    "allocation-5000": partial(cp.allocation, 5000, 0),
    "portfolio-100": partial(cp.portfolio, 100, 10, 0),
    "portfolio-1000": partial(cp.portfolio, 1000, 20, 0),
    "completion-12": partial(cp.completion, 12, 0),
    "completion-60": partial(cp.completion, 60, 0),
    "control-50": partial(cp.control, 50),
    "control-5000": partial(cp.control, 5000),
    "recovery-200": partial(cp.recovery, 200, 0),
    "recovery-1000": partial(cp.recovery, 1000, 0),
}
REFERENCE = Path(__file__).with_name("composite_reference.json")
FEASIBILITY, STATIONARITY, OBJECTIVE = 1e-6, 1e-4, 1e-5


@dataclass(frozen=True)
class Outcome:
    verdict: str
    objective: float = np.nan
    gradients: int = 0
    seconds: float = np.nan


def solve_ippg(problem: cp.Problem, bare_prox: bool = False, **options: Any) -> Answer:
    """With ``bare_prox`` ippg gets a plain function giving the point and g there."""
    import ippg

    term = problem.term

    def black_box(v: cp.Array, step: float) -> tuple[cp.Array, float]:
        point = term.prox(v, step)
        return point, term.value(point)

    result = ippg.minimize_ip(
        problem.fun,
        problem.x0,
        black_box if bare_prox else getattr(ippg.prox, term.name)(*term.args),
        jac=problem.jac,
        hess=problem.hess,
        constraints=problem.constraints,
        bounds=None if bare_prox else problem.bounds,
        options=options,
    )
    return Answer(result.x, result.success, result.y)


def kkt_error(problem: cp.Problem, x: cp.Array, y: cp.Array) -> float:
    """The worse of the proximal gradient residual and the complementarity of y."""
    rows = Rows(problem)
    slope, values = problem.jac(x) + rows.jacobian(x).T @ y, rows.values(x)
    residual = min(abs(problem.term.prox(x - t * slope, t) - x).max() / t for t in (1, 1e-2, 1e-4))
    room = np.where(y > 0, rows.ub - values, values - rows.lb)
    return max(residual, np.minimum(abs(y), room).max() ** 2)


def measure(
    problem: cp.Problem, solver: Callable[[cp.Problem], Answer], best: float | None, cap: float
) -> Outcome:
    gradients, start = 0, time.perf_counter()

    def counted(x: cp.Array) -> cp.Array:
        nonlocal gradients
        gradients += 1
        if time.perf_counter() - start > cap:
            raise TimeoutError
        return problem.jac(x)

    try:
        answer = solver(replace(problem, jac=counted))
    except Unsupported:
        return Outcome("no smooth form")
    except TimeoutError:
        return Outcome("out of time", gradients=gradients, seconds=cap)
    except Exception as error:  # noqa: BLE001 - a crash is a result
        return Outcome(f"{type(error).__name__}: {error}"[:80])
    seconds, x = time.perf_counter() - start, answer.x
    objective = float(problem.fun(x) + problem.term.value(x))
    if not (np.isfinite(objective) and Rows(problem).violation(x) <= FEASIBILITY):
        verdict = "infeasible"
    elif problem.convex and best is not None:
        verdict = "solved" if objective <= best + OBJECTIVE * max(1, abs(best)) else "not optimal"
    else:
        verdict = "solved" if answer.success else "not converged"
    if verdict == "solved" and answer.y is not None:
        if not answer.success:
            verdict = "not converged"
        elif kkt_error(problem, x, answer.y) > STATIONARITY:
            verdict = "x and y are no KKT pair"
    return Outcome(verdict, objective, gradients, seconds)


def run(
    cases: Mapping[str, Callable[[], cp.Problem]],
    solvers: Mapping[str, Any],
    reference: Mapping[str, Any],
    cap: float,
) -> dict[str, dict[str, Outcome]]:
    table: dict[str, dict[str, Outcome]] = {}
    for name, build in cases.items():
        problem, best = build(), reference.get(name, {}).get("best")
        table[name] = {}
        for label, solver in solvers.items():
            got = table[name][label] = measure(problem, solver, best, cap)
            print(
                f"{name:16} {label:7} {got.objective:14.8g} (best known {best})"
                f" {got.gradients:7} gradients {got.seconds:8.3f} s  {got.verdict}",
                flush=True,
            )
    return table


def summarize(
    table: Mapping[str, Mapping[str, Outcome]], reference: Mapping[str, Any]
) -> dict[str, float]:
    """ippg beside the best peer of each problem, as geometric means over what ippg solved."""
    counts, times, solved = [], [], 0
    for name, outcomes in table.items():
        ours = outcomes["ippg"]
        if ours.verdict != "solved":
            continue
        solved += 1
        if known := reference.get(name, {}).get("gradients"):
            counts.append(ours.gradients / min(known.values()))
        if rivals := [
            o.seconds for label, o in outcomes.items() if label != "ippg" and o.verdict == "solved"
        ]:
            times.append(ours.seconds / min(rivals))
    return {
        "solved": solved,
        "of": len(table),
        "gradients": geometric_mean(counts) if counts else np.nan,
        "time": geometric_mean(times) if times else np.nan,
    }


def main(cases: Mapping[str, Callable[[], cp.Problem]], reference_file: Path) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--solvers", nargs="+", default=["ippg"], choices=["ippg", *PEERS])
    parser.add_argument("--bare-prox", action="store_true")
    parser.add_argument("--cap", type=float, default=30, help="seconds for one solve")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw ippg beside the best peers")
    args = parser.parse_args()
    if args.plot and "ippg" not in args.solvers:
        parser.error("--plot needs ippg among --solvers")
    known = {"ippg": partial(solve_ippg, bare_prox=args.bare_prox), **PEERS}
    cases = {
        k: v
        for k, v in cases.items()
        if not args.names or k in args.names or k.split("-")[0] in args.names
    }
    reference = json.loads(reference_file.read_text())
    for label in args.solvers:  # imports and first-call costs stay off the clock
        measure(cp.lasso(20, 0), known[label], None, args.cap)
    table = run(cases, {label: known[label] for label in args.solvers}, reference, args.cap)
    if "ippg" not in args.solvers:
        return 0
    figures = summarize(table, reference)
    print(
        "ippg solves {solved} of {of}; against the best peer of each problem:"
        " {gradients:.2f}x the gradients, {time:.2f}x the time".format(**figures)
    )
    if args.plot:
        from tests.benchmarks.composite_plot import draw

        draw(table, reference, figures).savefig(args.plot, dpi=110)
    return int(figures["solved"] < figures["of"])


if __name__ == "__main__":
    sys.exit(main(CASES, REFERENCE))
