"""Which problems take the barrier path, and that SQP gives the same answers on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from ippg.kkt.sparse_ldl import SparseLDL
from ippg.prox import L1, MCP, Blocks, Box, Composed, ElasticNet, Shifted
from ippg.solver.driver.choose import forced
from tests.benchmarks import large_problems, more_large_problems
from tests.benchmarks.large_problems import differences, identity
from tests.solver.known import INFEASIBLE, distance_to, solve

N = 60
TARGET = np.cumsum(np.random.default_rng(0).normal(size=N)) / 3
TERMS = {
    "none": None,
    "L1": L1(0.4 * (np.arange(N) % 3)),
    "ElasticNet": ElasticNet(0.3, 0.5),
    "Shifted": Shifted(L1(0.5), 0.25),
    "Blocks": Blocks([(slice(20), Box(-0.2, 0.3)), (slice(30, 60), L1(0.5))]),
    "Composed-L1": Composed(L1(0.3 * (np.arange(N - 1) % 4)), differences(N)),
    "Composed-Box": Composed(Box(-0.1, 0.2), differences(N)),
}


def on_both_paths(**keywords):
    with forced("interior"):
        by_barrier = solve(**keywords)
    with forced("sqp"):
        by_sqp = solve(**keywords)
    assert by_barrier.success and by_sqp.success
    assert by_barrier.fun == pytest.approx(by_sqp.fun, rel=1e-9)
    assert_allclose(by_barrier.x, by_sqp.x, atol=1e-6)
    return by_barrier, by_sqp


@pytest.mark.parametrize("term", TERMS)
def test_the_paths_agree_on_each_kind_of_term(term):
    sums = sparse.kron(identity(6), np.ones((1, 10)))
    one, other = on_both_paths(
        x0=np.zeros(N),
        prox=TERMS[term],
        bounds=Bounds(-0.8, 0.9),
        constraints=LinearConstraint(sums, [-2, -2, 1, -np.inf, 0.5, -3], [2, 2, 1, 1, np.inf, 3]),
        **distance_to(TARGET),
    )
    assert_allclose(one.y, other.y, atol=1e-5)
    for held in (-0.8, 0.0, 0.25, 0.9) if "Composed" not in term else ():
        assert_array_equal(one.x == held, other.x == held)


@pytest.mark.parametrize(
    ("build", "scale"),
    [
        (large_problems.power_flow, 0.01),
        (large_problems.surface, 0.01),
        (large_problems.sparse_control, 0.01),
        (more_large_problems.tether, 0.02),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_paths_agree_on_the_benchmarks(build, scale):
    p = build(scale)
    keywords = {"jac": p.jac, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    on_both_paths(fun=p.fun, x0=p.x0, prox=p.operator, **keywords)


def takes_barrier_path(capsys, n, **keywords):
    solve(x0=np.zeros(n), verbose=2, maxiter=0, **distance_to(np.ones(n)), **keywords)
    return "barrier method" in capsys.readouterr().out


def test_the_choice_follows_the_structure(capsys):
    chain = LinearConstraint(differences(400), -1, 1)
    full = LinearConstraint(np.random.default_rng(0).normal(size=(300, 400)), -1, 1)
    assert takes_barrier_path(capsys, 400, constraints=chain, prox=L1())
    assert takes_barrier_path(capsys, 400, prox=Composed(L1(), differences(400)))
    springs = identity(2000) + differences(2000).T @ differences(2000)
    assert takes_barrier_path(capsys, 2000, hess=lambda x: springs, bounds=Bounds(0, 1))
    assert not takes_barrier_path(capsys, 2000, hess=lambda x: identity(2000), prox=L1())
    assert not takes_barrier_path(capsys, 400, constraints=chain, prox=MCP(1.0, 3.0))
    assert takes_barrier_path(capsys, 400, constraints=full)
    assert not takes_barrier_path(capsys, 400, constraints=LinearConstraint(full.A[:2], -1, 1))
    assert not takes_barrier_path(capsys, 10, constraints=LinearConstraint(differences(10), -1, 1))
    assert not takes_barrier_path(capsys, 2000, bounds=Bounds(0, 1))


def test_sqp_diagnoses_what_the_barrier_path_finds_infeasible():
    rises = LinearConstraint(differences(300), 0.1, 1)
    result = solve(
        x0=np.zeros(300), bounds=Bounds(-1, 1), constraints=rises, **distance_to(np.ones(300))
    )
    assert result.status == INFEASIBLE


@pytest.mark.parametrize("constraints", [1, 300])
def test_a_hessian_that_would_fill_in_is_never_factored(constraints, monkeypatch):
    rng, n, factor = np.random.default_rng(0), 6000, SparseLDL.factor

    def small_factors(self, values):
        assert values.size < 5 * n, "the Hessian is being factored"
        return factor(self, values)

    monkeypatch.setattr(SparseLDL, "factor", small_factors)
    links = sparse.csr_array((np.full(4 * n, 0.02), rng.integers(n, size=(2, 4 * n))), (n, n))
    hessian, target = identity(n) + links + links.T, rng.normal(size=n)
    pairs = differences(n)[: 2 * constraints : 2]
    result = solve(
        lambda x: (x - target) @ (hessian @ (x - target)) / 2,
        np.zeros(n),
        jac=lambda x: hessian @ (x - target),
        hess=lambda x: hessian,
        constraints=LinearConstraint(pairs, 0, 0),
    )
    assert result.success
    assert_allclose(hessian @ (result.x - target) + pairs.T @ result.y, 0, atol=1e-5)
