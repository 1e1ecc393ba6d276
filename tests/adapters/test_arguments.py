"""Each form of x0, args, method, fun, jac, hess and bounds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import BFGS, SR1, Bounds, OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from ippg import minimize_ip
from ippg.prox import L1
from tests.adapters.cases import START, TARGET, Recorded, ball, distance, slope


def assert_solved(res, x=TARGET):
    assert res.success, res.message
    assert_allclose(res.x, x, atol=1e-5)


@pytest.mark.parametrize(
    "x0",
    [
        [0, 1, 2],
        (True, False, True),
        range(3),
        np.array([1, 0.5, 2], dtype=object),
        np.ones(3, np.float32),
        pd.Series([1.0, 2.0, 3.0], index=list("abc")),
    ],
)
def test_start_of_any_type(x0):
    res = minimize_ip(distance, x0)
    assert_solved(res)
    assert res.x.dtype == float


@pytest.mark.parametrize("x0", [5, np.array(5.0), [5]])
def test_one_variable_takes_scalars_everywhere(x0):
    res = minimize_ip(lambda x: (x - 2) ** 2, x0, jac=lambda x: 2 * x[0] - 4, hess=lambda x: 2)
    assert_solved(res, [2])
    assert res.x.shape == (1,) and type(res.fun) is float


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_start_that_is_not_finite_fails_without_being_evaluated(bad):
    fun = Recorded(distance)
    res = minimize_ip(fun, [0, bad, 0], constraints=ball())
    assert (res.success, res.status, fun.calls) == (False, 5, 0)


def test_start_is_clipped_and_left_alone():
    fun, x0 = Recorded(distance), np.array([9.0, -9.0, 0.5])
    minimize_ip(fun, x0, bounds=[(0, 1)])
    assert_array_equal(fun.points[0], [1, 0, 0.5])
    assert_array_equal(x0, [9, -9, 0.5])


@pytest.mark.parametrize("args", [TARGET, list(TARGET), (TARGET,)])
def test_args_reach_every_derivative_but_no_constraint(args):
    res = minimize_ip(
        lambda x, t: np.sum((x - t) ** 2),
        START,
        args=args,
        jac=lambda x, t: 2 * (x - t),
        hessp=lambda x, p, t: 2 * p,
        constraints={"type": "ineq", "fun": lambda x: 50 - x @ x},
    )
    assert_solved(res)
    assert res.nhev > 0


def test_tuple_in_the_third_place_is_args():
    assert_solved(minimize_ip(lambda x, a, b: distance(a * x + b), START, (2, 1)), (TARGET - 1) / 2)


@pytest.mark.parametrize(
    ("method", "ran"),
    [
        ("SLSQP", "ip-newton"),
        ("l-BFGS-b", "ip-newton"),
        (minimize_ip, "ip-newton"),
        ("IP-FB", "ip-fb"),
    ],
)
def test_method_names(method, ran):
    res = minimize_ip(distance, START, jac=slope, method=method)
    assert res.success and res.method == ran


def test_another_callable_method_gets_the_call():
    def method(fun, x0, prox, **_):
        return OptimizeResult(x=x0, fun=fun(x0) + prox(x0))

    assert minimize_ip(distance, TARGET, L1(), method=method).fun == 6


@pytest.mark.parametrize("wrap", [lambda v: [v], lambda v: np.array([[v]]), pd.Series])
def test_objective_of_size_one(wrap):
    assert_solved(minimize_ip(lambda x: wrap(distance(x)), START))


def test_functions_may_overwrite_x_and_reuse_their_buffer():
    buffer = np.empty(3)

    def spoiling(function):
        def spoil(x):
            value = function(x)
            x[:] = np.nan
            return value

        return spoil

    res = minimize_ip(
        spoiling(distance),
        START,
        jac=spoiling(lambda x: np.subtract(x, TARGET, out=buffer)),
        hess=spoiling(lambda x: np.eye(3)),
        constraints={"type": "ineq", "fun": spoiling(lambda x: 50 - x @ x)},
    )
    assert_solved(res)
    assert not np.shares_memory(res.jac, buffer)


@pytest.mark.parametrize(
    "wrap", [list, pd.Series, np.atleast_2d, lambda g: g[:, None], lambda g: g.astype(np.float32)]
)
def test_gradient_in_any_shape(wrap):
    assert_solved(minimize_ip(distance, START, jac=lambda x: wrap(slope(x))))


@pytest.mark.parametrize("pair", [tuple, list])
def test_value_with_gradient_costs_one_call_per_point(pair):
    fun = Recorded(lambda x: pair([distance(x), slope(x)]))
    res = minimize_ip(fun, START, jac=True)
    assert_solved(res)
    assert res.nfev == fun.calls == len({x.tobytes() for x in fun.points})


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs", "anything else"])
def test_difference_schemes(jac):
    fun = Recorded(distance)
    res = minimize_ip(fun, START, jac=jac)
    assert_solved(res)
    assert res.nfev == fun.calls > res.njev > 0
    assert any(np.iscomplexobj(x) for x in fun.points) == (jac == "cs")


@pytest.mark.parametrize(
    "wrap", [np.ndarray.tolist, sparse.coo_matrix, sparse.dia_array, aslinearoperator, pd.DataFrame]
)
@pytest.mark.parametrize("jac", [slope, None])
def test_hessian_in_any_format(wrap, jac):
    hess = Recorded(lambda x: wrap(np.eye(3)))
    res = minimize_ip(distance, START, jac=jac, hess=hess, hessp=pytest.fail)
    assert_solved(res)
    assert res.nhev == hess.calls > 0


@pytest.mark.parametrize("hess", ["2-point", "3-point", "cs", BFGS(), SR1()])
@pytest.mark.parametrize("jac", [slope, None])
def test_hessian_schemes_and_strategies(hess, jac):
    res = minimize_ip(distance, START, jac=jac, hess=hess)
    assert_solved(res)
    assert (res.nhev > 0) == (jac is slope and isinstance(hess, str))


@pytest.mark.parametrize(
    "make",
    [
        lambda: [(None, 2), (0, None), (None, None)],
        lambda: zip([-np.inf, 0, np.nan], [2, np.inf, np.nan], strict=True),
        lambda: np.array([[0, 2], [0, 2], [0, 5]]),
        lambda: [(np.array([0]), np.array([2])), (0, None), [-1e50, 1e50]],
        lambda: pd.DataFrame({"low": [0, 0, 0], "high": [2, 2, 5]}),
        lambda: Bounds(0, [2, 2, 5]),
    ],
)
def test_bounds_in_any_form(make):
    res = minimize_ip(distance, START, bounds=make())
    assert_solved(res, [2, 0, 2])
    assert_array_equal(res.x[:2], [2, 0])


def test_scalar_bounds_are_broadcast_but_not_in_place():
    bounds = Bounds(0, 1)
    assert_solved(minimize_ip(distance, START, bounds=bounds), [1, 0, 1])
    assert bounds.lb.shape == (1,)


@pytest.mark.parametrize("jac", [None, slope])
def test_fixed_variable(jac):
    fun = Recorded(distance)
    res = minimize_ip(fun, START, jac=jac, bounds=[(None, None), (4, 4), (None, None)])
    assert_solved(res, [3, 4, 2])
    assert all(x[1] == 4 for x in fun.points)
    assert_allclose([res.jac[1], res.y_bounds[1]], [5, -5] if jac else np.nan)
    assert res.optimality < 1e-5


@pytest.mark.parametrize(("value", "status"), [(0.5, 0), (2.0, 2)])
def test_all_variables_fixed(value, status):
    res = minimize_ip(distance, START, bounds=[(value, value)], constraints=ball())
    assert (res.status, res.nfev, res.nit) == (status, 1, 0)
    assert res.fun == distance(np.full(3, value))


def test_user_code_runs_under_the_callers_error_state():
    seen = []

    def fun(x):
        seen.append(np.geterr()["divide"])
        return distance(x)

    with np.errstate(divide="raise"):
        minimize_ip(fun, START, callback=fun, constraints={"type": "ineq", "fun": fun})
        assert np.geterr()["divide"] == "raise"
    assert set(seen) == {"raise"}


def test_solves_nest():
    def outer(x):
        return minimize_ip(lambda z: (z[0] - x[0]) ** 2 + (x[0] - 1) ** 2, [0.0], jac="cs").fun

    assert_solved(minimize_ip(outer, [3.0]), [1])
