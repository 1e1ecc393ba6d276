"""Nonconvex problems from the starts that people type: all zeros, all ones, or all equal.

    python -m tests.benchmarks.saddles [--solver ippg|scipy] [--jitter] [--seeds A B] [NAME ...]

Such a start is symmetric, so a descent method stays symmetric and ends at a saddle point. A run is
solved if it reports success at a value no higher than the median local minimum that SLSQP finds
from slightly jittered starts. A success above that is false, unless it is a local minimum itself.
Each problem runs with and without its gradient. `--jitter` shows that the runs can be passed.
The exit status is 0 only with no false success and at least 97 % solved.
"""

# ruff: noqa: C408

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ippg import minimize_ip
from ippg.prox import L1, Sphere

Array = np.ndarray
Rng = np.random.Generator


class Problem(NamedTuple):
    call: dict[str, Any]  # `fun` must take complex numbers, which give its exact gradient
    smooth: dict[str, Any] | None = None  # what replaces `prox` for scipy


def eq(fun: Callable) -> dict[str, Any]:
    return {"type": "eq", "fun": fun}


def ineq(fun: Callable) -> dict[str, Any]:
    return {"type": "ineq", "fun": fun}


def two_decays(rng: Rng) -> Problem:
    t = np.linspace(0, 5, 60)
    y = 2 * np.exp(-0.3 * t) + rng.uniform(3, 8) * np.exp(-3 * t) + rng.normal(0, 0.02, 60)

    def misfit(p: Array) -> Any:
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - y) ** 2)

    return Problem(dict(fun=misfit, x0=np.ones(4)))


def two_decays_within_bounds(rng: Rng) -> Problem:
    return Problem({**two_decays(rng).call, "bounds": [(0, 20)] * 4})


def normal_mixture(rng: Rng) -> Problem:
    data = np.r_[rng.normal(-2, 1, 150), rng.normal(3, 1, 150)]

    def density(mean: Any, log_sd: Any) -> Array:
        return np.exp(-(((data - mean) * np.exp(-log_sd)) ** 2) / 2 - log_sd)

    def loss(p: Array) -> Any:
        return -np.sum(np.log(density(p[0], p[1]) + density(p[2], p[3]) + 1e-300))

    return Problem(dict(fun=loss, x0=np.zeros(4)))


def factors(rng: Rng, start: float, shape: tuple[int, int, int] = (6, 2, 5)) -> dict[str, Any]:
    rows, rank, columns = shape
    target = rng.exponential(size=(rows, rank)) @ rng.exponential(size=(rank, columns))

    def misfit(z: Array) -> Any:
        left, right = z[: rows * rank].reshape(rows, rank), z[rows * rank :].reshape(rank, columns)
        return np.sum((left @ right - target) ** 2)

    return dict(fun=misfit, x0=np.full(rank * (rows + columns), start))


def factors_from_zeros(rng: Rng) -> Problem:
    return Problem(factors(rng, 0.0))


def factors_from_ones(rng: Rng) -> Problem:
    return Problem(factors(rng, 1.0, (20, 3, 15)))


def sparse_factors(rng: Rng) -> Problem:
    call = {**factors(rng, 1.0), "bounds": [(0, None)] * 22}
    return Problem({**call, "prox": L1(0.01)}, dict(fun=lambda z: call["fun"](z) + 0.01 * z.sum()))


def rotations_from_zero(rng: Rng) -> Problem:
    field = rng.uniform(0.5, 1.5, 5)
    return Problem(dict(fun=lambda a: field @ np.cos(a), x0=np.zeros(5)))


def largest_rectangle(rng: Rng) -> Problem:
    fence = rng.uniform(10, 100)
    limit = ineq(lambda x: fence - 2 * x[0] - x[1])
    call = dict(fun=lambda x: -x[0] * x[1], x0=np.zeros(2), bounds=[(0, None)] * 2)
    return Problem({**call, "constraints": [limit]})


def most_concentrated(rng: Rng) -> Problem:
    n = int(rng.integers(3, 9))
    call = dict(fun=lambda x: -x @ x, x0=np.full(n, 1 / n), bounds=[(0, 1)] * n)
    return Problem({**call, "constraints": [eq(lambda x: x.sum() - 1)]})


def charges_on_the_equator(rng: Rng) -> Problem:
    angles = np.sort(rng.uniform(0, 2 * np.pi, int(rng.integers(4, 7))))
    first, second = np.triu_indices(angles.size, 1)

    def energy(z: Array) -> Any:
        p = z.reshape(-1, 3)
        return np.sum(np.sum((p[first] - p[second]) ** 2, axis=1) ** -0.5)

    start = np.c_[np.cos(angles), np.sin(angles), 0 * angles].ravel()
    on_sphere = eq(lambda z: np.sum(z.reshape(-1, 3) ** 2, axis=1) - 1)
    return Problem(dict(fun=energy, x0=start, constraints=[on_sphere]))


def straight_through_an_obstacle(rng: Rng) -> Problem:
    radius = rng.uniform(0.2, 0.5)

    def effort(z: Array) -> Any:
        return np.sum(np.diff(np.vstack([[-1, 0], z.reshape(-1, 2), [1, 0]]), axis=0) ** 2)

    def clearance(z: Array) -> Array:
        path = np.vstack([[-1, 0], z.reshape(-1, 2), [1, 0]])
        return np.sum(np.vstack([path, (path[1:] + path[:-1]) / 2]) ** 2, axis=1) - radius**2

    start = np.c_[np.linspace(-1, 1, 11)[1:-1] + 0.03, np.zeros(9)].ravel()
    return Problem(dict(fun=effort, x0=start, constraints=[ineq(clearance)]))


def leading_contrast(rng: Rng) -> Problem:
    """Equal weights are an eigenvector of a ring's matrix, but not the leading one."""
    n = int(rng.integers(5, 12))
    ring = 3 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    call = dict(fun=lambda x: -x @ ring @ x, x0=np.full(n, n**-0.5), prox=Sphere())
    return Problem(call, dict(constraints=[eq(lambda x: x @ x - 1)]))


PROBLEMS = [
    two_decays,
    two_decays_within_bounds,
    normal_mixture,
    factors_from_zeros,
    factors_from_ones,
    sparse_factors,
    rotations_from_zero,
    largest_rectangle,
    most_concentrated,
    charges_on_the_equator,
    straight_through_an_obstacle,
    leading_contrast,
]


def gradient_of(fun: Callable) -> Callable[[Array], Array]:
    return lambda x: np.array([fun(x + 1e-30j * e).imag for e in np.eye(x.size)]) * 1e30


def for_scipy(problem: Problem) -> dict[str, Any]:
    call = {**problem.call, **(problem.smooth or {})}
    call.pop("prox", None)
    return call


def jittered(call: dict[str, Any], x: Array, size: float, rng: Rng) -> Array:
    moved = x + size * rng.normal(size=x.size)
    lower = [-np.inf if lb is None else lb for lb, _ in call.get("bounds", [(None, None)])]
    return np.where(moved < lower, 2 * x - moved, moved)


def local_minima(problem: Problem, x: Array, size: float, rng: Rng, tries: int) -> list[float]:
    call = for_scipy(problem)
    call |= dict(jac=gradient_of(call["fun"]), method="SLSQP", tol=1e-10, options={"maxiter": 900})
    ends = [minimize(**{**call, "x0": jittered(call, x, size, rng)}) for _ in range(tries)]
    return [end.fun for end in ends if end.success]


def outcome(problem: Problem, level: float, solver: str, exact: bool, jitter: bool) -> tuple:
    rng = np.random.default_rng(0)
    call = dict(problem.call) if solver == "ippg" else for_scipy(problem)
    if exact:
        call["jac"] = gradient_of(call["fun"])
    if jitter:
        call["x0"] = jittered(call, call["x0"], 0.05, rng)
    res = (minimize_ip if solver == "ippg" else minimize)(**call)
    margin = 1e-4 * max(abs(level), 1.0)
    if not res.success:
        return "failed", res
    if res.fun <= level + margin:
        return "solved", res
    nearby = local_minima(problem, res.x, 1e-3, rng, 3)
    return ("solved" if nearby and min(nearby) > res.fun - margin else "false"), res


def main(problems: Sequence[Callable[[Rng], Problem]]) -> int:
    known = {make.__name__: make for make in problems}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--solver", choices=["ippg", "scipy"], default="ippg")
    parser.add_argument("--jitter", action="store_true")
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 3], metavar=("A", "B"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    total: Counter[str] = Counter()
    for name in options.names or known:
        counts: Counter[str] = Counter()
        note = ""
        for seed in range(*options.seeds):
            rng = np.random.default_rng(seed)
            problem = known[name](rng)
            level = float(np.median(local_minima(problem, problem.call["x0"], 0.05, rng, 5)))
            for exact in (True, False):
                verdict, res = outcome(problem, level, options.solver, exact, options.jitter)
                counts[verdict] += 1
                if verdict != "solved":
                    note = f"{res.fun:.5g} for {level:.5g}: {res.message[:50]}"
        total += counts
        row = "".join(f"{counts[key]:3} {key}" for key in ("solved", "failed", "false"))
        print(f"{name:30}{row}   {note}".rstrip(), flush=True)
    print(f"{total['solved']} of {total.total()} solved, {total['false']} false successes")
    return int(total["false"] > 0 or total["solved"] < 0.97 * total.total())


if __name__ == "__main__":
    sys.exit(main(PROBLEMS))
