"""Section 5.1 of the paper: a Rosenbrock valley plus the l-half penalty, outside a disc."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeResult

from ippg import minimize_ip
from ippg.arrays import Array
from ippg.experiments.profiles import geometric_mean
from ippg.experiments.table import Outcome
from ippg.prox import LHalf

CENTRE, RADIUS = np.array([-0.25, 0.25]), 0.5
#: The paper's x[1], which is the global minimiser, x[2] and x[3].
MINIMISERS = np.array([[-0.12098, -0.23307], [0.20627, 0.45450], [-1.99956, 0.0]])
METHODS = ("ip-fb", "ip-newton")
STARTS = 20
TOLERANCE = 1e-5
#: The starts (-0.8, 0.25) and (0.8, 0.25), whose residuals the paper draws.
FEATURED = (10, 0)


def fun(x: Array) -> Any:
    return 100 * (x[1] + 1 - (x[0] + 1) ** 2) ** 2


def gradient(x: Array) -> Array:
    slope = 200 * (x[1] + 1 - (x[0] + 1) ** 2)
    return np.array([-2 * (x[0] + 1) * slope, slope])


def intrusion(x: Array) -> float:
    """The paper's c: negative outside the disc."""
    offset = x - CENTRE
    return RADIUS**2 - float(offset.dot(offset))


def intrusion_gradient(x: Array) -> Array:
    return 2 * (CENTRE - x)


def start_point(start: int) -> Array:
    angle = 2 * np.pi * start / STARTS
    return np.array([0.8 * np.cos(angle), 0.25 + 0.8 * np.sin(angle)])


def nearest_minimiser(x: Array) -> int:
    return int(np.linalg.norm(MINIMISERS - x, axis=1).argmin())


def solve(start: int, method: str, **options: Any) -> OptimizeResult:
    outside = NonlinearConstraint(intrusion, -np.inf, 0, jac=intrusion_gradient)
    return minimize_ip(
        fun, start_point(start), LHalf(), method=method, jac=gradient, constraints=outside,
        tol=TOLERANCE, **options,
    )  # fmt: skip


class Trace(NamedTuple):
    """One entry per accepted step."""

    x: Array
    gradients: Array
    mu: Array
    primal: Array  # the residual in the exit test of Algorithm 1
    dual: Array  # and that of Algorithm 2


class Case(NamedTuple):
    start: int
    method: str

    def solve(self, directory: Path) -> OptimizeResult:
        """Solve, and leave the trace beside the table."""
        steps = []

        def record(intermediate_result: OptimizeResult) -> None:
            now = intermediate_result
            x, y = now.x, now.y[0]
            primal = abs(min(-intrusion(x), y))
            dual = np.hypot(*(now.jac + now.subgradient + y * intrusion_gradient(x)))
            steps.append((x, now.njev, now.barrier_parameter, primal, dual))

        result = solve(self.start, self.method, callback=record)
        self._trace_path(directory).parent.mkdir(exist_ok=True)
        np.save(self._trace_path(directory), np.array([[*x, *rest] for x, *rest in steps]))
        return result

    def trace(self, directory: Path) -> Trace:
        columns = np.load(self._trace_path(directory))
        return Trace(columns[:, :2], *columns[:, 2:].T)

    def _trace_path(self, directory: Path) -> Path:
        return directory / "rosenbrock-traces" / f"{self.method}-{self.start}.npy"


def cases(size: str) -> list[Case]:
    """The paper's 20 starts are few enough to run by default."""
    starts = FEATURED[:1] if size == "tiny" else range(STARTS)
    return [Case(start, method) for start in starts for method in METHODS]


def summary(outcomes: dict[Case, Outcome], directory: Path) -> str:
    lines = [f"{'method':11}{'solved':>8}{'gradients':>11}   starts that reach x[1], x[2], x[3]"]
    for method in METHODS:
        own = {case: outcome for case, outcome in outcomes.items() if case.method == method}
        solved = [case for case, outcome in own.items() if outcome.status == 0]
        mean = geometric_mean(np.array([outcome.gradients for outcome in own.values()]))
        ends = np.array([nearest_minimiser(case.trace(directory).x[-1]) for case in solved], int)
        reached = ", ".join(map(str, np.bincount(ends, minlength=len(MINIMISERS))))
        lines.append(f"{method:11}{f'{len(solved)}/{len(own)}':>8}{mean:11,.0f}   {reached}")
    return "\n".join([*lines, "Gradients are geometric means."])
