"""The interior method alone on ordinary trouble: degenerate rows, raw units, cones, no Hessians."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

from ippg import minimize_ip
from ippg.prox import L1, Blocks, GroupL2, Simplex, TotalVariation

pytestmark = pytest.mark.usefixtures("barrier_only")


def linear(costs):
    return {"fun": lambda x: (costs @ x, costs), "x0": np.zeros(costs.size), "jac": True}


def distance_to(target):
    def fun(x):
        return (x - target) @ (x - target) / 2, x - target

    return {"fun": fun, "x0": np.zeros(target.size), "jac": True}


def program(seed, n=60, m=25):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.2)
    return rng.uniform(0.5, 2, n), rows, rows @ np.maximum(rng.normal(size=n), 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("trouble", ["repeated rows", "no interior", "raw units"])
def test_a_linear_program_needs_no_hessian(seed, trouble):
    costs, rows, limits = program(seed)
    least = linprog(costs, A_eq=rows, b_eq=limits).fun
    lower = upper = np.tile(limits, 2)
    rows, rng = np.tile(rows, (2, 1)), np.random.default_rng(seed)
    if trouble == "no interior":
        endless = np.full(limits.size, np.inf)
        lower, upper = np.r_[limits, -endless], np.r_[endless, limits]
    if trouble == "raw units":
        of_rows, of_columns = (10 ** rng.uniform(-3, 3, size) for size in rows.shape)
        rows, costs = rows * of_rows[:, None] * of_columns, costs * of_columns
        lower = upper = lower * of_rows
    constraint = LinearConstraint(sparse.csr_array(rows), lower, upper)
    res = minimize_ip(**linear(costs), bounds=Bounds(0, np.inf), constraints=constraint)
    assert res.success
    assert res.fun == pytest.approx(least, rel=1e-7)
    assert np.count_nonzero(res.x) <= limits.size
    assert res.njev < 50


def test_an_infeasible_program_is_proved_so_in_a_few_steps():
    costs, rows, limits = program(0)
    constraint = LinearConstraint(np.vstack((rows, rows[:3].sum(axis=0))), *[np.r_[limits, 99]] * 2)
    res = minimize_ip(**linear(costs), bounds=Bounds(0, np.inf), constraints=constraint)
    assert res.status == 2
    assert res.nfev < 100


def test_groups_vanish_exactly():
    target, labels = np.random.default_rng(0).normal(size=90), np.arange(90) // 3
    groups = [np.flatnonzero(labels == k) for k in range(30)]
    loose = LinearConstraint(np.ones(90), -np.inf, 1e3)
    res = minimize_ip(**distance_to(target), prox=GroupL2(groups, 1.5), constraints=loose)
    norms = np.sqrt(np.bincount(labels, target**2))[labels]
    expected = target * np.maximum(1 - 1.5 / norms, 0)
    assert res.success
    assert_allclose(res.x, expected, atol=1e-6)
    assert_array_equal(res.x == 0, expected == 0)


def test_kinks_and_cones_that_hold_the_same_zeros_in_any_units():
    rows, columns = np.indices((14, 14))
    picture = 0.5 * (np.hypot(rows - 6, columns - 7) < 4).ravel()
    picture += 0.1 * np.random.default_rng(0).normal(size=picture.size)
    answers = []
    for unit in (1.0, 1e6):
        term = TotalVariation((14, 14), 0.1 * unit) + L1(0.05 * unit)
        res = minimize_ip(**distance_to(unit * picture), prox=term)
        assert res.success and res.nit < 80
        assert np.count_nonzero(res.x == 0) > 50
        answers.append(res.x / unit)
    assert_allclose(*answers, atol=1e-5)


def test_a_kink_on_x_beside_a_set_stated_by_rows():
    target = np.random.default_rng(1).normal(size=80)
    term = Blocks([(slice(40), L1(0.5)), (slice(40, 80), Simplex())])
    loose = LinearConstraint(np.ones(80), -np.inf, 1e3)
    res = minimize_ip(**distance_to(target), prox=term, constraints=loose)
    assert res.success and res.nit < 25
    assert_allclose(res.x, term.prox(target, 1.0), atol=1e-9)


def test_a_dense_hessian_does_not_pass_for_a_diagonal_beside_one_large_variable():
    rng = np.random.default_rng(0)
    matrix, x0 = rng.normal(size=(70, 60)), np.ones(60)
    x0[7] = 3e3

    def fun(x):
        return (matrix @ x - 1) @ (matrix @ x - 1) / 2, (matrix @ x - 1) @ matrix

    res = minimize_ip(fun, x0, jac=True, constraints=LinearConstraint(np.ones(60), -np.inf, 1e5))
    assert res.success and res.nit < 20
    assert_allclose(res.x, np.linalg.lstsq(matrix, np.ones(70), rcond=None)[0], atol=1e-6)


def test_constraints_on_all_pairs_are_not_measured_at_each_step():
    n, calls = 60, []
    first, second = np.triu_indices(n, 1)
    places = np.tile(np.arange(first.size), 2), np.r_[first, second]

    def slopes(x):
        calls.append(x)
        return sparse.csr_array((np.tile(np.exp(x[first] + x[second]), 2), places))

    pairs = NonlinearConstraint(lambda x: np.exp(x[first] + x[second]), -np.inf, 2, slopes)
    res = minimize_ip(**distance_to(np.linspace(0, 2, n)), constraints=pairs)
    assert res.success
    assert res.x.max() == pytest.approx(np.log(2) / 2)
    assert len(calls) < 4 * n + 4 * res.nit


def test_a_far_start_on_a_nearly_flat_loss_does_not_run_away():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 20))

    def fun(x):
        return special.logsumexp(matrix @ x), special.softmax(matrix @ x) @ matrix

    call = {"jac": True, "prox": L1(0.01), "constraints": LinearConstraint(np.ones(20), 1, 1)}
    near, far = (minimize_ip(fun, size * rng.normal(size=20), **call) for size in (0.1, 30))
    assert near.success and far.success
    assert far.fun == pytest.approx(near.fun, rel=1e-8)


def test_a_control_that_starts_at_zero_in_raw_units():
    n, mass = 50, 5e5

    def height(thrust):
        return np.cumsum(np.tanh(thrust / (20 * mass)) - 0.3)

    def slopes(thrust):
        return np.tril(np.ones((n, n))) / (20 * mass * np.cosh(thrust / (20 * mass)) ** 2)

    climb = NonlinearConstraint(height, np.linspace(0.1, 5, n), np.inf, slopes)
    res = minimize_ip(**linear(np.ones(n)), bounds=Bounds(0, np.inf), constraints=climb)
    assert res.success and res.nit < 70
    assert_allclose(res.x, 20 * mass * np.arctanh(0.4), rtol=1e-6)


def test_a_wrong_jacobian_is_named_although_each_run_gains_a_little():
    n = 80
    wrong = NonlinearConstraint(
        lambda x: x[1:] ** 2 + x[:-1] ** 2,
        -np.inf,
        1,
        lambda x: (np.eye(n)[1:] + np.eye(n)[:-1]) * x,
    )
    res = minimize_ip(**distance_to(np.random.default_rng(0).normal(size=n)), constraints=wrong)
    assert res.status == 4 and "contradict" in res.message
