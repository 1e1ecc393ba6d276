"""Bounds are never crossed, may be touched, and leave the zeros of g exact."""

import numpy as np
import pytest
from scipy.optimize import Bounds, brentq

from ippg.prox import L1, Simplex
from tests.solver.fb.checks import nearest, soft

TARGET = np.array([3, -3, 0.5, 1.5, 0, 9])
LB, UB = np.array([0, 0, -1, 0, 1e-3, 2]), np.array([1, 5, 1, np.inf, 1, 2])


def within(lb, ub):
    return {"bounds": Bounds(lb, ub), "guard": lambda x: ((lb <= x) & (x <= ub)).all()}


def on_simplex(v, step=None, ub=np.inf):
    level = brentq(lambda s: np.clip(v - s, 0, ub).sum() - 1, v.min() - 1, v.max(), xtol=1e-16)
    return np.clip(v - level, 0, ub)


def test_bounds_alone():
    result = nearest(TARGET, np.full(6, 7), **within(LB, UB))
    assert result.success
    assert result.x[[0, 1, 4, 5]].tolist() == [1, 0, 1e-3, 2]
    assert result.y_bounds == pytest.approx(TARGET - np.clip(TARGET, LB, UB), abs=1e-5)
    assert not result.subgradient.any()


@pytest.mark.parametrize("prox", [L1(), soft], ids=["folded", "a user's"])
def test_l1_with_bounds(prox):
    result = nearest(TARGET, np.full(6, 0.7), prox, **within(LB, UB))
    assert result.success
    assert result.x[[0, 1, 2, 4, 5]].tolist() == [1, 0, 0, 1e-3, 2]
    assert result.x[3] == pytest.approx(0.5, abs=1e-5)
    assert np.linalg.norm(result.x - TARGET + result.subgradient + result.y_bounds) <= 1e-5
    assert result.subgradient[[0, 3, 4, 5]] == pytest.approx(1)
    assert abs(result.subgradient).max() <= 1 + 1e-9
    assert result.y_bounds[[0, 2, 3]] == pytest.approx([1, 0, 0], abs=1e-5)


@pytest.mark.parametrize("prox", [Simplex(), on_simplex], ids=["ours", "a user's"])
@pytest.mark.parametrize("ub", [np.inf, 0.15])
def test_simplex_with_bounds(prox, ub):
    target = np.random.default_rng(0).normal(0, 0.3, 20)
    result = nearest(target, np.zeros(20), prox, **within(0, ub))
    expected = on_simplex(target, ub=ub)
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-5)
    assert result.x.sum() == pytest.approx(1, abs=1e-12)
    assert (result.x == 0).tolist() == (expected == 0).tolist()
    assert (result.x == ub).tolist() == (expected == ub).tolist()


@pytest.mark.parametrize("x0", [[0.1, 0.02, 0.03], [0.1, 0, 0]])
def test_a_nonconvex_set_with_bounds(x0):
    result = nearest([4, 1, -1], x0, lambda v, _: v / np.linalg.norm(v), **within(0, 0.8))
    assert result.success
    assert result.x == pytest.approx([0.8, 0.6, 0], abs=1e-9)


def test_bounds_that_miss_the_domain_of_g():
    result = nearest(np.ones(3), np.zeros(3), on_simplex, **within(0, 0.2))
    assert not result.success and "infeasible" in result.message


def test_every_variable_fixed():
    result = nearest([3, 4], [0, 0], L1(), **within(np.ones(2), np.ones(2)))
    assert result.success and result.x.tolist() == [1, 1]
