"""A last resort on a rough function without a gradient: a seeded evolution strategy (CMA-ES).

Differences either see only the roughness or average it away. A search that only ranks values
follows the valley through noise and along kinks, and finds the low patches that noise leaves.
"""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ippg.arrays import Array, largest, length_of
from ippg.problem.point import Point
from ippg.solver.optimality.probes import Probes

#: Beyond this many variables the search is too slow to be of use.
_MOST_VARIABLES = 20
_CALLS_PER_VARIABLE = 220
#: A generation this large averages over the patches that would trap the usual one of 4 samples.
_LEAST_SAMPLES = 20
#: The first samples spread over this share of the variables' scales, the last over this of that.
_FIRST, _LAST = 0.03, 1e-5
#: In a known valley they reach to this many times the noise, or to this multiple of that spread.
_RISE, _WIDEST = 12.0, 10.0


def lower_point(probes: Probes, scales: Array, hessian: Array | None) -> Point | None:
    """A lower point with its derivatives, if the problem suits the search and one is found.

    `hessian` is that of the smooth part of a noisy function, if it has been measured.
    """
    problem, point = probes.problem, probes.point
    free = (problem.lb < problem.ub).nonzero()[0]
    suits = problem.smooth.differenced and problem.term is None
    if not (suits and 0 < free.size <= _MOST_VARIABLES and probes.strict.all()):
        return None
    spread = _FIRST * np.minimum(scales, problem.ub - problem.lb)[free]
    strategy, rng = _Strategy(free.size), np.random.default_rng(0)
    if hessian is not None:
        strategy.fit_to(hessian[np.ix_(free, free)] * spread * spread[:, None] / probes.noise)
    best, least = point.x, point.f
    for _ in range(_CALLS_PER_VARIABLE * free.size // strategy.samples):
        trials = np.tile(point.x, (strategy.samples, 1))
        trials[:, free] += strategy.sample(rng) * spread
        trials = probes.clipped(trials)
        values = np.nan_to_num([probes.value(x) for x in trials], nan=inf, posinf=inf)
        order = np.argsort(values, kind="stable")
        if values[order[0]] < least:
            best, least = trials[order[0]], float(values[order[0]])
        strategy.adapt((trials[order] - point.x)[:, free] / spread)
        if not strategy.spread > _LAST:
            break
    if best is point.x:
        return None
    lower = probes.criteria.differentiate(
        best, least, problem.constraint_values(best), probes.strict
    )
    return lower if lower.is_finite() else None


class _Strategy:
    """A normal distribution that moves towards its best samples, with the usual learning rates."""

    def __init__(self, n: int) -> None:
        self.n, self.samples = n, _LEAST_SAMPLES + int(3 * np.log(n))
        parents = self.samples // 2
        weights = np.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
        self.weights = weights / weights.sum()
        self.mass = mass = 1 / self.weights.dot(self.weights)
        self.path_rate = (mass + 2) / (n + mass + 5)
        self.rank_one_rate = 2 / ((n + 1.3) ** 2 + mass)
        rank_mu_rate = 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass)
        self.rank_mu_rate = min(rank_mu_rate, 1 - self.rank_one_rate)
        self.mean, self.step_size, self.covariance = np.zeros(n), 1.0, np.eye(n)
        self.path, self.isotropic_path = np.zeros((2, n))
        self.axes, self.lengths = np.eye(n), np.ones(n)

    @property
    def spread(self) -> float:
        return self.step_size * largest(self.lengths)

    def fit_to(self, hessian: Array) -> None:
        """Cover the valley as far as it rises by a few units, within reason."""
        curvatures, self.axes = np.linalg.eigh(hessian)
        self.lengths = np.minimum(np.sqrt(_RISE / np.abs(curvatures)), _WIDEST)
        self.covariance = (self.axes * self.lengths**2).dot(self.axes.T)

    def sample(self, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((self.samples, self.n))
        return self.mean + self.step_size * (normal * self.lengths).dot(self.axes.T)

    def adapt(self, ranked: Array) -> None:
        moves = (ranked[: self.weights.size] - self.mean) / self.step_size
        move, rate = self.weights.dot(moves), self.path_rate
        self.mean = self.mean + self.step_size * move

        gain = sqrt(rate * (2 - rate) * self.mass)
        whitened = self.axes.dot(move.dot(self.axes) / self.lengths)
        self.path = (1 - rate) * self.path + gain * move
        self.isotropic_path = (1 - rate) * self.isotropic_path + gain * whitened
        # A path longer than a random walk's calls for longer steps.
        excess = length_of(self.isotropic_path) / sqrt(self.n - 0.5) - 1
        self.step_size *= np.exp(min(rate / (1 + rate) * excess, 1.0))

        self.covariance *= 1 - self.rank_one_rate - self.rank_mu_rate
        self.covariance += self.rank_one_rate * np.outer(self.path, self.path)
        self.covariance += self.rank_mu_rate * (moves.T * self.weights).dot(moves)
        variances, self.axes = np.linalg.eigh(self.covariance)
        self.lengths = np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
