"""Problems whose answers are known, and a judge that trusts nothing but a result's fields."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip

SOLVED, LIMIT, INFEASIBLE, UNBOUNDED, STALLED, NOT_FINITE, STOPPED = 0, 1, 2, 3, 4, 5, 99


def solve(fun, x0, prox=None, **keywords):
    """The default method, with a limit that ends a runaway solve early."""
    return minimize_ip(fun, x0, prox, **{"maxiter": 400, **keywords})


def distance_to(target, derivatives=True):
    """The keywords `fun` and `jac` for |x - target|^2 / 2."""
    target = np.asarray(target, dtype=float)
    return {
        "fun": lambda x: (x - target) @ (x - target) / 2,
        "jac": (lambda x: x - target) if derivatives else None,
    }


def row(fun, jac, lb=-np.inf, ub=np.inf, derivatives=True, **keywords):
    return NonlinearConstraint(fun, lb, ub, jac=jac if derivatives else "2-point", **keywords)


def ball(lb=-np.inf, ub=np.inf, center=0.0, **keywords):
    """The row lb <= |x - center|^2 <= ub."""
    return row(lambda x: np.sum((x - center) ** 2), lambda x: 2 * (x - center), lb, ub, **keywords)


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0.0)


def guarded(function, inside):
    def checked(x, *rest):
        assert inside(x), f"called outside, at {x.tolist()}"
        return function(x, *rest)

    return checked


def assert_solved(result, x, tol=5e-7, gradients=np.inf):
    """Success at x, by default to about seven digits."""
    assert result.success, result.message
    assert_allclose(result.x, x, rtol=tol, atol=tol)
    assert result.njev <= gradients


def assert_complementary(values, lb, ub, y, tol):
    """A multiplier is positive only at an upper limit, and negative only at a lower one."""
    assert np.all(values >= lb - tol) and np.all(values <= ub + tol)
    gap = np.where(y > 0, ub - values, values - lb)
    assert np.max(np.abs(y) * np.minimum(gap, 1), initial=0) <= tol


@dataclass(frozen=True)
class Planted:
    """A strongly convex problem whose only minimiser is `x`. With d the offset from it,

    f = slope.d + d.Q d / 2 + sum(d^4) / 20,  and the rows are  A (x + d) + bend d^2 / 2.
    """

    x: np.ndarray
    y: np.ndarray
    x0: np.ndarray
    slope: np.ndarray
    Q: sparse.csr_array
    A: sparse.csr_array
    bend: sparse.csr_array
    row_lb: np.ndarray
    row_ub: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    prox: object

    def fun(self, x):
        d = x - self.x
        return self.slope @ d + d @ (self.Q @ d) / 2 + np.sum(d**4) / 20

    def jac(self, x):
        d = x - self.x
        return self.slope + self.Q @ d + d**3 / 5

    def hess(self, x):
        return self.Q + diagonal(0.6 * (x - self.x) ** 2)

    def rows(self, x):
        return self.A @ x + self.bend @ (x - self.x) ** 2 / 2

    def rows_jac(self, x):
        return self.A + self.bend * (x - self.x)

    def rows_hess(self, x, v):
        return diagonal(self.bend.T @ v)

    def in_bounds(self, x):
        return np.all(self.lb <= x) and np.all(x <= self.ub)

    def inside(self, x):
        """Whether the bounds and the inequalities hold."""
        c = self.rows(x)
        holds = (self.row_lb <= c) & (c <= self.row_ub)
        return self.in_bounds(x) and np.all(holds | (self.row_lb == self.row_ub))

    def keywords(self, derivatives=True, keep_feasible=False, **rows_keywords):
        """The arguments of a solve, with functions that fail where they must not be called."""
        may_relax = np.any(self.row_lb == self.row_ub) and not keep_feasible
        allowed = self.in_bounds if may_relax else self.inside
        rows = row(
            guarded(self.rows, self.in_bounds),
            guarded(self.rows_jac, self.in_bounds),
            self.row_lb,
            self.row_ub,
            derivatives,
            keep_feasible=keep_feasible,
            **rows_keywords,
        )
        return {
            "fun": guarded(self.fun, allowed),
            "x0": self.x0,
            "jac": guarded(self.jac, allowed) if derivatives else None,
            "bounds": Bounds(self.lb, self.ub),
            "constraints": rows,
        }

    def certify(self, result, tol=1e-5):
        """Recompute the KKT conditions from the returned fields."""
        assert result.success, result.message
        x, y = result.x, result.y
        assert self.in_bounds(x)
        assert_allclose(result.jac, self.jac(x), rtol=0, atol=tol)
        residual = self.jac(x) + result.subgradient + self.rows_jac(x).T @ y + result.y_bounds
        assert_allclose(residual, 0, atol=tol)
        # For a convex g, s is a subgradient at x exactly when the prox takes x + s back to x.
        assert_allclose(self.prox(x + result.subgradient, 1.0), x, rtol=0, atol=tol)
        assert_complementary(self.rows(x), self.row_lb, self.row_ub, y, tol)
        assert_complementary(x, self.lb, self.ub, result.y_bounds, tol)


def diagonal(entries):
    return sparse.csr_array(sparse.diags(entries))


def plant(
    seed=0, n=9, m=5, prox=None, *, equalities=True, bounded=True, zero_start=False, pattern=None
):
    """Choose x, a subgradient and multipliers, and then the problem that they solve.

    Of every nine variables one ends on a lower bound, one on an upper bound, and two at 0 if
    `prox` is `soft`. The first n // 2 rows at most take turns: active above, active below, an
    equality, and two slack ones. The rest are slack. The start meets each inequality strictly.
    `pattern` is the (m, n) sparsity of the rows, full by default. A small problem is dense.
    """
    rng = np.random.default_rng(seed)
    prox = prox or (lambda v, step: v)
    role = np.arange(n) % 9
    signs = np.select([role == 0, role == 1], [-1, 1], rng.choice([-1, 1], n))
    z = signs * (rng.uniform(0.2, 0.7, n) + 1.3 * ~np.isin(role, [2, 3]))
    x = prox(z, 1.0)
    low, high = bounded & (role == 0), bounded & (role == 1)
    lb = np.select([low, bounded & (role == 4)], [x, -4.0], -np.inf)
    ub = np.select([high, bounded & (role == 4)], [x, 4.0], np.inf)
    y_bounds = (1.0 * high - low) * rng.uniform(0.5, 2, n)
    x0 = np.clip(x + rng.uniform(0.3, 1, n) * np.where(low | high, -signs, signs[::-1]), lb, ub)
    if zero_start:
        x0[rng.random(n) < 0.6] = 0

    # A large entry on a free variable of its own keeps each active row independent of the rest.
    i, j = (np.ones((m, n)) if pattern is None else pattern).nonzero()
    entries = rng.uniform(-1, 1, i.size) / np.sqrt(np.bincount(i)[i])
    first = np.arange(min(m, n // 2))
    own = np.flatnonzero(role > 3)[first]
    A = sparse.csr_array(
        (np.r_[entries, np.full(first.size, 2.0)], (np.r_[i, first], np.r_[j, own])), shape=(m, n)
    )
    kind = np.where(np.arange(m) < first.size, np.arange(m) % 5, 3)
    upper, lower, equal = kind == 0, kind == 1, (kind == 2) & equalities
    side = 1.0 * upper - lower
    A = diagonal(np.where(side * (A @ (x0 - x)) > 0, -1.0, 1.0)) @ A
    # The bend gives back half of what the linear part gains on the way to the start.
    bend = diagonal(-np.abs(side) * (A @ (x0 - x)) / (abs(A) @ (x0 - x) ** 2)) @ abs(A)
    at_x, at_start = A @ x, A @ x0
    row_lb = np.select([lower | equal, upper], [at_x, -np.inf], np.minimum(at_x, at_start) - 0.5)
    row_ub = np.select([upper | equal, lower], [at_x, np.inf], np.maximum(at_x, at_start) + 0.5)
    y = (side + equal * rng.choice([-1, 1], m)) * rng.uniform(0.5, 2, m)

    coupling = rng.uniform(-0.5, 0.5, n - 1)
    Q = sparse.csr_array(sparse.diags([coupling, rng.uniform(1.5, 4, n), coupling], [-1, 0, 1]))
    slope = -(z - x + A.T @ y + y_bounds)
    if n < 50:
        Q, A, bend = Q.toarray(), A.toarray(), bend.toarray()
    return Planted(x, y, x0, slope, Q, A, bend, row_lb, row_ub, lb, ub, prox)


def equality(A, b):
    return LinearConstraint(A, b, b)
