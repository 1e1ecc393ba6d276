"""The barrier path alone: answers, exact zeros and limits, and what each solve costs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from ippg import minimize_ip
from ippg.kkt.sequence import KKTSystems
from ippg.prox import L1, Box, Composed
from tests.benchmarks import large_problems, more_large_problems
from tests.benchmarks.large_problems import differences, identity
from tests.solver.known import UNBOUNDED, assert_solved, guarded, plant, soft, solve

pytestmark = pytest.mark.usefixtures("barrier_only")


def planted(l1=True, n=180, m=80, **keywords):
    rows = np.repeat(np.arange(m), 3)
    columns = np.minimum(2 * rows + np.tile([2, 3, 5], m), n - 1)
    pattern = sparse.csr_array((np.ones(3 * m), (rows, columns)), shape=(m, n))
    return plant(0, n, m, soft if l1 else None, pattern=pattern, **keywords)


def exact(problem, **keywords):
    return {"hess": problem.hess, **problem.keywords(hess=problem.rows_hess, **keywords)}


def call_of(problem, **changes):
    keywords = {"jac": problem.jac, "hess": problem.hess, "prox": problem.operator}
    limits = {"bounds": problem.bounds, "constraints": problem.constraints}
    return {"fun": problem.fun, "x0": problem.x0, **keywords, **limits, **changes}


@pytest.mark.parametrize("l1", [False, True], ids=["smooth", "L1"])
@pytest.mark.parametrize("given", ["all", "objective", "constraints", "none", "products"])
def test_exact_zeros_limits_and_multipliers(given, l1):
    problem = planted(l1)
    of_rows = {
        "all": problem.rows_hess,
        "constraints": problem.rows_hess,
        "products": lambda x, y: aslinearoperator(problem.rows_hess(x, y)),
    }
    keywords = problem.keywords(**({"hess": of_rows[given]} if given in of_rows else {}))
    hess = None if given in ("none", "constraints") else problem.hess
    result = solve(prox=L1() if l1 else None, hess=hess, **keywords)
    assert_solved(result, problem.x, gradients=20 if given in ("all", "objective") else 70)
    problem.certify(result)
    held = (problem.x == 0) | (problem.x == problem.lb) | (problem.x == problem.ub)
    assert_array_equal(result.x[held], problem.x[held])
    assert_array_equal(result.y != 0, problem.y != 0)
    assert_array_equal(result.y_bounds != 0, (problem.x == problem.lb) | (problem.x == problem.ub))


def test_no_derivatives_but_a_pattern():
    problem = planted(n=54, m=24)
    keywords = problem.keywords(False, finite_diff_jac_sparsity=problem.A != 0)
    assert_solved(solve(prox=L1(), **keywords), problem.x, tol=1e-5, gradients=70)


@pytest.mark.parametrize("equalities", [False, True])
def test_fun_is_called_only_inside_and_every_iterate_is_right(equalities):
    problem, seen = planted(equalities=equalities), []
    result = solve(
        prox=L1(),
        callback=lambda intermediate_result: seen.append(intermediate_result),
        **exact(problem, keep_feasible=equalities),
    )
    assert_solved(result, problem.x)
    assert len(seen) == result.nit
    for state in seen:
        assert problem.inside(state.x)
        assert state.fun == pytest.approx(problem.fun(state.x) + np.abs(state.x).sum())


def test_gtol_does_not_take_a_central_point_for_a_solution():
    problem = planted(False, equalities=False)
    result = solve(gtol=1e-2, **exact(problem))
    problem.certify(result, tol=1e-2)
    assert not result.y_bounds[(problem.lb < result.x) & (result.x < problem.ub)].any()


@pytest.mark.parametrize(
    ("build", "scale", "least", "most_steps"),
    [
        (large_problems.rocket, 0.1, -1.01283, 30),
        (large_problems.catalyst, 0.3, -0.048057, 50),
        (more_large_problems.steering, 0.125, 0.55460, 20),
        (more_large_problems.robot, 0.125, 9.1469, 40),
        (more_large_problems.chain, 0.1, 5.0698, 20),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_trajectories_take_about_one_factorisation_a_step(
    build, scale, least, most_steps, monkeypatch
):
    factor, count = KKTSystems.factor, []
    monkeypatch.setattr(KKTSystems, "factor", lambda *a: count.append(1) or factor(*a))
    problem = build(scale)
    result = solve(**call_of(problem))
    assert result.success and problem.violation(result.x) < 1e-9
    assert result.fun == pytest.approx(least, rel=1e-4)
    assert result.nit <= most_steps and len(count) <= 2.5 * most_steps


def test_a_fine_singular_arc_is_solved_although_its_face_is_flat():
    result = solve(**call_of(large_problems.catalyst(2)))
    assert result.success and result.nit < 100
    assert result.fun == pytest.approx(-0.0480557, rel=1e-5)


def test_constraints_without_hessians_cost_no_more_steps():
    problem = large_problems.rocket(0.1)
    (rows,) = problem.constraints
    jacobian = guarded(rows.jac, lambda x: np.all(problem.bounds.residual(x)[0] >= 0))
    bare = NonlinearConstraint(rows.fun, rows.lb, rows.ub, jac=jacobian)
    result = solve(**call_of(problem, hess=None, constraints=bare))
    assert result.success and result.nit <= 35
    assert result.fun == pytest.approx(-1.01283, rel=1e-5)


def test_a_running_cost_without_a_hessian_is_differenced_on_the_pattern_of_the_dynamics():
    problem = more_large_problems.chain(0.1)
    (rows,) = problem.constraints
    bare = NonlinearConstraint(rows.fun, rows.lb, rows.ub, jac=rows.jac)
    result = solve(**call_of(problem, hess=None, constraints=bare))
    assert result.success and result.nit <= 30
    assert result.fun == pytest.approx(5.0698, rel=1e-5)


def test_restoration_frees_a_start_that_jams():
    """Wächter and Biegler's example, on which Newton's steps alone converge to no solution."""
    rows = NonlinearConstraint(
        lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        0,
        0,
        jac=lambda x: [[2 * x[0], -1, 0], [1, 0, -1]],
    )
    result = solve(
        lambda x: x[0],
        [-0.5, 3.0, 1.0],
        jac=lambda x: [1.0, 0, 0],
        bounds=Bounds([-np.inf, 0, 0], np.inf),
        constraints=rows,
    )
    assert_solved(result, [1.0, 0.0, 0.5])


@pytest.mark.parametrize("scale", [0.02, 0.05, 0.08])
def test_a_linear_program_that_is_degenerate_both_ways(scale):
    problem = more_large_problems.transport(scale)
    result = solve(**call_of(problem))
    assert result.success and result.nit <= 20
    # By duality, no plan costs less than the multipliers' value.
    assert result.fun == pytest.approx(-result.y.sum(), rel=1e-9)
    assert result.y_bounds.max() <= 0 and result.optimality < 1e-8


def test_total_variation_under_a_cap_on_the_residual():
    rng = np.random.default_rng(0)
    signal, d = np.repeat(rng.normal(size=5), 80) + 0.3 * rng.normal(size=400), differences(400)
    fit = NonlinearConstraint(
        lambda x: np.sum((x - signal) ** 2), -np.inf, 36.0, jac=lambda x: 2 * (x - signal)
    )
    nothing = guarded(lambda x: 0.0, lambda x: fit.fun(x) <= 36)
    result = solve(nothing, signal, Composed(L1(), d), jac=np.zeros_like, constraints=fit)
    assert result.success and result.nit <= 30
    assert fit.fun(result.x) == pytest.approx(36, rel=1e-12)
    assert np.count_nonzero(np.abs(d @ result.x) > 1e-12) < 40


def test_a_start_on_its_limits_with_keep_feasible():
    problem = more_large_problems.tether(0.02)
    (rows,) = problem.constraints
    rows.keep_feasible = True
    fun = guarded(problem.fun, lambda x: rows.fun(x).max() <= 1)
    result = solve(**call_of(problem, fun=fun, x0=np.r_[np.arange(30.0), np.zeros(30)]))
    assert_solved(result, solve(**call_of(problem)).x, tol=1e-6, gradients=60)


def test_a_start_outside_the_box_of_g():
    target = np.linspace(-2, 2, 41)
    result = solve(
        lambda x: np.sum((x - target) ** 2), target, Box(-1, 1), jac=lambda x: 2 * (x - target)
    )
    assert_solved(result, np.clip(target, -1, 1))
    assert_allclose(result.subgradient, 2 * (target - result.x), atol=1e-6)
    assert result.g == 0 and not result.y_bounds.any()


@pytest.mark.parametrize(("factor", "constant"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_the_units_of_the_objective_change_little(factor, constant):
    problem = planted(False)
    scaled = {
        "fun": lambda x: factor * problem.fun(x) + constant,
        "jac": lambda x: factor * problem.jac(x),
        "hess": lambda x: factor * problem.hess(x),
    }
    assert_solved(solve(**exact(problem) | scaled), problem.x, tol=1e-5, gradients=20)


def test_unboundedness_shows():
    result = solve(
        lambda x: -x.sum(),
        np.ones(40),
        jac=lambda x: -np.ones(40),
        hess=lambda x: 0 * identity(40),
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(differences(40), -1, 1),
    )
    assert result.status == UNBOUNDED


def test_warm_starts_after_a_change_and_after_a_limit():
    problem = planted()
    keywords = {"prox": L1(), **exact(problem)}
    cold = solve(**keywords)
    moved = solve(**keywords | {"prox": L1(1.02)}, warm_start=cold)
    assert_solved(moved, solve(**keywords | {"prox": L1(1.02)}).x, gradients=5)
    resumed = solve(**keywords, warm_start=solve(**keywords, maxiter=4))
    assert_solved(resumed, problem.x, gradients=cold.njev)


@pytest.mark.parametrize("offset", [1e6, 1e7])
def test_total_variation_from_zero_does_not_depend_on_an_offset(offset):
    n = 3000
    series = 0.1 * np.cumsum(np.random.default_rng(0).normal(size=n))
    jumps = sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n), format="csr")

    def denoised(signal):
        return minimize_ip(
            lambda x: np.sum((x - signal) ** 2) / 2,
            np.zeros(n),
            Composed(L1(3.0), jumps),
            jac=lambda x: x - signal,
            hess=lambda x: sparse.identity(n),
        )

    plain, shifted = denoised(series), denoised(series + offset)
    assert shifted.success, shifted.message
    assert shifted.fun == pytest.approx(plain.fun, rel=1e-6)
