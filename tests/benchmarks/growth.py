"""How time and memory grow: large problems, each beside a tenth of its size.

python -m tests.benchmarks.growth [--variables N] [--steps N] [--scale K] [NAME ...]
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
from tests.benchmarks.large_problems import catalyst, rocket, trend


class Growth(NamedTuple):
    status: int
    verified: bool  # the KKT conditions, which for `COMPOSITE` are recomputed from x and y
    objective: float
    gradients: int
    seconds: float
    mebibytes: float  # the peak of the process
    added: float  # by how much the solve raised that peak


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


COMPOSITE = {"l1": separable, "control": composite_problems.control}
LARGE = {"rocket": rocket, "catalyst": catalyst, "trend": trend}


def measure(name, size, max_time):
    """`size` is a count for the composite problems, and a scale for the large ones."""
    problem = (COMPOSITE | LARGE)[name](size)
    operator = problem.operator if name in LARGE else L1(*problem.term.args)
    before, start = peak_mebibytes(), time.process_time()
    res = minimize_ip(
        problem.fun,
        problem.x0,
        operator,
        jac=problem.jac,
        hess=problem.hess,
        bounds=problem.bounds,
        constraints=problem.constraints,
        max_time=max_time,
    )
    seconds, mebibytes = time.process_time() - start, peak_mebibytes()
    if name in LARGE:
        verified = problem.violation(res.x) <= FEASIBILITY and res.optimality <= STATIONARITY
    else:
        verified = (
            Rows(problem).violation(res.x) <= FEASIBILITY
            and kkt_error(problem, res.x, res.y) <= STATIONARITY
        )
    added = max(mebibytes - before, 1.0)
    return Growth(res.status, bool(verified), res.fun, res.njev, seconds, mebibytes, added)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(COMPOSITE | LARGE))
    parser.add_argument("--variables", type=int, default=1_000_000, help="the size of l1")
    parser.add_argument("--steps", type=int, default=30_000, help="the size of control")
    parser.add_argument("--scale", type=float, default=10, help="the size of the others")
    parser.add_argument("--cap", type=float, default=600, help="seconds for one solve")
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(COMPOSITE | LARGE):
        parser.error(f"unknown problem: {', '.join(sorted(unknown))}")
    sizes, failed = {"l1": args.variables, "control": args.steps}, False
    for name in args.names or COMPOSITE | LARGE:
        runs = []
        both = (args.scale / 10, args.scale) if name in LARGE else (sizes[name] // 10, sizes[name])
        for size in both:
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
            f" ({large.added / small.added:.1f}x of what the solve adds)"
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
