"""Solves that the quasi-Newton path must finish alone: the fallback on SQP is switched off."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, minimize, rosen, rosen_der, rosen_hess

from ippg import minimize_ip
from ippg.prox import L1, MCP, SCAD, Blocks, Box, ElasticNet, GroupL2, Shifted
from ippg.solver.driver import choose


def refuse(*_):
    pytest.fail("the solve fell back on SQP")


def solve(*args, calls, **keywords):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choose, "GENERAL", choose.GENERAL._replace(run=refuse))
        result = minimize_ip(*args, **keywords)
    assert result.success, result.message
    assert result.nfev <= calls
    return result


def squares(a, best, gradient_there):
    """Least squares, tilted to have a given gradient at `best`."""

    def fun(x):
        residual = a @ (x - best)
        return residual @ residual / 2 + gradient_there @ (x - best), residual @ a + gradient_there

    return fun


def sparse_solution(rng, n, share):
    """A solution, and a subgradient of the L1 norm there that is strictly inside at its zeros."""
    best = rng.normal(size=n) * (rng.random(n) < share)
    return best, np.where(best != 0, np.sign(best), rng.uniform(-0.8, 0.8, n))


@pytest.mark.parametrize(
    "keywords, path",
    [
        ({}, "projected L-BFGS"),
        ({"bounds": Bounds(0, 2)}, "projected L-BFGS"),
        ({"prox": Blocks([([0], L1()), ([1], Box(0, 1))])}, "orthant-wise L-BFGS"),
        ({"prox": GroupL2([[0, 1]])}, "SQP"),
        ({"hess": rosen_hess}, "SQP"),
        ({"constraints": {"type": "ineq", "fun": lambda x: 3 - x @ x}}, "SQP"),
    ],
)
def test_which_problems_take_the_path(keywords, path, capsys):
    minimize_ip(rosen, [0.5, 0.5], jac=rosen_der, verbose=True, maxiter=1, **keywords)
    assert path in capsys.readouterr().out


@pytest.mark.parametrize("n, memory", [(2, None), (30, None), (30, 3)])
def test_rosenbrock(n, memory):
    options = {} if memory is None else {"maxcor": memory}
    result = solve(rosen, np.zeros(n), jac=rosen_der, calls=40 + 12 * n, **options)
    assert_allclose(result.x, 1, atol=1e-5)
    if memory:
        assert result.warm_state["ip-newton/pairs"].shape == (2, memory, n)


@pytest.mark.parametrize(
    "n, shift, calls", [(8, 0, 40), (300, 0, 60), (8, 30, 120), (120, 30, 500)]
)
def test_bounds_are_met_exactly_also_in_a_narrow_valley(n, shift, calls):
    rng = np.random.default_rng(n)
    a, best = rng.normal(size=(3 * n, n)) + shift, rng.normal(size=n)
    side = np.resize([-1, 0, 0, 1], n)
    lb, ub = best - (side != -1), best + (side != 1)
    lb[1] = ub[1] = best[1]
    fun = squares(a, best, -1.0 * n * side)
    result = solve(fun, np.zeros(n), jac=True, bounds=Bounds(lb, ub), calls=calls)
    assert_array_equal(result.x[side != 0], best[side != 0])
    assert_allclose(result.x, best, atol=1e-4)
    assert_array_equal(np.sign(result.y_bounds[side != 0]), side[side != 0])


@pytest.mark.parametrize(
    "rows, n, decades, weight, calls",
    [(100, 1000, 0, 20, 100), (400, 260, 6, 20, 200), (20, 40, 0, 1e-4, 1200)],
    ids=["wide", "raw units", "faint"],
)
def test_lasso(rows, n, decades, weight, calls):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(0, decades, n)
    best, signs = sparse_solution(rng, n, 0.2 * rows / n)
    fun = squares(rng.normal(size=(rows, n)) * units, best / units, -weight * signs)
    result = solve(fun, np.zeros(n), L1(weight), jac=True, calls=calls)
    assert_array_equal(result.x == 0, best == 0)
    assert_allclose(result.x * units, best, atol=1e-3)


@pytest.mark.parametrize("bounds", [None, Bounds(-3, np.inf)], ids=["free", "bounded"])
def test_a_sparse_fit_ends_on_a_small_working_set(bounds):
    rng = np.random.default_rng(6)
    best, signs = sparse_solution(rng, 2000, 0.01)
    signs = np.where(best != 0, signs, signs / 2)
    fun = squares(rng.normal(size=(200, 2000)), best, -40 * signs)
    result = solve(fun, np.zeros(2000), L1(40.0), jac=True, bounds=bounds, calls=150)
    assert_array_equal(result.x == 0, best == 0)
    assert result.warm_state["ip-newton/pairs"].shape[2] < 400
    again = solve(fun, result.x, L1(41.0), jac=True, bounds=bounds, warm_start=result, calls=30)
    assert_allclose(again.x, best, atol=0.05)


PENALTIES = {
    "elastic net": ElasticNet(0.3, 2.0),
    "MCP": MCP(0.4, 3.0),
    "SCAD": SCAD(0.3),
    "shifted": Shifted(L1(0.5), np.linspace(-0.3, 0.7, 12)),
    "box away from the start": Box(0.1, 0.6),
    "blocks": Blocks([(range(4), MCP(0.4, 3.0)), (range(4, 8), Shifted(Box(-0.1, 0.1), 0.3))]),
}


@pytest.mark.parametrize("bounds", [None, Bounds(-0.5, 0.9)], ids=["free", "bounded"])
@pytest.mark.parametrize("name", PENALTIES)
def test_separable_terms_agree_with_proximal_gradient(name, bounds):
    rng, term = np.random.default_rng(1), PENALTIES[name]
    fun = squares(rng.normal(size=(200, 12)) / 14, np.linspace(-1.5, 1.5, 12), np.zeros(12))
    best = np.zeros(12)
    for _ in range(300):
        best = term.prox(best - fun(best)[1] / 2, 0.5)
        best = best if bounds is None else np.clip(best, bounds.lb, bounds.ub)
    result = solve(fun, np.zeros(12), term, jac=True, bounds=bounds, calls=40)
    assert_allclose(result.x, best, atol=1e-6)
    assert_array_equal(result.x == 0, best == 0)
    assert result.g == term(result.x)
    assert_allclose(result.jac + result.subgradient + result.y_bounds, 0, atol=1e-5)


def test_a_weight_that_zeroes_everything():
    fun = squares(np.eye(5), np.ones(5), np.zeros(5))
    assert not solve(fun, np.arange(5.0), L1(2.0), jac=True, calls=12).x.any()


@pytest.mark.parametrize("start", [-30.0, 60.0])
def test_curvature_that_changes_by_many_orders(start):
    levels = np.array([0.5, 2, 7])

    def fun(x):
        with np.errstate(over="ignore"):
            return np.exp(x).sum() - levels @ x, np.exp(x) - levels

    result = solve(fun, start + np.arange(3), jac=True, calls=150)
    assert_allclose(result.x, np.log(levels), atol=1e-5)


@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf)], ids=["NaN beyond", "inf at a bound"])
def test_a_logarithm_near_the_edge_of_its_domain(bounds):
    best = np.array([1e-4, 1e-2, 3])

    def fun(x):
        with np.errstate(all="ignore"):
            return np.sum(x / best - np.log(x)), 1 / best - 1 / x

    result = solve(fun, np.ones(3), jac=True, bounds=bounds, calls=200)
    assert_allclose(result.x, best, rtol=1e-4)


def test_an_infinite_value_is_never_taken_for_noise():
    rates, values = np.array([300.0, 2, 0.1]), []
    result = solve(
        lambda x: rates @ x - np.log(x).sum() if x.min() > 0 else np.inf,
        [4, 4, 4],
        jac=lambda x: rates - 1 / x,
        callback=lambda intermediate_result: values.append(intermediate_result.fun),
        calls=150,
    )
    assert np.isfinite(values).all()
    assert_allclose(result.x, 1 / rates, rtol=1e-5)


def test_a_gtol_below_the_rounding_of_the_gradient_does_not_prolong_the_solve():
    rng = np.random.default_rng(5)
    a = 30 * rng.normal(size=(1000, 20))
    y = a @ (50 * rng.normal(size=20)) + 10 * rng.normal(size=1000)

    def fun(x):
        return np.sum((a @ x - y) ** 2), 2 * (a @ x - y) @ a

    result = solve(fun, np.zeros(20), jac=True, gtol=1e-12, calls=60)
    assert_allclose(result.x, np.linalg.lstsq(a, y, rcond=None)[0], atol=1e-9)


def test_slopes_lead_on_where_values_are_flat_to_rounding():
    result = solve(
        lambda x: 1e16 + np.cosh(x - 2).sum(), [0, 1], jac=lambda x: np.sinh(x - 2), calls=60
    )
    assert_allclose(result.x, 2, atol=1e-5)


def test_a_direction_that_the_objective_ignores_is_left_alone():
    rng = np.random.default_rng(2)
    a = rng.normal(size=(40, 6)) * [1, 2, 4, 1, 2, 4]
    a -= a.mean(axis=1, keepdims=True)
    x0 = np.array([1e-3, -1e-2, 2, 0, 0.5, -1e-4])
    result = solve(squares(a, rng.normal(size=6), np.zeros(6)), x0, jac=True, calls=40)
    assert result.x.sum() == pytest.approx(x0.sum(), abs=1e-6)


def test_a_warm_start_saves_calls_by_its_pairs():
    rng = np.random.default_rng(3)
    a = rng.normal(size=(60, 20)) @ np.triu(np.ones((20, 20)))
    first, second = (squares(a, best, np.zeros(20)) for best in rng.normal(size=(2, 20)))
    earlier = solve(first, np.zeros(20), jac=True, calls=100)
    cold = solve(second, earlier.x, jac=True, calls=100)
    warm = solve(second, earlier.x, jac=True, warm_start=earlier, calls=0.7 * cold.nfev)
    assert_allclose(warm.x, cold.x, atol=1e-4)


def test_gtol_holds_in_the_callers_units():
    rng = np.random.default_rng(4)
    fun = squares(rng.normal(size=(60, 20)), 100 * rng.normal(size=20), np.zeros(20))
    scipys = minimize(fun, np.zeros(20), jac=True, method="L-BFGS-B", options={"ftol": 0})
    result = solve(fun, np.zeros(20), jac=True, gtol=1e-5, calls=1.3 * scipys.nfev)
    assert result.optimality <= 1e-5
