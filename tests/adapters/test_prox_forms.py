"""The four forms of `prox`, pyproximal's traps, and terms behind a matrix."""

import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning

from ippg import minimize_ip
from ippg.adapters.prox import read_terms
from ippg.prox import L0, L1, Blocks, Box, Composed, Shifted
from tests.adapters.cases import START, TARGET, distance, slope, soft_threshold

SHRUNK = np.array([1.5, 0.0, 0.5])


def with_value(v, step):
    point = soft_threshold(v, step)
    return point, 1.5 * np.abs(point).sum()


class WithoutValue:
    def prox(self, v, step, /):
        v[:] = soft_threshold(v, step)
        return v


class RefusingValue(WithoutValue):
    def __call__(self, x):
        raise NotImplementedError


def solve(prox, **keywords):
    res = minimize_ip(distance, START, prox, jac=slope, **keywords)
    assert res.success, res.message
    return res


@pytest.mark.parametrize("method", ["ip-newton", "ip-fb"])
@pytest.mark.parametrize(
    ("prox", "g"),
    [
        (L1(1.5), 3),
        (pyproximal.L1(sigma=1.5), 3),
        (with_value, 3),
        (soft_threshold, None),
        (WithoutValue(), None),
        (RefusingValue(), None),
    ],
)
def test_forms(prox, g, method):
    res = solve(prox, method=method)
    assert_allclose(res.x, SHRUNK, atol=1e-4)
    assert res.x[1] == 0
    assert res.g == pytest.approx(g, abs=1e-3) and res.fun == res.f + (res.g or 0)


@pytest.mark.parametrize(
    ("returned", "point", "value"),
    [
        ((1.0, 2.0), [1, 2], None),
        (([1.0, 2.0], 5), [1, 2], 5),
        ((1.0, 2.0), [1], 2),
        (([1, 2], False), [1, 2], 0),
        ([1.0, np.array([2.0, 3.0])], [1, 2, 3], None),
    ],
)
def test_a_pair_is_told_from_a_point(returned, point, value):
    term = read_terms(lambda v, step: returned, len(point), {}, False).direct
    got = term.evaluate(np.zeros(len(point)), 1.0)
    assert (got[0].tolist(), got[1]) == (point, value)


@pytest.mark.parametrize(
    ("indicator", "x"),
    [
        (pyproximal.Box(0, 1), [1, 0, 1]),
        (pyproximal.EuclideanBall(np.zeros(3), 2), 2 * TARGET / np.linalg.norm(TARGET)),
    ],
)
def test_membership_means_zero(indicator, x):
    res = solve(indicator)
    assert_allclose(res.x, x, atol=1e-5)
    assert res.g == 0


def test_outside_a_set_means_infinity():
    assert read_terms(pyproximal.Box(0, 1), 3, {}, False).direct.value(TARGET) == np.inf


@pytest.mark.parametrize(
    ("prox", "x"),
    [(2.0 * pyproximal.Box(0, 1), [1, 0, 1]), (pyproximal.L1(sigma=1.5).H, [1.5, -1, 1.5])],
)
def test_values_that_contradict_the_prox_are_dropped(prox, x):
    with pytest.warns(OptimizeWarning, match="contradicts"):
        res = solve(prox)
    assert_allclose(res.x, x, atol=1e-5)
    assert res.g is None


def test_operator_may_overwrite_and_return_its_input():
    v = TARGET.copy()
    point, _ = read_terms(WithoutValue(), 3, {}, False).direct.evaluate(v, 1.0)
    assert_array_equal([v, point], [TARGET, SHRUNK])


def test_max_step_of_an_operator_is_respected():
    steps = []

    class Bounded:
        max_step = 0.01

        def prox(self, v, step):
            steps.append(step)
            return soft_threshold(v, step)

    assert_allclose(solve(Bounded()).x, SHRUNK, atol=1e-5)
    assert max(steps) <= 0.01


@pytest.mark.parametrize("inner", [pyproximal.L1(sigma=1.5), soft_threshold])
@pytest.mark.parametrize(
    ("combine", "x"),
    [
        (lambda op: Blocks([([0, 1], op)]), [1.5, 0, 2]),
        (lambda op: Shifted(op, 1.0), [1.5, 0.5, 1]),
        (lambda op: Composed(op, np.eye(3)[:2]), [1.5, 0, 2]),
    ],
)
def test_users_prox_inside_a_combination(inner, combine, x):
    assert_allclose(solve(combine(inner)).x, x, atol=1e-5)


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_composed_shows_only_the_users_variables_and_rows(wrap):
    term, xs = Composed(L1(2.0), wrap([[1.0, 0, -1], [0, 0.25, 0]])), []
    row = LinearConstraint([1, 0, 1], ub=4)
    res = solve(term, constraints=row, callback=xs.append, history=True, bounds=[(-9, 9)])
    assert_allclose(res.x, [2, -0.5, 2], atol=1e-6)
    assert_allclose(res.y, [0.5], atol=1e-5)
    assert_allclose(res.subgradient, [0.5, -0.5, -0.5], atol=1e-5)
    assert res.g == term(res.x)
    shown = [*xs, res.jac, res.y_bounds, res.v[-1], res.history[0]["x"]]
    assert {array.shape for array in shown} == {(3,)}


def test_composed_set_has_the_value_zero():
    res = solve(Composed(Box(-1, 1), np.ones((1, 3))))
    assert_allclose(res.x, TARGET - 1, atol=1e-6)
    assert res.g == 0


def test_a_composed_count_counts_the_zeros_of_its_own_variable():
    matrix = np.random.default_rng(0).normal(size=(2, 3))
    res = minimize_ip(distance, np.zeros(3), Composed(L0(100.0), matrix), jac=slope)
    # Rounding leaves A x a little off 0, which must not be charged as nonzeros.
    assert res.g == 100 * np.count_nonzero(np.abs(matrix @ res.x) > 1e-6) < 200
