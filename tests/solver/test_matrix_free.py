"""Terms of a map that is known only by its products."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ippg import minimize_ip
from ippg.prox import L1, Ball, Box, Composed, GroupL2, Hinge
from tests.benchmarks.matrix_free import inpainting
from tests.solver.known import INFEASIBLE, STALLED, UNBOUNDED, distance_to, guarded

N = 60
STEPS = sparse.csr_array(sparse.eye(N - 1, N, k=1) - sparse.eye(N - 1, N))
BLUR = sparse.csr_array(sparse.diags([0.25, 0.5, 0.25], [-1, 0, 1], (N, N)))
SIGNAL = np.repeat([0.0, 1, 0.4], N // 3) + 0.1 * np.random.default_rng(0).normal(size=N)
TALL = np.random.default_rng(1).normal(size=(120, N))


def unseen(matrix):
    """It refuses to multiply a matrix, so its entries cannot be read off at once."""

    def refuse(_):
        raise AssertionError("only products with vectors are allowed")

    return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, refuse, float, refuse)


def models(wrap):
    variation, near = Composed(L1(0.2), wrap(STEPS)), distance_to(SIGNAL)
    misfit = NonlinearConstraint(
        lambda x: np.sum((BLUR @ x - SIGNAL) ** 2),
        -np.inf,
        0.9,
        lambda x: 2 * (BLUR @ x - SIGNAL) @ BLUR,
    )
    return {
        "bounds": {**near, "prox": variation, "bounds": Bounds(0.1, 0.9)},
        "groups": {**near, "prox": variation + GroupL2(np.arange(N).reshape(-1, 5), 0.3)},
        "sum": {**near, "prox": variation, "constraints": LinearConstraint(np.ones(N), 20, 20)},
        "curved": {"fun": None, "prox": variation, "constraints": misfit},
        "set": {"fun": None, "prox": variation + Composed(Ball(0.95), wrap(BLUR), offset=-SIGNAL)},
        "logistic": {
            "fun": lambda x: np.logaddexp(x - SIGNAL, SIGNAL - x).sum(),
            "jac": lambda x: np.tanh(x - SIGNAL),
            "prox": variation,
        },
        "median": {"fun": None, "prox": Composed(L1(), wrap(TALL), offset=np.cos(range(120)))},
        "hinge": {**near, "prox": Composed(Hinge(0.1), wrap(TALL))},
    }


@pytest.mark.parametrize("name", models(unseen))
def test_products_give_the_answer_of_the_matrix(name):
    exact = minimize_ip(x0=np.zeros(N), **models(lambda matrix: matrix)[name])
    result = minimize_ip(x0=np.zeros(N), tol=1e-5, **models(unseen)[name])
    assert exact.success and result.success, result.message
    assert result.fun == pytest.approx(exact.fun, rel=2e-4)
    assert result.constr_violation < 1e-3


def test_the_units_of_the_columns_do_not_matter():
    def solve(units):
        misfit = Composed(L1(), unseen(TALL * units), offset=np.cos(range(120)))
        return minimize_ip(None, np.zeros(N), misfit, tol=1e-4)

    raw, plain = solve(np.logspace(-5, 0, N)), solve(1.0)
    assert raw.success and raw.fun == pytest.approx(plain.fun, rel=1e-3)


def test_a_term_on_x_itself_leaves_exact_zeros():
    keywords = {"x0": np.zeros(N), "tol": 1e-6, **distance_to(SIGNAL)}
    result = minimize_ip(prox=L1(0.2) + Composed(L1(0.2), unseen(STEPS)), **keywords)
    assert result.success and not result.x[: N // 3].any() and result.x[N // 3 :].all()


def test_fun_is_called_only_inside():
    def inside(x):
        return x.min() >= 0.1 and x.sum() < 20

    keywords = {name: guarded(function, inside) for name, function in distance_to(SIGNAL).items()}
    result = minimize_ip(
        x0=np.full(N, 0.2),
        prox=Composed(L1(0.2), unseen(STEPS)),
        bounds=Bounds(0.1, np.inf),
        constraints=LinearConstraint(np.ones(N), -np.inf, 20),
        tol=1e-5,
        **keywords,
    )
    assert result.success and result.x.sum() == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_the_data_does_not_matter(unit):
    def solve(unit):
        variation = Composed(L1(0.2 * unit), unseen(STEPS))
        return minimize_ip(x0=np.zeros(N), prox=variation, tol=1e-5, **distance_to(unit * SIGNAL))

    scaled, plain = solve(unit), solve(1.0)
    assert scaled.success and scaled.fun == pytest.approx(unit**2 * plain.fun, rel=1e-4)


def test_a_far_start_does_not_loosen_the_tolerance():
    keywords = inpainting(400)
    far = minimize_ip(**{**keywords, "x0": 1e6 * np.random.default_rng(0).random(400)})
    assert far.success and far.fun == pytest.approx(minimize_ip(**keywords).fun, rel=1e-3)


def test_a_warm_start_at_the_solution_is_nearly_free():
    keywords = {"x0": np.zeros(N), "tol": 1e-5, **models(unseen)["logistic"]}
    cold = minimize_ip(**keywords)
    warm = minimize_ip(**keywords, warm_start=cold)
    assert warm.success and warm.njev <= cold.njev / 3


def test_failures_name_their_cause():
    near, variation = {"x0": np.zeros(N), **distance_to(SIGNAL)}, Composed(L1(), unseen(STEPS))
    apart = minimize_ip(prox=Composed(Box(2, 3), unseen(BLUR)), bounds=Bounds(0, 1), **near)
    falling = minimize_ip(np.sum, np.zeros(N), variation, jac=np.ones_like)
    wrong = {**near, "jac": lambda x: SIGNAL - x, "bounds": Bounds(-1, 1)}
    assert apart.status == INFEASIBLE and falling.status == UNBOUNDED
    assert minimize_ip(prox=variation, **wrong).status == STALLED


def test_memory_is_a_few_hundred_numbers_per_pixel():
    keywords = inpainting(100 * 100)
    tracemalloc.start()
    try:
        result = minimize_ip(**keywords)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success and peak < 300 * 8 * result.x.size
