"""Section 5.2 of the paper: three studies of nonnegative principal component analysis."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeResult

from ippg import minimize_ip
from ippg.arrays import Array
from ippg.experiments.profiles import geometric_mean
from ippg.experiments.table import Table
from ippg.prox import Sphere

SIGNAL_TO_NOISE = (0.05, 0.1, 0.25, 0.5, 1.0)
DENSITIES = (0.1, 0.3, 0.7, 0.9)
DRAWS = 5
INSTANCES = len(SIGNAL_TO_NOISE) * len(DENSITIES) * DRAWS  # of each dimension
SEED = 0
_NO_LIMIT = 10**9


class Instance(NamedTuple):
    n: int
    snr: float
    density: float
    draw: int

    def generate(self) -> tuple[Array, Array]:
        """The matrix Z and the start. They depend on nothing but the fields."""
        n = self.n
        percents = round(100 * self.snr), round(100 * self.density)
        rng = np.random.default_rng([SEED, n, *percents, self.draw])
        support = rng.choice(n, max(1, percents[1] * n // 100), replace=False)
        signal = np.zeros(n)
        signal[support] = 1 / np.sqrt(support.size)
        # Adding the transpose gives the variance 1/n off the diagonal, and 2/n on it.
        noise = rng.normal(0, np.sqrt(0.5 / n), (n, n))
        x0 = rng.uniform(0, 3, n)
        Z = np.sqrt(self.snr) * np.outer(signal, signal) + (noise + noise.T)
        return Z, x0 / np.linalg.norm(x0)


class Solver(NamedTuple):
    method: str = "ip-fb"
    tol: float = 1e-3
    theta_mu: float = 0.25
    theta_eps: float = 0.25
    regret: float | str = 1.1


class Case(NamedTuple):
    """An `Instance` and a `Solver`, flat, as a line of the table."""

    n: int
    snr: float
    density: float
    draw: int
    method: str
    tol: float
    theta_mu: float
    theta_eps: float
    regret: float | str

    def solve(self, directory: Path) -> OptimizeResult:
        Z, x0 = Instance(self.n, self.snr, self.density, self.draw).generate()
        options = {"theta_mu": self.theta_mu, "theta_eps": self.theta_eps, "regret": self.regret}
        # As in the paper, x >= 0 is a constraint under the barrier, and not a bound.
        nonnegative = LinearConstraint(sparse.identity(self.n, format="csr"), 0, np.inf)

        def value_and_gradient(x: Array) -> tuple[float, Array]:
            image = Z @ x
            return -x.dot(image), -2 * image

        return minimize_ip(
            value_and_gradient, x0, Sphere(), method=self.method, jac=True,
            constraints=nonnegative, tol=self.tol,
            options={**options, "maxiter": _NO_LIMIT} if self.method == "ip-fb" else None,
        )  # fmt: skip


@dataclass(frozen=True)
class Study:
    subject: str
    legend: str  # what the labels of the variants stand for
    variants: dict[str, Solver]  # of "ip-fb", by label
    base: str  # the variant that orders the epi-profile
    dimensions: tuple[int, ...]  # the paper's; each has 100 instances
    sample: dict[int, int]  # how many instances of each dimension run by default
    tiny: dict[int, int]

    @property
    def solvers(self) -> dict[str, Solver]:
        """The variants, and last the default method at the tightest tolerance."""
        return {**self.variants, "ip-newton": Solver("ip-newton")}

    def instances(self, size: str | int) -> list[Instance]:
        """The named sample, or this many instances of each of the paper's dimensions.

        A subsample is the head of a seeded shuffle, so it counts towards the full grid.
        """
        if isinstance(size, int):
            counts = dict.fromkeys(self.dimensions, size)
        else:
            full = dict.fromkeys(self.dimensions, INSTANCES)
            counts = {"sample": self.sample, "tiny": self.tiny, "full": full}[size]
        chosen = []
        for n, count in counts.items():
            grid = list(product([n], SIGNAL_TO_NOISE, DENSITIES, range(DRAWS)))
            order = np.random.default_rng([SEED, n]).permutation(len(grid))[:count]
            chosen += [(rank, Instance(*grid[index])) for rank, index in enumerate(order)]
        # The dimensions take turns, which keeps the progress bar's estimate fair.
        return [instance for _, instance in sorted(chosen)]

    def cases(self, size: str | int) -> list[Case]:
        pairs = product(self.instances(size), self.solvers.values())
        return [Case._make(instance + solver) for instance, solver in pairs]


_THETAS = (0.5, 0.25, 0.125)
_SMALL = (10, 15, 20, 25, 30)
STUDIES = {
    "pca-thetas": Study(
        subject="the nine pairs of theta_mu and theta_eps",
        legend=r"$\theta_\mu,\ \theta_\varepsilon$",
        variants={
            f"{Fraction(mu)}, {Fraction(eps)}": Solver(theta_mu=mu, theta_eps=eps)
            for mu, eps in product(_THETAS, _THETAS)
        },
        base="1/4, 1/4",
        dimensions=_SMALL,
        sample=dict.fromkeys(_SMALL, 2),
        tiny={2: 2},
    ),
    "pca-regret": Study(
        subject="the five regret rules",
        legend="regret",
        variants={str(rule): Solver(regret=rule) for rule in (1, 1.1, 1.25, 1.5, "adaptive")},
        base="1.1",
        dimensions=_SMALL,
        sample=dict.fromkeys(_SMALL, 4),
        tiny={2: 2},
    ),
    "pca-size": Study(
        subject="size against tolerance",
        legend="tolerance",
        variants={f"10^{power:g}": Solver(tol=10.0**power) for power in (-1.5, -2, -2.5, -3)},
        base="10^-1.5",
        dimensions=(10, 32, 100, 316, 1000),
        sample={10: 10, 32: 10, 100: 6},
        tiny={2: 2, 3: 1},
    ),
}


@dataclass(frozen=True)
class Results:
    """A study's gradient counts: a row per solver, a column per instance, inf for a failure."""

    labels: list[str]
    n: Array
    costs: Array

    @classmethod
    def of(cls, study: Study, size: str | int, table: Table) -> Results:
        outcomes = [table[case] for case in study.cases(size)]
        costs = np.array([np.inf if ended.status else ended.gradients for ended in outcomes], float)
        n = np.array([instance.n for instance in study.instances(size)])
        return cls(list(study.solvers), n, costs.reshape(n.size, -1).T)

    def summary(self) -> str:
        dimensions = np.unique(self.n)
        columns = "".join(f"{f'n={n}':>10}" for n in dimensions)
        lines = [f"{'solver':11}{'solved':>9}{'gradients':>11}{columns}"]
        for label, costs in zip(self.labels, self.costs, strict=True):
            solved = costs[np.isfinite(costs)]
            mean = geometric_mean(solved) if solved.size else np.nan
            medians = "".join(f"{np.median(costs[self.n == n]):10,.0f}" for n in dimensions)
            lines.append(f"{label:11}{f'{solved.size}/{costs.size}':>9}{mean:11,.0f}{medians}")
        lines.append("Gradients are geometric means over the solved runs, then medians for each n.")
        return "\n".join(lines)
