"""Ill-posed but common models, awkward functions and poor starts all get solved."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from scipy.special import softmax, xlogy

from ippg.prox import L1
from tests.solver.known import (
    STALLED,
    assert_solved,
    ball,
    distance_to,
    equality,
    guarded,
    row,
    solve,
)

pytestmark = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])
BEST = np.array([0.8, -1.3, 2.1])


def objective(fun, jac, derivatives):
    return {"fun": fun, "jac": jac if derivatives else None}


def bowl(x):
    """Smooth, convex and not quadratic, with its minimum at BEST."""
    d = x - BEST
    return np.sum(np.hypot(1, d)) + (d @ d + d.sum() ** 2) / 4


def bowl_jac(x):
    d = x - BEST
    return d / np.hypot(1, d) + (d + d.sum()) / 2


def test_flow_balances_that_sum_to_zero(derivatives):
    tails, heads = [0, 0, 1, 1, 2, 3, 2], [1, 2, 2, 3, 4, 4, 3]
    incidence = np.eye(5)[:, tails] - np.eye(5)[:, heads]
    supply, resistance = np.array([3.0, 0, 1, 0, -4]), np.arange(1.0, 8)
    potential = np.linalg.pinv(incidence / resistance @ incidence.T) @ supply
    result = solve(
        x0=np.zeros(7),
        constraints=row(lambda x: incidence @ x, lambda x: incidence, supply, supply, derivatives),
        **objective(lambda x: resistance @ x**2 / 2, lambda x: resistance * x, derivatives),
    )
    assert_solved(result, potential @ incidence / resistance, gradients=40)
    assert np.abs(result.y).max() < 1e3


def test_a_curved_equality_stated_three_ways(derivatives):
    rows = [
        ball(25, 25, derivatives=derivatives),
        row(np.linalg.norm, lambda x: x / np.linalg.norm(x), 5, 5, derivatives),
        row(lambda x: np.log(x @ x / 25), lambda x: 2 * x / (x @ x), 0, 0, derivatives),
    ]
    result = solve(x0=[2, -1], constraints=rows, **distance_to([6, 8], derivatives))
    assert_solved(result, [3, 4], gradients=60)


def test_five_ranges_fix_a_point_in_the_plane(derivatives):
    point, beacons = np.array([1.5, -0.5]), np.array([[0, 0], [4, 1], [-1, 3], [2, -5], [6, 6]])
    squares = np.sum((point - beacons) ** 2, axis=1)
    rows = [ball(s, s, b, derivatives=derivatives) for s, b in zip(squares, beacons, strict=True)]
    result = solve(x0=[3, 3], constraints=rows, **distance_to([-2, 1], derivatives))
    assert_solved(result, point, gradients=30)


@pytest.mark.parametrize("x0", [[0.5, 0.1], [2, 0], [-3, 5]], ids=["within", "on", "beyond"])
def test_opposite_curved_inequalities(x0, derivatives):
    rows = [ball(ub=4, derivatives=derivatives), ball(lb=4, derivatives=derivatives)]
    result = solve(x0=x0, constraints=rows, **distance_to([3, 4], derivatives))
    assert_solved(result, [1.2, 1.6], gradients=60)
    assert result.y[0] >= 0 >= result.y[1] and result.y.sum() == pytest.approx(0.75, rel=1e-5)


def test_a_cycle_of_inequalities_forces_a_tie(derivatives):
    cycle = LinearConstraint(np.eye(4) - np.roll(np.eye(4), 1, axis=1), ub=0)
    result = solve(x0=np.zeros(4), constraints=cycle, **distance_to([1, 7, -2, 4], derivatives))
    assert_solved(result, np.full(4, 2.5), gradients=20)


def test_a_row_that_leaves_only_a_face_of_the_bounds(derivatives):
    result = solve(
        x0=[1, 1, 1],
        bounds=[(0, None)] * 3,
        constraints=LinearConstraint([1, 1, 0], ub=0),
        **distance_to([2, 3, 4], derivatives),
    )
    assert_solved(result, [0, 0, 4], gradients=20)


def test_fixed_variables_under_a_penalty_and_in_a_row_of_their_own(derivatives):
    result = solve(
        x0=np.zeros(5),
        prox=L1(1),
        bounds=[(0.3, 0.3), (None, None), (0, 0), (None, None), (None, None)],
        constraints=[equality([1, 0, 1, 0, 0], 0.3), ball(ub=25.09, derivatives=derivatives)],
        **distance_to([9, 7, 9, -9, 0.5], derivatives),
    )
    assert_solved(result, [0.3, 3, 0, -4, 0])
    assert result.x[[0, 2, 4]].tolist() == [0.3, 0, 0]
    assert np.isnan(result.y_bounds).tolist() == [not derivatives, 0, not derivatives, 0, 0]


@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_an_objective_that_is_undefined_just_past_its_minimum(outside, derivatives):
    rates = np.array([300.0, 2, 0.1])
    result = solve(
        x0=[4, 4, 4],
        **objective(
            lambda x: rates @ x - np.log(x).sum() if x.min() > 0 else outside,
            lambda x: rates - 1 / x,
            derivatives,
        ),
    )
    assert_solved(result, 1 / rates, 1e-6, gradients=120)


@pytest.mark.parametrize("outside", [np.nan, -np.inf])
def test_a_row_that_is_undefined_where_the_objective_pulls(outside, derivatives):
    cost = np.array([50, 0.5])
    product = row(
        lambda x: np.log(x).sum() if x.min() > 0 else outside,
        lambda x: 1 / x,
        0,
        np.inf,
        derivatives,
    )
    keywords = objective(lambda x: cost @ x, lambda x: cost, derivatives)
    assert_solved(solve(x0=[3, 3], constraints=product, **keywords), [0.1, 10], 1e-6, gradients=80)


@pytest.mark.parametrize("spread", [3, 14])
def test_entropy_whose_slope_is_infinite_on_the_bounds(spread, derivatives):
    energy = spread * np.linspace(0, 1, 7) ** 2

    def jac(p):
        with np.errstate(divide="ignore"):
            return energy + np.log(p) + 1

    fun = guarded(lambda p: energy @ p + xlogy(p, p).sum(), lambda p: p.min() >= 0)
    result = solve(
        x0=np.full(7, 1 / 7),
        bounds=[(0, None)] * 7,
        constraints=equality(np.ones(7), 1),
        **objective(fun, jac, derivatives),
    )
    assert_solved(result, softmax(-energy), 1e-6, gradients=150)


def test_square_roots_share_a_budget(derivatives):
    worth = np.array([0.05, 1, 2, 6])

    def jac(x):
        with np.errstate(divide="ignore"):
            return -worth / (2 * np.sqrt(x))

    fun = guarded(lambda x: -worth @ np.sqrt(x), lambda x: x.min() >= 0)
    result = solve(
        x0=np.full(4, 0.2),
        bounds=[(0, None)] * 4,
        constraints=LinearConstraint(np.ones(4), ub=1),
        **objective(fun, jac, derivatives),
    )
    assert_solved(result, worth**2 / (worth @ worth), 1e-6, gradients=100)


@pytest.mark.parametrize("weight", [1, 1e-3])
def test_a_logarithm_that_blows_up_on_a_row(weight, derivatives):
    best = np.array([0.6, 0.8]) * np.sqrt(1 - weight / 2)
    pull = 4 * best

    def fun(x):
        assert x @ x <= 1
        return -pull @ x - weight * np.log(1 - x @ x) if x @ x < 1 else np.inf

    keywords = objective(fun, lambda x: 2 * weight * x / (1 - x @ x) - pull, derivatives)
    disc = row(lambda x: x @ x, lambda x: 2 * x, ub=1, derivatives=derivatives)
    # Central differences this near the pole are good to four digits.
    tol = 1e-5 if derivatives else 1e-4
    assert_solved(solve(x0=[-0.5, 0.1], constraints=disc, **keywords), best, tol, gradients=150)


@pytest.mark.parametrize("constrained", [False, True], ids=["free", "row"])
def test_single_precision(constrained, derivatives):
    # The pull is along the row's normal, so BEST stays the answer.
    pull = 0.5 * constrained * BEST
    result = solve(
        x0=[0.5, 0.5, 0.5],
        constraints=[ball(ub=BEST @ BEST)] * constrained,
        **objective(
            lambda x: np.float32(bowl(x.astype(np.float32)) - pull @ x),
            lambda x: np.float32(bowl_jac(x.astype(np.float32)) - pull),
            derivatives,
        ),
    )
    assert_solved(result, BEST, 1e-4 if derivatives else 3e-3, gradients=50)


@pytest.mark.parametrize("level", [1e-13, 1e-10])
def test_a_little_noise_in_the_objective(level, derivatives):
    def noisy(x):
        return bowl(x) + level * (zlib.crc32(x.tobytes()) / 2**31 - 1)

    result = solve(x0=[3, 3, 3], **objective(noisy, bowl_jac, derivatives))
    # Differences of noise may certify nothing, but they must still lead close.
    assert result.success or (result.status == STALLED and not derivatives), result.message
    assert_allclose(result.x, BEST, atol=1e-6 if derivatives else 1e-3)
    assert result.njev <= 80


@pytest.mark.parametrize("offset", [1e4, -1e7, 1e11, 1e16])
def test_a_large_constant_in_the_objective(offset, derivatives):
    result = solve(x0=[3, 3, 3], **objective(lambda x: offset + bowl(x), bowl_jac, derivatives))
    if derivatives:
        assert_solved(result, BEST, gradients=40)
    elif result.success or abs(offset) < 1e5:
        assert_solved(result, BEST, 1e-3)
    else:
        assert result.status == STALLED


@pytest.mark.parametrize(
    "x0",
    [[1e-10] * 3, [1e-10, 1, 0], [1e-300, -1e-30, 1e-16], [1e6, -1e6, 1e6], [1e9, 1, 1]],
    ids=str,
)
@pytest.mark.parametrize("constrained", [False, True], ids=["free", "row"])
def test_a_start_of_the_wrong_size(x0, constrained, derivatives):
    pull = 0.5 * constrained * BEST
    result = solve(
        x0=x0,
        constraints=[ball(ub=BEST @ BEST, derivatives=derivatives)] * constrained,
        **objective(lambda x: bowl(x) - pull @ x, lambda x: bowl_jac(x) - pull, derivatives),
    )
    assert_solved(result, BEST, gradients=150)


def test_an_answer_far_from_the_start(derivatives):
    best = np.array([3e6, -4e6])
    result = solve(
        x0=[1, 1],
        constraints=ball(ub=25e12, derivatives=derivatives),
        **distance_to(2 * best, derivatives),
    )
    assert_solved(result, best, gradients=80)


@pytest.mark.parametrize("limits", [(4, 4), (4, np.inf), (4, 9)], ids=str)
def test_a_violated_row_with_no_gradient_at_the_start(limits, derivatives):
    shell = ball(*limits, derivatives=derivatives)
    result = solve(x0=[0, 0], constraints=shell, **distance_to([0.3, -0.4], derivatives))
    assert_solved(result, [1.2, -1.6], gradients=50)


def test_a_start_at_the_solution(derivatives):
    result = solve(x0=BEST, **objective(bowl, bowl_jac, derivatives))
    assert_solved(result, BEST, gradients=5)


def test_no_objective_at_all(derivatives):
    rows = [ball(4, 4, derivatives=derivatives), LinearConstraint([1, -1], 1)]
    result = solve(
        x0=[0.2, 3], constraints=rows, **objective(lambda x: 0, np.zeros_like, derivatives)
    )
    assert result.success, result.message
    assert result.x @ result.x == pytest.approx(4, abs=1e-12)
    assert result.x[0] - result.x[1] >= 1 - 1e-12
