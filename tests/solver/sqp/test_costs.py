"""Combinations that end at the right point in any case, but could take far too long over it."""

import time

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds
from scipy.special import expit

from ippg.jacobians import Diagonal
from ippg.problem.prober import Prober
from ippg.prox import L1, Ball, Cardinality, Composed, Nuclear
from tests.solver.known import LIMIT, equality, row, soft, solve


def classifier(n, spread=0.01):
    """A logistic loss under three quartic caps and a budget, from a small random start."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(2 * n, n)) * (rng.random((2 * n, n)) < 6 / n)
    A *= -np.sign(A @ rng.normal(size=n) + rng.normal(size=2 * n))[:, None]
    W = rng.uniform(0, 2, (3, n)) * (rng.random((3, n)) < 0.5)
    caps = row(lambda x: W @ (x**2 + x**4), lambda x: W * (2 * x + 4 * x**3), ub=0.02 * n)
    return {
        "fun": lambda x: np.logaddexp(0, A @ x).sum() / 10 + 0.01 * x @ x,
        "jac": lambda x: A.T @ expit(A @ x) / 10 + 0.02 * x,
        "x0": spread * rng.normal(size=n),
        "constraints": [caps, equality(np.ones(n), 1)],
    }


@pytest.mark.parametrize("spread", [1e-6, 1e-2, 3e-2])
def test_total_variation_from_a_small_random_start(spread):
    steps = sparse.diags([1.0, -1.0], [0, 1], shape=(63, 64))
    result = solve(prox=Composed(L1(0.02), steps), **classifier(64, spread))
    assert result.success and result.njev <= 70


@pytest.mark.parametrize("n", [100, 144, 160])
def test_a_swap_of_entries_that_does_not_pay_leaves_newtons_steps_alone(n):
    result = solve(prox=Cardinality(n // 4), bounds=Bounds(-0.2, 0.3), **classifier(n))
    assert result.success and result.njev <= 50


@pytest.mark.parametrize("side", [12, 16])
def test_the_last_models_do_not_chase_the_rounding_of_an_svd(side, monkeypatch):
    calls, svd = [], np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    result = solve(prox=Nuclear((side, side), 0.05), **classifier(side * side))
    assert result.success and 0 < len(calls) <= 15 * result.njev


def test_the_time_limit_ends_the_solve_of_a_model():
    calls = []

    def prox(v, step):
        calls.append(1)
        if len(calls) == 5:
            time.sleep(0.2)
        return soft(v, 0.02 * step)

    keywords = classifier(64) | {"prox": prox, "bounds": Bounds(-0.01, 0.03)}
    assert solve(max_time=0.2, **keywords).status == LIMIT
    assert len(calls) <= 20


def test_an_entry_beside_its_kink_does_not_hide_that_a_prox_is_separable():
    v = np.array([3.0, -2.0, 0.5, 1 - 3e-8, 0.0])
    jacobian = Prober(5).jacobian(lambda z: soft(z, 1.0), v, soft(v, 1.0))
    assert isinstance(jacobian, Diagonal)
    assert jacobian.diagonal[[0, 1, 2, 4]].tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("seed", range(3))
def test_a_convex_set_that_makes_up_for_a_concave_objective_keeps_newtons_speed(seed):
    rng = np.random.default_rng(seed)
    hessian, slope = np.diag(np.linspace(-1, 1, 8)), 0.05 * rng.normal(size=8)
    result = solve(
        lambda x: x @ hessian @ x / 2 + slope @ x,
        np.zeros(8),
        Ball(),
        jac=lambda x: hessian @ x + slope,
        hess=lambda x: hessian,
    )
    assert result.success and result.njev <= 25
