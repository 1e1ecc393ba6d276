"""Problems on a matrix under many constraints or bounds. Each takes its side and a seed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from ippg.prox import L1, Blocks, Nuclear, PSDCone, Rank, Stiefel


class Problem(NamedTuple):
    keywords: dict  # of `minimize_ip`
    conic: Callable | None = None  # takes cvxpy, and states a convex problem in it
    least: float | None = None  # of f + g, where the data were built to show it


def picks(entries, n):
    return sparse.csr_array(sparse.identity(n, format="csr"))[entries]


def low_rank(rng, side, rank):
    return (rng.normal(size=(side, rank)) @ rng.normal(size=(rank, side))).ravel()


def distance_to(target, weights=1.0):
    return {
        "fun": lambda x: np.sum(weights * (x - target) ** 2) / 2,
        "jac": lambda x: weights * (x - target),
        "x0": np.zeros(target.size),
    }


def nothing(n):
    return {"fun": lambda x: 0.0, "jac": np.zeros_like, "x0": np.zeros(n)}


def unit_diagonal(side):
    return LinearConstraint(picks(np.arange(side) * (side + 1), side**2), 1, 1)


def symmetric(matrix):
    return (matrix + matrix.T) / 2


def flat(cp, matrix):
    return cp.vec(matrix, order="C")


def completion(side, seed, slack=0.0):
    """The least nuclear norm that matches 40 % of the entries, to within `slack`."""
    rng, n = np.random.default_rng(seed), side**2
    seen = np.flatnonzero(rng.random(n) < 0.4)
    data = low_rank(rng, side, max(side // 20, 1))[seen] + slack * rng.uniform(-1, 1, seen.size)
    fit = LinearConstraint(picks(seen, n), data - slack, data + slack)

    def conic(cp):
        x = cp.Variable((side, side))
        misfit = fit.A @ flat(cp, x) - data
        return cp.normNuc(x), [misfit <= slack, misfit >= -slack] if slack else [misfit == 0]

    return Problem({**nothing(n), "prox": Nuclear((side, side)), "constraints": fit}, conic)


def noisy_completion(side, seed):
    """The same under inequalities."""
    return completion(side, seed, slack=0.3)


def ratings(side, seed):
    """A logistic loss on half the entries, a nuclear norm, and bounds on every entry."""
    rng, n = np.random.default_rng(seed), side**2
    seen = np.flatnonzero(rng.random(n) < 0.5)
    signs = np.sign(low_rank(rng, side, 2)[seen] + rng.logistic(size=seen.size))
    votes, weight = sparse.diags(-signs) @ picks(seen, n), 0.3 * side**0.5

    def conic(cp):
        x = cp.Variable((side, side))
        loss = cp.sum(cp.logistic(votes @ flat(cp, x)))
        return loss + weight * cp.normNuc(x), [x <= 1, x >= -1]

    keywords = {
        "fun": lambda x: np.logaddexp(0, votes @ x).sum(),
        "jac": lambda x: votes.T @ (1 / (1 + np.exp(-(votes @ x)))),
        "x0": np.zeros(n),
        "prox": Nuclear((side, side), weight),
        "bounds": Bounds(-1, 1),
    }
    return Problem(keywords, conic)


def robust_pca(side, seed):
    """A matrix as the sum of one of low rank and a sparse one."""
    rng, n = np.random.default_rng(seed), side**2
    data = low_rank(rng, side, max(side // 20, 1)) + 10 * rng.normal(size=n) * (rng.random(n) < 0.1)
    parts = [(slice(0, n), Nuclear((side, side))), (slice(n, 2 * n), L1(side**-0.5))]
    total = LinearConstraint(sparse.hstack([sparse.identity(n)] * 2), data, data)

    def conic(cp):
        x = cp.Variable((side, side))
        return cp.normNuc(x) + side**-0.5 * cp.norm1(flat(cp, x) - data), []

    return Problem({**nothing(2 * n), "prox": Blocks(parts), "constraints": total}, conic)


def correlation(side, seed, spread=1.0, floor=None):
    """The nearest correlation matrix, with weights up to `spread` and entries above `floor`."""
    rng = np.random.default_rng(seed)
    target = symmetric(rng.uniform(-1, 1, (side, side))).ravel()
    weights = (spread ** symmetric(rng.random((side, side)))).ravel()

    def conic(cp):
        x = cp.Variable((side, side), PSD=True)
        cost = cp.sum_squares(cp.multiply(weights**0.5, flat(cp, x) - target)) / 2
        return cost, [cp.diag(x) == 1] + ([] if floor is None else [x >= floor])

    keywords = {"prox": PSDCone(side), "constraints": unit_diagonal(side)}
    bounds = None if floor is None else Bounds(floor, np.inf)
    return Problem({**distance_to(target, weights), **keywords, "bounds": bounds}, conic)


def weighted_correlation(side, seed):
    return correlation(side, seed, spread=1e3)


def bounded_correlation(side, seed):
    return correlation(side, seed, floor=-0.1)


def graph(side, seed, density):
    return np.triu(np.random.default_rng(seed).random((side, side)) < density, 1)


def max_cut(side, seed):
    """The semidefinite relaxation of the largest cut in a random graph."""
    cost = symmetric(1.0 * graph(side, seed, 0.2)).ravel()

    def conic(cp):
        x = cp.Variable((side, side), PSD=True)
        return cost @ flat(cp, x), [cp.diag(x) == 1]

    keywords = {"fun": cost.dot, "jac": lambda x: cost, "x0": np.eye(side).ravel()}
    return Problem({**keywords, "prox": PSDCone(side), "constraints": unit_diagonal(side)}, conic)


def theta(side, seed):
    """Lovász's number of a random graph: one equality per edge."""
    n, edges = side**2, np.flatnonzero(graph(side, seed, 0.4))
    trace = LinearConstraint(sparse.csr_array(np.eye(side).reshape(1, n)), 1, 1)
    apart = LinearConstraint(picks(edges, n), 0, 0)

    def conic(cp):
        x = cp.Variable((side, side), PSD=True)
        return -cp.sum(x), [cp.trace(x) == 1, apart.A @ flat(cp, x) == 0]

    keywords = {"fun": lambda x: -x.sum(), "jac": lambda x: -np.ones(n), "x0": np.zeros(n)}
    return Problem({**keywords, "prox": PSDCone(side), "constraints": [trace, apart]}, conic)


def regression(side, seed):
    """Least squares for a matrix, with a nuclear norm and a fifth of the entries known to be 0."""
    rng, n = np.random.default_rng(seed), side**2
    a = rng.normal(size=(2 * side, side)) / side**0.5
    b = a @ low_rank(rng, side, 3).reshape(side, side) + rng.normal(size=(2 * side, side))
    zeros = LinearConstraint(picks(np.flatnonzero(rng.random(n) < 0.2), n), 0, 0)
    weight = 2 * side**0.5

    def conic(cp):
        x = cp.Variable((side, side))
        cost = cp.sum_squares(a @ x - b) / 2 + weight * cp.normNuc(x)
        return cost, [zeros.A @ flat(cp, x) == 0]

    keywords = {
        "fun": lambda x: np.sum((a @ x.reshape(side, side) - b) ** 2) / 2,
        "jac": lambda x: (a.T @ (a @ x.reshape(side, side) - b)).ravel(),
        "x0": np.zeros(n),
    }
    return Problem({**keywords, "prox": Nuclear((side, side), weight), "constraints": zeros}, conic)


def rank_completion(side, seed):
    """The least matrix of a given rank that matches half the entries; only one does."""
    rng, n, rank = np.random.default_rng(seed), side**2, max(side // 20, 1)
    truth, seen = low_rank(rng, side, rank), np.flatnonzero(rng.random(n) < 0.5)
    fit = LinearConstraint(picks(seen, n), truth[seen], truth[seen])
    keywords = {"prox": Rank((side, side), rank), "constraints": fit}
    return Problem({**distance_to(np.zeros(n)), **keywords}, least=truth @ truth / 2)


def nonnegative_rank(side, seed):
    """The nearest matrix of rank 3 with entries between 0 and 3."""
    rng = np.random.default_rng(seed)
    target = np.maximum(low_rank(rng, side, 3) + 0.3 * rng.normal(size=side**2), 0)
    return Problem({**distance_to(target), "prox": Rank((side, side), 3), "bounds": Bounds(0, 3)})


def bounded_frame(side, seed):
    """Four principal directions, none of which leans much on one variable."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(2 * side, side)) * rng.uniform(0.5, 1.5, side)
    covariance, limit = data.T @ data / len(data), 1.8 / side**0.5
    order = np.arange(4.0, 0, -1)
    keywords = {
        "fun": lambda x: -x @ (covariance @ x.reshape(side, 4) * order).ravel() / 2,
        "jac": lambda x: -(covariance @ x.reshape(side, 4) * order).ravel(),
        "x0": rng.normal(size=4 * side) / side**0.5,
    }
    return Problem({**keywords, "prox": Stiefel((side, 4)), "bounds": Bounds(-limit, limit)})


PROBLEMS = {
    build.__name__: build
    for build in (
        completion,
        noisy_completion,
        ratings,
        robust_pca,
        correlation,
        weighted_correlation,
        bounded_correlation,
        max_cut,
        theta,
        regression,
        rank_completion,
        nonnegative_rank,
        bounded_frame,
    )
}
