"""Saddle points and plateaus: they are left, or named. A minimiser pays little for that."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint

from ippg import minimize_ip
from ippg.prox import L1, Ball, Box, Composed, Simplex, Sphere
from tests.solver.known import STALLED, guarded

DERIVATIVES = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])
RNG = np.random.default_rng(0)
TARGET = RNG.exponential(size=(5, 2)) @ RNG.exponential(size=(2, 4))
RING = 3 * np.eye(6) - np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0)
FIRST, SECOND = np.triu_indices(4, 1)
TIMES = np.linspace(0.5, 5, 30)


def solve(derivatives, fun, **keywords):
    def jac(x):
        return np.array([fun(x + 1e-30j * axis).imag for axis in np.eye(x.size)]) * 1e30

    return minimize_ip(fun, jac=jac if derivatives else None, **keywords)


def equal(fun):
    return {"type": "eq", "fun": fun}


def positive(fun):
    return {"type": "ineq", "fun": fun}


def factors(v):
    return np.sum((v[:10].reshape(5, 2) @ v[10:].reshape(2, 4) - TARGET) ** 2)


def separations(v):
    points = v[:8].reshape(4, 2)
    return np.sum((points[FIRST] - points[SECOND]) ** 2, axis=1) - v[-1]


#: The function, the start, the least value, and the other arguments.
SADDLES = {
    "factors from zeros": (factors, np.zeros(18), 0, {}),
    "factors from ones": (factors, np.ones(18), 0, {}),
    "factors on bounds": (factors, np.zeros(18), 0, {"bounds": Bounds(0, np.inf)}),
    "factors in a box": (factors, np.zeros(18), 0, {"prox": Box(0, np.inf)}),
    "inflection": (lambda x: x[0] ** 3 + x[0] ** 4 + (x[1] - 1) ** 2, np.zeros(2), -27 / 256, {}),
    "product of three": (lambda x: (np.prod(x) - 2) ** 2, np.zeros(3), 0, {}),
    "product of four": (lambda x: (np.prod(x) + 2) ** 2, np.zeros(4), 0, {}),
    "far minimiser": (lambda x: (x[0] * x[1] - 1e8) ** 2, np.zeros(2), 0, {}),
    "ball": (lambda x: -x @ RING @ x, np.zeros(6), -5, {"prox": Ball()}),
    "sphere": (lambda x: -x @ RING @ x, np.full(6, 6**-0.5), -5, {"prox": Sphere()}),
    "simplex": (lambda x: -x @ x, np.full(5, 0.2), -1, {"prox": Simplex()}),
    "bare prox": (lambda x: -x @ x, np.full(5, 0.2), -1, {"prox": Simplex().prox.__call__}),
    "under a map": (
        lambda x: np.sum((x * x - 1) ** 2),
        np.zeros(2),
        0,
        {"prox": Composed(L1(1e-7), np.array([[1.0, -1.0]]))},
    ),
    "curved equality": (
        lambda x: -x @ RING @ x,
        np.full(6, 6**-0.5),
        -5,
        {"constraints": equal(lambda x: x @ x - 1)},
    ),
    "rows without force": (
        lambda x: -x[0] * x[1],
        np.zeros(2),
        -8,
        {"constraints": LinearConstraint([[-1, 0], [0, -1], [2, 1]], ub=[0, 0, 8])},
    ),
    "dependent rows": (
        lambda v: -v[-1],
        np.r_[np.full(8, 0.5), 0],
        -1,
        {"bounds": [(0, 1)] * 8 + [(0, None)], "constraints": positive(separations)},
    ),
}


@DERIVATIVES
@pytest.mark.parametrize("name", SADDLES)
def test_a_symmetric_start_does_not_end_at_a_saddle(name, derivatives):
    fun, x0, least, keywords = SADDLES[name]
    result = solve(derivatives, fun, x0=x0, **keywords)
    assert result.success, result.message
    assert result.fun == pytest.approx(least, abs=1e-6)


@DERIVATIVES
def test_the_way_off_a_saddle_stays_inside_and_counts_as_a_step(derivatives):
    def inside(x):
        return np.all(x.real >= 0) and x.real @ [1, 2, 2] < 72

    iterates = []
    result = solve(
        derivatives,
        guarded(lambda x: -np.prod(x), inside),
        x0=np.zeros(3),
        bounds=Bounds(0, np.inf),
        constraints=positive(lambda x: 72 - x @ [1, 2, 2]),
        callback=iterates.append,
    )
    assert_allclose(result.x, [24, 12, 12], rtol=1e-5)
    assert result.success and result.nit == len(iterates)


def test_an_exact_hessian_shows_the_way_off_a_saddle():
    result = minimize_ip(
        lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2,
        np.zeros(2),
        jac=lambda x: np.array([2 * (x[0] - 1), 4 * x[1] * (x[1] ** 2 - 1)]),
        hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 4]),
    )
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("n", [5, 2000])
def test_a_run_without_symmetry_pays_for_no_search(n):
    target = np.random.default_rng(n).normal(size=n)
    result = minimize_ip(
        lambda x: np.sum(np.cosh(x - target)), np.zeros(n), jac=lambda x: np.sinh(x - target)
    )
    assert result.success and result.njev <= result.nit + 6


def test_a_symmetric_minimiser_pays_little():
    result = minimize_ip(
        lambda x: np.sum(np.cosh(x - 2)), np.zeros(50), jac=lambda x: np.sinh(x - 2)
    )
    assert result.success and result.njev <= result.nit + 5


@DERIVATIVES
@pytest.mark.parametrize("x0", [[1, 100], [1, 1]], ids=["on it", "thrown onto it"])
def test_a_plateau_on_which_a_rate_is_lost_is_left(x0, derivatives):
    def rise(p):
        return p[0] * (1 - np.exp(-p[1] * TIMES))

    data = rise([200, 0.5])
    with np.errstate(all="ignore"):
        result = solve(derivatives, lambda p: np.sum((rise(p) - data) ** 2), x0=np.array(x0, float))
    assert result.success, result.message
    assert_allclose(result.x, [200, 0.5], rtol=1e-5)


def test_a_shelf_that_cannot_be_left_is_named_and_no_success():
    def fun(x):
        return 1 + (x[0] - 1) ** 2 + 5 * np.exp(-(x[1] ** 2))

    result = solve(True, fun, x0=np.array([0.0, 0.5]))
    assert result.status == STALLED and "plateau" in result.message and "x[1]" in result.message


def test_the_floor_of_a_convex_function_is_a_success_that_names_it():
    result = minimize_ip(lambda x: 1 + (x[0] - 1) ** 2 + max(3 - x[1], 0) ** 3, [0.0, 9.0])
    assert result.success and "plateau" in result.message and "x[1]" in result.message
