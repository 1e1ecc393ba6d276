"""However the derivatives are stored, the answer is the same, and large problems stay sparse."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from ippg.prox import L1
from tests.solver.known import assert_solved, diagonal, equality, plant, soft, solve

TERMS = pytest.mark.parametrize("l1", [False, True], ids=["smooth", "L1"])
CURVATURES = ["quasi-newton", "limited", "dense", "sparse", "operator", "hessp"]


def pattern(shape, n, m):
    """Three entries a row: near the diagonal, or anywhere; "dense-row" fills the first three."""
    rows = np.repeat(np.arange(m), 3)
    columns = np.minimum(rows * 9 // 5 + np.tile([2, 3, 5], m), n - 1)
    if shape == "scattered":
        columns = np.random.default_rng(0).integers(n, size=3 * m)
    matrix = sparse.csr_array((np.ones(3 * m), (rows, columns)), shape=(m, n))
    return sparse.vstack([np.ones((3, n)), matrix[3:]]) if shape == "dense-row" else matrix


def planted(l1, n=180, m=80, shape="banded"):
    return plant(0, n, m, soft if l1 else None, pattern=shape and pattern(shape, n, m))


def solve_with(problem, l1, curvature, dense_jacobian=False):
    store = {
        "dense": lambda matrix: matrix.toarray(),
        "sparse": lambda matrix: matrix,
        "operator": aslinearoperator,
        "hessp": aslinearoperator,
    }.get(curvature)
    rows_hess = {"hess": lambda x, v: store(problem.rows_hess(x, v))} if store else {}
    keywords = problem.keywords(**rows_hess)
    if dense_jacobian:
        keywords["constraints"].jac = lambda x: problem.rows_jac(x).toarray()
    if curvature == "hessp":
        keywords["hessp"] = lambda x, p: problem.Q @ p + 0.6 * (x - problem.x) ** 2 * p
    elif store:
        keywords["hess"] = lambda x: store(problem.hess(x))
    elif curvature == "limited":
        keywords["maxcor"] = 6
    result = solve(prox=L1() if l1 else None, **keywords)
    assert_solved(result, problem.x, gradients=20 if store else 80)
    problem.certify(result)
    assert_allclose(result.y, problem.y, atol=1e-5)
    exact = (problem.x == 0) | (problem.x == problem.lb) | (problem.x == problem.ub)
    assert_array_equal(result.x[exact], problem.x[exact])


@TERMS
@pytest.mark.parametrize("curvature", CURVATURES)
@pytest.mark.parametrize("jacobian", ["dense", "sparse"])
def test_one_problem_in_every_storage(jacobian, curvature, l1):
    solve_with(planted(l1), l1, curvature, dense_jacobian=jacobian == "dense")


@TERMS
@pytest.mark.parametrize("curvature", ["limited", "sparse"])
@pytest.mark.parametrize("shape", ["dense-row", "scattered"])
def test_patterns_that_are_not_banded(shape, curvature, l1):
    solve_with(planted(l1, 450, 200, shape), l1, curvature)


@TERMS
@pytest.mark.parametrize("curvature", ["quasi-newton", "hessp"])
def test_many_variables_and_few_rows(curvature, l1):
    solve_with(planted(l1, 1800, 4, None), l1, curvature, dense_jacobian=True)


@TERMS
@pytest.mark.parametrize("curvature", ["quasi-newton", "limited", "sparse"])
@pytest.mark.parametrize("shape", [None, "scattered"], ids=["dense", "sparse"])
def test_many_more_rows_than_variables(shape, curvature, l1):
    solve_with(planted(l1, 54, 600, shape), l1, curvature, dense_jacobian=shape is None)


def test_a_differenced_jacobian_with_a_pattern():
    problem = planted(False)
    keywords = problem.keywords(False, finite_diff_jac_sparsity=problem.A != 0)
    assert_solved(solve(**{**keywords, "jac": problem.jac}), problem.x, gradients=80)


@pytest.mark.parametrize("store", [sparse.csr_array, aslinearoperator], ids=["sparse", "operator"])
def test_a_sparse_hessian_that_is_negative_across_the_equalities(store):
    problem = planted(False, 450, 200)
    equal = np.flatnonzero(problem.row_lb == problem.row_ub)
    # Constant on the equalities, so the answer stays; steeply concave off them.
    problem = replace(problem, Q=problem.Q - 5 * problem.A[equal].T @ problem.A[equal])
    assert np.linalg.eigvalsh(problem.hess(problem.x).toarray())[0] < -1
    keywords = problem.keywords(hess=problem.rows_hess)
    result = solve(hess=lambda x: store(problem.hess(x)), **keywords)
    assert_solved(result, problem.x, gradients=30)


@pytest.mark.parametrize("store", [sparse.csr_array, aslinearoperator], ids=["sparse", "operator"])
def test_a_chain_of_double_wells_from_near_their_humps(store):
    n = 400
    steps = sparse.csr_array(sparse.eye(n - 1, n, k=1) - sparse.eye(n - 1, n))
    springs = steps.T @ steps
    result = solve(
        lambda x: np.sum((x**2 - 1) ** 2) / 4 + x @ (springs @ x) / 2,
        np.random.default_rng(0).uniform(0.1, 0.3, n),
        jac=lambda x: x**3 - x + springs @ x,
        hess=lambda x: store(springs + diagonal(3 * x**2 - 1)),
        bounds=[(0.05, None)] * n,
        constraints=[equality(steps[::4], 0), LinearConstraint(steps[1::4], -0.5, 0.5)],
    )
    assert_solved(result, np.ones(n), gradients=30)


@pytest.mark.parametrize(
    ("m", "shape", "curvature"),
    [
        (3, None, "quasi-newton"),
        (3, None, "hessp"),
        (1200, "banded", "quasi-newton"),
        (5000, "dense-row", "sparse"),
    ],
)
def test_no_square_array_at_twenty_thousand_variables(m, shape, curvature):
    n = 20_000
    problem = planted(True, n, m, shape)
    tracemalloc.start()
    try:
        solve_with(problem, True, curvature, dense_jacobian=shape is None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Less than even a dense m by m array of floats, or an n by n one of bytes.
    assert peak < 150e6
