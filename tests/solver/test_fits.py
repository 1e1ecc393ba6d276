"""Terms g(r(x)): right answers in few calls, inside the constraints, and with every option."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    curve_fit,
    least_squares,
)

from ippg import minimize_ip, multistart, sensitivity
from ippg import prox as P
from tests.adapters.cases import Recorded

TIMES = np.linspace(0, 4, 25)
BEST, START = np.array([3.0, 1.5, 0.5]), np.array([1.0, 1.0, 0.1])
ONES = np.ones(3)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def curve(b):
    return b[0] * np.exp(-b[1] * TIMES) + b[2]


DATA = curve(BEST) + 0.05 * np.sin(40 * TIMES)
OUTLIERS = 4.0 * (np.arange(TIMES.size) % 8 == 5)


def residual(b):
    return curve(b) - DATA


def jacobian(b):
    decay = np.exp(-b[1] * TIMES)
    return np.column_stack([decay, -b[0] * TIMES * decay, np.ones(TIMES.size)])


def squares(r=residual, **more):
    return P.Composed(P.SumSquares(), r, **more)


def by_hand(b):
    return np.sum(residual(b) ** 2) / 2


@pytest.mark.parametrize(
    "jac", [None, "3-point", "cs", jacobian, lambda b: sparse.csr_array(jacobian(b))]
)
@pytest.mark.parametrize("bounds", [Bounds(), Bounds([0, 0, 0.6], [2.5, 9, 1])], ids=["", "bounds"])
def test_least_squares_agrees_with_scipy(jac, bounds):
    counted, start = Recorded(residual), [1, 1, 0.7]
    res = minimize_ip(None, start, squares(counted, jac=jac), bounds=bounds)
    known = least_squares(residual, start, jacobian, (bounds.lb * ONES, bounds.ub * ONES), **TIGHT)
    assert res.success
    assert_allclose(res.x, known.x, rtol=1e-6)
    assert (res.f, res.g, res.fun) == pytest.approx((0, known.cost, known.cost))
    assert not res.jac.any()
    assert_allclose(res.subgradient + res.y_bounds, 0, atol=1e-4)
    assert res.nfev == len(counted.points)
    assert res.njev <= 12
    points = np.real(counted.points)
    assert ((bounds.lb <= points) & (points <= bounds.ub)).all()


def test_units_do_not_change_the_path():
    units = np.array([1e8, 1e-6, 1e3])
    plain = minimize_ip(None, [2, 2, 2], squares(jac=jacobian))
    fit = squares(
        lambda x: 1e-9 * residual(x / units), jac=lambda x: 1e-9 * jacobian(x / units) / units
    )
    raw = minimize_ip(None, 2 * units, fit)
    assert raw.success
    assert_allclose(raw.x / units, plain.x, rtol=1e-6)
    assert raw.njev <= plain.njev + 3


def test_large_residuals_do_not_make_it_creep():
    """Brown and Dennis's function, on which Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def r(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    res = minimize_ip(None, [25, 5, -5, -1], squares(r, jac="cs"))
    assert res.success
    assert 2 * res.fun == pytest.approx(85822.2016)
    assert res.nit <= 35


def test_a_jacobian_whose_square_is_singular_in_doubles():
    t = np.linspace(0, 1, 60)
    matrix, data = np.vander(t, 13), np.cos(4 * t) + 1e-3 * np.sin(900 * t)
    res = minimize_ip(
        None, np.zeros(13), squares(lambda x: matrix @ x - data, jac=lambda x: matrix)
    )
    assert res.success
    assert 2 * res.fun == pytest.approx(np.linalg.lstsq(matrix, data, rcond=None)[1][0], rel=1e-7)
    assert res.nit <= 12


def test_a_start_where_the_jacobian_vanishes_is_no_solution():
    res = minimize_ip(None, [0, 0], squares(lambda x: (x[0] * x[1] - 2) * TIMES))
    assert res.success
    assert res.x.prod() == pytest.approx(2)


def test_a_wrong_jacobian_is_no_success_and_the_check_names_its_entry():
    fit = squares(jac=lambda b: jacobian(b) + np.outer(TIMES, [0, 0.05, 0]))
    assert not minimize_ip(None, START, fit).success
    with pytest.raises(ValueError, match=r"jac of r.*entry \[\d+, 1\]"):
        minimize_ip(None, START, fit, check_derivatives=True)


def test_it_backs_away_from_where_r_is_not_defined():
    with np.errstate(invalid="ignore"):
        res = minimize_ip(
            None, [10, 1], squares(lambda b: [np.log(b[0]) + 5, np.sqrt(b[1]) - 0.01])
        )
    assert res.success
    assert_allclose(res.x, [np.exp(-5), 1e-4], rtol=1e-5)


def test_huber_agrees_with_scipy():
    def r(b):
        return residual(b) - OUTLIERS

    res = minimize_ip(None, START, P.Composed(P.Huber(0.03), r))
    known = least_squares(r, START, loss="huber", f_scale=0.03, **TIGHT)
    assert res.success
    assert_allclose(res.x, known.x, rtol=1e-5)
    assert res.njev <= 15


@pytest.mark.parametrize("loss", [P.L1(), P.Quantile(0.6), P.MCP(1, 3)], ids=repr)
def test_a_robust_loss_passes_outliers_by(loss):
    res = minimize_ip(None, START, P.Composed(loss, lambda b: curve(b) - curve(BEST) - OUTLIERS))
    assert res.success
    assert_allclose(res.x, BEST, atol=1e-7)
    assert res.njev <= 20


def test_a_minimax_solution_that_is_no_vertex():
    """Charalambous and Bandler's problem: two of three functions meet, in two variables."""

    def r(x):
        return [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]

    res = minimize_ip(None, [2, 2], P.Composed(P.SumLargest(1), r))
    assert res.success
    assert res.fun == pytest.approx(1.9522245)
    assert res.njev <= 15


def test_it_follows_a_curved_kink():
    res = minimize_ip(lambda x: -x[0], [0.1, 1], P.Composed(P.L1(5), lambda x: x @ x - 1))
    assert res.success
    assert_allclose(res.x, [1, 0], atol=1e-6)
    assert res.nit <= 35


@pytest.mark.parametrize("loss", [P.SumSquares(), P.L1(), P.Box(-0.7, 0.7)], ids=repr)
def test_r_is_called_only_inside(loss):
    r, ball = Recorded(residual), NonlinearConstraint(lambda b: b @ b, -np.inf, 8)
    res = minimize_ip(lambda b: -b[0] / 100, START, P.Composed(loss, r), constraints=ball)
    assert res.success
    assert res.x @ res.x == pytest.approx(8)
    assert max(b @ b for b in r.points) < 8
    assert_allclose(res.jac + res.subgradient + 2 * res.y * res.x, 0, atol=1e-5)


@pytest.mark.parametrize(
    "others",
    [
        {"constraints": {"type": "eq", "fun": lambda b: b[0] * b[1] - 4}},
        {"constraints": LinearConstraint([1, 0, 1], 4, 5)},
        {"prox": P.L1(3)},
        {"prox": P.Simplex(4)},
        {"prox": P.Cardinality(2)},
        {"prox": P.Composed(P.L1(3), np.diff(np.eye(3), axis=0))},
        {"prox": lambda v, step: P.L1(3).prox(v, step)},
    ],
    ids=["equality", "infeasible start", "L1", "set", "count", "linear image", "prox alone"],
)
def test_it_agrees_with_squares_by_hand_beside_other_terms(others):
    terms = P.Sum([squares(), others["prox"]]) if "prox" in others else squares()
    res = minimize_ip(None, START, **others | {"prox": terms})
    known = minimize_ip(by_hand, res.x + 0.01, **others)
    assert res.success
    assert_allclose(res.x, known.x, atol=1e-5)
    assert (res.x == 0).tolist() == (known.x == 0).tolist()
    assert res.fun == pytest.approx(known.fun)
    assert res.njev <= 20


@pytest.mark.parametrize("hess", [None, lambda b: np.diag(np.cosh(b))])
def test_fun_and_two_functions_one_of_them_on_a_part(hess):
    fun = Recorded(lambda b: np.cosh(b).sum())
    terms = P.Blocks([([2, 0], P.Composed(P.L1(0.5), np.sin))]) + 2 * squares(jac=jacobian)
    res = minimize_ip(fun, START, terms, jac=np.sinh, hess=hess)
    known = minimize_ip(
        lambda b: np.cosh(b).sum() + np.abs(np.sin(b[::2])).sum() / 2 + 2 * by_hand(b), res.x
    )
    assert res.success
    assert_allclose(res.x, known.x, atol=1e-5)
    assert (res.f, res.fun) == pytest.approx((np.cosh(res.x).sum(), known.fun))
    assert_allclose(res.jac, np.sinh(res.x))
    assert res.nfev == len(fun.points)


def test_constraints_that_conflict():
    rows = [LinearConstraint([1, 0, 1], 9, 19), NonlinearConstraint(lambda b: b @ b, 0, 8)]
    assert minimize_ip(None, START, squares(), constraints=rows).status == 2


def test_one_dense_row_leaves_a_sparse_fit_sparse():
    n = 20_000

    def r(x):
        return np.append(x**3 + x - np.roll(x, 1) / 2 - 1, x.mean() - 3)

    def jac(x):
        cycle = sparse.eye(n, k=-1) + sparse.eye(n, k=n - 1)
        return sparse.vstack([sparse.diags(3 * x**2 + 1) - cycle / 2, np.full((1, n), 1 / n)])

    res = minimize_ip(None, np.zeros(n), squares(r, jac=jac))
    assert res.success
    assert_allclose(jac(res.x).T @ r(res.x), 0, atol=1e-6)
    assert res.nit <= 10


@pytest.mark.parametrize("loss", [P.SumSquares(), P.L1()], ids=repr)
def test_a_limit_gives_a_result_that_a_warm_start_finishes(loss):
    r = Recorded(residual)
    first = minimize_ip(None, START, P.Composed(loss, r), maxfev=14)
    assert (first.status, len(r.points)) == (1, 14)
    assert first.fun == pytest.approx(loss(residual(first.x)))
    fit = P.Composed(loss, residual)
    res = minimize_ip(None, START, fit, warm_start=pickle.loads(pickle.dumps(first)))
    assert res.success
    assert minimize_ip(None, START, fit, warm_start=res).nit <= 2


@pytest.mark.parametrize("jac", [None, jacobian])
def test_covariance_is_that_of_curve_fit_and_hess_inv_is_near(jac):
    res = minimize_ip(None, START, squares(jac=jac), covariance=True)
    _, known = curve_fit(lambda _, *b: curve(b), TIMES, DATA, START, absolute_sigma=True)
    assert_allclose(res.covariance, known, rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(res)).hess_inv, known, rtol=0.1)


def test_covariance_lies_in_the_face_and_names_what_is_not_determined():
    total = LinearConstraint([1, 0, 1], 3, 3)
    res = minimize_ip(None, START, squares(), constraints=total, covariance=True)
    assert_allclose(res.covariance @ [1, 0, 1], 0, atol=1e-10)
    fit = squares(lambda b: residual([b[0] * b[3], b[1], b[2]]))
    with pytest.warns(OptimizeWarning, match=r"infinite for x\[0\], x\[3\]\."):
        minimize_ip(None, [*START, 2], fit, covariance=True)


def test_sensitivity_counts_the_curvature_of_large_residuals():
    def problem(p):
        return {"fun": None, "x0": START, "prox": squares(lambda b: residual(b) - p * OUTLIERS)}

    found = sensitivity(problem, 1.0, minimize_ip(**problem(1.0)))
    after, before = (minimize_ip(**problem(p)) for p in (1.003, 0.997))
    assert_allclose(found.x, (after.x - before.x) / 0.006, atol=1e-3)


def test_by_name_with_args_and_many_starts():
    def r(p, data):
        return (p["size"] * np.exp(-p["rate"] * TIMES) + p["floor"] - data).reshape(5, 5)

    starts = [{"size": size, "rate": 1, "floor": 0} for size in (1, 5)]
    res = multistart(None, starts, squares(r), args=(curve(BEST),))
    assert [one.success for one in res.results] == [True, True]
    assert_allclose(list(res.x.values()), BEST, rtol=1e-7)


@pytest.mark.parametrize("library", ["jax", "torch", "casadi"])
def test_autodiff_gives_the_jacobian(library):
    pytest.importorskip(library)
    res = minimize_ip(None, [1.0, 1.0], squares(lambda x: x**3 + x[0] - 10), autodiff=library)
    assert res.success
    assert_allclose(res.x, 2)
    assert res.nfev <= res.njev + 8


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"prox": None}, TypeError, "`fun` must be a function"),
        ({"jac": jacobian}, ValueError, r"Composed\(op, r, jac=...\)"),
        ({"method": "ip-fb"}, ValueError, "'ip-fb' needs a prox"),
        ({"prox": squares(jac=lambda b: jacobian(b).T)}, ValueError, "looks transposed"),
        ({"prox": squares(lambda b: b + 1j)}, ValueError, "real and imaginary parts"),
        ({"prox": squares(lambda b: None)}, ValueError, "`return` missing"),
        ({"prox": squares(lambda b: b[b > 0.2])}, ValueError, "as many at every x"),
        ({"prox": P.Composed(P.L1([1, 2]), residual)}, ValueError, "does not fit the 25 values"),
    ],
)
def test_bad_input(keywords, error, words):
    with pytest.raises(error, match=words):
        minimize_ip(None, [1, 0.2, 1], **{"prox": squares(), **keywords})


def test_r_that_is_not_finite_at_the_start():
    for loss in (P.SumSquares(), P.L1()):
        assert minimize_ip(None, START, P.Composed(loss, lambda b: b * np.nan)).status == 5


def test_a_peak_that_has_left_the_data_is_no_success():
    def r(b):
        return b[0] * np.exp(-TIMES) + np.exp(-((TIMES - b[1]) ** 2)) - 2 * np.exp(-TIMES) + 0.1

    res = minimize_ip(None, [1, 5], squares(r, jac="cs"))
    assert res.status == 4
    assert "plateau" in res.message
    assert "x[1]" in res.message


def test_parameters_that_run_off_together_are_no_success():
    """The data is a line, which this curve nears only as its size grows and its rate falls."""
    fit = squares(lambda b: b[0] * TIMES / (b[1] + TIMES) - TIMES - 0.1 * TIMES**2, jac="cs")
    assert not minimize_ip(None, [1, 1], fit, bounds=[(0.1, None)] * 2).success


def test_a_minimum_where_the_jacobian_is_singular_is_a_success():
    """Jennrich and Sampson's function, whose two rates are equal there."""
    i = np.arange(1, 11)
    res = minimize_ip(
        None, [0.3, 0.4], squares(lambda x: 2 + 2 * i - np.exp(np.outer(i, x)).sum(1))
    )
    assert res.success
    assert 2 * res.fun == pytest.approx(124.362, abs=1e-3)


def test_a_start_at_which_the_model_is_zero_to_rounding_is_no_success():
    fit = squares(lambda b: np.exp(-((TIMES + 5000 - b[0]) ** 2)) - np.exp(-((TIMES - 2) ** 2)))
    assert minimize_ip(None, [1e6], fit).status == 4
