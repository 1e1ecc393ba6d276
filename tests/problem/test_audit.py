"""The tests that every solve makes of a user's prox: what they catch, and what they let by."""

import warnings

import numpy as np
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

from ippg import minimize_ip
from ippg.adapters.prox import read_terms
from ippg.prox import L0, MCP, Blocks, LHalf, Shifted, Simplex, Sphere

N = 12
RNG = np.random.default_rng(0)
A = RNG.normal(size=(20, N))
B = A @ (2 * RNG.normal(size=N) * (RNG.random(N) < 0.6)) + 0.3 * RNG.normal(size=20)


def fit(prox, scale=1.0, **keywords):
    return minimize_ip(
        lambda x: scale * np.sum((A @ x - B) ** 2) / 40,
        np.zeros(N),
        prox,
        jac=lambda x: scale * A.T @ (A @ x - B) / 20,
        **keywords,
    )


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def lasso(v, step):
    return soft(v, 0.3 * step)


class Term:
    def __init__(self, prox, value):
        self.prox, self.value = prox, value

    def __call__(self, x):
        return self.value(x)


def values_along_a_run(prox, size):
    """What the solver is told of g in 33 calls, which bring on five tests during the solve."""
    term, rng = read_terms(prox, N, {}, False).direct, np.random.default_rng(1)
    with np.errstate(all="ignore"):
        return [term.evaluate(size * rng.normal(size=N), 0.5)[1] for _ in range(33)]


NO_STEP = {
    "total": lambda v, total: Simplex(total).prox(v, 1),
    "radius": lambda v, radius: v * min(1, radius / np.linalg.norm(v)),
    "radius off the origin": lambda v, radius: np.clip(v, 5 - radius, 5 + radius),
    "ignored": lambda v, step: soft(v, 0.1),
    "ignored and small": lambda v, step: soft(v, 1e-4),
    "inverted": lambda v, rho: soft(v, 0.3 / rho),
    "in a block": Blocks([([2, 3], lambda v, radius: np.clip(v, -radius, radius))]),
}


@pytest.mark.parametrize("method", ["ip-newton", "ip-fb"])
@pytest.mark.parametrize("name", NO_STEP)
def test_a_second_argument_that_is_no_step_is_refused(name, method):
    with pytest.raises(ValueError, match="does not use its second argument as a step"):
        fit(NO_STEP[name], method=method)


WRONG_VALUE = {
    "count without its weight": pp.L0(0.3),
    "count without its large weight": pp.L0(50.0),
    "logarithm without its weight": pp.Log1(0.3),
    "membership for a norm": pp.Box(-0.3, 0.3).H,
    "membership for a chain": pp.L1(0.3).chain(pp.Box(0, 1)),
    "the conjugate's": pp.L2(sigma=1.05).H,
    "a norm for its dual ball": Term(pp.L1(0.3).H.prox, pp.L1(0.3)),
    "membership as a number": pp.VStack([pp.L1(0.3), pp.Box(0, 1)], nn=[6, 6]),
    "three percent high": Term(lasso, lambda x: 0.31 * np.abs(x).sum()),
    "taken at v": lambda v, step: (lasso(v, step), 0.3 * np.abs(v).sum()),
    "not a number": Term(lasso, lambda x: np.nan),
}


@pytest.mark.parametrize("name", WRONG_VALUE)
def test_a_wrong_value_is_dropped_before_the_solver_sees_it(name):
    with pytest.warns(OptimizeWarning, match="contradicts"):
        assert set(values_along_a_run(WRONG_VALUE[name], 1.0)) == {None}


def test_a_value_that_is_wrong_only_far_away_is_dropped_once_the_solve_goes_there():
    term = read_terms(2.0 * pp.Box(-1e6, 1e6), 1, {}, False).direct
    term.evaluate(np.zeros(1), 1.0)
    with pytest.warns(OptimizeWarning, match="contradicts"):
        assert term.evaluate(np.array([2e6]), 1.0)[1] is None


def test_a_wrong_value_does_not_block_the_solve():
    with pytest.warns(OptimizeWarning, match="contradicts"):
        res = fit(pp.L2(sigma=2e4).H, scale=1e-4, maxiter=300)
    assert res.success and res.g is None and res.fun == res.f
    assert_allclose(res.x, np.linalg.solve(A.T @ A + 10 * np.eye(N), A.T @ B), atol=1e-5)


def unfinished_projection(v, step):
    for _ in range(3):
        v = np.clip(v - (v.sum() - 1) / N, 0, 1)
    return v


SOUND = {
    "count": Term(L0(0.3).prox, L0(0.3)),
    "root": Term(LHalf(0.3).prox, LHalf(0.3)),
    "concave": Term(MCP(0.3, 2).prox, MCP(0.3, 2)),
    "sphere": Term(Sphere().prox, Sphere()),
    "a value that leaves out the set": Term(lambda v, t: np.maximum(v - t, 0), np.sum),
    "single precision": Term(
        lambda v, step: lasso(v, step).astype("f"), lambda x: 0.3 * np.abs(x).sum(dtype="f")
    ),
    "bisection": pp.L1Ball(N, 2.0),
    "a cubic formula": pp.Geman(0.3),
    "imaginary rounding": pp.L2Convolve(np.array([1, 0.5, 0.2]), np.ones(N), nfft=N),
}


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_prox_raises_no_alarm(name, size):
    with warnings.catch_warnings():
        warnings.simplefilter("error", OptimizeWarning)
        assert np.isfinite(values_along_a_run(SOUND[name], size)).all()


@pytest.mark.filterwarnings("ignore:`prox` is inexact")
@pytest.mark.parametrize("prox", [pp.TV((N,), 0.5), Term(unfinished_projection, lambda x: False)])
def test_an_inexact_prox_is_not_refused_and_keeps_its_value(prox):
    assert None not in values_along_a_run(prox, 1.0)


def test_a_prox_that_is_wrong_only_where_the_solve_needs_it_is_named():
    def huber(v, step):  # it should switch at 0.5 + step
        return np.where(np.abs(v) > 0.5, soft(v, step), v / (1 + 2 * step))

    term = read_terms(huber, 1, {}, False).direct
    term.evaluate(np.zeros(1), 1.0)
    with pytest.warns(OptimizeWarning, match="`prox` is inexact or wrong"):
        term.evaluate(np.array([0.6]), 1.0)


def test_the_tests_cost_few_calls():
    steps = []
    term = read_terms(Term(lambda v, t: steps.append(t) or soft(v, t), np.abs), 1, {}, False).direct
    for v in np.linspace(-3, 3, 1000):
        term.evaluate(np.array([v]), 1.0)
    assert len(steps) <= 1000 + 35


def test_the_tests_keep_to_the_option_max_step():
    steps = []
    fit(lambda v, step: steps.append(step) or lasso(v, step), max_step=1e-5, maxiter=1)
    assert max(steps) <= 1e-5


def test_imaginary_parts_are_dropped_only_at_rounding_level():
    def answer(noise):
        return Shifted(lambda v, step: v + [0, 1j * noise], 0).prox([1.0, 0.0], 1.0)

    assert answer(1e-15).tolist() == [1, 0]
    assert np.isnan(answer(1e-6)[1])
