"""Each form of a constraint, and the multipliers that come back."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from tests.adapters.cases import BALL_Y, ON_BALL, START, TARGET, Recorded, ball, distance, slope


def room(x, radius=1.0, power=2):
    return radius**power - x @ x


def solve(constraints, **keywords):
    res = minimize_ip(distance, START, jac=slope, constraints=constraints, **keywords)
    assert res.success, res.message
    return res


@pytest.mark.parametrize(
    "container",
    [lambda c: c[0], tuple, iter, lambda c: np.array(c, object), lambda c: {1: c[0]}.values()],
)
def test_containers(container):
    assert_allclose(solve(container([ball()])).x, ON_BALL, atol=1e-6)


def test_none_means_no_constraints():
    assert solve(None).y.shape == (0,)


@pytest.mark.parametrize(
    "extra",
    [
        {"type": "INEQ", "note": "ignored"},
        {"args": [1.0, 3]},
        {"jac": None},
        {"jac": "3-point"},
        {"jac": lambda x: list(-2 * x)},
        {"jac": lambda x: sparse.csr_matrix(-2 * x)},
        {"fun": lambda x: [room(x)]},
        {"fun": lambda x: pd.Series({"room": room(x)})},
    ],
)
def test_dictionary(extra):
    given = {"type": "ineq", "fun": room, **extra}
    before = copy.copy(given)
    res = solve(given)
    assert_allclose(res.x, ON_BALL, atol=1e-6)
    assert_allclose(res.y, [-BALL_Y], rtol=1e-5)
    assert given == before


def test_dictionary_borrows_the_scheme_of_the_objective():
    fun = Recorded(room)
    minimize_ip(distance, START, jac="cs", constraints={"type": "ineq", "fun": fun})
    assert any(np.iscomplexobj(x) for x in fun.points)


def test_empty_and_free_rows_keep_their_slots():
    res = solve(
        [{"type": "eq", "fun": lambda x: []}, NonlinearConstraint(np.sin, -np.inf, None), ball()]
    )
    assert [len(part) for part in res.v] == [0, 3, 1]
    assert_allclose(res.y, [0, 0, 0, BALL_Y], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "wrap", [list, np.matrix, lambda a: sparse.lil_matrix([a]), lambda a: sparse.coo_array([a])]
)
def test_linear_constraint(wrap):
    res = solve(LinearConstraint(wrap([1, 1, 1]), 1, 1))
    assert_allclose(res.x, TARGET - 1, atol=1e-6)
    assert_allclose(res.y, [1], rtol=1e-5)


def test_bounds_as_a_constraint():
    assert_allclose(solve(Bounds(0, 1)).y, [2, -1, 1], atol=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"jac": "cs"},
        {"jac": "3-point", "finite_diff_rel_step": [1e-4, 1e-5, 1e-5]},
        {"finite_diff_jac_sparsity": [1, 1, 1]},
        {"jac": lambda x: 2 * x, "hess": "2-point"},
        {"jac": lambda x: 2 * x, "hess": lambda x, v: 2 * v[0] * sparse.identity(3)},
        {"hess": lambda x, v: 2 * v[0] * np.eye(3)},
        {"keep_feasible": True},
    ],
)
def test_nonlinear_constraint(keywords):
    res = solve(ball(**keywords), hess=lambda x: np.eye(3))
    assert_allclose(res.x, ON_BALL, atol=1e-6)
    assert_allclose(res.y, [BALL_Y], rtol=1e-5)


def test_strategy_of_a_constraint_is_never_touched():
    strategy = BFGS()
    before = dict(vars(strategy))
    solve(ball(hess=strategy))
    assert vars(strategy) == before


def test_repeated_equalities_with_sparse_and_dense_jacobians():
    plane = {"type": "eq", "fun": lambda x: x.sum() - 1}
    same = LinearConstraint(sparse.csr_array(np.ones((3, 3))), 1, 1)
    res = solve([plane, same, {**plane, "jac": np.ones_like}])
    assert_allclose(res.x, TARGET - 1, atol=1e-6)
    assert res.y.sum() == pytest.approx(1, rel=1e-5)


def test_reversed_limits_fail_without_raising():
    res = minimize_ip(distance, START, constraints=LinearConstraint([1, 0, 0], 2, 1))
    assert res.status == 2 and "constraints[0]" in res.message and res.fun == distance(START)


def test_keep_feasible_has_no_effect_on_equalities():
    assert solve(LinearConstraint([1, 1, 1], 1, 1, keep_feasible=True)).constr_violation < 1e-9


def test_multipliers_in_the_layouts_of_trust_constr_and_slsqp():
    # Each row holds one variable at 0, so its multiplier is that variable's target.
    y = np.array([7.0, -2.0, 6.0, -3.0, -8.0, 9.0, -1.0, 4.0])
    constraints = [
        NonlinearConstraint(lambda x: x[:3], [-5, 0, 0], [0, 0, 0]),  # two-sided, equalities
        {"type": "ineq", "fun": lambda x: x[3]},
        {"type": "eq", "fun": lambda x: x[4]},
        LinearConstraint(np.eye(8)[5:7], [-np.inf, 0], [0, np.inf]),
    ]
    res = minimize_ip(
        lambda x: (np.sum((x - y) ** 2) / 2, x - y),
        np.ones(8),
        jac=True,
        bounds=[(None, None)] * 7 + [(None, 0)],
        constraints=constraints,
    )
    assert_allclose(res.y, y[:7], atol=1e-5)
    for got, expected in zip(res.v, [y[:3], y[3:4], y[4:5], y[5:7], [0] * 7 + [4]], strict=True):
        assert_allclose(got, expected, atol=1e-5)
    assert [len(part) for part in res.constr] == [3, 1, 1, 2, 8]
    assert_allclose(res.multipliers, [2, -6, 8, 3, 1, 9, 0, 7], atol=1e-5)
