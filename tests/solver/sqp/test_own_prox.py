"""A prox that the solver can only call, and total variation, which has no prox at all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ippg.prox import L1, Composed, PSDCone
from tests.solver.known import STALLED, assert_solved, ball, distance_to, plant, soft, solve

N, M = 18, 5
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
BOUNDED = pytest.mark.parametrize("bounded", [False, True], ids=["free", "bounded"])


def soft_with_value(v, step):
    point = soft(v, step)
    return point, np.abs(point).sum()


class Lasso:
    prox = staticmethod(soft)

    def __call__(self, x):
        return np.abs(x).sum()


class LassoWithJacobian(Lasso):
    def __init__(self, store):
        self.store, self.calls = store, 0

    def prox_jacobian(self, v, step):
        self.calls += 1
        return self.store(1.0 * (np.abs(v) > step))


def rotated_soft(v, step):
    return ROTATION.T @ soft(ROTATION @ v, step)


def shrink_pairs(v, step):
    pairs = v.reshape(-1, 2)
    norms = np.linalg.norm(pairs, axis=1, keepdims=True)
    return (pairs * (1 - step / np.maximum(norms, step))).ravel()


def shrink_singular_values(v, step):
    left, values, right = np.linalg.svd(v.reshape(3, -1), full_matrices=False)
    return (left * soft(values, 3 * step) @ right).ravel()


def onto_ball(v, step):
    return v * 4 / max(np.linalg.norm(v), 4)


def onto_l1_ball(v, step, width=1e-15):
    """Project by bisection on the threshold, until it is known to `width`."""
    low, high = 0.0, np.abs(v).max()
    if np.abs(v).sum() <= 12:
        return v
    while high - low > width * max(high, 1):
        middle = (low + high) / 2
        low, high = (middle, high) if np.abs(soft(v, middle)).sum() > 12 else (low, middle)
    return soft(v, high)


@BOUNDED
@pytest.mark.parametrize("prox", [soft, soft_with_value, Lasso()], ids=["bare", "pair", "object"])
def test_a_plain_prox_is_nearly_as_frugal_as_the_operator(prox, bounded):
    problem = plant(1, N, M, soft, bounded=bounded)
    budget = 2 * solve(prox=L1(), **problem.keywords()).njev
    result = solve(prox=prox, **problem.keywords())
    assert_solved(result, problem.x, gradients=budget)
    problem.certify(result)
    assert_array_equal(result.x == 0, problem.x == 0)
    assert result.g == (None if prox is soft else pytest.approx(np.abs(problem.x).sum()))


@BOUNDED
@pytest.mark.parametrize(
    "store",
    [np.array, np.diag, sparse.diags, lambda entries: aslinearoperator(np.diag(entries))],
    ids=["diagonal", "dense", "sparse", "operator"],
)
def test_a_jacobian_of_the_prox_is_used(store, bounded):
    problem, prox = plant(2, N, M, soft, bounded=bounded), LassoWithJacobian(store)
    result = solve(prox=prox, **problem.keywords())
    assert_solved(result, problem.x, gradients=40)
    problem.certify(result)
    assert prox.calls > 0


@BOUNDED
@pytest.mark.parametrize("prox", [rotated_soft, shrink_pairs, shrink_singular_values, onto_ball])
def test_a_prox_that_couples_the_variables(prox, bounded):
    problem = plant(3, N, M, prox, bounded=bounded)
    result = solve(prox=prox, **problem.keywords())
    assert_solved(result, problem.x, gradients=60)
    problem.certify(result)


@pytest.mark.parametrize("curvature", ["limited", "hess"])
def test_a_plain_prox_on_many_variables(curvature):
    problem = plant(4, 900, 4, shrink_pairs, bounded=False)
    keywords = {"hess": problem.hess} if curvature == "hess" else {"maxcor": 8}
    result = solve(prox=shrink_pairs, **problem.keywords(), **keywords)
    assert_solved(result, problem.x, gradients=80)


def test_a_plain_prox_gives_exact_zeros_on_a_lower_bound_of_zero():
    keywords = distance_to([3, -4, 0.5, 2.5, -0.2])
    result = solve(x0=np.ones(5), prox=soft, bounds=[(0, 1.8)] * 5, **keywords)
    assert_solved(result, [1.8, 0, 0, 1.5, 0], gradients=20)
    assert result.x[[0, 1, 2, 4]].tolist() == [1.8, 0, 0, 0]


def test_a_nonconvex_set_without_values():
    def keep_two(v, step):
        return np.where(np.abs(v) >= np.sort(np.abs(v))[-2], v, 0.0)

    keywords = distance_to([6, 0.1, -8, 0.3, -0.2])
    result = solve(x0=[1, 0, -1, 0, 0], prox=keep_two, constraints=ball(ub=25), **keywords)
    assert_solved(result, [3, 0, -4, 0, 0], gradients=30)


def test_a_prox_found_by_iteration():
    problem = plant(5, N, M, onto_l1_ball, bounded=False)
    result = solve(prox=lambda v, step: onto_l1_ball(v, step, 1e-9), **problem.keywords())
    assert_solved(result, problem.x, 1e-5, gradients=100)


@pytest.mark.parametrize("values", [False, True], ids=["bare", "pair"])
def test_a_prox_with_noise_of_1e_8(values):
    problem, rng = plant(6, N, M, soft, bounded=False), np.random.default_rng(0)

    def noisy(v, step):
        point = soft(v, step) + 1e-8 * rng.uniform(-1, 1, N)
        return (point, np.abs(point).sum()) if values else point

    assert_solved(solve(prox=noisy, **problem.keywords()), problem.x, 1e-5, gradients=150)


def test_a_prox_that_grows_more_exact_with_every_call():
    problem, errors = plant(7, N, M, soft, bounded=False), (0.1 * 0.97**k for k in range(10**7))
    result = solve(prox=lambda v, step: soft(v, step * (1 + next(errors))), **problem.keywords())
    assert_solved(result, problem.x, 1e-5, gradients=150)


def test_an_erratic_prox_leads_close_and_claims_nothing_false():
    problem, rng = plant(8, N, M, soft), np.random.default_rng(0)

    def erratic(v, step):
        return soft(v, step * (rng.uniform(0.99, 1.01) if rng.random() < 0.1 else 1))

    result = solve(prox=erratic, **problem.keywords())
    assert result.success or result.status == STALLED, result.message
    assert_allclose(result.x, problem.x, atol=2e-2)
    assert result.njev <= 200


@pytest.mark.parametrize("form", ["penalty", "cap"])
def test_total_variation_of_two_thousand_samples(form):
    n, rng = 2000, np.random.default_rng(0)
    steps = sparse.csr_array(sparse.eye(n - 1, n, k=1) - sparse.eye(n - 1, n))
    best = np.repeat(rng.normal(size=20), n // 20)
    jumps = steps @ best
    # The signal is chosen so that `signs` is the subgradient that makes `best` optimal.
    signs = np.where(jumps != 0, np.sign(jumps), rng.uniform(-0.9, 0.9, n - 1))
    signal = best + 0.3 * steps.T @ signs
    keywords = distance_to(signal)
    if form == "cap":
        cap = ball(ub=np.sum((best - signal) ** 2), center=signal)
        keywords = {"fun": lambda x: 0.0, "jac": np.zeros_like, "constraints": cap}
    result = solve(x0=signal, prox=Composed(L1(0.3), steps), **keywords)
    assert_solved(result, best, 1e-5, gradients=60)
    assert result.g == pytest.approx(0.3 * np.abs(jumps).sum(), rel=1e-6)
    assert_allclose(result.subgradient, signal - best, atol=1e-4)
    assert_allclose(result.y, [0.5] * (form == "cap"), rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_wild_multipliers_do_not_excuse_leaving_the_set(seed):
    rng, cone = np.random.default_rng(seed), PSDCone(3)
    x0, target = cone.prox(rng.normal(size=9), 1.0), 3 * rng.normal(size=9)
    bounds = np.c_[np.minimum(x0, 0) - rng.random(9) / 2, np.maximum(x0, 0) + rng.random(9) / 2]
    seen, keywords = [], {"x0": x0, "bounds": bounds, **distance_to(target)}
    result = solve(prox=lambda v, step: cone.prox(v, step), callback=seen.append, **keywords)
    assert max(np.abs(cone.prox(x, 1.0) - x).max() for x in seen) < 1e-6
    assert_solved(result, solve(prox=cone, **keywords).x, tol=1e-5)
