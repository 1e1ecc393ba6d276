"""Callbacks, limits and exceptions: every way to end early leaves a usable result."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeResult, rosen, rosen_der

from ippg import minimize_ip
from ippg.problem import budget
from tests.adapters.cases import Recorded, soft_threshold

X0 = np.array([-1.2, 1.0, 0.5])
METHODS = pytest.mark.parametrize("method", ["ip-newton", "ip-fb"])


def solve(fun=rosen, **keywords):
    return minimize_ip(fun, X0, **{"jac": rosen_der, **keywords})


def raising_after(count, function, error):
    recorded = Recorded(function)

    def failing(x, *args):
        if recorded.calls >= count:
            raise error
        return recorded(x, *args)

    return failing


def test_plain_callback_gets_a_fresh_x_per_step():
    xs = []
    res = solve(callback=xs.append)
    assert res.success and len(xs) == res.nit
    assert_array_equal(xs[-1], res.x)
    assert not np.shares_memory(xs[-1], res.x)


def test_callback_cannot_disturb_the_solve():
    def vandal(intermediate_result):
        for name in ("x", "jac", "y_bounds", "subgradient"):
            intermediate_result[name][:] = np.nan

    assert_array_equal(solve(callback=vandal).x, solve().x)


def test_intermediate_result_is_passed_by_keyword():
    seen = []
    res = solve(callback=lambda *, intermediate_result: seen.append(intermediate_result), maxiter=4)
    assert [state.nit for state in seen] == [1, 2, 3, 4]
    assert all(isinstance(state, OptimizeResult) and state.fun == rosen(state.x) for state in seen)
    assert seen[-1].optimality == res.optimality


@pytest.mark.parametrize(("method", "passed"), [(None, False), ("trust-constr", True)])
def test_optional_second_parameter_is_filled_only_for_trust_constr(method, passed):
    seen = []
    solve(callback=lambda x, state=None: seen.append(state), method=method, maxiter=1)
    assert (seen[0] is not None) == passed


def test_builtin_without_a_signature_takes_x():
    assert solve(callback=max).success


def stop_at_three(x, state):
    if state.nit == 3:
        raise StopIteration


@METHODS
@pytest.mark.parametrize(
    "callback",
    [
        stop_at_three,
        lambda x, state: state.nit == 3,
        lambda intermediate_result: intermediate_result.nit > 2,
    ],
)
def test_callback_stops_where_maxiter_would(method, callback):
    res, limited = solve(callback=callback, method=method), solve(maxiter=3, method=method)
    assert (res.success, res.status, res.nit) == (False, 99, 3)
    assert res.message == "`callback` raised `StopIteration`."
    assert_array_equal(res.x, limited.x)


def test_true_from_a_plain_callback_is_ignored():
    assert solve(callback=lambda x: True).success


@METHODS
@pytest.mark.parametrize("maxiter", [0, 2, 5.0])
def test_iteration_limit(method, maxiter):
    res = solve(maxiter=maxiter, method=method)
    assert (res.success, res.status, res.nit) == (False, 1, maxiter)
    assert "maxiter" in res.message and res.fun == rosen(res.x)


def test_a_solve_that_needs_exactly_maxiter_steps_succeeds():
    assert solve(maxiter=solve().nit).success


@METHODS
@pytest.mark.parametrize(("name", "limit"), [("maxfev", 2), ("maxfev", 25), ("maxfun", 30)])
def test_evaluation_limit_holds_inside_a_step(method, name, limit):
    fun = Recorded(rosen)
    res = solve(fun, jac=None, method=method, options={name: limit})
    assert (res.status, res.nfev, fun.calls) == (1, limit, limit)
    assert res.fun == rosen(res.x)


def test_time_limit_holds_inside_a_gradient(monkeypatch):
    fun = Recorded(rosen)
    monkeypatch.setattr(budget, "perf_counter", lambda: float(fun.calls))  # a second per call
    res = minimize_ip(fun, np.zeros(50), max_time=7)
    assert (res.status, fun.calls) == (1, 7) and "max_time" in res.message


def test_target_value_stops_early_but_is_no_success():
    res = solve(f_target=1.0)
    assert (res.success, res.status) == (False, 1) and "f_target" in res.message
    assert 1e-6 < res.fun <= 1.0


def test_target_value_does_not_count_at_an_infeasible_point():
    res = solve(f_target=1e9, constraints={"type": "ineq", "fun": lambda x: x[0] - 2})
    assert res.x[0] >= 2 - 1e-7


@METHODS
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
@pytest.mark.parametrize("culprit", ["fun", "jac", "prox"])
def test_exception_passes_through_with_the_last_iterate(method, kind, culprit):
    error, xs = kind("from the user"), [X0]
    functions = {"fun": rosen, "jac": rosen_der, "prox": soft_threshold}
    functions[culprit] = raising_after(7, functions[culprit], error)
    with pytest.raises(kind) as caught:
        solve(**functions, method=method, callback=xs.append)
    assert caught.value is error
    partial = pickle.loads(pickle.dumps(error.partial_result))
    assert not partial.success and partial.nit == len(xs) - 1
    assert_array_equal(partial.x, xs[-1])


def test_exception_in_the_first_gradient_leaves_the_start():
    with pytest.raises(StopIteration) as caught:
        solve(raising_after(2, rosen, StopIteration()), jac=None)
    assert caught.value.partial_result.fun == rosen(X0)
    assert_array_equal(caught.value.partial_result.x, X0)
