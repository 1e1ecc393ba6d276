"""Rebalance for the greatest return, under caps on risk and on turnover, in a simulated market.

The turnover cap is the nonsmooth term, so an asset that is not traded keeps exactly its holding.
Writes turnover.png in the current folder.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1Ball, Shifted

ASSETS = 30
TURNOVER = 0.2


def main():
    rng = np.random.default_rng(0)
    exposures = rng.normal(0.04, 0.06, (ASSETS, 3))
    covariance = exposures @ exposures.T + np.diag(rng.uniform(0.1, 0.3, ASSETS) ** 2)
    returns = 0.3 * np.sqrt(np.diag(covariance)) + rng.normal(0, 0.015, ASSETS)
    holdings = rng.dirichlet(np.full(ASSETS, 8.0))

    def risk(x):
        return np.sqrt(x @ covariance @ x)

    less_risk = NonlinearConstraint(
        risk, -np.inf, 0.9 * risk(holdings), jac=lambda x: covariance @ x / risk(x)
    )
    res = minimize_ip(
        lambda x: -returns @ x,
        holdings,
        Shifted(L1Ball(TURNOVER), holdings),
        jac=lambda x: -returns,
        bounds=Bounds(0, 1),
        constraints=[less_risk, LinearConstraint(np.ones(ASSETS), 1, 1)],
    )
    if not res.success:
        raise SystemExit(res.message)

    trades = res.x - holdings
    print(f"Traded {np.count_nonzero(trades)} of {ASSETS} assets, turnover {abs(trades).sum():.1%}")
    print(f"Return: from {returns @ holdings:.2%} to {returns @ res.x:.2%}")
    print(f"Risk:   from {risk(holdings):.2%} to {risk(res.x):.2%}")
    print(f"At the margin, a point of risk buys {res.y[0]:.2f} points of return")

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes, assets = figure.subplots(), np.arange(ASSETS)
    kept = 100 * np.minimum(res.x, holdings)
    axes.bar(assets, kept, color="0.75", label="kept")
    axes.bar(assets, 100 * np.maximum(trades, 0), bottom=kept, color="C0", label="bought")
    axes.bar(assets, 100 * np.maximum(-trades, 0), bottom=kept, color="C1", label="sold")
    axes.set(xlabel="asset", ylabel="share of the portfolio, %")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig("turnover.png", dpi=100)
    print("Wrote turnover.png")


if __name__ == "__main__":
    main()
