"""How time and memory grow: two large problems, each beside a tenth of its size.

python -m tests.benchmarks.growth [--variables N] [--steps N] [l1] [control]
"""

import argparse
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1
from tests.benchmarks import composite_problems
from tests.benchmarks.composite import FEASIBILITY, STATIONARITY, kkt_error
from tests.benchmarks.composite_peers import Rows
from tests.benchmarks.isolation import isolated, peak_mebibytes


class Growth(NamedTuple):
    status: int
    verified: bool  # the KKT conditions, recomputed as in `composite`
    objective: float
    gradients: int
    seconds: float
    mebibytes: float


def separable(n):
    """A weighted fit with an L1 term, a cap on the mean square, and a fixed mean.

    The fit alone has a mean square near 0.5 and a mean near 0, so both rows are active.
    """
    rng = np.random.default_rng(0)
    target, weights = rng.normal(size=n), rng.uniform(1, 4, n)
    energy = NonlinearConstraint(lambda x: [x @ x / n], -np.inf, 0.2, jac=lambda x: 2 / n * x[None])
    return composite_problems.Problem(
        lambda x: weights @ (x - target) ** 2 / 2,
        lambda x: weights * (x - target),
        np.zeros(n),
        composite_problems.l1(1.0),
        [energy, LinearConstraint(np.full((1, n), 1 / n), 0.1, 0.1)],
    )


PROBLEMS = {"l1": separable, "control": composite_problems.control}


def measure(name, size, max_time):
    problem = PROBLEMS[name](size)
    start = time.perf_counter()
    res = minimize_ip(
        problem.fun,
        problem.x0,
        L1(*problem.term.args),
        jac=problem.jac,
        hess=problem.hess,
        bounds=problem.bounds,
        constraints=problem.constraints,
        max_time=max_time,
    )
    seconds, mebibytes = time.perf_counter() - start, peak_mebibytes()
    verified = (
        Rows(problem).violation(res.x) <= FEASIBILITY
        and kkt_error(problem, res.x, res.y) <= STATIONARITY
    )
    return Growth(res.status, bool(verified), res.fun, res.njev, seconds, mebibytes)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="l1, control; by default both")
    parser.add_argument("--variables", type=int, default=1_000_000, help="the size of l1")
    parser.add_argument("--steps", type=int, default=30_000, help="the size of control")
    parser.add_argument("--cap", type=float, default=600, help="seconds for one solve")
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(PROBLEMS):
        parser.error(f"unknown problem: {', '.join(sorted(unknown))}")
    sizes, failed = {"l1": args.variables, "control": args.steps}, False
    for name in args.names or PROBLEMS:
        runs = []
        for size in (sizes[name] // 10, sizes[name]):
            run = isolated(measure, name, size, args.cap)
            runs.append(run)
            failed |= run.status != 0 or not run.verified
            verdict = "holds" if run.verified else "FAILS"
            print(
                f"{name:8}{size:10,}  status {run.status}, KKT {verdict}"
                f"  objective {run.objective:<14.9g}{run.gradients:5} gradients"
                f"{run.seconds:9.3f} s{run.mebibytes:7.0f} MiB",
                flush=True,
            )
        small, large = runs
        print(
            f"{name}: ten times the size takes {large.seconds / small.seconds:.1f}x the time"
            f" and {large.mebibytes / small.mebibytes:.1f}x the peak memory"
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
