"""Warm starts against cold ones, along falling weights on a constrained lasso.

python -m tests.benchmarks.warm_start [--variables N] [--weights N] [--method NAME]

A cold solve starts at zero. The third column starts at the last x with nothing else, which shows
what `warm_start` adds to that.
"""

import argparse
import sys

import numpy as np

from ippg import minimize_ip
from ippg.prox import L1
from tests.benchmarks.composite_problems import lasso

#: The largest difference in x that counts as the same answer, relative to its largest entry.
SAME = 1e-4


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=200)
    parser.add_argument("--weights", type=int, default=20)
    parser.add_argument("--method", choices=["ip-newton", "ip-fb"], default="ip-newton")
    args = parser.parse_args(argv)
    problem = lasso(args.variables, 0)

    def solve(weight, x0, earlier=None):
        return minimize_ip(
            problem.fun,
            x0,
            L1(weight),
            method=args.method,
            jac=problem.jac,
            constraints=problem.constraints,
            warm_start=earlier,
        )

    # From this weight up, the lasso without constraints has the answer 0.
    largest = np.abs(problem.jac(problem.x0)).max()
    warm, totals, worst, solved = None, np.zeros(3, int), 0.0, True
    print("   weight nonzeros  gradients: cold  warm  last x   difference in x")
    for weight in largest * np.geomspace(0.5, 0.01, args.weights):
        cold = solve(weight, problem.x0)
        from_x = solve(weight, problem.x0 if warm is None else warm.x)
        warm = solve(weight, problem.x0, warm)
        difference = np.abs(warm.x - cold.x).max() / max(1, np.abs(cold.x).max())
        worst = max(worst, difference)
        solved = solved and cold.success and warm.success
        totals += cold.njev, warm.njev, from_x.njev
        failures = (
            "" if cold.success and warm.success else f"  statuses {cold.status}, {warm.status}"
        )
        print(
            f"{weight:9.4f}{np.count_nonzero(warm.x):9}{cold.njev:17}{warm.njev:6}{from_x.njev:8}"
            f"{difference:18.1e}{failures}",
            flush=True,
        )
    print(
        f"Warm starts take {totals[1]} gradients and cold ones {totals[0]}:"
        f" {totals[1] / totals[0]:.2f}x (from the last x alone, {totals[2] / totals[0]:.2f}x)."
        f" The answers differ by at most {worst:.1e}."
    )
    return int(not (solved and worst <= SAME))


if __name__ == "__main__":
    sys.exit(main())
