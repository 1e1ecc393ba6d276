"""`covariance=True` against closed forms."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, OptimizeWarning
from scipy.special import expit

from ippg import minimize_ip
from ippg.prox import L1, Composed, ElasticNet, Simplex, Sphere, SumSquares

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

COUNTS = np.array([50.0, 30.0, 15.0, 5.0])
SHARES = COUNTS / COUNTS.sum()
rng = np.random.default_rng(0)
A = rng.normal(size=(60, 5))
B = A @ [2.0, -1.0, 0.0, 0.0, 1.0] + rng.normal(size=60)


def least_squares(a=A, **keywords):
    return minimize_ip(
        lambda x: np.sum((a @ x - B) ** 2) / 2,
        np.zeros(a.shape[1]),
        **{"jac": lambda x: a.T @ (a @ x - B), "covariance": True, **keywords},
    )


def assert_close(found, expected, digits=4):
    errors = np.sqrt(np.diag(expected))
    assert (np.abs(found - expected) <= 10.0**-digits * np.outer(errors, errors)).all()


@pytest.mark.parametrize("given", ["nothing", "jac", "hess", "hessp"])
@pytest.mark.parametrize(
    "rule",
    [
        {"constraints": LinearConstraint(np.ones(4), 1, 1)},
        {"constraints": {"type": "ineq", "fun": lambda p: 1 - p.sum() ** 2}},
        {"prox": Simplex()},
    ],
    ids=["equality", "curved", "simplex"],
)
def test_multinomial_shares_under_their_sum(rule, given):
    known = {
        "jac": lambda p: -COUNTS / p,
        "hess": lambda p: np.diag(COUNTS / p**2),
        "hessp": lambda p, d: COUNTS / p**2 * d,
    }
    derivatives = {} if given == "nothing" else {"jac": known["jac"], given: known[given]}
    res = minimize_ip(
        lambda p: -COUNTS @ np.log(p),
        np.full(4, 0.2),
        bounds=[(1e-6, 1)] * 4,
        covariance=True,
        **rule,
        **derivatives,
    )
    assert_close(res.covariance, (np.diag(SHARES) - np.outer(SHARES, SHARES)) / COUNTS.sum())


@pytest.mark.parametrize("method", ["ip-newton", "ip-fb"])
@pytest.mark.parametrize(
    "keywords", [{"prox": L1(20.0)}, {"bounds": [(0, None)] * 4 + [(1, 1)]}], ids=["kink", "bound"]
)
def test_entries_that_are_held_have_no_error(keywords, method):
    res = least_squares(**keywords, method=method)
    free = (res.x != 0) & (res.x != 1)
    assert 0 < free.sum() < 5
    expected = np.zeros((5, 5))
    expected[np.ix_(free, free)] = np.linalg.inv(A[:, free].T @ A[:, free])
    assert_close(res.covariance, expected)


def test_the_curvature_of_g_counts():
    assert_close(
        least_squares(prox=ElasticNet(0, 30)).covariance, np.linalg.inv(A.T @ A + 30 * np.eye(5))
    )
    # The mean direction of a von Mises-Fisher law: the objective is linear, and the set curved.
    total = np.array([30.0, 0.0, 40.0])
    res = minimize_ip(lambda x: -total @ x, [1, 1, 1], Sphere(), covariance=True)
    assert_close(res.covariance, (np.eye(3) - np.outer(total, total) / 2500) / 50)


def test_entries_that_composed_fuses_share_their_error():
    data = np.array([1.0, 1.2, 0.9, 5.0, 5.1])
    fused = Composed(L1(0.5), np.diff(np.eye(5), axis=0))
    res = minimize_ip(lambda x: np.sum((x - data) ** 2) / 2, np.zeros(5), fused, covariance=True)
    group = np.array([0, 0, 0, 1, 1])
    assert_close(res.covariance, (group == group[:, None]) / np.bincount(group)[group])


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_logistic_fit_in_raw_units(with_gradient):
    a, labels = A * [1e5, 1.0, 1e-3, 30.0, 1.0], np.greater(B, 3 * np.cos(np.arange(60)))
    res = minimize_ip(
        lambda w: np.sum(np.logaddexp(0, a @ w) - labels * (a @ w)),
        np.zeros(5),
        jac=(lambda w: a.T @ (expit(a @ w) - labels)) if with_gradient else None,
        covariance=True,
    )
    chance = expit(a @ res.x)
    assert_close(res.covariance, np.linalg.inv(a.T * (chance * (1 - chance)) @ a), digits=3)


def test_a_location_with_a_large_offset():
    times = 1.7e9 + 10 * B

    def slopes(x):
        return np.tanh((x[0] - times) / 10)

    res = minimize_ip(
        lambda x: np.sum(np.logaddexp((x[0] - times) / 10, (times - x[0]) / 10)),
        [1.7e9],
        jac=lambda x: slopes(x).sum() / 10,
        covariance=True,
    )
    assert_close(res.covariance, np.array([[100 / np.sum(1 - slopes(res.x) ** 2)]]))


def test_a_variable_that_an_equality_pins():
    res = least_squares(constraints=LinearConstraint(np.eye(1, 5), 1, 1))
    assert_close(res.covariance, np.pad(np.linalg.inv(A[:, 1:].T @ A[:, 1:]), (1, 0)))


@pytest.mark.parametrize("given", [{"jac": None}, {}, {"hess": "exact"}], ids=str)
def test_a_singular_hessian_warns_and_spares_what_is_determined(given):
    a = np.column_stack([A, 3 * A[:, 1]])
    given = {"hess": lambda x: a.T @ a} if "hess" in given else given
    with pytest.warns(OptimizeWarning, match=r"singular.*for x\[1\], x\[5\]\."):
        variances = np.diag(least_squares(a, **given).covariance)
    expected = np.append(np.diag(np.linalg.inv(A.T @ A)), np.inf)
    expected[1] = np.inf
    np.testing.assert_allclose(variances, expected, rtol=1e-2)


def test_a_product_of_parameters_is_singular_too():
    with pytest.warns(OptimizeWarning, match="singular"):
        minimize_ip(
            lambda x: np.sum((x[0] * x[1] * A[:, 0] - B) ** 2),
            [1.0, 3.0],
            jac=lambda x: 2 * (x[0] * x[1] * A[:, 0] - B) @ A[:, 0] * x[::-1],
            covariance=True,
        )


def test_a_saddle_point_is_told():
    with pytest.warns(OptimizeWarning, match="negative curvature"):
        minimize_ip(
            lambda x: (x[0] - 1) ** 2 + np.cos(x[1]),
            [0, 0],
            jac=lambda x: [2 * (x[0] - 1), -np.sin(x[1])],
            method="ip-fb",
            covariance=True,
        )


def test_its_calls_stay_inside_and_are_counted():
    calls = []

    def fun(x):
        calls.append(x @ x <= 1 and x[1] >= -0.1)
        return np.sum((A @ x - B) ** 2) / 2

    bounds = [(None, None), (-0.1, None)] + [(None, None)] * 3
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    res = minimize_ip(fun, np.zeros(5), bounds=bounds, constraints=ball, covariance=True)
    assert all(calls) and res.nfev == len(calls)
    along = np.linalg.svd([res.x, np.eye(5)[1]])[2][2:]
    reduced = along @ (A.T @ A - 2 * res.y[0] * np.eye(5)) @ along.T
    np.testing.assert_allclose(res.covariance, along.T @ np.linalg.solve(reduced, along), atol=1e-6)


def test_only_a_solve_that_ran_to_its_end_gets_one():
    assert np.isnan(least_squares(maxiter=1).covariance).all()
    assert "covariance" not in least_squares(covariance=False)


def test_a_valley_too_narrow_for_differences_along_the_axes():
    times = np.linspace(0, 1, 25)
    best, wobble = np.array([1.0, 1.0, 1.0, 3.0, 1.5, 5.0]), 1e-9 * np.cos(40 * times)

    def curve(b):
        return np.exp(-np.outer(times, b[1::2])) @ b[::2]

    res = minimize_ip(
        lambda b: np.sum((curve(b) - curve(best) - wobble) ** 2) / 2, best, covariance=True
    )
    jacobian = np.array([curve(res.x + 1e-30j * axis).imag for axis in np.eye(6)]).T * 1e30
    expected = np.linalg.norm(np.linalg.pinv(jacobian), axis=1)
    np.testing.assert_allclose(np.sqrt(np.diag(res.covariance)), expected, rtol=0.01)


def test_a_matrix_that_cannot_fit_is_refused_before_the_first_call():
    with pytest.raises(ValueError, match="`covariance` would be a dense 200,000 x 200,000"):
        minimize_ip(lambda x: 1 / 0, np.ones(200_000), covariance=True)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_all_the_curvature_may_lie_in_a_term_of_a_matrix(noise):
    fit = Composed(SumSquares(), A, offset=noise * B - 3 * A[:, 0])
    res = minimize_ip(None, np.zeros(A.shape[1]), fit, covariance=True)
    np.testing.assert_allclose(res.covariance, np.linalg.inv(A.T @ A), rtol=1e-6)
