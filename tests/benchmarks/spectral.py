"""`Nuclear`, `PSDCone`, `Rank` and `Stiefel` under many constraints or bounds, beside SCS.

python -m tests.benchmarks.spectral [NAME ...] [--side N] [--no-peer]

A problem is solved if ippg reports success, g is finite, no constraint is off by 1e-6, and the
objective is at most 1e-5, relative, above the known least or SCS's. SCS runs through cvxpy with
tolerances of 1e-8, and takes only the convex problems. Times are in CPU seconds, without imports.
"""

import argparse
import sys
from contextlib import ExitStack
from time import process_time
from unittest import mock

import numpy as np

from ippg import minimize_ip
from tests.benchmarks.spectral_problems import PROBLEMS

GAP, VIOLATION = 1e-5, 1e-6
CAP = 120.0  # seconds for one solve


def solve_counting(**keywords):
    """The result, and the singular value and eigenvalue decompositions that it took."""
    count = 0

    def counted(decompose):
        def wrapper(*arguments, **options):
            nonlocal count
            count += 1
            return decompose(*arguments, **options)

        return wrapper

    with ExitStack() as patches:
        for name in ("svd", "eigh", "eigvalsh"):
            wrapper = counted(getattr(np.linalg, name))
            patches.enter_context(mock.patch.object(np.linalg, name, wrapper))
        return minimize_ip(**keywords), count


def solve_scs(problem):
    import cvxpy

    start = process_time()
    cost, constraints = problem.conic(cvxpy)
    conic = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
    conic.solve(solver="SCS", eps_abs=1e-8, eps_rel=1e-8, time_limit_secs=CAP)
    return conic.value, process_time() - start, conic.status


def compare(name, side, with_peer):
    """Print one problem's line, and return whether ippg solved it."""
    problem = PROBLEMS[name](side, 0)
    start = process_time()
    result, decompositions = solve_counting(**problem.keywords, max_time=CAP)
    seconds, least, peer = process_time() - start, problem.least, ""
    if with_peer and problem.conic is not None:
        least, theirs, status = solve_scs(problem)
        peer = f"{theirs:8.2f}{seconds / theirs:7.2f}  {status}"
    value = problem.keywords["fun"](result.x) + problem.keywords["prox"](result.x)
    gap = 0.0 if least is None else (value - least) / abs(least)
    solved = result.success and value < np.inf and result.constr_violation < VIOLATION
    solved = solved and gap <= GAP
    print(
        f"{name:21}{result.y.size:12}  {'solved' if solved else 'FAILED'}"
        f"{'' if least is None else format(gap, '.0e'):>8}{decompositions:16}{result.njev:11}"
        f"{seconds:9.2f}{peer}",
        flush=True,
    )
    return solved


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROBLEMS))
    parser.add_argument("--side", type=int, default=80)
    parser.add_argument("--no-peer", action="store_true")
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(PROBLEMS):
        parser.error(f"unknown problems: {' '.join(sorted(unknown))}")
    print(
        f"{'problem':22}constraints{'gap':>16}  decompositions  gradients  seconds     SCS  ratio"
    )
    solved = [compare(name, args.side, not args.no_peer) for name in args.names or PROBLEMS]
    return int(not all(solved))


if __name__ == "__main__":
    sys.exit(main())
