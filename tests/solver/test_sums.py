"""Several terms on one x: the answer is right, and lies exactly on each kink and in each set."""

import pickle

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from ippg import minimize_ip, multistart
from ippg import prox as P

N = 24
_rng = np.random.default_rng(0)
A = _rng.normal(size=(30, N)) / 4
B = A @ np.repeat([0, 1.0, 0, -0.5, 0.3, 0], 4) + 0.05 * _rng.normal(size=30)
HELD = _rng.dirichlet(np.ones(N))
QUADS, SIXES = np.arange(N).reshape(-1, 4), np.arange(N).reshape(-1, 6)
DIFFERENCES = np.diff(np.eye(N), axis=0)
INFEASIBLE = 2


def fit(x):
    r = A @ x - B
    return r @ r / 2, r @ A


def solve(g, **keywords):
    return minimize_ip(fit, np.zeros(N), g, jac=True, **keywords)


def norms(x, groups):
    return cp.sum(cp.norm(x[groups], 2, axis=1))


def least(model):
    cost, rules = model(x := cp.Variable(N))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + cost), rules).solve(cp.CLARABEL)


def has_dust(values):
    return bool(np.any((values != 0) & (np.abs(values) < 1e-9)))


# Each has g, its model, and values of x of which some must be exactly 0 and none nearly so.
LIFTED = {
    "overlapping groups": (
        P.L1(0.05) + P.GroupL2(QUADS, 0.2) + P.GroupL2(SIXES, 0.2),
        lambda x: (0.05 * cp.norm1(x) + 0.2 * (norms(x, QUADS) + norms(x, SIXES)), []),
        lambda x: x,
    ),
    "groups and turnover": (
        P.GroupL2(QUADS, 0.4) + P.Shifted(P.L1(0.1), HELD),
        lambda x: (0.4 * norms(x, QUADS) + 0.1 * cp.norm1(x - HELD), []),
        lambda x: np.r_[x, x - HELD],
    ),
    "simplex, ball and groups": (
        P.Simplex(3.0) + P.Ball(1.2) + P.GroupL2(QUADS, 0.1),
        lambda x: (0.1 * norms(x, QUADS), [x >= 0, cp.sum(x) == 3, cp.norm(x) <= 1.2]),
        lambda x: x,
    ),
    "rows and groups": (
        P.Rows(P.Simplex(), (4, 6)) + P.Box(0, 0.6) + P.GroupL2(SIXES.T, 0.1),
        lambda x: (0.1 * norms(x, SIXES.T), [x >= 0, x <= 0.6, cp.sum(x[SIXES], axis=1) == 1]),
        lambda x: np.r_[x, x - 0.6],
    ),
    "fused": (
        P.L1(0.05) + P.Composed(P.L1(0.1), DIFFERENCES),
        lambda x: (0.05 * cp.norm1(x) + 0.1 * cp.tv(x), []),
        lambda x: np.r_[x, np.diff(x)],
    ),
    "variation and groups": (
        P.TotalVariation(N, 0.1) + P.GroupL2(QUADS, 0.2) + P.LInfNorm(0.5),
        lambda x: (0.1 * cp.tv(x) + 0.2 * norms(x, QUADS) + 0.5 * cp.norm_inf(x), []),
        lambda x: np.r_[x, np.diff(x), np.abs(x) - np.abs(x).max()],
    ),
    "foreign": (
        P.Sum([pyproximal.L1(sigma=0.1), pyproximal.Box(-0.2, 0.7)]),
        lambda x: (0.1 * cp.norm1(x), [x >= -0.2, x <= 0.7]),
        lambda x: np.r_[x, x + 0.2, x - 0.7],
    ),
}


@pytest.mark.parametrize("name", LIFTED)
@pytest.mark.parametrize("constrained", [False, True])
def test_a_sum_without_a_prox_is_solved_exactly(name, constrained):
    g, model, kinks = LIFTED[name]
    weights, seen = np.linspace(1, 2, N), []

    def size(x):
        return weights @ (x - 0.15) ** 2

    def whole(x):
        cost, rules = model(x)
        return cost, rules + constrained * [weights @ (x - 0.15) ** 2 <= 1.0, x[4] + x[9] == 0.4]

    rows = [
        NonlinearConstraint(
            size, -np.inf, 1.0, lambda x: 2 * weights * (x - 0.15), keep_feasible=True
        ),
        LinearConstraint(np.eye(N)[4] + np.eye(N)[9], 0.4, 0.4),
    ]
    res = minimize_ip(
        lambda x: seen.append(size(x)) or fit(x),
        np.zeros(N),
        g,
        jac=True,
        constraints=constrained * rows,
    )
    assert res.success, res.message
    assert res.fun == pytest.approx(least(whole), rel=1e-6)
    assert res.fun == pytest.approx(fit(res.x)[0] + g(res.x), rel=1e-13)
    assert res.optimality < 1e-5
    assert not has_dust(kinks(res.x))
    assert not constrained or (max(seen) <= 1 and res.constr_violation < 1e-9)
    assert constrained or np.any(kinks(res.x) == 0)


@pytest.mark.parametrize("method", ["ip-newton", "ip-fb"])
@pytest.mark.parametrize("matrix", [np.eye(N), DIFFERENCES], ids=["identity", "differences"])
def test_a_count_under_a_map_is_met_exactly(matrix, method):
    res = solve(P.Composed(P.Cardinality(3), matrix), method=method)
    assert res.success, res.message
    assert np.count_nonzero(matrix @ res.x) == 3
    assert res.fun == fit(res.x)[0]


def test_a_count_under_an_operator_is_met_exactly():
    res = solve(P.Composed(P.Cardinality(3), aslinearoperator(2 * np.eye(N))))
    assert res.success, res.message
    assert np.count_nonzero(res.x) == 3


def test_an_unfinished_solve_outside_a_set_says_so():
    g = LIFTED["simplex, ball and groups"][0]
    for maxiter in (1, 2, 3):
        res = solve(g, maxiter=maxiter)
        assert res.g == pytest.approx(g(res.x))


def test_two_counts_and_a_set_all_hold():
    g = (
        P.Cardinality(5)
        + P.Rows(P.Cardinality(2), (4, 6))
        + P.SemiContinuous(0.2, 1)
        + P.Simplex(3)
    )
    res = solve(g)
    assert res.success, res.message
    assert g(res.x) == 0


@pytest.mark.parametrize(
    "g",
    [
        P.Box(0, 1) + P.Box(2, 3),
        P.Simplex() + P.Box(0.5, 1),
        P.Simplex(9) + P.Ball(),
        P.Ball() + P.Shifted(P.Ball(), 1.0) + P.L1(),
        P.Cardinality(2) + P.Box(0.1, 1),
        P.SemiContinuous(2, 3) + P.Box(0.5, 1),
        P.Composed(P.Box(1, 2), np.ones((1, N))) + P.Box(-1, 0),
    ],
    ids=repr,
)
def test_sets_that_do_not_meet_are_infeasible(g):
    assert solve(g).status == INFEASIBLE


@pytest.mark.parametrize(
    "g", [LIFTED["fused"][0], P.TotalVariation((4, 6)), P.Composed(P.L1(), aslinearoperator(A))]
)
def test_the_papers_method_refuses_what_has_no_prox(g):
    with pytest.raises(ValueError, match='"ip-fb".* needs the prox of g'):
        solve(g, method="ip-fb")


def test_a_map_that_is_known_by_products_gives_the_same_answer():
    def hinge(matrix):
        return P.L1(0.05) + P.Composed(P.Hinge(0.1), matrix, offset=0.5)

    res = solve(hinge(aslinearoperator(A)), bounds=Bounds(-0.3, np.inf))
    assert res.success, res.message
    assert res.fun == pytest.approx(solve(hinge(A), bounds=Bounds(-0.3, np.inf)).fun, rel=1e-6)


def test_a_stored_result_starts_the_next_solve_of_a_sum():
    g = pickle.loads(pickle.dumps(LIFTED["overlapping groups"][0]))
    cold = pickle.loads(pickle.dumps(solve(g)))
    warm = solve(g, warm_start=cold)
    assert warm.success
    assert warm.njev < cold.njev / 4
    assert solve(1.01 * g, warm_start=cold).fun == pytest.approx(solve(1.01 * g).fun, rel=1e-8)
    assert_allclose(warm.x, cold.x, atol=1e-6)


def test_a_sum_with_a_nonconvex_objective_from_several_starts():
    def wells(x):
        return np.sum((x**2 - 1) ** 2) + 0.3 * x[0]

    g = P.L1([0, 0, 9.0]) + P.Composed(P.L1(0.2), [[1, -1, 0]]) + P.Shifted(P.LInfNorm(0.01), 0.1)
    res = multistart(wells, [[1, 1, 0.1], [-1, 1, 0.1], [-1, -0.8, 0.1]], g)
    assert res.success
    assert res.x[0] == res.x[1] < -1
    assert res.x[2] == 0


def test_the_covariance_of_a_sum_lies_on_its_face():
    res = solve(LIFTED["fused"][0], covariance=True)
    runs = np.cumsum(np.r_[0, np.diff(res.x) != 0])
    basis = (runs[:, None] == np.unique(runs[res.x != 0])).astype(float)
    expected = basis @ np.linalg.solve(basis.T @ A.T @ A @ basis, basis.T)
    assert_allclose(res.covariance, expected, atol=1e-5)


@pytest.mark.parametrize("radius", [0.7, 0.9, 1.1, 1.3])
def test_a_foreign_set_may_reject_its_own_projection_by_a_rounding(radius):
    res = solve(P.LHalf(0.01) + pyproximal.EuclideanBall(np.zeros(N), radius))
    assert res.success, res.message
    assert np.linalg.norm(res.x) == pytest.approx(radius, rel=1e-14)
    assert not has_dust(res.x)


def test_a_count_of_jumps_beside_other_terms():
    x0, differences = np.zeros(8), DIFFERENCES[:7, :8]
    g = P.Composed(P.Cardinality(2), differences) + P.Simplex() + P.LInfNorm(0.3)
    res = minimize_ip(lambda x: (np.sum((x - B[:8]) ** 2), 2 * (x - B[:8])), x0, g, jac=True)
    assert res.success, res.message
    assert np.isfinite(g(res.x))
