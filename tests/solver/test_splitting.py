"""The splitting path: spectral terms under many limits, and proxes that are costly or inexact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1, Blocks, Composed, GroupL2, Nuclear, PSDCone, Rank, Rows, Simplex, Stiefel
from ippg.solver.driver.choose import forced
from ippg.solver.methods.splitting.anderson import Anderson
from tests.benchmarks import spectral_problems as problems
from tests.benchmarks.spectral import solve_counting
from tests.solver.known import INFEASIBLE, LIMIT, STALLED, UNBOUNDED, distance_to, guarded

SIDE = 20


def certify(result, keywords):
    """The KKT conditions, from the problem's statement and the result's multipliers."""
    assert result.success, result.message
    x, prox = result.x, keywords["prox"]
    constraints = keywords.get("constraints", [])
    constraints = constraints if isinstance(constraints, list) else [constraints]
    total, ys = keywords["jac"](x) + result.subgradient, result.y
    limited = [(sparse.identity(x.size), keywords.get("bounds") or Bounds(), result.y_bounds)]
    for constraint in constraints:
        y, ys = np.split(ys, [constraint.A.shape[0]])
        limited.append((constraint.A, constraint, y))
    size, slope = np.abs(x).max(), np.abs(keywords["jac"](x)).max() + np.abs(total).max()
    for matrix, limits, y in limited:
        values, total = matrix @ x, total + matrix.T @ y
        assert np.maximum(limits.lb - values, values - limits.ub).max() <= 1e-8 * size
        assert np.where(y > 0, limits.ub - values, values - limits.lb)[y != 0].sum() <= 1e-6 * size
    assert np.abs(total).max() <= 1e-6 * slope
    step = 1e-3 * size / slope
    assert_allclose(prox.prox(x + step * result.subgradient, step), x, atol=1e-8 * size)
    assert prox(x) < np.inf


def completion(seed=0):
    keywords = problems.completion(SIDE + 10, seed).keywords
    return keywords, keywords["constraints"].A, keywords["constraints"].lb


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("completion", 200),
        ("ratings", 400),
        ("robust_pca", 300),
        ("bounded_correlation", 200),
        ("regression", 200),
        ("rank_completion", 200),
        ("nonnegative_rank", 1500),
        ("bounded_frame", 1500),
    ],
)
def test_a_spectral_term_takes_few_decompositions(name, most):
    problem = problems.PROBLEMS[name](30 if name == "completion" else SIDE, 0)
    result, decompositions = solve_counting(**problem.keywords)
    certify(result, problem.keywords)
    assert decompositions <= most
    if problem.least is not None:
        assert result.fun == pytest.approx(problem.least)


@pytest.mark.parametrize("name", ["ratings", "bounded_correlation", "regression"])
def test_admm_agrees_with_sqp(name, capsys):
    keywords = problems.PROBLEMS[name](17, 1).keywords
    ours = minimize_ip(**keywords, verbose=2)
    assert "ADMM" in capsys.readouterr().out
    with forced("sqp"):
        theirs = minimize_ip(**keywords)
    assert ours.success and theirs.success
    assert_allclose(ours.x, theirs.x, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_units_of_the_data_and_of_each_constraint_do_not_matter(unit):
    keywords, picks, data = completion()
    weights = 10 ** np.random.default_rng(0).uniform(-4, 4, data.size)
    limits = unit * weights * data
    scaled = {
        **keywords,
        "constraints": LinearConstraint(sparse.diags(weights) @ picks, limits, limits),
    }
    result, decompositions = solve_counting(**scaled)
    assert result.success and decompositions <= 200
    assert_allclose(result.x / unit, minimize_ip(**keywords).x, atol=1e-6)


def test_linear_constraints_may_come_as_a_function_without_derivatives():
    keywords, picks, data = completion()
    constraint = {"type": "eq", "fun": lambda x: picks @ x - data}
    result = minimize_ip(**{**keywords, "constraints": constraint})
    assert result.success and result.njev <= 40
    assert_allclose(result.x, minimize_ip(**keywords).x, atol=1e-6)


def test_a_warm_start_at_the_solution_is_nearly_free():
    keywords = completion()[0]
    result, decompositions = solve_counting(**keywords, warm_start=minimize_ip(**keywords))
    assert result.success and decompositions <= 15


def test_fun_is_called_only_inside_the_bounds_and_the_strict_constraints():
    keywords = problems.ratings(SIDE, 0).keywords
    sums = sparse.kron(sparse.identity(SIDE), np.ones((1, SIDE)), format="csr")
    keywords["constraints"] = LinearConstraint(sums, -0.5, 0.5)

    def inside(x):
        return np.abs(x).max() <= 1 and np.abs(sums @ x).max() < 0.5

    watched = {name: guarded(keywords[name], inside) for name in ("fun", "jac")}
    result = minimize_ip(**{**keywords, **watched})
    certify(result, keywords)
    assert np.count_nonzero(result.y) > 0
    assert np.all(np.abs(result.x[result.y_bounds != 0]) == 1)


def test_every_iterate_is_in_the_set_and_within_the_bounds():
    keywords, seen = problems.bounded_correlation(SIDE, 0).keywords, []
    assert minimize_ip(**keywords, callback=seen.append).success
    assert seen and all(x.min() >= -0.1 and keywords["prox"](x) == 0 for x in seen)


def test_an_early_stop_under_bounds_has_made_progress():
    keywords = problems.ratings(SIDE, 0).keywords
    result = minimize_ip(**keywords, maxiter=2)
    assert result.status == LIMIT and np.abs(result.x).max() <= 1
    assert result.fun < keywords["fun"](keywords["x0"])


def test_a_feasibility_problem_needs_no_multipliers():
    keywords = {**completion()[0], "prox": Rank((30, 30), 1)}
    result = minimize_ip(**keywords)
    assert result.success and result.constr_violation < 1e-8 and not result.y.any()


def test_a_frame_without_negative_entries():
    target = np.array([[3.0, -1], [4, 0.5], [-1, 2], [-2, -2]])
    keywords = {"x0": np.ones(8), "prox": Stiefel((4, 2)), "bounds": Bounds(0, np.inf)}
    result = minimize_ip(**keywords, **distance_to(target.ravel()))
    assert result.success
    assert_allclose(result.x, [0.6, 0, 0.8, 0, 0, 1, 0, 0], atol=1e-7)


def test_conflicting_constraints_are_named():
    keywords, picks, data = completion()
    other = LinearConstraint(picks[:1], data[0] + 1, data[0] + 1)
    result = minimize_ip(**{**keywords, "constraints": [keywords["constraints"], other]})
    assert result.status == INFEASIBLE and "constraints[1]" in result.message


def test_bounds_that_miss_the_set_are_no_success():
    keywords = {"x0": np.zeros(12), "prox": Stiefel((4, 3)), "bounds": Bounds(-0.1, 0.1)}
    assert minimize_ip(**keywords, **distance_to(np.ones(12))).status == INFEASIBLE


def test_a_stiff_objective_is_not_taken_for_infeasibility():
    keywords, picks, data = completion()
    stiff = problems.distance_to(np.zeros(picks.shape[1]), 1e9)
    result = minimize_ip(**{**keywords, **stiff})
    assert result.success
    assert_allclose(result.x, picks.T @ data, atol=1e-6)


def test_many_curved_constraints_give_the_answer_of_their_linear_form():
    keywords = problems.completion(15, 1, slack=0.3).keywords
    picks, data = keywords["constraints"].A, keywords["constraints"].lb + 0.3
    squares = NonlinearConstraint(
        lambda x: (picks @ x - data) ** 2,
        -np.inf,
        0.09,
        jac=lambda x: sparse.diags(2 * (picks @ x - data)) @ picks,
    )
    result = minimize_ip(**{**keywords, "constraints": squares})
    assert result.success
    assert result.fun == pytest.approx(minimize_ip(**keywords).fun, rel=1e-6)


def noisy_matrix(side):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(side, 2))
    return (factor @ factor.T + 0.2 * rng.normal(size=(side, side))).ravel()


def ill_conditioned(side):
    """A regression for a matrix of rank 2, and its Hessian, whose condition number is 1e5."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(60, side)) * np.logspace(0, -2.5, side)
    a = a @ np.linalg.qr(rng.normal(size=(side, side)))[0]
    b = a @ problems.low_rank(rng, side, 2).reshape(side, side) + 0.01 * rng.normal(size=a.shape)
    keywords = {
        "fun": lambda x: np.sum((a @ x.reshape(side, side) - b) ** 2) / 2,
        "jac": lambda x: (a.T @ (a @ x.reshape(side, side) - b)).ravel(),
        "x0": np.zeros(side**2),
    }
    explained = np.linalg.svd(np.linalg.qr(a)[0].T @ b, compute_uv=False)[:2]
    return keywords, np.kron(a.T @ a, np.eye(side)), (np.sum(b**2) - explained @ explained) / 2


SIDES = pytest.mark.parametrize("side", [5, 15])


@SIDES
@pytest.mark.parametrize("lower", [-10, -0.3], ids=["far bounds", "active bounds"])
@pytest.mark.parametrize("fault", ["wrong sign", "wall"])
def test_a_faulty_function_stalls_promptly(side, lower, fault):
    target = noisy_matrix(side)
    keywords, top = problems.distance_to(target), target.argmax()
    if fault == "wall":
        keywords["fun"] = lambda x, fun=keywords["fun"]: fun(x) if x[top] < 0.1 else np.nan
    else:
        keywords["jac"] = lambda x: target - x
    result = minimize_ip(prox=Nuclear((side, side), 0.5), bounds=Bounds(lower, 10), **keywords)
    assert result.status == STALLED and result.nfev <= 3000


@SIDES
def test_an_unbounded_semidefinite_program_says_so(side):
    cost = problems.symmetric(np.random.default_rng(0).normal(size=(side, side)))
    np.fill_diagonal(cost, -1)
    zeros = [i * side + j for i in range(side) for j in range(i) if (i + j) % 2]
    result = minimize_ip(
        cost.ravel().dot,
        np.zeros(side**2),
        PSDCone(side),
        jac=lambda x: cost.ravel(),
        constraints=LinearConstraint(problems.picks(zeros, side**2), 0, 0),
    )
    assert result.status == UNBOUNDED


@SIDES
def test_bounds_that_only_touch_the_cone_are_not_called_infeasible(side):
    target = problems.symmetric(noisy_matrix(side).reshape(side, side))
    upper = np.r_[0, np.full(side**2 - 1, 100)]
    keywords = problems.distance_to(target.ravel())
    result = minimize_ip(prox=PSDCone(side), bounds=Bounds(-100, upper), **keywords)
    kept = np.maximum(np.linalg.eigvalsh(target[1:, 1:]), 0)
    assert result.status != INFEASIBLE
    assert result.fun == pytest.approx((np.sum(target**2) - kept @ kept) / 2, rel=1e-3)


def test_a_distant_bound_costs_an_ill_conditioned_fit_nothing():
    keywords, _, least = ill_conditioned(15)
    result = minimize_ip(prox=Rank((15, 15), 2), bounds=Bounds(-50, np.inf), **keywords)
    assert result.success and result.njev <= 1500
    assert result.fun == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
@pytest.mark.parametrize("limit", [1, 100])
def test_a_given_hessian_spares_gradients(limit, store):
    keywords, hessian, _ = ill_conditioned(15)
    keywords |= {"prox": Nuclear((15, 15), 0.01), "bounds": Bounds(-limit, limit)}
    result = minimize_ip(hess=lambda x: store(hessian), **keywords)
    assert result.success and result.njev <= 200


@pytest.mark.parametrize("limit", [1, 100])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_free_variable_may_be_in_other_units(unit, limit):
    target, weights = np.r_[noisy_matrix(15), unit], np.r_[np.ones(225), unit**-2]
    keywords, limits = problems.distance_to(target, weights), np.r_[[limit] * 225, np.inf]
    blocks = Blocks([(slice(0, 225), Nuclear((15, 15), 0.5))])
    result = minimize_ip(prox=blocks, bounds=Bounds(-limits, limits), **keywords)
    assert result.success and result.nfev <= 500
    assert result.x[-1] == pytest.approx(unit, rel=1e-3)


def test_a_sum_with_a_spectral_term_is_split_too():
    keywords = {"prox": Nuclear((8, 8), 0.5) + L1(0.2), **problems.distance_to(noisy_matrix(8))}
    with forced("splitting"):
        ours = minimize_ip(**keywords)
    with forced("sqp"):
        theirs = minimize_ip(**keywords)
    assert ours.success and theirs.success
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert np.array_equal(ours.x == 0, theirs.x == 0) and not ours.x.all()


@pytest.mark.parametrize(
    "operator",
    [Rows(Simplex(), (60, 5)), L1(0.05) + GroupL2(np.arange(300).reshape(-1, 5), 0.2)],
    ids=["simplices", "sparse groups"],
)
def test_a_cheap_coupled_prox_goes_to_proximal_gradient(operator, capsys):
    keywords = {"prox": operator, **squares(300, 400, np.arange(300) % 17 == 0)}
    result = minimize_ip(**keywords, verbose=2)
    assert "proximal gradient" in capsys.readouterr().out
    assert result.success and result.njev <= 200
    assert_allclose(operator.prox(result.x - 0.01 * result.jac, 0.01), result.x, atol=1e-6)


def test_groups_may_each_have_their_own_unit():
    units, groups = np.logspace(-3, 3, 60), np.arange(300).reshape(-1, 5)
    plain, each = squares(300, 400, np.arange(300) % 17 == 0), units.repeat(5)
    scaled = minimize_ip(
        lambda x: plain["fun"](each * x),
        plain["x0"],
        GroupL2(groups, 0.2 * units),
        jac=lambda x: each * plain["jac"](each * x),
    )
    assert scaled.success and scaled.njev <= 800
    assert scaled.fun == pytest.approx(minimize_ip(prox=GroupL2(groups, 0.2), **plain).fun)


def test_more_active_strict_constraints_than_freedom_are_no_obstacle():
    rng, side = np.random.default_rng(0), 6
    u, v = (np.linalg.qr(rng.normal(size=(side, 1)))[0] for _ in range(2))
    best, normals = 3 * (u @ v.T).ravel(), rng.normal(size=(50, side**2))
    normals *= np.sign(normals @ best)[:, None]
    target = best + 0.5 * (u @ v.T).ravel() + rng.uniform(0, 0.1, 50) @ normals
    keywords = problems.distance_to(target)
    keywords["fun"] = guarded(keywords["fun"], lambda x: (normals @ x < normals @ best).all())
    limits = LinearConstraint(normals, -np.inf, normals @ best)
    with forced("splitting"):
        result = minimize_ip(prox=Nuclear((side, side), 0.5), constraints=limits, **keywords)
    assert result.success
    assert_allclose(result.x, best, atol=1e-6)


class Counted:
    """A foreign prox without a value."""

    def __init__(self, prox):
        self.function, self.calls = prox, 0

    def prox(self, v, step):
        self.calls += 1
        return self.function(v, step)


def total_variation(v, step, iterations=30):
    """The prox of half the total variation, by projected gradient steps on its dual."""
    dual = np.zeros(v.size + 1)
    for _ in range(iterations):
        dual[1:-1] = np.clip(dual[1:-1] + np.diff(v + np.diff(dual)) / 4, -step / 2, step / 2)
    return v + np.diff(dual)


def squares(n, rows, truth):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(rows, n)) / 5
    b = a @ truth + 0.1 * rng.normal(size=rows)
    fun, jac = (lambda x: np.sum((a @ x - b) ** 2) / 2), (lambda x: (a @ x - b) @ a)
    return {"fun": fun, "jac": jac, "x0": np.zeros(n)}


LIMITS = {
    "free": {},
    "bounds": {"bounds": Bounds(0.1, 1.8)},
    "sum": {"constraints": LinearConstraint(np.ones(60), 50, 50)},
}


@pytest.mark.filterwarnings("ignore:`prox` is inexact")
@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
def test_an_inexact_prox_is_called_seldom_and_gets_no_success(limits):
    keywords = {**squares(60, 80, np.repeat([0, 2, 1.0], 20)), **limits}
    best = minimize_ip(prox=Composed(L1(0.5), np.diff(np.eye(60), axis=0)), **keywords).x
    prox = Counted(total_variation)
    result = minimize_ip(prox=prox, **keywords)
    assert result.status == STALLED and "`prox` is inexact" in result.message
    assert prox.calls <= 600
    assert 1e-6 < np.abs(result.x - best).max() < 0.1


@pytest.mark.parametrize("limits", [{}, {"bounds": Bounds(-1, 1)}], ids=["free", "bounds"])
@pytest.mark.parametrize(
    "operator",
    [Nuclear((8, 8), 0.5), GroupL2(np.arange(64).reshape(-1, 4), 0.5)],
    ids=["nuclear", "groups"],
)
def test_an_exact_prox_that_couples_its_entries_is_not_differenced(operator, limits):
    truth = np.outer(np.arange(8) % 3, np.cos(np.arange(8))).ravel()
    keywords, prox = {**squares(64, 100, truth), **limits}, Counted(operator.prox)
    result = minimize_ip(prox=prox, **keywords)
    assert result.success and prox.calls <= 400
    assert_allclose(result.x, minimize_ip(prox=operator, **keywords).x, atol=1e-5)


def iterate_linear_map(rates, convex, iterations):
    z, anderson = np.full(len(rates), 1e-3), Anderson(20, np.ones(len(rates)), convex)
    for _ in range(iterations):
        z = anderson.next(z, (rates - 1) * z)
    return np.abs(z).max()


def test_anderson_acceleration_solves_a_slow_linear_map():
    assert iterate_linear_map(np.array([0.5, 0.9, 0.99]), True, 10) < 1e-9


def test_anderson_acceleration_leaves_a_saddle_point():
    rates = np.array([0.5, 1.05])
    assert iterate_linear_map(rates, True, 20) < 1e-9
    assert iterate_linear_map(rates, False, 20) > 1e-3
