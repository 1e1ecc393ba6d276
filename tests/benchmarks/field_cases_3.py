"""Problems based on users' reports from other trades: control, chemistry, design and finance.

    python -m tests.benchmarks.field_cases_3 [--solver ippg|scipy|Nelder-Mead] [NAME ...]

The rules are those of field_cases_2.py. Each docstring gives the source of the right answer, and
then a peer that passes. A `max_calls` is about three times what that peer needs, unless it is
there only to keep the run short.
"""

# dict(...) is used on purpose: it reads like the call that it stands for.
# ruff: noqa: C408

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult, brentq, linprog, minimize, nnls, root
from scipy.special import expit
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from ippg.prox import Simplex
from tests.benchmarks.field_cases import Array, eq, ineq
from tests.benchmarks.field_cases_2 import Fit, main


def at_most(value: float) -> Callable[[OptimizeResult], str | None]:
    """A check that `fun` is no higher than `value`."""

    def check(res: OptimizeResult) -> str | None:
        kind = "false success: " if res.success else ""
        return None if res.fun <= value else f"{kind}fun is {res.fun:.6g}, over {value:.6g}"

    return check


def polished(kwargs: dict[str, Any]) -> OptimizeResult:
    """SLSQP's answer under a tight tolerance."""
    return minimize(**kwargs, method="SLSQP", options={"ftol": 1e-13, "maxiter": 500})


def on_simplex(fun: Callable[..., Any], n: int) -> dict[str, Any]:
    """The arguments for n weights that sum to 1, from equal ones."""
    budget = eq(lambda w: w.sum() - 1)
    return dict(fun=fun, x0=np.full(n, 1 / n), bounds=[(0, 1)] * n, constraints=budget)


def nearest_blend(columns: Array, target: Array) -> Array:
    """The weights on the simplex whose blend is nearest to `target`, by NNLS."""
    gaps = (columns - target[:, None]) / np.abs(target).max()
    weights = nnls(np.r_[gaps, np.ones((1, gaps.shape[1]))], np.r_[0 * target, 1])[0]
    return weights / weights.sum()


def market(n: int, rng: np.random.Generator) -> Array:
    """A yearly covariance of n stocks, with five factors."""
    loads = np.c_[0.16 * rng.uniform(0.5, 1.5, n), 0.06 * rng.normal(size=(n, 4))]
    return loads @ loads.T + np.diag(rng.uniform(0.15, 0.45, n) ** 2)


def defects(states: Array, rates: Array, step: float) -> Array:
    """The residuals of the trapezoidal rule; time runs along the rows."""
    return (np.diff(states) - step / 2 * (rates[:, 1:] + rates[:, :-1])).ravel()


def ideal_gas(atoms: Array, energy: Array, feed: Array, jac: bool) -> Fit:
    """Least Gibbs energy (in units of RT); the right value comes from the element potentials."""
    totals = atoms @ feed
    kwargs = dict(
        fun=lambda n: n @ (energy + np.log(n / n.sum())),
        x0=np.ones(energy.size),
        jac=(lambda n: energy + np.log(n / n.sum())) if jac else None,
        bounds=[(1e-10, None)] * energy.size,
        constraints=eq(lambda n: atoms @ n - totals),
    )

    def balance(z: Array) -> Array:
        shares = np.exp(z[1:] @ atoms - energy)
        return np.log(np.r_[shares.sum(), np.exp(z[0]) * (atoms @ shares) / totals])

    found = root(balance, np.zeros(totals.size + 1), method="lm", tol=1e-14)
    assert np.abs(found.fun).max() < 1e-9
    return Fit(kwargs, fun=totals @ found.x[1:], ftol=1e-6)


def likelihood(kernel: Any, points: Array, y: Array) -> dict[str, Any]:
    """The call that scikit-learn makes to tune a Gaussian process."""
    model = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(points, y)

    def fun(theta: Array) -> tuple[float, Array]:
        value, gradient = model.log_marginal_likelihood(theta, eval_gradient=True)
        return -value, -gradient

    return dict(fun=fun, x0=kernel.theta, jac=True, bounds=kernel.bounds)


def mixture(density: Array, by_prox: bool) -> Fit:
    """The likeliest weights of `density`'s columns, a convex problem; EM and its dual bound."""
    rows, n = density.shape
    best = np.full(n, 1 / n)
    for _ in range(20_000):
        pull = density.T @ (1 / (density @ best)) / rows
        best *= pull
    kwargs = on_simplex(lambda w: -np.log(density @ w).sum(), n)
    kwargs["jac"] = lambda w: -density.T @ (1 / (density @ w))
    least = kwargs["fun"](best)
    assert rows * np.log(pull.max()) < 1e-5 * abs(least)
    if by_prox:
        kwargs.update(prox=Simplex(), bounds=None, constraints=())
    return Fit(kwargs, fun=least, ftol=1e-4, max_calls=3000)


def blurred_plan(cost: Array, supply: Array, demand: Array, blur: float) -> Fit:
    """Transport with an entropy term and its exact gradient; Sinkhorn's iteration."""
    kernel, right = np.exp(-cost / blur), np.ones(demand.size)
    for _ in range(5000):
        left = supply / (kernel @ right)
        right = demand / (left @ kernel)
    best = left[:, None] * kernel * right
    assert np.allclose(best.sum(1), supply, rtol=1e-10, atol=0)
    rows, columns = np.indices(cost.shape).reshape(2, -1)
    sums = np.c_[np.eye(supply.size)[rows], np.eye(demand.size)[columns]].T[:-1]
    totals = np.r_[supply, demand[:-1]]
    kwargs = dict(
        fun=lambda p: p @ (cost.ravel() + blur * np.log(p)),
        x0=np.outer(supply, demand).ravel(),
        jac=lambda p: cost.ravel() + blur * (np.log(p) + 1),
        bounds=[(1e-15, None)] * cost.size,
        constraints=LinearConstraint(sums, totals, totals),
    )
    return Fit(kwargs, fun=kwargs["fun"](best.ravel()), ftol=1e-4, max_calls=2000)


def mended_correlations(rough: Array) -> Fit:
    """The nearest correlations with no negative eigenvalue; Dykstra's alternating projections."""
    n = len(rough)
    upper = np.triu_indices(n, 1)

    def matrix(x: Array) -> Array:
        half = np.eye(n) / 2
        half[upper] = x
        return half + half.T

    best, shift = matrix(rough[upper]), 0
    for _ in range(2000):
        values, vectors = np.linalg.eigh(best - shift)
        clipped = vectors * np.maximum(values, 0) @ vectors.T
        best, shift = matrix(clipped[upper]), clipped - (best - shift)
    kwargs = dict(
        fun=lambda x: np.sum((x - rough[upper]) ** 2),
        x0=np.zeros(upper[0].size),
        constraints=ineq(lambda x: np.linalg.eigvalsh(matrix(x))),
    )
    return Fit(kwargs, fun=kwargs["fun"](best[upper]), ftol=1e-4, outcome="kink")


def solved_or_located(best: Array, name: str) -> Callable[[OptimizeResult], str | None]:
    """A check that x is `best`, or else that the message names the function at fault."""

    def check(res: OptimizeResult) -> str | None:
        if res.success:
            return None if np.allclose(res.x, best, atol=1e-4) else "false success: x is off"
        return None if name in str(res.message) else f"{name} is not named: {res.message}"

    return check


def surrogate_of_exact_data() -> Fit:
    """A Gaussian process whose likelihood is noisy in one corner; the best is -192.87. scipy.

    Whether a path meets that corner turns on rounding.
    """
    points = np.random.default_rng(1).uniform(0, 5, (40, 2))
    y = np.sin(points[:, 0]) * points[:, 0] + 0.3 * points[:, -1] ** 2
    kwargs = likelihood(ConstantKernel() * RBF([1, 1]), points, y)
    return Fit(kwargs, check=at_most(-192.3), may_own_up=True, max_calls=1000)


def reformer(jac: bool) -> Fit:
    """CH4, H2O, CO, CO2, H2, O2, C2H6, C2H4, C2H2, N2 and NH3 at 1000 K."""
    atoms = np.array(
        [
            [1, 0, 1, 1, 0, 0, 2, 2, 2, 0, 0],
            [4, 2, 0, 0, 2, 0, 6, 4, 2, 0, 3],
            [0, 1, 1, 2, 0, 2, 0, 0, 0, 0, 0],
            [0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 1],
        ]
    )
    kilojoules = np.array([19.5, -192.6, -200.3, -395.9, 0, 0, 109.3, 118.2, 169.9, 0, 61.9])
    return ideal_gas(atoms, kilojoules / 8.314, np.r_[1, 3, np.zeros(7), 1, 0], jac)


def steam_reforming() -> Fit:
    """An equilibrium with trace species; element potentials. SLSQP with ftol=1e-12."""
    return reformer(jac=False)


def steam_reforming_with_gradient() -> Fit:
    """The same with the exact gradient, which must not be blamed. SLSQP with ftol=1e-12."""
    return reformer(jac=True)


def synthetic_control() -> Fit:
    """The root mean square gap to a blend of 100 regions, not 0 at the answer; NNLS. scipy."""
    rng = np.random.default_rng(0)
    trends = 0.03 * np.cumsum(rng.normal(size=(15, 3)), axis=0)
    sales = rng.uniform(0.6, 1.6, 101) + trends @ rng.normal(size=(3, 101))
    sales = 100 * (sales + 0.01 * rng.normal(size=(15, 101)))
    y, donors = sales[:, 0], sales[:, 1:]
    kwargs = on_simplex(lambda w: np.sqrt(np.mean((donors @ w - y) ** 2)), 100)
    return Fit(kwargs, fun=kwargs["fun"](nearest_blend(donors, y)))


def float32_model_under_a_constraint() -> Fit:
    """A float32 loss and gradient, handed over as doubles; the same in float64. scipy."""
    rng = np.random.default_rng(0)
    a = np.float32(rng.normal(size=(500, 30)))
    y = np.float32(rng.random(500) < expit(a[:, :3].sum(1)))

    def loss(w: Array) -> tuple[float, Array]:
        z = a @ w
        return float(np.mean(np.logaddexp(0, z) - y * z)), np.float64(a.T @ (expit(z) - y) / 500)

    kwargs = dict(fun=loss, x0=np.zeros(30), jac=True, constraints=eq(lambda w: w.sum() - 1))
    single = dict(kwargs, fun=lambda w: loss(np.float32(w)))

    def check(res: OptimizeResult) -> str | None:
        return None if res.nfev <= 45 else f"{res.nfev} calls, where scipy needs 14"

    return Fit(single, fun=polished(kwargs).fun, check=check)


def quickest_turn() -> Fit:
    """Least time to a point, from a guess that stands still; tight SLSQP from a line. scipy."""
    n, start = 20, np.array([np.pi / 2, 4, 0])

    def dynamics(v: Array) -> Array:
        z, turn = v[1:-n].reshape(3, n), v[-n:]
        rates = np.array([turn, np.cos(z[0]), np.sin(z[0])])
        return np.r_[z[:, 0] - start, z[1:, -1], defects(z, rates, v[0] / (n - 1))]

    kwargs = dict(
        fun=lambda v: v[0],
        x0=np.r_[1, np.repeat(start, n), np.zeros(n)],
        bounds=[(0.1, 100)] + [(None, None)] * (3 * n) + [(-2, 2)] * n,
        constraints=eq(dynamics),
    )
    return Fit(kwargs, fun=4.330148, ftol=1e-4)


def lane_change() -> Fit:
    """Collocation in 125 variables, no derivatives; tight SLSQP.

    SLSQP with ftol=1e-10 and maxiter=200: 13,900 calls.
    """
    n, step = 25, 10 / 24

    def fun(v: Array) -> float:
        z = v.reshape(5, n)  # east, north, heading, speed, steering
        effort = 0.1 * z[2] ** 2 + (z[3] - 10) ** 2 + z[4] ** 2
        miss = z[:3, -1] - [100, 2, 0]
        return step * (effort.sum() - effort[0] / 2 - effort[-1] / 2) + 1000 * np.sum(miss**2)

    def dynamics(v: Array) -> Array:
        z = v.reshape(5, n)
        rates = z[3] * np.array([np.cos(z[2]), np.sin(z[2]), np.tan(z[4]) / 3])
        return np.r_[z[:3, 0] - [0, -2, 0], defects(z[:3], rates, step)]

    kwargs = dict(
        fun=fun,
        x0=np.repeat([0, 0, 0, 10.0, 0], n),
        bounds=[(None, None)] * (3 * n) + [(8, 12)] * n + [(-0.1, 0.1)] * n,
        constraints=eq(dynamics),
    )
    return Fit(kwargs, fun=0.002752985, max_calls=42_000)


def risk_parity() -> Fit:
    """Equal risk in 50 stocks, where fun is 0; the convex form. SLSQP, ftol=1e-13: 800 calls."""
    cov = market(50, np.random.default_rng(0))
    best = np.exp(root(lambda z: z + np.log(cov @ np.exp(z)), np.zeros(50), tol=1e-13).x)
    kwargs = on_simplex(lambda w: np.sum((w * (cov @ w) / (w @ cov @ w) - 1 / 50) ** 2), 50)
    return Fit(kwargs, x=best / best.sum(), max_calls=2400)


def worst_days() -> Fit:
    """CVaR by sorting has kinks, which a failure must name; the linear program. scipy."""
    rng = np.random.default_rng(0)
    factor = np.linalg.cholesky(market(10, rng) / 252)
    returns = rng.standard_t(5, (500, 10)) @ factor.T
    least = linprog(
        np.r_[np.zeros(10), 1, np.full(500, 1 / 25)],
        np.c_[-returns, -np.ones(500), -np.eye(500)],
        np.zeros(500),
        [np.r_[np.ones(10), np.zeros(501)]],
        [1],
        [(0, None)] * 10 + [(None, None)] + [(0, None)] * 500,
    ).fun
    kwargs = on_simplex(lambda w: -np.sort(returns @ w)[:25].mean(), 10)
    return Fit(kwargs, fun=least, ftol=1e-3, outcome="kink")


def effect_sizes(seed: int, points: int) -> Array:
    """The densities of 200 heavy-tailed effects, seen with unit noise, at the points of a grid."""
    rng = np.random.default_rng(seed)
    z = rng.standard_t(4, 200) * rng.choice([0.1, 2], 200) + rng.normal(size=200)
    gaps = z[:, None] - np.linspace(z.min(), z.max(), points)
    return np.exp(-(gaps**2) / 2) / np.sqrt(2 * np.pi)


def prior_on_the_simplex() -> Fit:
    """A step that drops an outlier's weight makes the gradient huge. scipy, with an equality."""
    return mixture(effect_sizes(0, 20), by_prox=True)


def prior_under_an_equality() -> Fit:
    """The same trouble in scipy's own form; EM. scipy."""
    return mixture(effect_sizes(6, 20), by_prox=False)


def prior_with_a_right_gradient() -> Fit:
    """The answer is easy to reach, and the exact gradient must not be blamed; EM. scipy."""
    return mixture(effect_sizes(2, 40), by_prox=False)


def entropic_transport() -> Fit:
    """Most entries of the plan are next to 0; Sinkhorn. SLSQP with ftol=1e-12 and maxiter=1000."""
    rng = np.random.default_rng(2)
    cost = np.sum((rng.random((8, 1, 2)) - rng.random((8, 2))) ** 2, axis=2)
    return blurred_plan(cost, *rng.dirichlet(np.full(8, 5), 2), 0.008)


def spending_from_nothing() -> Fit:
    """Power laws have infinite slopes on the bounds, where x0 lies; equal slopes. pounce."""
    gain, power = np.array([3, 2, 4, 1.5]), np.array([0.5, 0.7, 0.4, 0.6])

    def spend(slope: float) -> Array:
        return (gain * power / slope) ** (1 / (1 - power))

    kwargs = dict(
        fun=lambda s: -gain @ s**power,
        x0=np.zeros(4),
        jac=lambda s: -gain * power * s ** (power - 1),
        bounds=[(0, None)] * 4,
        constraints=ineq(lambda s: 100 - s.sum()),
    )
    return Fit(kwargs, x=spend(brentq(lambda slope: spend(slope).sum() - 100, 0.01, 10)))


def thrust_from_rest() -> Fit:
    """A norm's exact Jacobian is NaN at x0 = 0: solve, or say where; a projection. pounce."""
    wanted = 3 * np.random.default_rng(0).normal(size=(4, 3))

    def sizes(u: Array) -> Array:
        return np.linalg.norm(u.reshape(4, 3), axis=1)

    def slopes(u: Array) -> Array:
        return -np.kron(np.eye(4), np.ones(3)) * u / sizes(u)[:, None]

    kwargs = dict(
        fun=lambda u: np.sum((u - wanted.ravel()) ** 2),
        x0=np.zeros(12),
        jac=lambda u: 2 * (u - wanted.ravel()),
        constraints=ineq(lambda u: 1 - sizes(u), jac=slopes),
    )
    best = wanted / np.maximum(sizes(wanted), 1)[:, None]
    return Fit(kwargs, check=solved_or_located(best.ravel(), "constraints[0]"), may_own_up=True)


def eigenvalues_as_constraints() -> Fit:
    """Two eigenvalues meet at 0, which is a kink; alternating projections. scipy."""
    rough = np.random.default_rng(1).uniform(-1, 1, (6, 6))
    return mended_correlations(0.9 * (rough + rough.T))


def three_points_far_apart() -> Fit:
    """The least of three distances has kinks, which a failure must name; a triangle. scipy."""

    def fun(x: Array) -> float:
        points = x.reshape(3, 2)
        return -np.sum((points - np.roll(points, 1, axis=0)) ** 2, axis=1).min()

    kwargs = dict(
        fun=fun,
        x0=np.random.default_rng(1).normal(size=6),
        constraints=ineq(lambda x: 3 - np.linalg.norm(x.reshape(3, 2), axis=1)),
    )
    return Fit(kwargs, fun=-27.0, ftol=1e-4, outcome="kink")


CASES = [
    surrogate_of_exact_data,
    steam_reforming,
    steam_reforming_with_gradient,
    synthetic_control,
    float32_model_under_a_constraint,
    quickest_turn,
    lane_change,
    risk_parity,
    worst_days,
    prior_on_the_simplex,
    prior_under_an_equality,
    prior_with_a_right_gradient,
    entropic_transport,
    spending_from_nothing,
    thrust_from_rest,
    eigenvalues_as_constraints,
    three_points_far_apart,
]

if __name__ == "__main__":
    sys.exit(main(CASES))
