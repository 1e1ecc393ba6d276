"""`minimize_ip` as the local method of scipy's drivers."""

from functools import partial

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy import optimize

from ippg import minimize_ip
from ippg.prox import L1, Cardinality
from tests.adapters.cases import ON_BALL, START, Recorded, ball, distance, slope

BOX = [(-2, 2), (-2, 2)]
#: The left, deeper well of `wells`.
BEST = [min(np.roots([4, 0, -4, 0.5])), 0.3]


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.5 * x[0] + (x[1] - 0.3) ** 2


def test_minimize_passes_everything_on():
    xs = []
    res = optimize.minimize(
        lambda x, scale: (scale * distance(x), scale * slope(x)),
        START.astype(np.float32),
        args=2.0,
        method=minimize_ip,
        jac=True,
        bounds=[(None, 0.5)],
        constraints=None,
        tol=1e-9,
        callback=xs.append,
        options={"prox": L1(3.0), "history": True},
    )
    assert res.success and len(xs) == len(res.history) == res.nit
    assert_allclose(res.x, [0.5, 0, 0.5], atol=1e-8)


def test_minimize_loses_the_scheme_but_an_option_restores_it():
    fun, options = Recorded(distance), {"finite_diff_scheme": "cs"}
    res = optimize.minimize(fun, START, method=minimize_ip, constraints=ball(), options=options)
    assert_allclose(res.x, ON_BALL, atol=1e-6)
    assert np.iscomplexobj(fun.points[1])


def test_basinhopping_with_a_prox():
    local = {"method": minimize_ip, "bounds": BOX, "options": {"prox": L1([0, 1])}}
    res = optimize.basinhopping(wells, [1, 1], niter=8, stepsize=2, minimizer_kwargs=local, seed=1)
    assert_allclose(res.x, [BEST[0], 0], atol=1e-5)
    assert res.x[1] == 0 and res.njev > 0


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
def test_shgo():
    floor = {"type": "ineq", "fun": lambda x: x[1] - 0.5}
    res = optimize.shgo(
        wells,
        BOX,
        constraints=floor,
        n=16,
        sampling_method="sobol",
        minimizer_kwargs={"method": minimize_ip},
    )
    assert_allclose(res.x, [BEST[0], 0.5], atol=1e-5)


def test_shgo_with_a_bound_prox():
    method = partial(minimize_ip, prox=L1([0, 1]))
    method.lower = minimize_ip.lower
    res = optimize.shgo(
        wells, BOX, n=16, sampling_method="sobol", minimizer_kwargs={"method": method}
    )
    assert_allclose(res.xl[0], [BEST[0], 0], atol=1e-5)


def test_dual_annealing():
    local = {"method": minimize_ip, "bounds": BOX}
    res = optimize.dual_annealing(wells, BOX, maxiter=10, minimizer_kwargs=local, seed=0)
    assert_allclose(res.x, BEST, atol=1e-5)


@pytest.mark.skipif(
    tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 17),
    reason="this scipy never calls a function given as `polish`",
)
@pytest.mark.parametrize(
    "constraint",
    [
        optimize.Bounds([-2, 0.5], 2),
        optimize.LinearConstraint([0, 3], 1.5),
        optimize.NonlinearConstraint(lambda x: x[1] ** 3, 0.125, np.inf),
    ],
)
def test_differential_evolution(constraint):
    res = optimize.differential_evolution(
        wells, BOX, constraints=constraint, polish=minimize_ip, popsize=8, tol=0.3, seed=0
    )
    assert res.success, res.message
    assert_allclose(res.x, [BEST[0], 0.5], atol=1e-5)


def tilted(x):
    """Its deeper well is at x[0] = 1.8, but with either term below the best is near the origin."""
    deep, shallow = np.array([1.8, 1.0]), np.array([-0.4, 0.05])
    return -2 * np.exp(-2 * np.sum((x - deep) ** 2)) - np.exp(-2 * np.sum((x - shallow) ** 2))


def with_penalty(op):
    return lambda x: tilted(x) + op(x)


def at_projection(op):
    def total(x):
        point = op.prox(x, 1.0)
        return tilted(point) + np.sum((x - point) ** 2)

    return total


def by_shgo(total, local):
    return optimize.shgo(
        total, BOX, n=32, sampling_method="sobol", minimizer_kwargs={"method": local}
    )


def by_dual_annealing(total, local):
    options = {"method": local}
    return optimize.dual_annealing(total, BOX, maxiter=40, minimizer_kwargs=options, seed=0)


def by_differential_evolution(total, local):
    rough = optimize.differential_evolution(total, BOX, polish=False, maxiter=15, seed=0)
    return local(total, rough.x)


@pytest.mark.parametrize("search", [by_shgo, by_dual_annealing, by_differential_evolution])
@pytest.mark.parametrize(
    ("op", "make_total"), [(L1(0.6), with_penalty), (Cardinality(1), at_projection)]
)
def test_the_recipe_for_a_global_search_with_a_prox(search, op, make_total):
    def local(_, x0, **ignored):
        return minimize_ip(tilted, x0, op, bounds=BOX)

    local.lower = minimize_ip.lower
    res = search(make_total(op), local)
    axis = np.linspace(-2, 2, 81)
    least_on_grid = min(with_penalty(op)(np.array([a, b])) for a in axis for b in axis[::4])
    assert res.x[0] < 0 and res.x[1] == 0
    assert res.fun == pytest.approx(tilted(res.x) + op(res.x)) and res.fun <= least_on_grid + 1e-9
