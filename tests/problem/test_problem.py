"""What the methods rely on: rows, Jacobians, Hessians, and the lifting of `Composed`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ippg.prox import L1, Composed
from tests.adapters.cases import START, ball, distance, slope, square
from tests.problem.building import build, hessian_at_start, start_of


def exponential(x):
    return np.exp(x).sum()


def test_rows_keep_the_order_given():
    rows = [ball(), LinearConstraint(np.eye(3)[:2], 0, [0, 1], True), {"type": "eq", "fun": np.sum}]
    problem = build(distance, START, constraints=rows)
    assert_allclose(problem.constraint_values(np.array([1.0, 2, 3])), [14, 1, 2, 6])
    assert_allclose(start_of(problem).jacobian, [2 * START, *np.eye(3)[:2], np.ones(3)], atol=1e-6)
    assert_array_equal(problem.linear, [0, 1, 1, 0])
    assert_array_equal(problem.keep_feasible, [0, 0, 1, 0])
    assert [problem.constraint_name(i) for i in (0, 2)] == [
        "constraints[0]",
        "constraints[1] row 1",
    ]


def test_asking_twice_costs_one_call():
    problem = build(distance, START, constraints=ball())
    for _ in range(2):
        problem.objective(START + 1)
        problem.constraint_values(START + 1)
    assert (problem.nfev, problem.constraints.blocks[0].nfev) == (1, 2)


@pytest.mark.parametrize(("n", "kind"), [(20, np.ndarray), (200, sparse.csr_array)])
def test_jacobian_is_sparse_unless_it_is_small(n, kind):
    identity = LinearConstraint(sparse.identity(n), -1, 1)
    linear = build(square, np.zeros(n), jac=np.exp, constraints=identity)
    assert start_of(linear).jacobian is start_of(linear).jacobian
    mixed = start_of(build(square, np.zeros(n), jac=np.exp, constraints=[identity, ball()]))
    assert type(mixed.jacobian) is type(mixed.jacobian_error) is kind
    assert mixed.jacobian.shape == mixed.jacobian_error.shape == (n + 1, n)


@pytest.mark.parametrize("n", [4, 120])
@pytest.mark.parametrize(
    ("keywords", "kind"),
    [
        ({"hess": lambda x: np.diag(np.exp(x))}, np.ndarray),
        ({"hess": lambda x: sparse.diags(np.exp(x))}, sparse.csr_array),
        ({"hess": lambda x: aslinearoperator(np.diag(np.exp(x)))}, LinearOperator),
        ({"hessp": lambda x, p: np.exp(x) * p}, LinearOperator),
        ({"hess": "2-point"}, LinearOperator),
        ({"hess": "3-point"}, LinearOperator),
        ({"hess": "cs"}, LinearOperator),
    ],
)
def test_hessian_sums_the_exact_parts(n, keywords, kind):
    x = np.linspace(0, 0.1, n)
    rows = [ball(), ball(jac=lambda x: 2 * x, hess=lambda x, v: 2 * v[0] * sparse.identity(n))]
    problem = build(exponential, x, jac=np.exp, constraints=rows, **keywords)
    hessian, entries = hessian_at_start(problem, [5, 3])
    assert isinstance(hessian, np.ndarray if n <= 100 else kind)
    assert_allclose(entries, np.diag(np.exp(x) + 6), atol=1e-6)
    assert problem.exact_objective and problem.exact_constraints.tolist() == [False, True]


def test_no_exact_part_gives_no_hessian():
    problem = build(distance, START, hess="2-point", constraints=ball(hess="3-point"))
    assert not problem.exact_objective and hessian_at_start(problem, [1])[0] is None


@pytest.mark.parametrize("n", [4, 120])
@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_differenced_hessian_stays_inside_at_a_vertex(n, scheme):
    def gradient(x):
        assert (x[1:] >= 0).all() and np.expm1(x).sum() <= 0
        return np.exp(x)

    row = NonlinearConstraint(lambda x: np.expm1(x).sum(), -np.inf, 0, jac=np.exp, hess=scheme)
    bounds = [(None, None)] + [(0, None)] * (n - 1)
    problem = build(
        exponential, np.zeros(n), jac=gradient, hess=scheme, bounds=bounds, constraints=row
    )
    assert_allclose(hessian_at_start(problem, [2])[1], 3 * np.eye(n), atol=5e-3)


@pytest.mark.parametrize(("n", "kind"), [(5, np.ndarray), (150, sparse.csr_array)])
def test_lifting(n, kind):
    x, steps = np.linspace(0, 0.1, n), np.diff(np.eye(n), axis=0)
    term = Composed(L1(), sparse.csr_array(steps))
    problem = build(square, x, term, hess=lambda x: 2 * np.eye(n), constraints=ball())
    assert (problem.n, problem.m, problem.n_auxiliary) == (2 * n - 1, n, n - 1)
    assert_allclose(problem.x0, np.r_[x, np.diff(x)])
    assert_allclose(problem.constraint_values(np.r_[x, np.zeros(n - 1)]), np.r_[x @ x, np.diff(x)])
    point = start_of(problem)
    assert type(point.jacobian) is type(point.jacobian_error) is kind
    expected = np.block([[2 * x, np.zeros(n - 1)], [steps, -np.eye(n - 1)]])
    assert_allclose(point.jacobian @ np.eye(problem.n), expected, atol=1e-6)
    assert problem.nfev == 1 + n and not point.gradient[n:].any()
    hessian = hessian_at_start(problem, np.zeros(n))[1]
    assert_array_equal(hessian, np.diag(np.r_[np.full(n, 2), np.zeros(n - 1)]))


def test_lifted_linear_rows_are_stacked_once():
    problem = build(distance, START, Composed(L1(), np.eye(3)), jac=slope)
    assert start_of(problem).jacobian is start_of(problem).jacobian
