"""The option `autodiff`. Each test is skipped unless its library is installed."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.special import expit

from ippg import minimize_ip, sensitivity
from ippg.prox import L1
from tests.autodiff.libraries import only
from tests.benchmarks import pendulum

rng = np.random.default_rng(0)
A, B = rng.normal(size=(8, 3)), rng.normal(size=8)
FIT = np.linalg.lstsq(A, B, rcond=None)[0]


def test_hs71(library, xp):
    calls = []

    def fun(x):
        calls.append(1)
        return x[0] * x[3] * xp.sum(x[:3]) + x[2]

    seen = []
    res = minimize_ip(
        fun,
        [1, 5, 5, 1],
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "ineq", "fun": lambda x, least: xp.prod(x) - least, "args": (25,)},
            NonlinearConstraint(lambda x: [x @ x], 40, 40),
            LinearConstraint(np.ones(4), ub=20),
        ],
        callback=seen.append,
        autodiff=library,
    )
    assert res.success and res.nfev < 25 and res.nhev > 0
    assert len(calls) == (1 if library == "jax" else res.nfev)
    np.testing.assert_allclose(res.x, [1, 4.74299964, 3.82114998, 1.37940829], rtol=0, atol=1e-7)
    assert type(res.x) is type(seen[0]) is np.ndarray and type(res.fun) is float
    assert pickle.loads(pickle.dumps(res)).fun == res.fun
    assert xp.ones(1).dtype == xp.float32  # the library's own default is as it was


def test_a_sparse_logistic_fit_agrees_with_a_written_gradient(library, xp):
    rng = np.random.default_rng(1)
    a = rng.normal(size=(300, 400))
    a *= np.sign(a[:, :5].sum(axis=1) + rng.normal(size=300))[:, None]
    by_hand = minimize_ip(
        lambda w: np.logaddexp(0, -a @ w).mean(),
        np.zeros(400),
        L1(0.03),
        jac=lambda w: -a.T @ expit(-a @ w) / 300,
    )
    res = minimize_ip(
        lambda w, a: xp.log1p(xp.exp(-a @ w)).mean(),
        np.zeros(400),
        L1(0.03),
        args=(a,),
        autodiff=library,
    )
    assert res.success and np.array_equal(res.x == 0, by_hand.x == 0)
    np.testing.assert_allclose(res.x, by_hand.x, rtol=0, atol=1e-5)


@pytest.mark.parametrize("method", ["ip-newton", "ip-fb"])
def test_it_stays_inside(library, xp, method):
    def fun(x):
        assert x[0] >= 0 and x @ x <= 1  # JAX cannot compile this, and runs it as it is
        return xp.sum((x + 1) ** 2)

    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    keywords = {"bounds": [(0, None), (None, None)], "constraints": disc, "method": method}
    res = minimize_ip(lambda x: fun(x) + x[1], [0.5, 0], **keywords, tol=0.1, autodiff=library)
    assert res.success
    np.testing.assert_allclose(res.x, [0, -1], atol=0.1)


def test_float32_data_is_promoted(library, xp):
    a, b = xp.asarray(A.astype(np.float32)), xp.asarray(B.astype(np.float32))
    expected = np.linalg.lstsq(np.asarray(a, float), np.asarray(b, float), rcond=None)[0]
    for fun in (
        lambda x: xp.sum((a @ x - b) ** 2),
        lambda x: xp.sum((sum(x[j] * a[:, j] for j in range(3)) - b) ** 2),
    ):
        res = minimize_ip(fun, np.zeros(3), tol=1e-11, autodiff=library)
        np.testing.assert_allclose(res.x, expected, rtol=1e-10)


def test_new_arrays_are_float64(library, xp):
    def fun(x):
        target = xp.asarray([0.1, 0.2]) + xp.arange(2) / 3 + xp.where(x < 9, 1 / 7, 0.0)
        return xp.sum((x - target) ** 2)

    res = minimize_ip(fun, np.zeros(2), tol=1e-11, autodiff=library)
    np.testing.assert_allclose(res.x, np.array([0.1, 0.2 + 1 / 3]) + 1 / 7, rtol=1e-10)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "escape", [np.cosh, math.cosh, lambda t: (t.item() - 1) ** 2], ids=["numpy", "math", "item"]
)
def test_leaving_the_library_is_an_error(library, xp, escape):
    with pytest.raises(TypeError, match="`fun` takes a value .* out of"):
        minimize_ip(lambda x: (x[0] - 3) ** 2 + escape(x[0]), [1.0], autodiff=library)
    rule = {"type": "ineq", "fun": lambda x: x[1] - escape(x[0])}
    with pytest.raises(TypeError, match=r"`constraints\[0\]` takes a value"):
        minimize_ip(lambda x: x @ x, [2.0, 5.0], constraints=rule, autodiff=library)


@only("torch")
def test_a_detached_term_is_an_error(xp):
    with pytest.raises(TypeError, match="`fun` takes a value"):
        minimize_ip(lambda x: (x[0] - 3) ** 2 + x.data[0] ** 2, [1.0], autodiff="torch")


def test_logging_a_value_is_harmless(library, xp):
    log = []

    def fun(x, b):
        log.append(x[0].item())
        return xp.sum((A @ x - b) ** 2)

    bounds = [(0, 9), (-9, 9), (-9, 9)]
    res = minimize_ip(fun, np.zeros(3), args=B, bounds=bounds, autodiff=library)
    assert res.success and min(log) >= 0


def test_given_derivatives_are_used_in_either_library_or_numpy(library, xp):
    calls = []

    def jac(x):
        calls.append(1)
        return 2 * xp.stack([x[0], x[1]])

    rule = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=jac)
    expected = minimize_ip(rosen, [0, 0], constraints={"type": "ineq", "fun": lambda x: 1 - x @ x})

    def only_numpy(function):
        return lambda x: function(np.frombuffer(x.tobytes()))

    res = minimize_ip(
        only_numpy(rosen), [0, 0], jac=only_numpy(rosen_der), constraints=rule, autodiff=library
    )
    assert calls and res.constr_nhev[0] > 0
    np.testing.assert_allclose(res.x, expected.x, atol=1e-5)


def test_bad_returns(library, xp):
    with pytest.raises(ValueError, match="must return a scalar"):
        minimize_ip(lambda x: x**2, [1.0, 2.0], autodiff=library)
    with pytest.raises(ValueError, match="`return` missing"):
        minimize_ip(lambda x: None, [1.0], autodiff=library)


def chain(xp, n, **keywords):
    """Each link has length x[-1], so that the Jacobian has a full column."""
    links = NonlinearConstraint(lambda x: xp.sinh(x[1:-1] - x[:-2]) - x[-1], 0, 0, **keywords)
    target = np.append(np.arange(n - 1) * 0.1, np.sinh(0.1))
    return {
        "fun": lambda x: xp.sum((x - xp.asarray(target)) ** 2),
        "x0": np.zeros(n),
        "constraints": links,
    }


def test_large_problems_get_sparse_derivatives(library, xp, monkeypatch):
    from ippg.problem import returns

    matrices, read = [], returns._as_matrix
    monkeypatch.setattr(returns, "_as_matrix", lambda *a: matrices.append(a[2]) or read(*a))
    n = 600
    res = minimize_ip(**chain(xp, n), autodiff=library)
    assert res.success and res.fun < 1e-12 and res.nhev and res.constr_nhev[0]
    assert all(sparse.issparse(matrix) and matrix.nnz <= 3 * n for matrix in matrices)


@only("torch")
def test_a_given_pattern_is_used(xp, monkeypatch):
    from ippg.autodiff import products

    monkeypatch.setattr(products.ByProducts, "_find_pattern", None)
    pattern = np.eye(198, 200) + np.eye(198, 200, 1) + (np.arange(200) == 199)
    res = minimize_ip(**chain(xp, 200, finite_diff_jac_sparsity=pattern), autodiff="torch")
    assert res.success and res.fun < 1e-12


def test_sensitivity_and_covariance(library, xp):
    def problem(p):
        ball = {"type": "eq", "fun": lambda x: x @ x - p[1] ** 2}
        fun = lambda x: xp.sum((x - xp.asarray([p[0], 4.0])) ** 2) / 2  # noqa: E731
        return {"fun": fun, "x0": [1.0, 1.0], "constraints": ball, "autodiff": library}

    res = minimize_ip(**problem([3.0, 2.0]), covariance=True)
    across = np.eye(2) - np.outer([0.6, 0.8], [0.6, 0.8])
    np.testing.assert_allclose(res.covariance, 0.4 * across, rtol=1e-6)
    expected = np.column_stack([0.4 * across[0], [0.6, 0.8]])
    np.testing.assert_allclose(sensitivity(problem, [3.0, 2.0], res).x, expected, rtol=1e-5)


@only("jax")
def test_jax_refuses_to_round_x(xp):
    with pytest.raises(TypeError, match="rounds a value that depends on x to float32"):
        minimize_ip(lambda x: xp.sum(x.astype("float32") ** 2), [1.0], autodiff="jax")


@only("jax")
def test_a_pattern_is_found_where_asdex_has_no_rule(xp):
    from ippg.autodiff.supply import Autodiff, Functions

    def solved(x):
        blocks = x.reshape(-1, 2, 1) * xp.eye(2) + 3 * xp.ones((2, 2)) + xp.eye(2)
        return xp.linalg.solve(blocks, xp.ones((100, 2, 1)))

    x, given = np.zeros(200), Functions(solved, None, None)
    jacobian = Autodiff("jax", often=True, hessians=False).constraint("c", given, (), x).jac(x)
    block = -np.linalg.inv([[4, 3], [3, 4]]) / 7
    assert jacobian.nnz == 400
    np.testing.assert_allclose(jacobian.toarray(), np.kron(np.eye(100), block))


@only("jax")
def test_a_jax_while_loop_is_differentiated_forward(xp):
    from jax import lax

    def root(a):
        return lax.while_loop(lambda r: abs(r * r - a) > 1e-13, lambda r: (r + a / r) / 2, a + 1)

    res = minimize_ip(lambda x: (root(x[0]) - 2) ** 2, [1.0], bounds=[(0.1, 9)], autodiff="jax")
    assert res.x == pytest.approx([4])


@only("torch")
def test_a_torch_module_is_left_as_it_was(xp):
    layer = xp.nn.Linear(3, 8)
    with xp.no_grad():
        layer.weight[:], layer.bias[:] = xp.tensor(A), xp.tensor(-B)
        res = minimize_ip(lambda x: layer(x.float()).square().sum(), np.zeros(3), autodiff="torch")
    assert res.success and layer.weight.grad is None and layer.weight.dtype == xp.float32
    np.testing.assert_allclose(res.x, FIT, rtol=1e-5)


@only("torch")
def test_torch_buffers(xp):
    def filled(buffer, x):
        for i in range(8):
            buffer[i] = A[i] @ x - B[i]
        return buffer @ buffer

    res = minimize_ip(lambda x: filled(xp.zeros(8), x), np.zeros(3), autodiff="torch")
    assert res.fun == pytest.approx(np.sum((A @ FIT - B) ** 2), rel=1e-12)
    outside = xp.zeros(8)
    with pytest.raises(TypeError, match="writes into a float32 tensor"):
        minimize_ip(lambda x: filled(outside, x), np.zeros(3), autodiff="torch")


@only("torch")
def test_a_torch_operation_without_second_derivatives(xp):
    points = xp.tensor(A)
    res = minimize_ip(lambda x: xp.cdist(x[None], points).sum(), np.zeros(3), autodiff="torch")
    pulls = (res.x - A) / np.linalg.norm(res.x - A, axis=1)[:, None]
    assert res.success and np.abs(pulls.sum(axis=0)).max() < 1e-5


def test_the_pendulum_benchmark_agrees_with_its_written_derivatives(library, xp):
    expected = minimize_ip(**pendulum.by_hand(150))
    res = minimize_ip(**pendulum.written_in(xp, 150), autodiff=library)
    assert res.success and res.njev < pendulum.MOST_GRADIENTS
    assert res.fun == pytest.approx(expected.fun, rel=1e-6)
