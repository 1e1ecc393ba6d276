"""More models with several terms, judged as those of `terms.py` are, and with the same flags.

python -m tests.benchmarks.more_terms [NAME ...]
"""

# ruff: noqa: C408

import sys

import cvxpy as cv
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit

from ippg import prox
from tests.benchmarks import terms
from tests.benchmarks.terms import (
    Case,
    differences,
    linear,
    market,
    picture,
    regression,
    slopes,
    squares,
    unseen,
    variation,
)


def identity(n):
    return sparse.csr_array(sparse.eye(n))


def norms(x, groups):
    return cv.sum(cv.norm(x[groups], 2, axis=1))


def sparse_truth(n, rng, share=0.1):
    return rng.normal(size=n) * (rng.random(n) < share)


def overlapping_groups(scale, rng):
    n = 10 * int(30 * scale)
    first, second = np.arange(n).reshape(-1, 10), np.arange(5, n - 5).reshape(-1, 10)
    a, b = regression(200, sparse_truth(n // 30, rng, 0.3).repeat(30), rng)
    return Case(
        squares(a, b),
        lambda: prox.GroupL2(first, 0.15) + prox.GroupL2(second, 0.15) + prox.L1(0.01),
        lambda x: (
            cv.sum_squares(a @ x - b) / 2
            + 0.15 * (norms(x, first) + norms(x, second))
            + 0.01 * cv.norm1(x),
            [],
        ),
        kinks=[0],
    )


def robust_trend(scale, rng):
    """A piecewise linear trend through outliers."""
    n = int(2000 * scale)
    b = np.cumsum(rng.normal(size=10).repeat(n // 10)) / 100 + 0.3 * rng.standard_t(2, n)
    d = differences(n - 1) @ differences(n)
    return Case(
        linear(np.zeros(n), np.zeros(n)),
        lambda: prox.Shifted(prox.Huber(0.5), b) + prox.Composed(prox.L1(100), d),
        lambda x: (cv.sum(cv.huber(x - b, 0.5)) / 2 + 100 * cv.norm1(d @ x), []),
    )


def slope(scale, rng):
    n = int(100 * scale)
    (a, b), weights = regression(80, sparse_truth(n, rng), rng), np.linspace(0.2, 0.02, n)
    return Case(
        squares(a, b) | dict(constraints=LinearConstraint(np.ones(n), 0, 0)),
        lambda: prox.SortedL1(weights),
        lambda x: (
            cv.sum_squares(a @ x - b) / 2 + cv.dotsort(cv.abs(x), weights),
            [cv.sum(x) == 0],
        ),
        kinks=[0],
    )


def grouped_machine(scale, rng):
    a, groups = rng.normal(size=(k := int(1500 * scale), 60)), np.arange(60).reshape(-1, 4)
    m = np.sign(a[:, :12] @ rng.normal(size=12) + rng.normal(size=k))[:, None] * a
    return Case(
        linear(np.zeros(60), np.zeros(60)),
        lambda: prox.Composed(prox.Hinge(), m) / k + prox.GroupL2(groups, 0.05),
        lambda x: (cv.sum(cv.pos(1 - m @ x)) / k + 0.05 * norms(x, groups), []),
        kinks=[0],
    )


def chebyshev(scale, rng):
    """The best uniform fit by a rising polynomial."""
    t = np.linspace(-1, 1, int(1500 * scale))
    a, b = np.polynomial.chebyshev.chebvander(t, 20), np.cbrt(t + 0.3)
    rises = np.diff(a[::10], axis=0)
    return Case(
        linear(np.zeros(21), np.zeros(21)) | dict(constraints=LinearConstraint(rises, 0, np.inf)),
        lambda: prox.Composed(prox.LInfNorm(), a, -b),
        lambda x: (cv.norm_inf(a @ x - b), [rises @ x >= 0]),
    )


def bounded_steps(scale, rng):
    """A long series with uneven errors, between limits that vary."""
    n = int(10_000 * scale)
    b = rng.normal(size=20).repeat(n // 20) + 0.5 * rng.normal(size=n)
    root, high = sparse.csr_array(sparse.diags(rng.uniform(0.5, 2, n))), np.linspace(0.5, 1.5, n)
    return Case(
        squares(root, root @ b) | dict(bounds=Bounds(-1, high)),
        lambda: prox.TotalVariation(n, 5),
        lambda x: (cv.sum_squares(root @ (x - b)) / 2 + 5 * cv.tv(x), [x >= -1, x <= high]),
    )


def salt_and_pepper(scale, rng):
    shape = (side := int(48 * scale**0.5), side)
    b = np.where(rng.random(side**2) < 0.2, rng.integers(2, size=side**2), picture(side, rng))
    d = sparse.vstack(slopes(shape))
    return Case(
        linear(0 * b, 0 * b) | dict(bounds=Bounds(0, 1)),
        lambda: prox.Shifted(prox.L1(), b) + prox.TotalVariation(shape, 0.7, isotropic=False),
        lambda x: (cv.norm1(x - b) + 0.7 * cv.norm1(d @ x), [x >= 0, x <= 1]),
        kinks=[b],
    )


def volume(scale, rng):
    shape = (side := int(12 * scale ** (1 / 3)), side, side)
    ball = np.sum((np.indices(shape) / side - 0.5) ** 2, axis=0).ravel() < 0.1
    b = ball + 0.3 * rng.normal(size=ball.size)
    return Case(
        squares(identity(b.size), b) | dict(bounds=Bounds(0, 0.9)),
        lambda: prox.TotalVariation(shape, 0.15) + prox.L1(0.05),
        lambda x: (
            cv.sum_squares(x - b) / 2 + 0.15 * variation(x, shape) + 0.05 * cv.norm1(x),
            [x >= 0, x <= 0.9],
        ),
        kinks=[0],
    )


def sparse_and_low_rank(scale, rng):
    shape = (side := int(12 * scale**0.5), side)
    b = np.outer(*sparse_truth(2 * side, rng, 0.5).reshape(2, -1)).ravel()
    b += 0.1 * rng.normal(size=b.size)
    return Case(
        squares(identity(b.size), b),
        lambda: prox.Nuclear(shape, 0.4) + prox.L1(0.08),
        lambda x: (
            cv.sum_squares(x - b) / 2
            + 0.4 * cv.normNuc(x.reshape(shape, order="C"))
            + 0.08 * cv.norm1(x),
            [],
        ),
        kinks=[0],
    )


def fused_logistic(scale, rng):
    n = 20 * int(10 * scale)
    a = rng.normal(size=(400, n))
    m = np.sign(a @ sparse_truth(20, rng, 0.3).repeat(n // 20) + rng.normal(size=400))[:, None] * a

    def loss(x):
        return np.logaddexp(0, -(z := m @ x)).sum(), -expit(-z) @ m

    return Case(
        dict(fun=loss, x0=np.zeros(n), jac=True),
        lambda: prox.L1(2) + prox.TotalVariation(n, 8),
        lambda x: (cv.sum(cv.logistic(-m @ x)) + 2 * cv.norm1(x) + 8 * cv.tv(x), []),
        kinks=[0],
    )


def square_root_lasso(scale, rng):
    n = int(300 * scale)
    a, b = regression(200, sparse_truth(n, rng, 0.05), rng)
    return Case(
        linear(np.zeros(n), np.zeros(n)),
        lambda: prox.Composed(prox.L2Norm(), a, -b) + prox.L1(0.15),
        lambda x: (cv.norm(a @ x - b) + 0.15 * cv.norm1(x), []),
        kinks=[0],
    )


def basis_pursuit(scale, rng):
    """The least sum of sizes that explains the data to within their noise."""
    n = int(400 * scale)
    a, b = regression(120, sparse_truth(n, rng, 0.04), rng)
    return Case(
        linear(np.zeros(n), np.zeros(n)),
        lambda: prox.L1() + prox.Composed(prox.Ball(0.3), a, -b),
        lambda x: (cv.norm1(x), [cv.norm(a @ x - b) <= 0.3]),
        kinks=[0],
    )


def tracking(scale, rng):
    """Follow an index under a cap on the turnover, with a cost for each sector that is held."""
    loads, own, _ = market(n := 10 * int(20 * scale), rng)
    root, sectors = np.r_[loads.T, np.diag(own)] * 10, np.arange(n).reshape(-1, 10)
    held, b = rng.dirichlet(np.full(n, 0.3)), root @ rng.dirichlet(np.full(n, 0.3))
    return Case(
        squares(root, b) | dict(x0=held),
        lambda: prox.Simplex() + prox.Shifted(prox.L1Ball(0.4), held) + prox.GroupL2(sectors, 0.02),
        lambda x: (
            cv.sum_squares(root @ x - b) / 2 + 0.02 * norms(x, sectors),
            [x >= 0, cv.sum(x) == 1, cv.norm1(x - held) <= 0.4],
        ),
        kinks=[0, held],
    )


def many_tasks(scale, rng):
    """Several regressions that share their features."""
    shape, a = (rows := int(80 * scale), 6), rng.normal(size=(100, int(80 * scale))) / 10
    b = a @ (rng.normal(size=shape) * (rng.random((rows, 1)) < 0.15))
    b += 0.05 * rng.normal(size=b.shape)

    def loss(x):
        residual = a @ x.reshape(shape) - b
        return np.sum(residual**2) / 2, (a.T @ residual).ravel()

    def model(x):
        w = x.reshape(shape, order="C")
        largest = cv.sum(cv.max(cv.abs(w), axis=1))
        return cv.sum_squares(a @ w - b) / 2 + 0.3 * largest + 0.02 * cv.norm1(x), []

    return Case(
        dict(fun=loss, x0=np.zeros(6 * rows), jac=True),
        lambda: prox.Rows(prox.LInfNorm(0.3), shape) + prox.L1(0.02),
        model,
        kinks=[0],
    )


def raw_units(scale, rng):
    """A median regression of prices on columns from 1e-3 to 1e5, some of them far from 0."""
    units = 10.0 ** np.linspace(-3, 5, 12)
    a = np.c_[(rng.normal(size=(k := int(1000 * scale), 12)) + 3) * units, np.ones(k)]
    b = 2e5 + a[:, :12] @ (3e4 * sparse_truth(12, rng, 0.5) / units) + 1e4 * rng.standard_t(2, k)
    weights = np.r_[30 * units, 0]
    return Case(
        linear(np.zeros(13), np.zeros(13)),
        lambda: prox.Composed(prox.L1(), a, -b) + prox.L1(weights),
        lambda x: (cv.norm1(a @ x - b) + weights @ cv.abs(x), []),
        kinks=[0],
    )


def without_gradients(scale, rng):
    (a, b), d = regression(40, np.repeat([0, 1.0, 0, -1], 5), rng), differences(20)
    cap = NonlinearConstraint(lambda x: np.exp(x).sum(), -np.inf, 22)
    return Case(
        dict(fun=lambda x: np.sum((a @ x - b) ** 2) / 2, x0=np.zeros(20), constraints=cap),
        lambda: prox.L1(0.05) + prox.Composed(prox.L1(0.1), d),
        lambda x: (
            cv.sum_squares(a @ x - b) / 2 + 0.05 * cv.norm1(x) + 0.1 * cv.norm1(d @ x),
            [cv.sum(cv.exp(x)) <= 22],
        ),
        kinks=[0],
    )


def unseen_blur(scale, rng):
    """Both the robust misfit and the variation are terms, and the blur is known by products."""
    shape = (side := int(48 * scale**0.5), side)
    smear = sparse.diags([1.0, 2, 1], range(-1, 2), shape) / 4
    blur = sparse.csr_array(sparse.kron(smear, smear))
    b = blur @ picture(side, rng) + 0.02 * rng.standard_t(2, side**2)
    return Case(
        linear(0 * b, 0 * b) | dict(tol=1e-4),
        lambda: (
            prox.Composed(prox.Huber(0.05), unseen(blur), -b) + prox.TotalVariation(shape, 0.01)
        ),
        lambda x: (cv.sum(cv.huber(blur @ x - b, 0.05)) / 2 + 0.01 * variation(x, shape), []),
        gap=1e-3,
    )


def few_holdings_at_risk(scale, rng):
    """At most three of nine assets, for the least mean of the worst losses."""
    loads, own, mean = market(9, rng)
    losses = rng.standard_t(4, (200, 5)) @ loads.T + own * rng.normal(size=(200, 9)) - mean
    held = np.full(9, 1 / 9)
    rules = prox.Simplex() + prox.Cardinality(3) + prox.Shifted(prox.L1(0.01), held)
    return Case(
        linear(np.zeros(9), held),
        lambda: rules + prox.Composed(prox.SumLargest(10, 0.1), losses),
        lambda x: (
            cv.sum_largest(losses @ x, 10) / 10 + 0.01 * cv.norm1(x - held),
            [x >= 0, cv.sum(x) == 1],
        ),
        kinks=[0, held],
        gap=0.02,
        most=3,
    )


CASES = [
    overlapping_groups,
    robust_trend,
    slope,
    grouped_machine,
    chebyshev,
    bounded_steps,
    salt_and_pepper,
    volume,
    sparse_and_low_rank,
    fused_logistic,
    square_root_lasso,
    basis_pursuit,
    tracking,
    many_tasks,
    raw_units,
    without_gradients,
    unseen_blur,
    few_holdings_at_risk,
]

if __name__ == "__main__":
    sys.exit(terms.main(CASES))
