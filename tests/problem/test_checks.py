"""`check_derivatives` names what is wrong, and nothing else."""

import numpy as np
import pyproximal
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod

from ippg import minimize_ip
from ippg.prox import L0, MCP, Blocks, Rank, Simplex, Sphere
from tests.adapters.cases import ball, soft_threshold

X0 = np.array([0.3, -0.7, 1.1, 0.4])


def check(fun=rosen, x0=X0, **keywords):
    minimize_ip(fun, x0, check_derivatives=True, maxiter=0, **keywords)


def spoiled(function, index, factor=1.01):
    def wrong(*args):
        result = np.array(function(*args))
        result[index] *= factor
        return result

    return wrong


def products(x):
    return x[:-1] * x[1:]


def products_jacobian(x):
    return np.diag(x[1:]) @ np.eye(3, 4) + np.diag(x[:-1]) @ np.eye(3, 4, 1)


def products_hessian(x, v):
    return np.diag(v, 1) + np.diag(v, -1)


def rows(jac=products_jacobian, hess=products_hessian):
    return [ball(), NonlinearConstraint(products, -9, 9, jac=jac, hess=hess)]


class Threshold:
    def __init__(self, weight=1.5, slope=1.0):
        self.weight, self.slope = weight, slope

    def __call__(self, x):
        return self.weight * np.abs(x).sum()

    def prox(self, v, step):
        return soft_threshold(v, step)

    def prox_jacobian(self, v, step):
        return self.slope * (np.abs(v) > 1.5 * step)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"jac": spoiled(rosen_der, 2)}, r"`jac`.*entry \[2\].*No other"),
        ({"jac": spoiled(rosen_der, 1, 0)}, r"`jac`.*entry \[1\]: it gives -?0,"),
        ({"jac": spoiled(rosen_der, 3, np.nan)}, r"`jac`.*entry \[3\]: it gives nan"),
        ({"jac": spoiled(spoiled(rosen_der, 0), 3, -1)}, r"entry \[3\].*2 entries"),
        ({"fun": lambda x: (rosen(x), spoiled(rosen_der, 0)(x)), "jac": True}, r"entry \[0\]"),
        ({"jac": rosen_der, "hess": spoiled(rosen_hess, (1, 2))}, r"`hess`.*entry \[1, 2\]"),
        ({"jac": rosen_der, "hessp": spoiled(rosen_hess_prod, 3)}, r"`hessp`.*entry \[3, 2\]"),
        (
            {"constraints": rows(jac=spoiled(products_jacobian, (2, 3)))},
            r"`constraints\[1\].jac`.*entry \[2, 3\]",
        ),
        (
            {"constraints": rows(hess=lambda x, v: products_hessian(x, np.ones(3)))},
            r"`constraints\[1\].hess`",
        ),
        ({"prox": lambda v, step: soft_threshold(v, 0.1)}, "`prox` is inconsistent.*`step`"),
        ({"prox": lambda v, step: v * np.nan}, "`prox` returned nan"),
        ({"prox": Threshold(weight=1.0)}, "`prox` disagrees with the value"),
        ({"prox": Blocks([([1, 2, 3], Threshold(weight=3.0))])}, "`prox` disagrees with the value"),
        ({"prox": Threshold(slope=0.5)}, r"`prox_jacobian`.*entry \[(\d), \1\]"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        check(**keywords)


def test_correct_derivatives_pass():
    sparse_rows = rows(jac=lambda x: sparse.csr_array(products_jacobian(x)))
    check(jac=rosen_der, hess=rosen_hess, constraints=sparse_rows, prox=Threshold())


@pytest.mark.parametrize(
    "prox",
    [
        soft_threshold,
        L0(0.5).prox,
        MCP(1, 2).prox,
        Sphere().prox,
        Simplex().prox,
        Rank((2, 2), 1).prox,
    ]
    + [pyproximal.L1(), pyproximal.Simplex(4, 1.0), pyproximal.Euclidean()],
)
def test_correct_proxes_pass(prox):
    check(jac=rosen_der, prox=prox)


@pytest.mark.parametrize("x0", [X0, np.zeros(4), np.ones(4), 1e-12 * X0])
@pytest.mark.parametrize(
    ("factor", "offset", "units"),
    [(1e-8, 0, 1), (1e8, 0, 1), (1, 1e12, 1), (1, 0, 1e-8), (1, 0, np.array([1e8, 1, 1e-8, 1]))],
)
def test_bad_scaling_raises_no_false_alarm(x0, factor, offset, units):
    check(
        lambda x: factor * rosen(x / units) + offset,
        x0 * units,
        jac=lambda x: factor * rosen_der(x / units) / units,
        hess=lambda x: factor * rosen_hess(x / units) / np.outer(units, units),
    )


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: np.tanh(1e8 * x).sum(), lambda x: 1e8 * (1 - np.tanh(1e8 * x) ** 2)),
        (lambda x: (1e9 + np.sin(x).sum()) - 1e9, np.cos),
        (lambda x: np.float32(5 + np.sin(x).sum()), np.cos),
        (lambda x: np.sum(x**3), lambda x: 3 * x**2),
        (lambda x: np.maximum(x, 0).sum(), lambda x: 1.0 * (x > 0)),
    ],
)
def test_awkward_functions_raise_no_false_alarm(fun, jac):
    check(fun, np.zeros(2), jac=jac)


def test_check_stays_inside():
    def fun(x):
        assert x @ x < 1 and x[1] >= 0
        return rosen(x)

    keywords = {
        "x0": [1 - 1e-15, 0, 0],
        "bounds": [(-1, 1), (0, 1), (-1, 1)],
        "constraints": ball(),
    }
    check(fun, jac=rosen_der, **keywords)
    with pytest.raises(ValueError, match=r"entry \[1\]"):
        check(fun, jac=spoiled(rosen_der, 1), **keywords)
