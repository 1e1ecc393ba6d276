"""Fits as they come: steep starts, offsets, tiny data, narrow valleys and mixed units."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ippg import minimize_ip
from ippg.prox import L1
from tests.solver.fits import draw
from tests.solver.known import STALLED

DERIVATIVES = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])
#: A constraint that never binds sends a problem to SQP instead of the quasi-Newton path.
PATHS = pytest.mark.parametrize(
    "constraints", [(), {"type": "ineq", "fun": lambda x: 1e30 - x[0]}], ids=["free", "sqp"]
)


@PATHS
@DERIVATIVES
def test_a_poisson_regression_from_ones(derivatives, constraints):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(200), rng.uniform(0, 20, (200, 2))]
    counts = rng.poisson(np.exp(design @ [0.5, 0.05, 0.03]))

    def fun(b):
        with np.errstate(over="ignore"):
            return np.sum(np.exp(design @ b) - counts * (design @ b))

    def jac(b):
        return design.T @ (np.exp(design @ b) - counts)

    result = minimize_ip(fun, np.ones(3), jac=jac if derivatives else None, constraints=constraints)
    assert result.success and np.abs(jac(result.x)).max() < 0.05


@PATHS
@DERIVATIVES
@pytest.mark.parametrize("hours", [1, 4, 100])
def test_a_line_on_timestamps_is_fitted_or_no_success(hours, derivatives, constraints):
    seconds = np.linspace(0, 3600 * hours, 50)
    y = 10 + 3 * seconds / seconds[-1] + 0.1 * np.random.default_rng(0).normal(size=50)
    least = np.sum((np.polyval(np.polyfit(seconds, y, 1), seconds) - y) ** 2)
    design = np.c_[1.7e9 + seconds, np.ones(50)]
    result = minimize_ip(
        lambda p: np.sum((design @ p - y) ** 2),
        [0, 0],
        jac=(lambda p: 2 * design.T @ (design @ p - y)) if derivatives else None,
        constraints=constraints,
    )
    if result.success:
        assert result.fun == pytest.approx(least, rel=1e-3)
    else:
        assert result.status == STALLED and hours == 1


@PATHS
@pytest.mark.parametrize("centre", [2.46e6, 1.42e9])
def test_a_narrow_peak_at_a_large_offset(centre, constraints):
    width = 2e-8 * centre
    t = centre + width * np.linspace(-6, 6, 60)

    def peak(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    data = peak([2, centre, width])
    start = [1.5, centre - 0.4 * width, 1.3 * width]
    result = minimize_ip(lambda p: np.sum((peak(p) - data) ** 2), start, constraints=constraints)
    assert result.success, result.message
    assert_allclose((result.x - [2, centre, width]) / [1, width, width], 0, atol=1e-5)


@PATHS
@pytest.mark.parametrize("mean", [5e-7, 3e-9])
def test_tiny_data_from_a_start_near_one(mean, constraints):
    data = np.random.default_rng(0).normal(mean, mean / 25, 100)
    result = minimize_ip(
        lambda p: np.sum(np.log(p[1]) + 0.5 * ((data - p[0]) / p[1]) ** 2),
        [0.0, 1.0],
        bounds=[(None, None), (1e-14, None)],
        constraints=constraints,
    )
    assert result.success, result.message
    assert_allclose(result.x, [data.mean(), data.std()], rtol=1e-3)


@pytest.mark.parametrize("side", ["free", "l1", "equality"])
def test_hundreds_of_features_in_mixed_units(side):
    fit = draw(0, side, n=260)
    fit = fit.disguised(unit=10 ** np.random.default_rng(1).uniform(-3, 3, 260))
    result = minimize_ip(**fit.keywords() | {"x0": np.zeros(260)})
    assert result.success and abs(fit.excess(result.x)) < 1e-6
    assert result.njev < 1500


def test_a_faint_penalty_with_more_features_than_rows():
    rng = np.random.default_rng(3)
    design, y, weight = rng.normal(size=(12, 25)), rng.normal(size=12), 1e-5
    result = minimize_ip(
        lambda x: np.sum((design @ x - y) ** 2) / 2,
        np.zeros(25),
        L1(weight),
        jac=lambda x: design.T @ (design @ x - y),
    )
    assert result.success and np.count_nonzero(result.x) <= 12
    assert np.abs(design.T @ (design @ result.x - y)).max() <= 1.1 * weight


@PATHS
@DERIVATIVES
def test_a_start_on_a_bound_where_the_curvature_is_infinite(derivatives, constraints):
    result = minimize_ip(
        lambda x: np.sum(x * np.log(x)),
        [0, 0.5],
        jac=(lambda x: np.log(x) + 1) if derivatives else None,
        bounds=[(1e-20, 1)] * 2,
        constraints=constraints,
    )
    assert result.success, result.message
    assert_allclose(result.x, np.exp(-1), rtol=1e-5)


@pytest.mark.parametrize("shift", [0.1, 1.0])
def test_a_curvature_that_second_differences_miss_costs_no_survey(shift):
    def fun(x):
        rate, level = x - [0.6, 96]
        quadratic = 1e5 * rate**2 + 30 * rate * level + level**2
        return 1e6 + quadratic + 1e3 * rate**4 + np.sin(level) ** 4

    result = minimize_ip(fun, [0.5, 96 + shift], bounds=[(0, 1), (None, None)])
    assert result.success and result.nfev < 60  # a survey takes about 25 more
    assert_allclose(result.x, [0.6, 96], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_valley_under_l1_is_followed_to_its_end_without_a_gradient(seed):
    rng = np.random.default_rng(seed)
    fit = draw(seed, "l1", n=10, uncentred=True).disguised(derivatives=False)
    fit = fit.disguised(offset=10 ** rng.uniform(0, 5, 10) * (rng.random(10) < 0.5))
    result = minimize_ip(**fit.keywords())
    assert result.success and abs(fit.excess(result.x)) < 1e-5


def test_a_steep_power_law_from_ones_is_not_thrown_onto_its_plateau():
    t = np.linspace(1.3, 1.7, 8)
    with np.errstate(invalid="ignore"):
        result = minimize_ip(lambda b: np.sum(((b[0] * t) ** b[1] - (0.9 * t) ** 4) ** 2), [1, 5])
    assert result.success
    assert_allclose(result.x, [0.9, 4], rtol=1e-5)


@PATHS
@pytest.mark.parametrize("seed", range(6))
def test_the_error_of_differences_hides_no_slope_along_a_narrow_valley(seed, constraints):
    seconds = np.linspace(0, 1800, 50)
    y = 10 + seconds / 600 + 0.1 * np.random.default_rng(seed).normal(size=50)
    least = np.sum((np.polyval(np.polyfit(seconds, y, 1), seconds) - y) ** 2)
    result = minimize_ip(
        lambda p: np.sum((p[0] * (1.7e9 + seconds) + p[1] - y) ** 2),
        [0, 0],
        constraints=constraints,
    )
    if result.success:
        assert result.fun == pytest.approx(least, rel=3e-3)
    else:  # it must have stalled, and have said what helps
        assert result.status == STALLED and re.search(
            "centre and scale|supply `jac`", result.message
        )
