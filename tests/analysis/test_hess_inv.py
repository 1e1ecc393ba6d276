"""`res.hess_inv` serves code written for BFGS and for L-BFGS-B."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

from ippg import minimize_ip, multistart
from ippg.prox import L1, Composed, Nuclear

DATA = np.random.default_rng(5).normal(3, 2, 200)


def quadratic(n, **keywords):
    weights, target = np.linspace(1, 3, n), np.cos(np.arange(n))
    return minimize_ip(
        lambda x: weights @ (x - target) ** 2 / 2,
        np.zeros(n),
        jac=lambda x: weights * (x - target),
        **keywords,
    )


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def test_it_gives_rough_standard_errors():
    res = minimize_ip(lambda p: np.sum(p[1] + ((DATA - p[0]) / np.exp(p[1])) ** 2 / 2), [2, 1])
    errors = np.sqrt(np.diag(res.hess_inv))
    np.testing.assert_allclose(errors, [DATA.std() / np.sqrt(200), 1 / np.sqrt(400)], rtol=0.3)


def test_a_small_one_is_an_array_with_the_methods_of_an_operator():
    res = minimize_ip(rosen, np.zeros(3), jac=rosen_der, hess=rosen_hess)
    expected, v = np.linalg.inv(rosen_hess(res.x)), np.arange(3.0)
    assert "hess_inv" in res and res["hess_inv"] is res.hess_inv is res.get("hess_inv")
    assert isinstance(res.hess_inv, np.ndarray)
    np.testing.assert_allclose(res.hess_inv.todense(), expected, rtol=1e-2)
    for product in (res.hess_inv @ v, res.hess_inv.dot(v), res.hess_inv.matvec(v)):
        np.testing.assert_allclose(product, expected @ v, rtol=1e-2)
    assert type(2 * res.hess_inv) is np.ndarray
    np.testing.assert_array_equal(np.asarray(dict(res)["hess_inv"]), res.hess_inv)


def test_a_large_one_is_an_operator():
    n = 400
    res = quadratic(n, hess=lambda x: sparse.diags(np.linspace(1, 3, n)))
    assert isinstance(res.hess_inv, LinearOperator)
    np.testing.assert_allclose(res.hess_inv @ np.ones(n), 1 / np.linspace(1, 3, n), rtol=1e-2)
    np.testing.assert_allclose(np.diag(res.hess_inv), res.hess_inv.diagonal())


@pytest.mark.parametrize("n", [6, 320])
def test_it_acts_on_the_active_face(n):
    res = quadratic(n, prox=L1(1.0), constraints=LinearConstraint(np.ones(n), 1, 1))
    matrix = res.hess_inv.todense()
    assert (res.x == 0).any() and not matrix[res.x == 0].any()
    assert (np.diag(matrix)[res.x != 0] > 0).all()
    np.testing.assert_allclose(matrix.sum(axis=1), 0, atol=1e-8)


@pytest.mark.parametrize("n", [3, 320])
@pytest.mark.parametrize("form", [np.diag, sparse.diags])
def test_it_is_positive_definite_where_the_hessian_is_not(n, form):
    res = minimize_ip(
        lambda x: np.cos(x).sum(),
        np.linspace(0.1, 3, n),
        jac=lambda x: -np.sin(x),
        hess=lambda x: form(-np.cos(x)),
        maxiter=0,
    )
    assert np.linalg.eigvalsh(res.hess_inv.todense()).min() > 0


@pytest.mark.parametrize("n", [6, 324])
@pytest.mark.parametrize(
    "keywords",
    [
        lambda n: {},
        lambda n: {"hessp": lambda x, d: np.linspace(1, 3, n) * d},
        lambda n: {"prox": Nuclear((n // 3, 3), 0.5)},
        lambda n: {"prox": lambda v, step: shrink(v, step)},
        lambda n: {"prox": Composed(L1(0.1), sparse.eye(2, n))},
    ],
    ids=["plain", "hessp", "nuclear", "own-prox", "composed"],
)
def test_it_survives_pickles_and_copies(n, keywords):
    res, v = quadratic(n, **keywords(n)), np.sin(np.arange(n))
    for twin in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        np.testing.assert_allclose(twin.hess_inv @ v, res.hess_inv @ v, atol=1e-6)
        assert v @ (twin.hess_inv @ v) > 0


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda x: 1 - x @ x}])
def test_it_keeps_no_function_alive(constraints):
    def fun(x):
        return rosen(x)

    res, alive = minimize_ip(fun, np.zeros(3), constraints=constraints), weakref.ref(fun)
    del fun
    gc.collect()
    assert alive() is None and np.isfinite(res.hess_inv).all()


def test_who_has_one():
    assert "hess_inv" not in quadratic(3, method="ip-fb")
    assert not quadratic(3, bounds=[(1, 1)] * 3).hess_inv.any()
    assert isinstance(multistart(rosen, np.eye(2)).hess_inv, np.ndarray)


def test_a_named_method_gets_its_own_form():
    operator = pickle.loads(pickle.dumps(quadratic(3, method="L-BFGS-B"))).hess_inv
    np.testing.assert_allclose(operator * np.ones(3), operator.todense().sum(axis=1))
    assert isinstance(quadratic(320, method="BFGS").hess_inv, np.ndarray)
