"""Every term, solved under an equality and an active nonlinear inequality."""

from functools import cache

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg import prox as P
from tests.prox.cases import ALL, COMPOSED, Convex, N, box

_rng = np.random.default_rng(3)
TARGET = 2 * _rng.normal(size=N)
CURVATURE = _rng.uniform(1, 2, N)
METRIC = _rng.uniform(0.5, 1.5, N)
NORMAL = _rng.normal(size=N) / 3
CAP = 0.02  # small enough to be active for nearly every term


def objective(x):
    return CURVATURE @ (x - TARGET) ** 2 / 2, CURVATURE * (x - TARGET)


def anchor_of(name):
    """A point where g is finite: the start, and the center of the ellipsoid that x must stay in."""
    if name in COMPOSED:
        return np.zeros(N)
    return ALL[name].op.prox(TARGET / 4 + np.cos(np.arange(N)) / 2, 0.01)


def solve(name, op=None, **keywords):
    anchor = anchor_of(name)
    constraints = [
        NonlinearConstraint(
            lambda x: METRIC @ (x - anchor) ** 2, -np.inf, CAP, lambda x: 2 * METRIC * (x - anchor)
        ),
        LinearConstraint(NORMAL, NORMAL @ anchor, NORMAL @ anchor),
    ]
    op = op or ALL[name].op
    return minimize_ip(objective, anchor, op, jac=True, constraints=constraints, **keywords)


@cache
def least(name, lb=-np.inf, ub=np.inf):
    anchor = anchor_of(name)
    x = cp.Variable(N)
    cost, rules = ALL[name].model(x)
    rules += [METRIC @ cp.square(x - anchor) <= CAP, NORMAL @ (x - anchor) == 0]
    rules += box(x, np.full(N, lb), np.full(N, ub))
    cost += CURVATURE @ cp.square(x - TARGET) / 2
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)


#: Their nearest point to the target lies within the cap.
NEVER_CAPPED = ("SemiContinuous", "Sum-lots", "Rows-Simplex")


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(("method", "tol"), [("ip-newton", None), ("ip-fb", 1e-2)])
def test_a_constrained_solve_is_certified(name, method, tol):
    case, anchor = ALL[name], anchor_of(name)
    if method == "ip-fb" and name in COMPOSED and not name.startswith("Composed"):
        with pytest.raises(ValueError, match="needs the prox of g"):
            solve(name, method=method)
        return
    res, slack = solve(name, method=method, tol=tol), tol or 1e-6
    assert res.success, res.message
    assert (res.x.shape, res.y.shape) == ((N,), (2,))
    assert METRIC @ (res.x - anchor) ** 2 <= CAP + 1e-12
    if name not in NEVER_CAPPED:
        assert res.y[0] > 0.1
        assert CAP - slack <= METRIC @ (res.x - anchor) ** 2
    assert abs(NORMAL @ (res.x - anchor)) <= slack

    rows = res.y[0] * 2 * METRIC * (res.x - anchor) + res.y[1] * NORMAL
    assert_allclose(objective(res.x)[1] + res.subgradient + rows, 0, atol=10 * slack)
    if name not in COMPOSED:
        assert res.g == pytest.approx(case.value(res.x), abs=1e-9)
        # The prox undoes a short step along a true subgradient.
        assert_allclose(case.op.prox(res.x + 1e-4 * res.subgradient, 1e-4), res.x, atol=1e-8)
    if isinstance(case, Convex):
        assert res.fun == pytest.approx(least(name), rel=tol or 1e-5)


@pytest.mark.parametrize("name", ["L1", "Simplex", "GroupL2", "Nuclear-tall", "Composed-sparse"])
def test_a_solve_within_bounds_matches_cvxpy(name):
    anchor = anchor_of(name)
    lb, ub = anchor.min() - 0.01, anchor.max() + 0.01
    res = solve(name, bounds=Bounds(lb, ub))
    assert res.success, res.message
    assert np.all((lb <= res.x) & (res.x <= ub))
    assert res.fun == pytest.approx(least(name, lb, ub), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "op"),
    [
        (
            "Blocks-diagonal",
            P.Blocks(
                [
                    (slice(None, None, 2), pyproximal.L1(sigma=0.5)),
                    ([7, 1], P.Shifted(pyproximal.Box(-0.5, 0.4), 0.1)),
                ]
            ),
        ),
        ("Composed-sparse", P.Composed(pyproximal.L1(sigma=0.4), ALL["Composed-sparse"].op.A)),
    ],
)
def test_nested_pyproximal_operators_match_cvxpy(name, op):
    res = solve(name, op)
    assert res.success, res.message
    assert res.fun == pytest.approx(least(name), rel=1e-5)


def test_a_nested_function_without_values_leaves_g_unknown():
    res = solve("L1", P.Shifted(P.L1(0.7).prox, 0.0))
    assert res.success, res.message
    assert res.g is None
    assert res.fun + P.L1(0.7)(res.x) == pytest.approx(least("L1"), rel=1e-5)
