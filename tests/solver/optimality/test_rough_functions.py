"""Noise, rounding and kinks: the solve gets as near as it can, and says what held it back."""

import re
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from ippg import minimize_ip
from tests.solver.known import STALLED

BEST = np.array([0.8, -1.3, 2.1])


def bowl(x):
    d = x - BEST
    return 1 + d @ d + d.sum() ** 2 + np.sum(d**4) / 10


def scatter(x):
    """Between -1 and 1, and the same at the same x."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1


@pytest.mark.parametrize("level", [1e-9, 1e-6, 1e-3])
def test_noise_is_measured_and_the_minimum_found_within_it(level):
    result = minimize_ip(lambda x: bowl(x) + level * scatter(x), [3, 3, 3])
    assert bowl(result.x) - 1 <= 3 * level
    if level > 1e-9:
        named = float(re.search(r"noise (?:or rounding )?of about (\S+)", result.message)[1])
        assert level / 10 < named < 10 * level


@pytest.mark.parametrize("decimals", [2, 6, 9])
@pytest.mark.parametrize("shift", [0, -bowl(np.zeros(3))], ids=["plain", "zero at the start"])
def test_a_rounded_objective_is_not_taken_for_a_flat_one(decimals, shift):
    result = minimize_ip(lambda x: round(bowl(x) + shift, decimals), np.zeros(3))
    assert bowl(result.x) - 1 <= 3 * 10.0**-decimals


def test_patches_that_jump_as_an_adaptive_integrator_does():
    def patchy(x):
        return bowl(x) + 0.05 * scatter(np.floor(300 * x))

    result = minimize_ip(patchy, [3, 3, 3])
    assert bowl(result.x) - 1 <= 0.15
    assert result.success or "noise" in result.message


@pytest.mark.parametrize(
    "fun",
    [lambda x: rosen(x.astype(np.float32)), lambda x: np.float32(rosen(x) + 1)],
    ids=["argument", "value"],
)
def test_a_tighter_tolerance_never_returns_a_worse_point(fun):
    results = [minimize_ip(fun, [-1.2, 1], tol=tol) for tol in (1e-3, None, 1e-9, 1e-12)]
    assert all(result.success for result in results)
    values = [result.fun for result in results]
    assert values == sorted(values, reverse=True)
    assert "relative accuracy of about" in results[-1].message


@pytest.mark.parametrize("option", ["eps", "finite_diff_rel_step"])
def test_a_given_step_is_kept_once_differences_turn_central(option):
    points = []
    fun = lambda x: points.append(x[0]) or (x[0] - 0.5) ** 2 + (x[0] - 0.5) ** 4  # noqa: E731
    result = minimize_ip(fun, [0.9], options={option: 1e-9}, tol=1e-10)
    around = np.array(points) - result.x[0]
    assert np.isclose(around, 1e-9, rtol=0.01, atol=0).any()
    assert np.isclose(around, -1e-9, rtol=0.01, atol=0).any()


@pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])
@pytest.mark.parametrize("seed", range(3))
def test_least_absolute_deviations_inside_fun_are_blamed_on_the_kink(seed, derivatives):
    rng = np.random.default_rng(seed)
    design, y = rng.normal(size=(15, 3)), rng.normal(size=15)
    jac = (lambda x: np.sign(design @ x - y) @ design) if derivatives else None
    result = minimize_ip(lambda x: np.abs(design @ x - y).sum(), np.zeros(3), jac=jac)
    assert result.status == STALLED and "kink" in result.message and "prox" in result.message


def test_a_slight_kink_at_the_minimum_counts_as_noise():
    result = minimize_ip(lambda x: bowl(x) + 1e-4 * abs(x[0] - BEST[0]), [3, 3, 3])
    assert result.success, result.message
    assert_allclose(result.x, BEST, atol=1e-4)


@pytest.mark.parametrize("tol", [None, 1e-13])
def test_exact_derivatives_of_a_smooth_function_get_no_blame(tol):
    result = minimize_ip(lambda x: 1e6 + rosen(x), np.zeros(6), jac=rosen_der, tol=tol)
    assert result.success and not re.search("kink|derivative", result.message)


def test_a_wrong_gradient_is_named_soon():
    result = minimize_ip(
        lambda x: (x[0] - 3) ** 2 + (x[0] - 1) ** 2, [1.0], jac=lambda x: 2 * (x - 3)
    )
    assert result.status == STALLED and "check_derivatives" in result.message
    assert result.nfev < 2000


@pytest.mark.parametrize("fun", [lambda x: 5.0, lambda x: 3 + (x[0] - 1) ** 2], ids=["all", "one"])
def test_variables_that_the_objective_ignores(fun):
    result = minimize_ip(fun, [1.0, 2.0])
    assert result.success and result.nfev < 150
    assert_allclose(result.x, [1, 2], atol=1e-7)
