"""Total variation denoising under a cap on the residual, beside cvxpy.

python -m tests.benchmarks.total_variation [--samples N | --image SIDE] [--solvers ippg cvxpy]
    [--no-hessian]

Both minimise ||D x||_1 subject to ||x - signal||^2 <= cap. D takes the differences of a series,
or those of an image in both directions. The CPU times include stating the problem, but no imports.
"""

import argparse
import importlib
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1, Composed
from tests.benchmarks.isolation import isolated, peak_mebibytes
from tests.benchmarks.large_problems import differences as series_differences
from tests.benchmarks.more_large_problems import IMAGE_NOISE, noisy_image

NOISE, LEVELS = 0.3, 20
AGREEMENT, FEASIBILITY = 1e-5, 1e-6


class Denoising(NamedTuple):
    success: bool
    remark: str
    objective: float
    excess: float  # of the residual over its cap, relative
    seconds: float
    mebibytes: float


def noisy_steps(n):
    rng = np.random.default_rng(0)
    return rng.normal(size=LEVELS)[np.arange(n) * LEVELS // n] + NOISE * rng.normal(size=n)


def solve_ippg(signal, differences, cap, hessian):
    n = len(signal)
    fit = NonlinearConstraint(
        lambda x: np.sum((x - signal) ** 2),
        -np.inf,
        cap,
        jac=lambda x: 2 * (x - signal),
        hess=(lambda x, y: 2 * y[0] * sparse.identity(n, format="csr")) if hessian else None,
    )
    res = minimize_ip(
        lambda x: 0.0,
        signal,
        Composed(L1(), differences),
        jac=np.zeros_like,
        hess=(lambda x: sparse.csr_matrix((n, n))) if hessian else None,
        constraints=fit,
    )
    return res.x, res.success, f"status {res.status}, {res.njev} gradients"


def solve_cvxpy(signal, differences, cap, hessian):
    import cvxpy

    x = cvxpy.Variable(len(signal))
    fit = cvxpy.norm2(x - signal) <= np.sqrt(cap)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(differences @ x)), [fit])
    problem.solve()
    remark = f"{problem.status}, {problem.solver_stats.solver_name}"
    return x.value, problem.status == cvxpy.OPTIMAL, remark


SOLVERS = {"ippg": solve_ippg, "cvxpy": solve_cvxpy}


def measure(solver, n, side, hessian):
    importlib.import_module(solver)
    if side:
        (signal, differences), cap = noisy_image(side), (IMAGE_NOISE * side) ** 2
    else:
        signal, differences, cap = noisy_steps(n), series_differences(n), NOISE**2 * n
    start = time.process_time()
    x, success, remark = SOLVERS[solver](signal, differences, cap, hessian)
    seconds = time.process_time() - start
    excess = np.sum((x - signal) ** 2) / cap - 1
    variation = np.abs(differences @ x).sum()
    return Denoising(success, remark, variation, excess, seconds, peak_mebibytes())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--image", type=int, metavar="SIDE", help="a square image instead")
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--no-hessian", action="store_true", help="give ippg gradients only")
    args = parser.parse_args(argv)
    runs = {}
    for solver in args.solvers:
        run = runs[solver] = isolated(
            measure, solver, args.samples, args.image, not args.no_hessian
        )
        print(
            f"{solver:6} objective {run.objective:<13.9g} residual / cap - 1 {run.excess:8.1e}"
            f"{run.seconds:9.3f} s{run.mebibytes:6.0f} MiB  {run.remark}",
            flush=True,
        )
    passed = all(run.success and run.excess <= FEASIBILITY for run in runs.values())
    if len(runs) == len(SOLVERS):
        ours, theirs = runs["ippg"], runs["cvxpy"]
        gap = ours.objective / theirs.objective - 1
        passed = passed and abs(gap) <= AGREEMENT
        print(
            f"ippg over cvxpy: {ours.seconds / theirs.seconds:.2f}x the time,"
            f" {ours.mebibytes / theirs.mebibytes:.2f}x the peak memory;"
            f" the objectives differ by {gap:.1e}, relative"
        )
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
