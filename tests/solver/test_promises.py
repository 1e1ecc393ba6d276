"""The four promises, under both public methods, and on each method that the default one runs."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from ippg import minimize_ip
from ippg.prox import L1, Ball, Cardinality, Composed, SumSquares
from ippg.solver.driver.choose import METHODS as INNER_METHODS
from ippg.solver.driver.choose import forced
from tests.solver import known
from tests.solver.known import ball, distance_to, guarded, plant, soft

METHODS = pytest.mark.parametrize("method", ["ip-newton", "ip-fb"])
DERIVATIVES = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])
# The paper's method is slow to gain digits, so it is asked for few.
OPTIONS = {"ip-newton": {"maxiter": 400}, "ip-fb": {"tol": 1e-2, "maxiter": 20_000}}
ACCURACY = {"ip-newton": 1e-5, "ip-fb": 3e-2}


def solve(method, **keywords):
    return minimize_ip(method=method, **{**OPTIONS[method], **keywords})


@METHODS
@pytest.mark.parametrize("prox", [None, L1(), soft], ids=["smooth", "L1", "bare"])
@pytest.mark.parametrize("equalities", [False, True], ids=["strict", "kept"])
@DERIVATIVES
def test_a_solve_stays_inside_and_is_certified(method, prox, equalities, derivatives):
    problem = plant(1, prox=prox and soft, equalities=equalities)
    result = solve(method, prox=prox, **problem.keywords(derivatives, keep_feasible=equalities))
    problem.certify(result, ACCURACY[method])
    assert problem.inside(result.x)
    assert_allclose(result.x, problem.x, atol=ACCURACY[method])


@METHODS
def test_the_reported_values_are_those_at_x(method):
    problem = plant(2, prox=soft)
    result = solve(method, prox=L1(), maxiter=3, **problem.keywords())
    x, c = result.x, problem.rows(result.x)
    residual = result.jac + result.subgradient + problem.rows_jac(x).T @ result.y + result.y_bounds
    violation = np.max([problem.row_lb - c, c - problem.row_ub], initial=0)
    assert (result.f, result.g) == pytest.approx((problem.fun(x), np.abs(x).sum()))
    assert result.fun == pytest.approx(result.f + result.g)
    assert result.optimality == pytest.approx(np.abs(residual).max())
    assert result.constr_violation == pytest.approx(violation, abs=1e-14)


@METHODS
@DERIVATIVES
def test_bounds_that_do_not_fold_into_the_prox_are_never_crossed(method, derivatives):
    def inside(x):
        return x[0] <= 0.6 and x[2] >= 0.48

    keywords = distance_to([4, 3, -1], derivatives)
    keywords = {name: f and guarded(f, inside) for name, f in keywords.items()}
    bounds = [(None, 0.6), (None, None), (0.48, None)]
    result = solve(method, x0=[2, -2, -2], prox=Ball(1), bounds=bounds, **keywords)
    known.assert_solved(result, [0.6, 0.64, 0.48], ACCURACY[method])
    assert result.y_bounds[0] > 0 > result.y_bounds[2]


@pytest.mark.parametrize("hess", ["exact", "2-point", "3-point"])
def test_second_derivatives_stay_inside(hess):
    problem = plant(3, equalities=False)
    exact = hess == "exact"
    keywords = problem.keywords(
        hess=guarded(problem.rows_hess, problem.in_bounds) if exact else hess
    )
    hess = guarded(problem.hess, problem.inside) if exact else hess
    problem.certify(known.solve(hess=hess, **keywords))


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("x0", [[0.1, 0], [1e-9, 0]], ids=["interior", "almost-there"])
def test_differences_stay_inside_at_the_tip_of_a_wedge(jac, x0):
    sides = np.array([[-0.1, 1], [-0.1, -1]])
    fun = guarded(distance_to([-2, 0.5])["fun"], lambda x: np.all(sides @ x <= 0))
    result = known.solve(fun, x0, jac=jac, constraints=LinearConstraint(sides, ub=0))
    known.assert_solved(result, [0, 0])
    assert_allclose(result.y, [10.25, 9.75], rtol=1e-3)


@pytest.mark.parametrize("prox", [None, L1(0.1)], ids=["smooth", "L1"])
@pytest.mark.parametrize("constraints", [(), ball(ub=9)], ids=["free", "row"])
def test_a_gradient_of_the_wrong_sign_stalls_and_says_what_to_try(prox, constraints):
    keywords = {**distance_to([5, -1, 2]), "jac": lambda x: [5, -1, 2] - x}
    result = known.solve(x0=[1, 1, 1], prox=prox, constraints=constraints, **keywords)
    assert result.status == known.STALLED and "check_derivatives" in result.message


@METHODS
def test_a_gradient_that_vanishes_uphill_is_no_success(method):
    keywords = {**distance_to([1, 2]), "jac": lambda x: x - [1, -3]}
    assert solve(method, x0=[0.5, 1.5], **keywords).status == known.STALLED


@pytest.mark.parametrize("tol", [0, 1e-25])
@DERIVATIVES
def test_a_tolerance_below_rounding_stalls_soon_at_the_solution(tol, derivatives):
    problem = plant(4, prox=soft)
    result = known.solve(prox=L1(), tol=tol, **problem.keywords(derivatives))
    assert result.status == known.STALLED and "tol" in result.message
    assert_allclose(result.x, problem.x, atol=5e-7)
    assert result.njev <= 100


def test_a_tight_tolerance_above_rounding_is_met():
    problem = plant(4, prox=soft)
    problem.certify(known.solve(prox=L1(), tol=1e-12, **problem.keywords()), 1e-10)


def test_a_step_too_short_to_change_x_certifies_nothing():
    result = known.solve(x0=[2.0], prox=L1(0.5), max_step=1e-20, **distance_to([2]))
    # A method may solve it without the prox. If not, it must not take the start for a solution.
    expected = (known.SOLVED, 1.5) if result.success else (known.STALLED, 2.0)
    assert (result.status, result.x[0]) == pytest.approx(expected)


@METHODS
@pytest.mark.parametrize(
    "limit", [{"maxiter": 1}, {"maxiter": 4}, {"maxfev": 15}, {"maxfev": 47}], ids=str
)
def test_a_limit_returns_an_accepted_iterate_inside(method, limit):
    problem = plant(5, prox=soft)
    iterates = [problem.x0]
    keywords = problem.keywords(derivatives=False, keep_feasible=True)
    result = solve(method, prox=L1(), callback=iterates.append, **keywords, **limit)
    assert result.status == known.LIMIT and not result.success
    assert result.nit == len(iterates) - 1
    assert_array_equal(result.x, iterates[-1])
    assert all(problem.inside(x) for x in iterates)


@METHODS
def test_a_stop_after_one_step_is_in_the_set(method):
    def stop(intermediate_result):
        raise StopIteration

    result = solve(method, x0=[3, 4, 5], prox=Ball(1), callback=stop, **distance_to([-1, 2, 0]))
    assert (result.status, result.nit, result.g) == (known.STOPPED, 1, 0)
    assert np.linalg.norm(result.x) <= 1 + 1e-14


@METHODS
@pytest.mark.parametrize("culprit", ["fun", "jac"])
def test_ctrl_c_in_a_constraint_carries_an_iterate_inside(method, culprit):
    problem, interrupt, iterates = plant(6, equalities=False), KeyboardInterrupt(), []
    keywords = problem.keywords()
    function = getattr(keywords["constraints"], culprit)

    def interrupted(x):
        if len(iterates) == 3:
            raise interrupt
        return function(x)

    setattr(keywords["constraints"], culprit, interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(method, callback=iterates.append, **keywords)
    partial = interrupt.partial_result
    assert caught.value is interrupt and not partial.success
    assert_array_equal(partial.x, iterates[-1])
    assert problem.inside(partial.x) and partial.fun == problem.fun(partial.x)


@METHODS
@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
def test_nothing_of_the_callers_is_changed(method, matrix):
    n = 120
    slope, hessian = np.linspace(-3, 3, n), matrix(np.diag(np.linspace(1, 2, n)))
    given = {
        "x0": np.full(n, 3.0),
        "prox": L1(np.full(n, 0.1)),
        "bounds": Bounds(-1, 1),
        "constraints": [LinearConstraint(matrix(50 * np.eye(n - 1, n)), -40, 40)],
        "options": {"history": True},
    }

    def everything():
        return pickle.dumps(copy.deepcopy((given, slope, hessian, np.geterr())))

    before = everything()
    solve(
        method,
        fun=lambda x: slope @ x + x @ (hessian @ x) / 2,
        jac=lambda x: slope + hessian @ x,
        hess=lambda x: hessian,
        maxiter=5,
        **given,
    )
    assert everything() == before


def short_solve(method, seed, **keywords):
    problem = plant(seed, prox=soft)
    result = solve(method, prox=soft, maxiter=6, **problem.keywords(), **keywords)
    return np.r_[result.x, result.y, result.nfev]


@METHODS
def test_a_nested_solve_disturbs_neither_solve(method):
    inner = []
    outer = short_solve(method, 7, callback=lambda x: inner.append(short_solve(method, 8)))
    assert_array_equal(outer, short_solve(method, 7))
    assert_array_equal(inner, [short_solve(method, 8)] * 6)


@METHODS
def test_solves_in_threads_match_serial_ones(method):
    seeds = [7, 8, 9]
    # Meeting at every step forces the solves to interleave.
    meeting = threading.Barrier(len(seeds), timeout=30)

    def in_step(seed):
        return short_solve(method, seed, callback=lambda x: meeting.wait())

    with ThreadPoolExecutor(len(seeds)) as pool:
        threaded = list(pool.map(in_step, seeds))
    assert_array_equal(threaded, [short_solve(method, seed) for seed in seeds])


# Each method that the default one may run, on a problem that it takes.

EACH = pytest.mark.parametrize("name", INNER_METHODS)
MIXING = np.random.default_rng(0).normal(size=(12, 6)) * np.logspace(0, -0.7, 6)
BEST = np.array([2.0, -1.5, 0.0, 0.0, 3.0, 0.0])
LIMITS = np.full(6, -1.0), np.full(6, 2.5)


def residuals(x):
    return np.sinh(MIXING @ (x - BEST) / 3)


def residual_slopes(x):
    return np.cosh(MIXING @ (x - BEST) / 3)[:, None] * MIXING / 3


def inside_for(name):
    def inside(x):
        in_bounds = np.all((LIMITS[0] <= x) & (x <= LIMITS[1]))
        return in_bounds and (name == "lbfgs" or x @ x < 6)

    return inside


def problem_for(name, derivatives=True, sign=1):
    """A fit under bounds and, but for L-BFGS, in a ball. Its functions fail outside."""
    inside = inside_for(name)
    keywords = {"x0": np.array([0.1, 0, 0.2, 0, 0, 0]), "bounds": Bounds(*LIMITS)}
    if name != "lbfgs":
        keywords["constraints"] = ball(ub=6, derivatives=derivatives)
    if name == "prox_linear":
        jac = guarded(lambda x: sign * residual_slopes(x), inside) if derivatives else None
        fit = Composed(SumSquares(), guarded(residuals, inside), jac=jac)
        return {**keywords, "fun": None, "prox": fit + L1(0.01)}
    jac = guarded(lambda x: sign * residuals(x) @ residual_slopes(x), inside)
    return {
        **keywords,
        "fun": guarded(lambda x: residuals(x) @ residuals(x) / 2, inside),
        "jac": jac if derivatives else None,
        "prox": Cardinality(3) if name == "subset" else L1(0.01),
    }


def solve_by(name, **keywords):
    # The prox-linear method takes every fit anyway, and other methods solve its subproblems.
    with nullcontext() if name == "prox_linear" else forced(name):
        return minimize_ip(**{**problem_for(name), **keywords})


@EACH
@DERIVATIVES
def test_each_method_stays_inside_and_is_certified(name, derivatives):
    result = solve_by(name, **problem_for(name, derivatives))
    assert result.success, result.message
    x = result.x
    rows = 0 if name == "lbfgs" else 2 * x * result.y
    assert_allclose(result.jac + result.subgradient + rows + result.y_bounds, 0, atol=1e-5)
    of_g = result.jac + result.subgradient - residuals(x) @ residual_slopes(x)
    assert_allclose(of_g[x != 0], 0 if name == "subset" else 0.01 * np.sign(x[x != 0]), atol=1e-5)
    assert np.count_nonzero(x) <= 3 if name == "subset" else np.all(np.abs(of_g) < 0.01001)
    assert x[1] == -1 and result.y_bounds[1] < 0


@EACH
def test_no_method_succeeds_on_a_derivative_of_the_wrong_sign(name):
    result = solve_by(name, **problem_for(name, sign=-1))
    assert result.status == known.STALLED and "check_derivatives" in result.message


@EACH
@pytest.mark.parametrize("limit", [{"maxiter": 1}, {"maxfev": 20}], ids=str)
def test_each_method_stops_at_a_limit_on_an_accepted_iterate(name, limit):
    keywords = problem_for(name, derivatives=False)
    iterates = [keywords["x0"]]
    result = solve_by(name, **keywords, **limit, callback=iterates.append)
    assert result.status == known.LIMIT and result.nit == len(iterates) - 1
    assert_array_equal(result.x, iterates[-1])
    assert all(map(inside_for(name), iterates))


@EACH
def test_an_interrupt_of_each_method_carries_an_iterate_that_a_warm_start_finishes(name):
    iterates = []

    def interrupt(x):
        iterates.append(x)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve_by(name, callback=interrupt)
    partial = caught.value.partial_result
    assert_array_equal(partial.x, iterates[0])
    assert inside_for(name)(partial.x) and not partial.success
    finished = solve_by(name, warm_start=partial)
    assert finished.success and finished.fun == pytest.approx(solve_by(name).fun, rel=1e-6)


@EACH
def test_no_method_changes_its_arguments_or_keeps_any_state(name):
    keywords, inner = problem_for(name), []
    given = pickle.dumps((keywords["x0"], keywords["bounds"]))

    def nested(x):
        if not inner:
            inner.append(solve_by(name, **keywords))

    outer, alone = solve_by(name, **keywords, callback=nested), solve_by(name, **keywords)
    with ThreadPoolExecutor(2) as pool:
        threaded = list(pool.map(lambda _: solve_by(name, **keywords), range(2)))
    for result in (outer, *inner, *threaded):
        assert_array_equal(np.r_[result.x, result.nfev], np.r_[alone.x, alone.nfev])
    assert pickle.dumps((keywords["x0"], keywords["bounds"])) == given
