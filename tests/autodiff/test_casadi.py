"""`autodiff="casadi"`: plain functions, which are called on symbols."""

import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen_der

from ippg import Cache, minimize_ip, sensitivity
from ippg.prox import L1, Composed

ca = pytest.importorskip("casadi")
pytestmark = pytest.mark.filterwarnings(r"ignore:\s*casadi. a numpy function")
rng = np.random.default_rng(0)
A, B = rng.normal(size=(8, 3)), rng.normal(size=8)
FIT = np.linalg.lstsq(A, B, rcond=None)[0]


def test_a_long_chain_takes_one_call():
    calls = []

    def fun(x):
        calls.append(x)
        return ca.sumsqr(x - 0.3)

    chain = NonlinearConstraint(lambda x: x[1:] - x[:-1] ** 2, 0.1, 0.1)
    res = minimize_ip(fun, np.zeros(500), constraints=chain, autodiff="casadi")
    assert res.success and res.nhev and len(calls) == 1
    assert res.x[250] == pytest.approx((1 - 0.6**0.5) / 2)


def in_a_buffer(x):
    residual = ca.SX.zeros(8)
    for i in range(8):
        residual[i] = ca.dot(A[i], x) - B[i]
    return ca.sumsqr(residual)


def unpacked(x):
    a, b, c = x
    return sum((row[0] * a + row[1] * b + row[2] * c - y) ** 2 for row, y in zip(A, B, strict=True))


def in_numpy(x):
    residual = A.dot(x) - B
    return (residual**2).sum() + np.exp(0 * x).mean() / len(x)


@pytest.mark.parametrize("fun", [lambda x: ca.sumsqr(A @ x - B), in_a_buffer, unpacked, in_numpy])
def test_styles_of_writing(fun):
    res = minimize_ip(fun, np.zeros(3), autodiff="casadi")
    assert res.success and res.nhev and res.x == pytest.approx(FIT)


def test_constraints_may_return_lists_and_matrices():
    target = np.arange(4.0)
    for rows in (lambda x: [x[0], x[1:3], x[3]], lambda x: ca.reshape(x, 2, 2).T):
        rule = NonlinearConstraint(rows, target, np.inf)
        res = minimize_ip(ca.sumsqr, np.full(4, 9.0), constraints=rule, autodiff="casadi")
        assert res.x == pytest.approx(target, abs=1e-7)


def test_named_variables_keep_their_shapes():
    def fun(x):
        return ca.sumsqr(x["matrix"] - A[:2]) + ca.sumsqr(x["vector"] - B) + (x["number"] - 3) ** 2

    x0 = {"matrix": np.zeros((2, 3)), "vector": np.zeros(8), "number": 0.0}
    x = minimize_ip(fun, x0, autodiff="casadi").x
    assert x["matrix"] == pytest.approx(A[:2]) and x["vector"] == pytest.approx(B)


@pytest.mark.parametrize(
    "escape",
    [math.cosh, lambda t: t if t > 0 else -t, lambda t: ca.fmax(float(t), 0)],
    ids=["math", "if", "float"],
)
def test_a_function_that_cannot_be_traced(escape):
    with pytest.raises(TypeError, match="`fun` takes a value .* out of CasADi.*if_else"):
        minimize_ip(lambda x: (x[0] - 3) ** 2 + escape(x[0]), [1.0], autodiff="casadi")


def test_a_plain_mistake_passes_through():
    with pytest.raises(KeyError, match="typo"):
        minimize_ip(lambda x: {}["typo"], [1.0], autodiff="casadi")
    with pytest.raises(ValueError, match="must return a scalar"):
        minimize_ip(lambda x: x**2, [1.0, 2.0], autodiff="casadi")
    with pytest.raises(ValueError, match="`return` missing"):
        minimize_ip(lambda x: None, [1.0], autodiff="casadi")


def test_a_function_with_its_own_gradient_need_not_be_traceable():
    def rosen(x):
        return 100 * math.pow(x[1] - x[0] ** 2, 2) + (1 - x[0]) ** 2

    res = minimize_ip(rosen, [0.0, 0.0], jac=rosen_der, autodiff="casadi")
    assert res.success and not res.nhev and res.x == pytest.approx([1, 1], abs=1e-5)


def test_with_a_cache_new_args_are_not_traced_again():
    calls, cache = [], Cache()

    def fun(x, a, b, weight, power):
        calls.append(1)
        return ca.sumsqr(a @ x - b) + weight * ca.sum1(x**power)

    minimize_ip(fun, np.zeros(3), args=(0 * A, B, 1.0, 2), autodiff="casadi", cache=cache)
    calls.clear()
    res = minimize_ip(fun, np.zeros(3), args=(A, 2 * B, 0.0, 2), autodiff="casadi", cache=cache)
    assert not calls and res.x == pytest.approx(2 * FIT)


def test_args_that_symbols_would_misread_stay_numbers():
    def fun(x, data):
        return ca.sumsqr(x - data[1])  # a row to numpy, but an entry to CasADi

    cache = Cache()
    for data in (np.zeros((2, 3)), A[:2], A[2:4]):
        res = minimize_ip(fun, np.ones(3), args=data, autodiff="casadi", cache=cache)
        assert res.x == pytest.approx(data[1], abs=1e-7)


def test_sensitivity_and_covariance():
    def problem(p):
        return {"fun": lambda x: ca.cosh(x[0] - p**2), "x0": [0.0], "autodiff": "casadi"}

    res = minimize_ip(**problem(1.5), covariance=True)
    assert res.covariance[0, 0] == pytest.approx(1)
    assert sensitivity(problem, 1.5, res).x[0] == pytest.approx(3)


def test_a_function_under_a_term():
    term = Composed(L1(), lambda x: ca.exp(x[0]) - ca.DM([1, 2, 9]))
    assert minimize_ip(None, [0.3], term, autodiff="casadi").x[0] == pytest.approx(np.log(2))
