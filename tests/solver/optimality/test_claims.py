"""Each ending is a claim: no large number excuses a success, and a failure names a true cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import entr, expit

from ippg import minimize_ip
from ippg.prox import L1, Ball, Box, Composed, Simplex
from tests.solver.known import (
    INFEASIBLE,
    NOT_FINITE,
    STALLED,
    UNBOUNDED,
    ball,
    distance_to,
    equality,
    row,
)

DERIVATIVES = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])


@pytest.mark.parametrize("far", [3e8, 1e11])
@pytest.mark.parametrize(
    ("constraint", "best"),
    [
        (equality([1, 1, 0], 1), [0, 1]),
        (row(lambda x: x[:2] @ x[:2], lambda x: np.r_[2 * x[:2], 0], ub=1), [0.6, 0.8]),
    ],
    ids=["equality", "ball"],
)
def test_one_large_variable_excuses_no_other(far, constraint, best):
    result = minimize_ip(x0=np.zeros(3), constraints=constraint, **distance_to([3, 4, far]))
    assert result.success, result.message
    assert_allclose(result.x[:2], best, atol=1e-4)


def test_a_huge_multiplier_excuses_no_residual():
    normal = np.array([1.0, -1.0])
    squared = row(lambda x: (normal @ x) ** 2, lambda x: 2 * (normal @ x) * normal, 0, 0)
    result = minimize_ip(x0=[0.0, 1.0], constraints=squared, **distance_to([1, 3]))
    assert_allclose(result.x, 2, atol=1e-3)
    assert result.optimality < 1e-3 if result.success else "dependent" in result.message


@pytest.mark.parametrize(
    "simplex",
    [{"prox": Simplex()}, {"bounds": Bounds(0, 1), "constraints": equality(np.ones(12), 1)}],
)
def test_a_step_up_to_the_pole_of_a_logarithm_is_undone(simplex):
    data = np.r_[np.random.default_rng(0).normal(size=100), 14]
    density = np.exp(-((data[:, None] - np.linspace(-3, 14, 12)) ** 2) / 2)
    with np.errstate(divide="ignore"):
        result = minimize_ip(
            lambda w: -np.log(density @ w).sum(),
            np.full(12, 1 / 12),
            jac=lambda w: -density.T @ (1 / (density @ w)),
            **simplex,
        )
    # No weight may be worth more than the others.
    assert result.success and (density.T @ (1 / (density @ result.x))).max() < 1.0001 * data.size


@pytest.mark.parametrize("x0", [[0.0, 0.0], [1.0, 0.0]], ids=["moves", "starts there"])
def test_a_variable_that_the_gradient_leaves_out_is_named(x0):
    keywords = {**distance_to([1, 2]), "jac": lambda x: np.array([x[0] - 1, 0])}
    result = minimize_ip(x0=x0, **keywords)
    assert result.status == STALLED and "x[1]" in result.message
    assert "given as 0 where they show -2" in result.message


def test_a_wrong_entry_of_a_jacobian_is_named():
    wrong = row(lambda x: x @ x, lambda x: 2 * x * [1, 1, 3], 1, 1)
    result = minimize_ip(x0=np.ones(3), constraints=wrong, maxiter=500, **distance_to([2, 1, 2]))
    assert result.status == STALLED
    assert "constraints[0]" in result.message and "x[2]" in result.message


@DERIVATIVES
def test_trace_amounts_beside_a_logarithm_are_a_success(derivatives):
    energy = np.array([0.0, 2.0, 15.0, 22.0, 40.0])
    result = minimize_ip(
        lambda x: x @ (energy + np.log(x)),
        np.full(5, 0.2),
        jac=(lambda x: energy + np.log(x) + 1) if derivatives else None,
        bounds=Bounds(1e-12, np.inf),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(-np.log(np.exp(-energy).sum()), rel=1e-5)


def test_a_vertex_where_the_gradient_is_infinite_is_a_success():
    with np.errstate(divide="ignore"):
        result = minimize_ip(
            lambda x: entr(x).sum(),
            np.array([0.2, 0.3, 0.5]),
            jac=lambda x: -np.log(x) - 1,
            bounds=Bounds(0, np.inf),
            constraints=equality(np.ones(3), 1),
        )
    assert result.success and result.fun < 1e-8


def test_a_worst_case_that_is_zero_at_the_start_and_at_the_end_is_a_success():
    above = row(
        lambda z: z[:-1] ** 2 - z[-1], lambda z: np.c_[np.diag(2 * z[:-1]), -np.ones(3)], ub=0
    )
    with np.errstate(over="ignore"):
        result = minimize_ip(
            lambda z: z[-1], [1.0, -2, 3, 0], jac=lambda z: np.eye(4)[-1], constraints=above
        )
    assert result.success and abs(result.fun) < 1e-8


def test_an_exact_fit_under_a_map_is_a_success():
    matrix = np.random.default_rng(0).normal(size=(20, 20))
    result = minimize_ip(None, np.zeros(20), Composed(L1(), matrix, offset=-matrix.sum(axis=1)))
    assert result.success, result.message
    assert_allclose(result.x, 1, rtol=1e-8)


def test_single_precision_that_is_handed_over_as_doubles_is_noticed():
    rng = np.random.default_rng(0)
    a, y = np.float32(rng.normal(size=(200, 8))), np.float32(rng.random(200) < 0.5)

    def loss(w):
        z = a @ np.float32(w)
        return float(np.mean(np.logaddexp(0, z) - y * z)), np.float64(a.T @ (expit(z) - y) / 200)

    result = minimize_ip(loss, np.zeros(8), jac=True, constraints=equality(np.ones(8), 1))
    assert result.success and result.nfev < 50 and result.optimality < 1e-3


def test_a_kink_that_a_constraint_presses_on_is_named():
    def fun(x):
        points = x.reshape(3, 2)
        return -np.sum((points - np.roll(points, 1, axis=0)) ** 2, axis=1).min()

    within = {"type": "ineq", "fun": lambda x: 3 - np.linalg.norm(x.reshape(3, 2), axis=1)}
    result = minimize_ip(fun, np.random.default_rng(1).normal(size=6), constraints=within)
    assert result.success or "kink" in result.message
    assert result.fun == pytest.approx(-27, rel=1e-2)


def test_an_infinite_slope_at_the_start_is_stepped_away_from():
    with np.errstate(divide="ignore"):
        result = minimize_ip(
            lambda x: -np.sqrt(x) @ [3, 4],
            np.zeros(2),
            jac=lambda x: -np.array([1.5, 2]) / np.sqrt(x),
            bounds=Bounds(0, np.inf),
            constraints=LinearConstraint([1, 1], ub=25),
        )
    assert result.success
    assert_allclose(result.x, [9, 16], rtol=1e-5)


def test_a_derivative_that_is_nowhere_finite_is_named():
    broken = row(lambda x: x, lambda x: np.array([[1, 0], [np.nan, 1]]), ub=5)
    result = minimize_ip(x0=np.zeros(2), constraints=broken, **distance_to([1, 2]))
    assert result.status == NOT_FINITE and "constraints[0] row 1 by x[0]" in result.message


def test_a_hessian_of_nan_gives_way_to_a_model():
    result = minimize_ip(
        x0=np.zeros(2), hess=lambda x: np.full((2, 2), np.nan), **distance_to([1, 2])
    )
    assert result.success
    assert_allclose(result.x, [1, 2])


def test_gtol_claims_no_more_than_its_own_test():
    result = minimize_ip(lambda x: x[0] ** 4, [1.0], jac=lambda x: 4 * x**3, gtol=1e-3)
    assert result.success and "gtol" in result.message and "KKT" not in result.message


@DERIVATIVES
@pytest.mark.parametrize(
    ("x0", "constraint", "least"),
    [
        ([0.0, 0.0], NonlinearConstraint(lambda x: x @ (x * [1, 4]), 4, np.inf), 0.5),
        ([0.0, 0.0], NonlinearConstraint(np.prod, 1, 1), 1),
        ([1.0, 1.0], NonlinearConstraint(np.prod, -1, -1), 1),
    ],
    ids=["top", "saddle", "symmetric way"],
)
def test_a_stationary_violation_is_not_taken_for_infeasibility(x0, constraint, least, derivatives):
    result = minimize_ip(x0=x0, constraints=constraint, **distance_to([0, 0], derivatives))
    assert result.success and result.fun == pytest.approx(least)


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": [ball(ub=1), LinearConstraint([1, 0], lb=2)]},
        {"constraints": ball(-1, -1)},
        {"constraints": LinearConstraint([1, 1], 2, 3), "prox": Simplex()},
        {"bounds": Bounds(2, 3), "prox": Ball()},
        {"prox": Composed(Box(2, 3), np.ones((1, 2))) + Ball(0.5)},
    ],
    ids=["ball and row", "negative square", "simplex", "bounds", "two sets"],
)
def test_an_infeasible_problem_says_so_promptly(keywords):
    result = minimize_ip(x0=np.zeros(2), **distance_to([1, 2]), **keywords)
    assert result.status == INFEASIBLE and result.njev < 200


def test_rows_that_conflict_along_a_falling_ray_are_not_called_unbounded():
    rows = LinearConstraint([[1, -1], [1, -1]], [0, 1], [0, 1])
    result = minimize_ip(lambda x: -x[1], np.zeros(2), jac=lambda x: [0, -1], constraints=rows)
    assert result.status == INFEASIBLE


@pytest.mark.parametrize(
    "keywords",
    [
        {"fun": lambda x: x[0] ** 2 - x[1] ** 2},
        {"fun": np.prod, "constraints": equality([1, 1], 0)},
        {
            "fun": lambda x: -x.sum(),
            "constraints": {"type": "ineq", "fun": lambda x: x[1] - x[0] ** 2},
        },
        {"fun": lambda x: -2 * x.sum(), "prox": L1()},
    ],
    ids=["saddle", "saddle on a line", "parabola", "L1"],
)
def test_an_unbounded_problem_says_so_promptly(keywords):
    result = minimize_ip(x0=np.zeros(2), **keywords)
    assert result.status == UNBOUNDED and result.nit < 200


@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_a_model_that_remembers_its_last_point_runs_once_per_call_of_fun(kind, scheme):
    runs = [None]

    def model(x):
        if not np.array_equal(x, runs[-1]):
            runs.append(x.copy())
        return np.sum((x - [3, 4, 1, 2]) ** 2), 1 - x @ x

    constraint = NonlinearConstraint(
        lambda x: model(x)[1], 0, 0 if kind == "eq" else np.inf, scheme
    )
    result = minimize_ip(lambda x: model(x)[0], np.full(4, 0.1), jac=scheme, constraints=constraint)
    assert result.success and len(runs) <= 1.15 * max(result.nfev, result.constr_nfev[0])
