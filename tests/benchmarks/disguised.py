"""Easy convex fits in the disguises that real data gives them. Is the verdict true?

    python -m tests.benchmarks.disguised [--solver ippg|scipy] [--seeds 0 600] [--verbose]

Each seed draws a regression, a side condition and a few disguises. The minimiser is built in, so
the excess of the objective is known, in log-likelihood units. A fit is solved if it claims success
within 1e-4 of the least, and a false success if it claims it beyond 1e-2 or outside the
constraints. scipy skips the fits that have an L1 term.
"""

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

import ippg

Array = NDArray[np.float64]
Loss = Callable[
    [Array, Array], tuple[Array, Array]
]  # (prediction, target) -> value and slope per row

LOSSES: dict[str, Loss] = {
    "squares": lambda t, m: ((t - m) ** 2 / 2, t - m),
    "logistic": lambda t, m: (
        np.logaddexp(0, t) - special.expit(m) * t,
        special.expit(t) - special.expit(m),
    ),
    "poisson": lambda t, m: (np.exp(t) - np.exp(m) * t, np.exp(t) - np.exp(m)),
    "log-cosh": lambda t, m: (np.logaddexp(t - m, m - t), np.tanh(t - m)),
}
SIDES = ("free", "bounds", "equality", "ball", "l1")
DISGUISES = (
    "units",
    "offsets",
    "tiny or huge objective",
    "added constant",
    "far start",
    "raw columns",
    "no jac",
)


@dataclass
class Fit:
    call: dict[str, Any]
    labels: list[str]
    errors: Callable[[Array], tuple[float, float]]  # the excess and the violation, both undisguised


def draw(seed: int, losses: Mapping[str, Loss]) -> Fit:
    rng = np.random.default_rng(seed)
    name, side = str(rng.choice(list(losses))), str(rng.choice(SIDES))
    worn = [one for one in DISGUISES if rng.random() < (0.5 if one == "no jac" else 0.3)]
    n = int(rng.choice([2, 3, 5, 10, 20] if "no jac" in worn else [2, 3, 5, 10, 20, 60, 300]))
    rows = 200 + 3 * n
    a, best = rng.normal(size=(rows, n)) / n**0.5, rng.normal(size=n)
    target = a @ best + 0.3 * rng.normal(size=rows)
    if "raw columns" in worn:  # far from centred, beside an intercept
        shift = np.r_[0, 10 ** rng.uniform(0, 2, n - 1)] / n**0.5
        a, best[0] = np.c_[np.ones(rows), a[:, 1:]] + shift, -shift @ best
        target = a @ best + 0.3 * rng.normal(size=rows)

    held = (rng.random(n) < 0.4) & (np.arange(n) > 0)
    push, normal, weight = np.zeros(n), rng.normal(size=n), np.zeros(n)
    lower, centre = np.full(n, -np.inf), best - normal
    if side == "bounds":
        lower, push = np.where(held, best, best - 10), -3.0 * held
    elif side in ("equality", "ball"):
        push = 3 * normal
    elif side == "l1":
        weight, centre = np.full(n, 3.0), np.where(held, best, best - normal)
        push = weight * np.where(held, rng.uniform(-0.8, 0.8, n), np.sign(normal))
    tilt = losses[name](a @ best, target)[1] @ a + push

    def smooth(z: Array) -> tuple[float, Array]:
        value, slope = losses[name](a @ z, target)
        return value.sum() - tilt @ (z - best), slope @ a - tilt

    unit = 10 ** rng.uniform(-5, 5, n) if "units" in worn else np.ones(n)
    offset = (
        10 ** rng.uniform(0, 6, n) * (rng.random(n) < 0.5) if "offsets" in worn else np.zeros(n)
    )
    scale = 10 ** rng.uniform(-8, 8) if "tiny or huge objective" in worn else 1.0
    constant = 10 ** rng.uniform(3, 6) if "added constant" in worn else 0.0
    away = rng.normal(size=n)
    start = best + away / np.abs(a @ away).max() * (
        rng.uniform(20, 60) if "far start" in worn else 2
    )

    def plain(x: Array) -> Array:
        return x / unit - offset

    def disguise(z: Array) -> Array:
        return (z + offset) * unit

    def outside(z: Array) -> float:
        return (
            normal @ (z - best)
            if side == "equality"
            else (z - centre) @ (z - centre) - normal @ normal
        )

    call = {"fun": lambda x: scale * (smooth(plain(x))[0] + constant), "x0": disguise(start)}
    row = {"type": "eq" if side == "equality" else "ineq", "fun": lambda x: -outside(plain(x))}
    if "no jac" not in worn:
        call["jac"] = lambda x: scale * smooth(plain(x))[1] / unit
        row["jac"] = lambda x: -(normal if side == "equality" else 2 * (plain(x) - centre)) / unit
    if side == "bounds":  # clipping a start with raw columns would move it very far
        call |= {"bounds": optimize.Bounds(disguise(lower), np.inf)}
        away = np.where(held, np.abs(away), away)
        reach = np.abs(a @ (start - best)).max()
        call["x0"] = disguise(np.maximum(best + away / np.abs(a @ away).max() * reach, lower))
    elif side in ("equality", "ball"):
        call["constraints"] = row
    elif side == "l1":
        call["prox"] = ippg.prox.Shifted(ippg.prox.L1(scale * weight / unit), disguise(centre))

    def errors(x: Array) -> tuple[float, float]:
        z = plain(x)
        excess = (
            smooth(z)[0] - smooth(best)[0] + weight @ (np.abs(z - centre) - np.abs(best - centre))
        )
        broken = {"equality": abs(outside(z)), "ball": outside(z)}.get(side, np.max(lower - z))
        return excess, broken

    return Fit(call, [name, side, f"n = {n}", *worn], errors)


def main(losses: Mapping[str, Loss], seeds: tuple[int, int]) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solver", choices=["ippg", "scipy"], default="ippg")
    parser.add_argument("--seeds", nargs=2, type=int, default=seeds, metavar=("FIRST", "END"))
    parser.add_argument("--verbose", action="store_true", help="list every fit that is not solved")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts: dict[str, Counter[str]] = {label: Counter() for label in (*SIDES, *DISGUISES, "all")}
    calls = []
    for seed in range(*options.seeds):
        fit = draw(seed, losses)
        if options.solver == "ippg":
            result = ippg.minimize_ip(**fit.call)
        elif "prox" in fit.call:
            continue
        else:
            result = optimize.minimize(**fit.call)
        excess, broken = fit.errors(result.x)
        verdict = "failed"
        if result.success and excess <= 1e-4 and broken <= 1e-5:
            verdict = "solved"
        elif result.success and not (excess <= 1e-2 and broken <= 1e-3):
            verdict = "false"
        calls.append(result.nfev)
        for label in counts.keys() & {*fit.labels, "all"}:
            counts[label][verdict] += 1
        if options.verbose and verdict != "solved":
            labels = ", ".join(fit.labels)
            print(f"{seed:5} {verdict:6} excess {excess:8.1e}  {labels}: {result.message[:50]}")
    for label, count in counts.items():
        tallies = (f"{count[verdict]:5} {verdict}" for verdict in ("solved", "failed", "false"))
        print(f"{label:24}{''.join(tallies)}")
    total = counts["all"]
    print(
        f"{total['solved']} of {total.total()} solved, {total['false']} false successes, "
        f"median {median(calls):.0f} calls"
    )
    return int(total["false"] > 0 or total["solved"] < 0.98 * total.total())


if __name__ == "__main__":
    sys.exit(main(LOSSES, (0, 600)))
