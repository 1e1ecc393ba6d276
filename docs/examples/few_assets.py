"""The least risky portfolio with at most k assets, in a simulated market.

The set is not convex, so each solve ends at a local minimum: `multistart` keeps the best of a few.
Writes few_assets.png in the current folder.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import Bounds, LinearConstraint

from ippg import minimize_ip, multistart
from ippg.prox import Cardinality

ASSETS = 40
TARGET_RETURN = 0.08
LARGEST_POSITION = 0.4


def main():
    rng = np.random.default_rng(0)
    exposures = rng.normal(0.04, 0.06, (ASSETS, 3))
    covariance = exposures @ exposures.T + np.diag(rng.uniform(0.1, 0.3, ASSETS) ** 2)
    returns = 0.3 * np.sqrt(np.diag(covariance)) + rng.normal(0, 0.015, ASSETS)

    def variance(x):
        return x @ covariance @ x, 2 * covariance @ x

    problem = {
        "jac": True,
        "bounds": Bounds(0, LARGEST_POSITION),
        "constraints": [
            LinearConstraint(np.ones(ASSETS), 1, 1),
            LinearConstraint(returns, TARGET_RETURN, np.inf),
        ],
    }
    unlimited = minimize_ip(variance, np.full(ASSETS, 1 / ASSETS), **problem)
    starts = [unlimited.x, *rng.dirichlet(np.ones(ASSETS), 3)]

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    limits, best_risks = [3, 4, 6, 8, 12], []
    for k in limits:
        res = multistart(variance, starts, Cardinality(k), **problem)
        if not res.success:
            raise SystemExit(res.message)
        best_risks.append(100 * np.sqrt(res.fun))
        risks = [100 * np.sqrt(one.fun) for one in res.results if one.success]
        (local,) = axes.plot([k] * len(risks), risks, ".", color="0.6")
        print(f"at most {k:2} assets: risk {best_risks[-1]:5.2f} %, from {np.flatnonzero(res.x)}")
    held, floor = np.count_nonzero(unlimited.x), 100 * np.sqrt(unlimited.fun)
    print(f"no limit:          risk {floor:5.2f} %, from {held} assets")

    local.set_label("local minimum from one start")
    axes.plot(limits, best_risks, "o-", label=f"best of {len(starts)} starts")
    axes.axhline(floor, color="black", linestyle="--", label=f"no limit ({held} assets)")
    axes.set(xlabel="most assets allowed", ylabel="standard deviation of return, %", xticks=limits)
    axes.legend()
    figure.savefig("few_assets.png", dpi=100)
    print("Wrote few_assets.png")


if __name__ == "__main__":
    main()
