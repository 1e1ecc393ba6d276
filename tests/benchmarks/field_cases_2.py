"""More problems based on users' reports: fits, likelihoods and nonsmooth terms.

    python -m tests.benchmarks.field_cases_2 [--solver ippg|scipy|Nelder-Mead] [NAME ...]

Every solver runs with its default settings on the arguments that a user would write.
"scipy" is the method that `minimize` picks; peers skip the cases that have a prox.
The exit status is 0 only if every selected case passes.
"""

# dict(...) is used on purpose: it reads like the call that it stands for.
# ruff: noqa: C408

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproximal
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult, least_squares, lsq_linear, minimize, rosen
from sklearn.linear_model import lars_path

from ippg import minimize_ip
from ippg.prox import L1, Composed, Nuclear, Shifted
from tests.benchmarks.field_cases import Array, Case, eq, fault


@dataclass(frozen=True)
class Fit(Case):
    """A case with further demands. `fun` is compared only where there is no prox."""

    check: Callable[[OptimizeResult], str | None] | None = None  # says what is wrong
    zeros: bool = False  # the zeros of x must be exact, and be the only ones
    max_calls: int = 20_000  # of fun
    may_own_up: bool = False  # a result that claims no success is judged by `check` alone
    # A loose tolerance must save calls, or a warning or the message must name the option.
    loose_option: str | None = None


class OverBudget(BaseException):
    """A function was called too often (not an Exception, so no solver swallows it)."""


class Capped:
    """A function that may be called only so many times."""

    def __init__(self, function: Callable[..., Any], limit: int, name: str) -> None:
        self.function, self.limit, self.name, self.calls = function, limit, name, 0

    def __call__(self, *args: Any) -> Any:
        self.calls += 1
        if self.calls > self.limit:
            raise OverBudget(f"unfinished after {self.limit} calls of {self.name}")
        return self.function(*args)


class CappedOperator:
    """An operator whose prox may be called only so many times."""

    def __init__(self, operator: Any, limit: int) -> None:
        self.operator, self.prox = operator, Capped(operator.prox, limit, "the prox")

    def __call__(self, x: Array) -> Any:
        return self.operator(x)


def squares(a: Array, y: Array) -> dict[str, Any]:
    """The arguments for |a x - y|^2 / 2 with its gradient, from 0."""
    return dict(
        fun=lambda x: np.sum((a @ x - y) ** 2) / 2,
        x0=np.zeros(a.shape[1]),
        jac=lambda x: a.T @ (a @ x - y),
    )


def residual_for(a: Array, pull: Array) -> Array:
    """The shortest r with a.T @ r = pull, for building data from KKT conditions."""
    norms = np.linalg.norm(a, axis=0)
    return np.linalg.lstsq((a / norms).T, pull / norms, rcond=None)[0]


def signs(best: Array, rng: np.random.Generator) -> Array:
    """A subgradient of the L1 norm at `best`, strictly inside at its zeros."""
    return np.where(best != 0, np.sign(best), rng.uniform(-0.8, 0.8, best.size))


def exact_lasso(a: Array, y: Array, weight: float) -> Array:
    """The lasso by homotopy, polished on its support and checked against KKT."""
    best = lars_path(a, y, method="lasso", alpha_min=weight / y.size, max_iter=5000)[2][:, -1]
    used = np.abs(best) > 1e-12 * np.abs(best).max()
    sign, part = np.sign(best[used]), a[:, used]
    best = np.zeros(best.size)
    best[used] = np.linalg.solve(part.T @ part, part.T @ y - weight * sign)
    assert np.all(np.sign(best[used]) == sign)
    assert np.abs(a.T @ (y - a @ best))[~used].max() < weight
    return best


def poisson_fit(a: Array, y: Array) -> Array:
    """Poisson regression by Newton's method; the first column is the intercept's."""
    best = np.r_[np.log(y.mean()), np.zeros(a.shape[1] - 1)]
    for _ in range(40):
        mean = np.exp(a @ best)
        best += np.linalg.solve(a.T @ (mean[:, None] * a), a.T @ (y - mean))
    return best


def near_enough(value: float) -> Callable[[OptimizeResult], str | None]:
    """For a noisy objective: within 5% of `value`, and a failure must mention noise."""

    def check(res: OptimizeResult) -> str | None:
        if not res.fun <= 1.05 * value:
            return f"fun is {res.fun:.4g}, not {value:.4g}: {res.message}"
        if not res.success and "nois" not in res.message:
            return f"noise is not named: {res.message}"
        return None

    return check


def standard_errors(right: Array) -> Callable[[OptimizeResult], str | None]:
    """The roots of the diagonal of `hess_inv` must be within 30% of `right`."""

    def check(res: OptimizeResult) -> str | None:
        if "hess_inv" not in res and not hasattr(res, "hess_inv"):
            return "the result has no hess_inv"
        errors = np.sqrt([unit @ res.hess_inv.dot(unit) for unit in np.eye(right.size)])
        return None if np.allclose(errors, right, rtol=0.3, atol=0) else f"errors are {errors}"

    return check


def poisson_from_ones() -> Fit:
    """Counts against age, from ones, where exp is huge; Newton's method from the mean."""
    rng = np.random.default_rng(3)
    a = np.c_[np.ones(300), rng.uniform(0, 40, 300), rng.uniform(0, 1, 300)]
    y = rng.poisson(np.exp(a @ [0.6, 0.05, -0.4]))
    kwargs = dict(
        fun=lambda b: np.sum(np.exp(a @ b) - y * (a @ b)),
        x0=np.ones(3),
        jac=lambda b: a.T @ (np.exp(a @ b) - y),
    )
    return Fit(kwargs, x=poisson_fit(a, y), rtol=1e-3)


def poisson_lasso_from_ones() -> Fit:
    """A sparse rate model with a free intercept, from ones; data built from KKT."""
    rng = np.random.default_rng(0)
    a = np.c_[np.ones(400), rng.uniform(0, 5, (400, 10))]
    best = np.r_[0.5, 0.2, -0.2, 0.1, np.zeros(7)]
    weight = np.r_[0, np.full(10, 0.02)]
    y = np.exp(a @ best) + residual_for(a, 400 * weight * signs(best, rng))
    kwargs = dict(
        fun=lambda b: np.mean(np.exp(a @ b) - y * (a @ b)),
        x0=np.ones(11),
        prox=L1(weight),
        jac=lambda b: a.T @ (np.exp(a @ b) - y) / 400,
    )
    return Fit(kwargs, x=best, atol=1e-4, zeros=True)


def dip_in_julian_days() -> Fit:
    """A dip an hour wide, dated near 2.46e6; least squares in days from midnight."""
    midnight, days = 2459000.5, np.linspace(-0.3, 0.3, 80)

    def dip(p: Array, t: Array) -> Array:
        return -p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    y = dip(np.array([2, 0.015, 0.05]), days) + 0.05 * np.random.default_rng(1).normal(size=80)
    best = least_squares(lambda p: dip(p, days) - y, [2, 0.015, 0.05], xtol=1e-14).x
    kwargs = dict(
        fun=lambda p: np.sum((dip(p, midnight + days) - y) ** 2),
        x0=[1.5, midnight - 0.01, 0.07],
    )
    return Fit(kwargs, fun=np.sum((dip(best, days) - y) ** 2), ftol=1e-4)


def position_in_map_coordinates() -> Fit:
    """Ranges to four masts, northings near 5.4e6 m; exact ranges, wanted to 1 mm."""
    corner = np.array([5e5, 5.4e6])
    masts = corner + np.array([[0, 0], [1000, 100], [200, 1000], [900, 800]])
    true = corner + [300, 450]
    ranges = np.linalg.norm(masts - true, axis=1)
    kwargs = dict(
        fun=lambda p: np.sum((np.linalg.norm(masts - p, axis=1) - ranges) ** 2),
        x0=masts.mean(0),
    )
    return Fit(kwargs, x=true, rtol=0, atol=1e-3)


def line_on_timestamps() -> Fit:
    """Four hours of drift against epoch seconds; polyfit on centred times, or no success."""
    seconds = np.linspace(0, 14400, 50)
    y = 10 + seconds / 4800 + 0.1 * np.random.default_rng(0).normal(size=50)
    least = np.sum((np.polyval(np.polyfit(seconds, y, 1), seconds) - y) ** 2)
    kwargs = dict(fun=lambda p: np.sum((p[0] * (1.7e9 + seconds) + p[1] - y) ** 2), x0=[0, 0])
    return Fit(kwargs, fun=least, ftol=1e-3, may_own_up=True)


def wavelengths_in_metres() -> Fit:
    """A normal law for data near 5e-7, from (0, 1); the sample's mean and deviation."""
    data = np.random.default_rng(0).normal(5e-7, 2e-8, 100)
    kwargs = dict(
        fun=lambda p: np.sum(np.log(p[1]) + 0.5 * ((data - p[0]) / p[1]) ** 2),
        x0=[0.0, 1.0],
        bounds=[(None, None), (1e-12, None)],
    )
    return Fit(kwargs, x=[data.mean(), data.std()], rtol=1e-2)


def lasso_in_raw_units() -> Fit:
    """260 features whose units span three decades; data built from KKT."""
    rng = np.random.default_rng(0)
    unit = 10 ** rng.uniform(0, 3, 260)
    a = rng.normal(size=(400, 260)) * unit
    best = rng.normal(size=260) * (rng.random(260) < 0.5) / unit
    y = a @ best + residual_for(a, 20 * signs(best, rng))
    kwargs = dict(squares(a, y), prox=L1(20.0))
    # 261 gradients reveal the whole quadratic.
    return Fit(kwargs, x=best, atol=1e-3 / unit, max_calls=1500)  # type: ignore[arg-type]


def wide_lasso_faint_penalty() -> Fit:
    """20 rows, 40 features and a weight near 0, as for interpolation; exact homotopy."""
    rng = np.random.default_rng(40)
    a = rng.normal(size=(20, 40))
    y = a[:, :3] @ [1, -2, 1.5] + 0.1 * rng.normal(size=20)
    return Fit(dict(squares(a, y), prox=L1(1e-5)), x=exact_lasso(a, y, 1e-5), atol=1e-3)


def pyproximal_total_variation() -> Fit:
    """pyproximal's TV, whose prox is inexact; proximal gradient with an exact prox."""
    rng = np.random.default_rng(0)
    a, steps = rng.normal(size=(80, 60)) / 5, np.diff(np.eye(60), axis=0)
    y = a @ np.repeat([0, 2, 1.0], 20) + 0.1 * rng.normal(size=80)
    step, best = 1 / np.linalg.norm(a, 2) ** 2, np.zeros(60)
    for _ in range(100):
        v = best - step * a.T @ (a @ best - y)
        best = v - steps.T @ lsq_linear(steps.T, v, (-step / 2, step / 2), method="bvls").x
    # With this operator, proximal gradient is within 0.02 after 100 calls.
    kwargs = dict(squares(a, y), prox=CappedOperator(pyproximal.TV((60,), 0.5), 1500))

    def check(res: OptimizeResult) -> str | None:
        error = np.abs(res.x - best).max()
        return None if error <= 0.05 else f"x is off by {error:.2g}"

    return Fit(kwargs, check=check, may_own_up=True)


def predator_prey_ode() -> Fit:
    """solve_ivp's default tolerance makes fun noisy; least squares on a tight integration."""
    t, true = np.linspace(0, 15, 40), np.array([1, 0.1, 1.5, 0.075])
    tight = dict(method="DOP853", rtol=1e-10, atol=1e-10)

    def herds(p: Array, **options: Any) -> Array:
        def rates(_: float, z: Array) -> list[float]:
            return [z[0] * (p[0] - p[1] * z[1]), z[1] * (p[3] * z[0] - p[2])]

        return solve_ivp(rates, (0, 15), [10, 5], t_eval=t, **options).y

    y = herds(true, **tight) + np.random.default_rng(2).normal(size=(2, 40))
    least = 2 * least_squares(lambda p: (herds(p, **tight) - y).ravel(), true).cost
    kwargs = dict(
        fun=lambda p: np.sum((herds(p) - y) ** 2),
        x0=true * [1.05, 0.9, 0.95, 1.1],
        bounds=[(0.01, 3)] * 4,
    )
    return Fit(kwargs, check=near_enough(least), may_own_up=True, max_calls=2000)


def cost_read_from_text() -> Fit:
    """A cost printed with six decimals by another program; lstsq, or no success."""
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(20, 4)), rng.normal(size=20)
    kwargs = dict(fun=lambda x: float(f"{np.sum((a @ x - y) ** 2):f}"), x0=np.ones(4))
    return Fit(kwargs, x=np.linalg.lstsq(a, y, rcond=None)[0], atol=1e-2, may_own_up=True)


def errors_from_hess_inv() -> Fit:
    """Standard errors of a normal law's parameters; Fisher information in closed form."""
    data = np.random.default_rng(5).normal(3, 2, 200)
    kwargs = dict(
        fun=lambda p: np.sum(p[1] + 0.5 * ((data - p[0]) / np.exp(p[1])) ** 2),
        x0=[2.0, 1.0],
    )
    errors = np.array([data.std() / np.sqrt(200), 1 / np.sqrt(400)])
    return Fit(kwargs, x=[data.mean(), np.log(data.std())], check=standard_errors(errors))


def ftol_to_stop_early() -> Fit:
    """A rough answer is wanted; it should come sooner, or the option be called unused."""
    kwargs = dict(
        fun=lambda x: rosen(x) + 10,
        x0=np.full(10, 0.8),
        bounds=[(-2, 2)] * 10,
        options={"ftol": 1e-2},
    )
    return Fit(kwargs, fun=10.0, ftol=0.1, may_own_up=True, loose_option="ftol")


def large_counts_from_zero() -> Fit:
    """Counts in the thousands and raw covariates overflow exp; Newton's method."""
    rng = np.random.default_rng(3)
    z = rng.normal(size=(300, 3))
    a, y = np.c_[np.ones(300), 100 * (4 + z)], rng.poisson(np.exp(8 + z @ [0.3, -0.2, 0.1]))
    kwargs = dict(fun=lambda b: np.sum(np.exp(a @ b) - y * (a @ b)), x0=np.zeros(4))
    return Fit(kwargs, x=poisson_fit(a, y), max_calls=1000)


def zero_sum_lasso() -> Fit:
    """Coefficients that sum to 0 and a free intercept; data built from KKT."""
    rng = np.random.default_rng(1)
    a = np.c_[np.ones(60), rng.normal(size=(60, 20))]
    best = np.r_[25, 1.5, -1, -0.5, np.zeros(17)]
    weight = np.r_[0, np.full(20, 3.0)]
    y = a @ best + residual_for(a, weight * (signs(best, rng) + 0.4))
    kwargs = dict(squares(a, y), prox=L1(weight), constraints=eq(lambda x: x[1:].sum()))
    return Fit(kwargs, x=best, atol=1e-5, zeros=True, max_calls=200)


def rebalance_with_pandas() -> Fit:
    """A cost per asset on trades, all inputs in pandas; returns built from KKT."""
    names, vol = list("abcdef"), np.linspace(0.1, 0.35, 6)
    cov = pd.DataFrame(np.outer(vol, vol) * (0.3 + 0.7 * np.eye(6)), names, names)
    held = pd.Series([0.1, 0.1, 0.2, 0.2, 0.25, 0.15], names)
    best = np.array([0.3, 0.2, 0.2, 0.2, 0.1, 0.0])
    cost = pd.Series(np.linspace(0.002, 0.012, 6), names)
    mean = 2 * cov @ best + cost * [1, 1, 0.3, -0.5, -1, -1.5] + 0.04
    kwargs = dict(
        fun=lambda w: w @ cov @ w - mean @ w,
        x0=held,
        prox=Shifted(L1(cost), held),
        bounds=[(0, 1)] * 6,
        constraints=eq(lambda w: w.sum() - 1),
    )

    def check(res: OptimizeResult) -> str | None:
        return None if np.all(res.x[2:4] == 0.2) else "an asset that should rest is traded"

    return Fit(kwargs, x=best, atol=1e-5, zeros=True, check=check)


def nuclear_norm_completion() -> Fit:
    """Only the nuclear norm, two entries of a rank-one table hidden; a dual certificate."""
    u, v = np.array([1.0, -1, 2, -2, 1.5]), np.array([1.0, 2, -1, 1.5, -2, 1])
    table, hidden = np.outer(u, v).ravel(), [1, 14]
    seen = np.setdiff1d(np.arange(30), hidden)
    u, v = u / np.linalg.norm(u), v / np.linalg.norm(v)
    away = np.kron(np.eye(5) - np.outer(u, u), np.eye(6) - np.outer(v, v))
    mend = np.linalg.lstsq(away[hidden], -np.outer(u, v).ravel()[hidden], rcond=None)[0]
    assert np.linalg.norm((away @ mend).reshape(5, 6), 2) < 1
    kwargs = dict(
        fun=lambda x: 0.0,
        x0=np.zeros(30),
        prox=Nuclear((5, 6)),
        constraints=eq(lambda x: (x - table)[seen]),
    )
    return Fit(kwargs, x=table, atol=1e-5)


def median_regression() -> Fit:
    """Least absolute deviations on 500 prices; residuals built so that their signs cancel."""
    rng = np.random.default_rng(2)
    rows, best = np.c_[np.ones(248), rng.normal(size=(248, 3))], np.array([3e5, 4e4, -2e4, 1e4])
    a = np.r_[rows, rows, rows[:4] + np.eye(4, k=1)]  # each row lies once above, once below
    gaps = 1e4 * np.abs(rng.standard_t(2, 496))
    y = a @ best + np.r_[gaps[:248], -gaps[248:], np.zeros(4)]
    kwargs = dict(fun=lambda x: 0.0, x0=np.zeros(4), prox=Composed(Shifted(L1(), y), a))
    return Fit(kwargs, x=best)


def complex_step_through_norm() -> Fit:
    """jac='cs', but the norm drops the imaginary part; lstsq."""
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(20, 4)), rng.normal(size=20)
    kwargs = dict(fun=lambda x: np.linalg.norm(a @ x - y) ** 2, x0=np.zeros(4), jac="cs")
    return Fit(kwargs, x=np.linalg.lstsq(a, y, rcond=None)[0], atol=1e-5)


CASES = [
    poisson_from_ones,
    poisson_lasso_from_ones,
    dip_in_julian_days,
    position_in_map_coordinates,
    line_on_timestamps,
    wavelengths_in_metres,
    lasso_in_raw_units,
    wide_lasso_faint_penalty,
    pyproximal_total_variation,
    predator_prey_ode,
    cost_read_from_text,
    errors_from_hess_inv,
    ftol_to_stop_early,
    large_counts_from_zero,
    zero_sum_lasso,
    rebalance_with_pandas,
    nuclear_norm_completion,
    median_regression,
    complex_step_through_norm,
]


def solve(solver: str, case: Fit) -> tuple[OptimizeResult, int, str]:
    """The result, the number of calls of fun, and the text of all warnings."""
    fun = Capped(case.kwargs["fun"], case.max_calls, "fun")
    kwargs = {**case.kwargs, "fun": fun}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if solver == "ippg":
            res = minimize_ip(**kwargs)
        else:
            res = minimize(**kwargs, method=None if solver == "scipy" else solver)
    return res, fun.calls, " ".join(str(one.message) for one in caught)


def judge(solver: str, case: Fit) -> str | None:
    """Solve a case and say what is wrong, or return None if it passes."""
    res, calls, warned = solve(solver, case)
    if res.success or not case.may_own_up:
        if problem := fault(case, res, solver):
            return f"false success: {problem}" if res.success else problem
        if case.zeros and np.any((res.x == 0) != (np.asarray(case.x) == 0)):
            return "the exact zeros are not the right ones"
    if case.loose_option and case.loose_option not in f"{warned} {res.message}":
        plain = replace(case, kwargs={**case.kwargs, "options": None})
        if calls >= solve(solver, plain)[1]:
            return f"{case.loose_option} is ignored in silence: {calls} calls, as without it"
    return case.check(res) if case.check else None


def main(cases: Sequence[Callable[[], Fit]]) -> int:
    """Run the cases named on the command line (default: all); return exit status."""
    known = {make.__name__: make for make in cases}
    parser = argparse.ArgumentParser(description="Run field cases with one solver.")
    parser.add_argument("--solver", choices=["ippg", "scipy", "Nelder-Mead"], default="ippg")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    options = parser.parse_args()
    names = options.names or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"unknown case: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    passed = tried = 0
    for name in names:
        case = known[name]()
        if options.solver != "ippg" and "prox" in case.kwargs:
            continue
        start = time.perf_counter()
        try:
            problem = judge(options.solver, case)
        except (Exception, OverBudget) as error:  # noqa: BLE001
            problem = f"{type(error).__name__}: {error}"
        tried, passed = tried + 1, passed + (problem is None)
        verdict = "pass" if problem is None else "FAIL"
        note = " ".join((problem or "").split())[:130]
        line = f"{verdict} {name:32} {time.perf_counter() - start:6.2f}s {note}"
        print(line.rstrip(), flush=True)
    print(f"{passed} of {tried} pass")
    return int(passed != tried)


if __name__ == "__main__":
    sys.exit(main(CASES))
