"""A solve that cannot succeed says so, says why, and leaves a point worth having."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ippg.prox import L1
from ippg.solver import endings
from ippg.solver.state import Status
from tests.solver.fb.checks import Steps, circle, nearest, solve


@pytest.mark.parametrize(("x0", "far_side"), [([0, 0], 3), ([5, 5], np.inf)])
def test_infeasible_rows_are_named(x0, far_side):
    rows = [circle(), LinearConstraint([0, 1], -9, 9), LinearConstraint([1, 1], 3, far_side)]
    result = nearest([1, 2], x0, constraints=rows)
    assert result.status == Status.INFEASIBLE and "infeasible" in result.message
    assert [f"constraints[{index}]" in result.message for index in range(3)] == [True, False, True]


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": circle(ub=-1)},
        {"constraints": circle(2, 1)},
        {"constraints": LinearConstraint([1, 1], 3, 3), "bounds": [(0, 1)] * 2},
        {"constraints": LinearConstraint([[1, 1], [1, 1]], [1, 1.01], [1, 1.01])},
    ],
)
def test_infeasible(keywords):
    assert nearest([1, 2], [0.5, 0.2], **keywords).status == Status.INFEASIBLE


def test_a_start_at_a_maximum_of_the_violation_is_not_infeasible():
    result = nearest([0, 0], [0, 0], constraints=circle(1, 1))
    assert result.success and result.x @ result.x == pytest.approx(1, abs=1e-5)


def test_a_heavy_penalty_is_not_mistaken_for_infeasibility():
    result = nearest([0], [0], L1(1e4), constraints=LinearConstraint([[1]], 1, 1), tol=1e-3)
    assert result.success
    assert result.y == pytest.approx([-10_001], abs=0.01)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"regret": 1},
        {"prox": L1(0.1), "bounds": [(0, None), (0, 1)]},
        {"constraints": LinearConstraint([-1, 3], -np.inf, 1)},
        {"constraints": LinearConstraint([1, -3], 1, 1)},
    ],
)
def test_unbounded(keywords):
    result = solve(lambda x: -x[0] - 2 * x[1], [0, 0], jac=lambda x: np.array([-1, -2]), **keywords)
    assert result.status == Status.UNBOUNDED and "unbounded" in result.message


def test_an_endless_fall_outside_the_rows_is_not_unbounded():
    rows = LinearConstraint([[0, 1], [0, 1]], [0, 1], [0, 1])
    result = solve(lambda x: -x[0], [0, 0], jac=lambda x: np.array([-1, 0]), constraints=rows)
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize("prox", [None, L1(0.1)])
@pytest.mark.parametrize("constraints", [(), circle()])
def test_a_wrong_gradient_stalls(prox, constraints):
    result = nearest([3, 4], [0.1, 0.2], prox, jac=lambda x: [3, 4] - x, constraints=constraints)
    assert result.status == Status.STALLED and endings.NO_DESCENT in result.message


def test_a_kink_points_to_prox():
    result = solve(lambda x: abs(x - 0.3).sum(), [1, 2], jac=lambda x: np.where(x < 0.3, -1, 1))
    assert result.status == Status.STALLED and endings.KINK in result.message


def test_a_kink_is_seen_through_differences():
    result = solve(lambda x: abs(x[0] - 1) + 3 * abs(x[0] + x[1]), [3, 2])
    assert result.status == Status.STALLED and endings.KINK in result.message


def test_a_prox_that_returns_nan_is_named():
    result = nearest([1, 2], [3, 3], lambda v, step: v * np.nan)
    assert result.status == Status.STALLED and "`prox` returns NaN" in result.message


@pytest.mark.parametrize("tol", [1e-30, 0])
def test_a_tolerance_below_rounding_stalls_at_the_solution(tol):
    result = nearest([np.pi, 0.1], [1, 1], L1(0.3), tol=tol)
    assert result.status == Status.STALLED and endings.ROUNDING in result.message
    assert result.x == pytest.approx([np.pi - 0.3, 0], abs=1e-12)


def test_a_step_too_short_to_change_x_certifies_nothing():
    # x0 minimises f, and the prox rounds to the identity, so the residual reads 0.
    result = nearest([1], [1], L1(0.5), max_step=1e-20)
    assert result.status == Status.STALLED


def test_differences_lost_in_a_large_constant_certify_nothing():
    assert solve(lambda x: 1e15 + (x[0] - 1) ** 2, [1.2]).status == Status.STALLED


def test_a_trial_point_may_be_undefined():
    result = solve(
        lambda x: x[0] - np.log(x[0]) if x[0] > 0 else np.nan, [50], jac=lambda x: 1 - 1 / x
    )
    assert result.success
    assert result.x == pytest.approx([1], abs=1e-4)


def test_a_minimum_at_the_edge_of_where_fun_is_defined():
    result = solve(lambda x: x[0] if x[0] > 1 else np.nan, [2], jac=lambda x: [1])
    assert result.status == Status.STALLED and endings.UNDEFINED in result.message


@pytest.mark.parametrize(
    "keywords",
    [
        {"fun": lambda x: np.nan},
        {"fun": np.sum, "jac": lambda x: [np.inf]},
        {"fun": np.sum, "constraints": NonlinearConstraint(lambda x: np.nan, 0, 1)},
    ],
)
def test_not_finite_at_the_start(keywords):
    result = solve(x0=[1], **keywords)
    assert result.status == Status.NOT_FINITE and result.nit == 0


@pytest.mark.parametrize("limit", [{"maxiter": 7}, {"maxfev": 20}])
def test_a_limit_returns_the_last_accepted_step(limit):
    steps = Steps()
    result = nearest([3, 4], [0, 0], constraints=circle(), callback=steps, **limit)
    assert result.status == Status.LIMIT and result.nit == len(steps)
    assert result.x.tolist() == steps[-1].x.tolist() and result.x @ result.x < 1


def test_ctrl_c_carries_the_last_accepted_step():
    steps = Steps()

    def interrupt(x):
        if len(steps) == 5:
            raise KeyboardInterrupt
        return True

    with pytest.raises(KeyboardInterrupt) as caught:
        nearest([3, 4], [0, 0], guard=interrupt, constraints=circle(), callback=steps)
    assert caught.value.partial_result.x.tolist() == steps[-1].x.tolist()
