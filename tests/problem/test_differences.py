"""Finite differences are accurate, frugal and never outside."""

from concurrent.futures import ThreadPoolExecutor
from multiprocessing import active_children

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg.problem.differences import nearest, sweep
from ippg.problem.differences.colouring import Colouring
from tests.adapters.cases import START, Recorded, ball
from tests.problem.building import build, start_of

ACCURACY = {"2-point": 3e-6, "3-point": 3e-8, "cs": 1e-14}
SCHEMES = pytest.mark.parametrize("scheme", ACCURACY)
REAL_SCHEMES = pytest.mark.parametrize("scheme", ["2-point", "3-point"])


def wavy(x):
    return np.sin(x).sum() + np.exp(x.mean())


def wavy_slope(x):
    return np.cos(x) + np.exp(x.mean()) / len(x)


def only_where(inside):
    def fun(x):
        assert np.all(inside(x.real)), "evaluated outside"
        return wavy(x)

    return fun


@pytest.mark.parametrize(("scheme", "calls"), [("2-point", 3), ("3-point", 6), ("cs", 3)])
def test_plain_differences_cost_the_least_and_share_probes(scheme, calls):
    problem = build(wavy, START, jac=scheme, constraints=ball(jac=scheme))
    point = start_of(problem)
    assert_allclose(point.gradient, wavy_slope(START), atol=ACCURACY[scheme])
    assert_allclose(point.jacobian, [2 * START], atol=ACCURACY[scheme])
    assert problem.nfev == problem.constraints.blocks[0].nfev == 1 + calls
    assert problem.differenced == (scheme != "cs")
    assert (point.truncation is None) == (scheme != "2-point")


def test_round_numbers_are_not_mistaken_for_single_precision():
    problem = build(np.sum, np.zeros(4))
    start_of(problem)
    assert problem.nfev == 5


def test_sharpening_happens_once():
    problem = build(wavy, START, constraints=ball())
    assert problem.sharpen() and not problem.sharpen()
    point = start_of(problem)
    assert_allclose(point.gradient, wavy_slope(START), atol=1e-9)
    assert_allclose(point.jacobian, [2 * START], atol=1e-9)


def test_error_estimates_cover_the_errors_without_dwarfing_them():
    x = np.linspace(1, 2, 30)
    rows = [LinearConstraint(np.ones(30), ub=99), NonlinearConstraint(lambda x: x @ x - 70, 0, 0)]
    point = start_of(build(lambda x: 1e4 + x @ x, x, constraints=rows))
    allowed = point.gradient_error + 2 * point.truncation
    assert 0.05 < np.max(np.abs(point.gradient - 2 * x) / allowed) <= 1
    allowed = point.jacobian_error[1] + 2 * point.truncation
    assert 0.05 < np.max(np.abs(point.jacobian[1] - 2 * x) / allowed) <= 2
    assert not point.jacobian_error[0].any()


@SCHEMES
def test_bounds_that_are_active_narrow_or_equal(scheme):
    lb, ub = np.array([0, -1, 0.5, 2]), np.array([1, 0, 0.5 + 1e-7, 2])
    fun = only_where(lambda x: (lb <= x) & (x <= ub))
    row = NonlinearConstraint(fun, 0, 0, jac=scheme)
    point = start_of(build(fun, [0, 0, 0.5, 2], jac=scheme, bounds=Bounds(lb, ub), constraints=row))
    expected = wavy_slope(point.x) * [1, 1, 1, 0]
    assert_allclose([point.gradient, point.jacobian[0]], [expected] * 2, atol=2e-7)


@REAL_SCHEMES
@pytest.mark.parametrize("kind", ["linear", "given", "differenced"])
@pytest.mark.parametrize("seed", range(12))
def test_vertex_of_rows_and_bounds(scheme, kind, seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    x, inward = rng.normal(size=(2, n))
    normals = rng.normal(size=(n + 1, n))
    normals -= np.outer(normals @ inward / (inward @ inward) + 0.4, inward)
    bend = 0.0 if kind == "linear" else 1.0

    def rows(z):
        return normals @ z + bend * (z - x) @ (z - x)

    limit = np.nextafter(rows(x), np.inf)
    at_bound = rng.random(n) < 0.4
    lb, ub = np.where(at_bound & (inward > 0), x, -9), np.where(at_bound & (inward < 0), x, 9)
    constraint = {
        "linear": LinearConstraint(normals, ub=limit),
        "given": NonlinearConstraint(rows, -np.inf, limit, jac=lambda z: normals),
        "differenced": NonlinearConstraint(lambda z: -rows(z), -limit, np.inf, jac=scheme),
    }[kind]
    fun = only_where(lambda z: np.r_[rows(z) < limit, lb <= z, z <= ub])
    problem = build(fun, x, jac=scheme, bounds=Bounds(lb, ub), constraints=constraint)
    assert_allclose(start_of(problem).gradient, wavy_slope(x), atol=ACCURACY[scheme])
    assert problem.nfev <= 1 + (n + 1) * (1 if scheme == "2-point" else 2)


@REAL_SCHEMES
def test_axis_that_is_tangent_to_a_curved_boundary(scheme):
    x = np.array([np.nextafter(1, 0), 0, 0])
    point = start_of(build(only_where(lambda x: x @ x < 1), x, jac=scheme, constraints=ball()))
    assert_allclose(point.gradient, wavy_slope(x), atol=ACCURACY[scheme])


@REAL_SCHEMES
def test_sharp_corner(scheme):
    wedge = np.array([[1, 1e-4], [-1, 1e-4]])
    fun = only_where(lambda x: wedge @ x <= 0)
    point = start_of(build(fun, [0, 0], jac=scheme, constraints=LinearConstraint(wedge, ub=0)))
    assert_allclose(point.gradient, wavy_slope(point.x), atol=100 * ACCURACY[scheme])


def test_thin_slab_takes_shorter_steps():
    fun = only_where(lambda x: abs(x.sum()) < 1e-9)
    point = start_of(build(fun, [0, 0], constraints=LinearConstraint([1, 1], -1e-9, 1e-9)))
    assert_allclose(point.gradient, 1.5, atol=1e-4)


def test_no_room_at_all_gives_nan_rather_than_a_guess():
    rows = LinearConstraint([[1, 1], [-1, -1]], ub=0)
    problem = build(wavy, [0, 0], constraints=rows)
    assert np.isnan(start_of(problem).gradient).all() and problem.nfev == 1


def test_large_sparse_corner_without_the_dense_solver(monkeypatch):
    monkeypatch.setattr(nearest, "NNLS_ENTRIES", 0)
    n = 120
    rises = sparse.csr_array(np.diff(np.eye(n), axis=0))[::2]
    rows = LinearConstraint(sparse.vstack([rises, np.ones((1, n))]), lb=0)
    fun = only_where(lambda x: np.r_[rises @ x, x.sum(), -x[::4]] >= 0)
    ub = np.where(np.arange(n) % 4, np.inf, 0)
    problem = build(fun, np.zeros(n), bounds=Bounds(-1, ub), constraints=[rows, rows])
    point = start_of(problem)
    assert sparse.issparse(point.jacobian)
    assert_allclose(point.gradient, wavy_slope(point.x), atol=1e-5)


def test_a_jacobian_that_is_not_finite_does_not_blind_the_guard():
    rows = [LinearConstraint([1, 1], ub=0), ball(jac=lambda x: [np.nan, np.inf])]
    point = start_of(build(only_where(lambda x: x.sum() <= 0), [0, 0], constraints=rows))
    assert_allclose(point.gradient, 1.5, atol=1e-6)


@REAL_SCHEMES
@pytest.mark.parametrize(("low", "tolerance"), [(-1.0, 1e-6), (-1e-9, 1e-4)])
def test_probes_that_give_nan_try_the_other_side_then_shorter_steps(scheme, low, tolerance):
    point = start_of(build(lambda x: wavy(x) if low <= x[0] <= 0 else np.nan, [0, 1], jac=scheme))
    assert_allclose(point.gradient, wavy_slope(point.x), atol=tolerance)


@pytest.mark.parametrize("wrap", [np.float32, lambda value: float(np.float32(value))])
def test_single_precision_gets_longer_steps(wrap):
    row = NonlinearConstraint(lambda x: wrap(x @ x), 0, 9)
    point = start_of(build(lambda x: wrap(wavy(x)), START, constraints=row))
    assert_allclose(point.gradient, wavy_slope(START), atol=3e-3)
    assert_allclose(point.jacobian, [2 * START], atol=3e-3)


@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_steps_follow_the_size_of_a_variable(size):
    point = start_of(build(lambda x: wavy(x / size), [0, size]), sizes=size)
    assert_allclose(size * point.gradient, wavy_slope(np.array([0, 1])), atol=1e-6)


def test_complex_step_through_a_function_that_drops_it():
    point = start_of(build(lambda x: wavy(x.real), START, jac="cs"))
    assert_allclose(point.gradient, wavy_slope(START), atol=1e-8)


@SCHEMES
@pytest.mark.parametrize("batch", [sweep.BATCH_ENTRIES, 1])
def test_banded_pattern_needs_a_probe_per_diagonal(scheme, batch, monkeypatch):
    monkeypatch.setattr(sweep, "BATCH_ENTRIES", batch)
    n = 400
    x = np.clip(np.sin(np.arange(n)), -0.5, 0.5)
    band = sparse.diags([1.0, 2.0, 3.0], [0, 1, 2], (n - 2, n))
    rows = Recorded(lambda x: band @ np.exp(x))
    constraint = NonlinearConstraint(rows, 0, 99, jac=scheme, finite_diff_jac_sparsity=band)
    point = start_of(build(wavy, x, jac=wavy_slope, bounds=[(-0.5, 0.5)], constraints=constraint))
    assert abs(point.jacobian - band @ sparse.diags(np.exp(x))).max() < ACCURACY[scheme]
    assert rows.calls == 1 + (6 if scheme == "3-point" else 3)
    assert np.abs(np.real(rows.points)).max() <= 0.5


def test_colours_of_a_scattered_pattern_never_share_a_row():
    rng = np.random.default_rng(0)
    pattern = sparse.csr_array((rng.random((300, 500)) < 0.01).astype(float))
    colours = Colouring(pattern).colours
    assert (pattern @ np.eye(colours.max() + 1)[colours]).max() == 1
    assert colours.max() < 2 * pattern.sum(axis=1).max()


def test_a_shuffled_chain_needs_three_colours_at_most():
    n = 3000
    chain = sparse.diags([1.0, 1.0], [0, 1], (n - 1, n), format="csr")
    assert Colouring(chain[:, np.random.default_rng(0).permutation(n)]).colours.max() <= 2


def test_workers_give_the_serial_answer_and_leave_no_process():
    keywords = {"constraints": [ball(), {"type": "ineq", "fun": lambda x: x[0] + 0.4}]}
    serial, before = minimize_ip(wavy, START, **keywords), set(active_children())
    with ThreadPoolExecutor(2) as threads:
        mapped = Recorded(lambda items, task: threads.map(task, items))
        threaded = minimize_ip(
            wavy, START, workers=lambda task, items: mapped(items, task), **keywords
        )
    for res in (threaded, minimize_ip(wavy, START, workers=2, **keywords)):
        assert_array_equal(res.x, serial.x)
        assert res.nfev == serial.nfev
    assert mapped.calls >= serial.njev and set(active_children()) == before


def test_fitted_steps_give_way_where_they_no_longer_fit_between_constraints():
    sliver = NonlinearConstraint(lambda x: x[0] ** 2, -np.inf, 1e-18)
    problem = build(only_where(lambda x: abs(x[0]) <= 1e-9), [0.0, 1.0], constraints=sliver)
    problem.sharpen()
    problem.set_central_steps(np.array([100.0, 1e-5]))
    assert_allclose(start_of(problem).gradient, wavy_slope(problem.x0), rtol=1e-3)
