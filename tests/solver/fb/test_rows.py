"""Rows and starts that the paper does not cover."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1, Cardinality, Composed, Simplex, Sphere
from ippg.solver.methods.fb.penalty import Penalty
from ippg.solver.state import Status
from tests.solver.fb.checks import Steps, circle, nearest, solve


@pytest.mark.parametrize("equality", [True, False])
def test_the_penalty_is_its_definition_and_y_its_slope(equality):
    t, rho, width = np.array([-3, -0.1, 0, 0.2, 5]), 4.0, 0.3
    penalty = Penalty(np.full(5, equality), rho, np.full(5, width), np.zeros(5))
    lo = -rho if equality else 0.0
    lesser = np.linspace(0.01, 3, 20_000)[:, None]
    p, q = lesser + np.maximum(t, 0), lesser - np.minimum(t, 0)
    least = (rho * p - lo * q - width * (rho - lo) * np.log(p * q)).min(axis=0)
    value, y = penalty(t)
    assert value == pytest.approx(least, abs=1e-6)
    assert y == pytest.approx((penalty(t + 1e-6)[0] - penalty(t - 1e-6)[0]) / 2e-6, abs=1e-6)


def test_a_centred_penalty_has_its_estimate_as_slope_at_zero():
    penalty = Penalty(np.array([True]), 4.0, np.array([0.3]), np.zeros(1))
    assert penalty.centred_on(np.array([-1.5]))(np.zeros(1))[1] == pytest.approx([-1.5])


@pytest.mark.parametrize("x0", [[0.1, 0.1], [1, 0], [30, -20]])
@pytest.mark.parametrize("distance", [0.5, 5, 500])
def test_an_equality_with_small_and_large_multipliers(x0, distance):
    result = nearest(distance * np.array([0.6, 0.8]), x0, constraints=circle(1, 1))
    assert result.success and result.njev < 3000
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-4)
    assert abs(result.x @ result.x - 1) <= 1e-5
    assert result.y == pytest.approx([(distance - 1) / 2], rel=1e-4)


@pytest.mark.parametrize("x0", [[1, 0], [1 - 1e-16, 0], [4, -4]])
def test_a_start_on_or_beyond_the_boundary_ends_inside(x0):
    result = nearest([30, 40], x0, constraints=circle(), tol=1e-3)
    assert result.success and result.x @ result.x < 1
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-3)


@pytest.mark.parametrize(("x0", "keep"), [([1, 0], True), ([1 - 1e-16, 0], False)])
def test_a_kept_row_holds_from_a_start_on_its_boundary(x0, keep):
    result = nearest(
        [300, 400], x0, guard=lambda x: x @ x <= 1, constraints=circle(keep_feasible=keep), tol=1e-3
    )
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-3)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_differences_stay_inside_too(jac):
    row = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = nearest([3, 4], [0, 0], guard=lambda x: x @ x < 1, jac=jac, constraints=row, tol=1e-3)
    assert result.success
    assert np.linalg.norm(result.x - [3, 4] + 2 * result.y * result.x) <= 1e-3


def test_forward_differences_are_sharpened_before_they_certify():
    # Their bias, half a step times the curvature, is far above the tolerance here.
    result = solve(lambda x: 1e5 * np.sum((x - 1) ** 2), [3.0, 2.0])
    assert result.success
    assert np.linalg.norm(2e5 * (result.x - 1)) <= 1e-5


def test_each_kind_of_row_has_its_sign():
    rows = LinearConstraint(np.eye(5), [0, 0, 1, -np.inf, -1], [1, 1, 1, np.inf, 1])
    result = nearest([3, -2, -3, 7, 0], np.full(5, 0.5), constraints=rows, tol=1e-3)
    assert result.success
    assert result.x == pytest.approx([1, 0, 1, 7, 0], abs=2e-3)
    assert result.y == pytest.approx([2, -2, -4, 0, 0], abs=3e-3)


def test_opposite_inequalities_leave_no_interior():
    rows = [LinearConstraint([1, 1], -np.inf, 1), LinearConstraint([1, 1], 1, np.inf)]
    result = nearest([2, 1], [0, 0], constraints=rows, tol=1e-3)
    assert result.success
    assert result.x == pytest.approx([1, 0], abs=2e-3)


def test_many_sparse_rows_that_crowd_an_equality():
    n = 120
    rows = [LinearConstraint(sparse.identity(n), 0, np.inf), LinearConstraint(np.ones(n), 1, 1)]
    result = nearest(np.zeros(n), np.linspace(0.1, 1, n), constraints=rows, tol=1e-3)
    assert result.success
    assert result.x == pytest.approx(np.full(n, 1 / n), abs=1e-4)


def test_an_objective_that_outgrows_the_first_penalty():
    result = solve(
        lambda x: -50 * x[0] ** 3, [0.9], jac=lambda x: -150 * x**2, constraints=circle(1, 1)
    )
    assert result.success
    assert result.x == pytest.approx([1], abs=1e-5)


@pytest.mark.parametrize("keep", [False, True])
def test_a_strict_row_that_traps_x_is_relaxed_unless_it_is_kept(keep):
    # The equality lies beyond the interval (-1, 1), which the strict row forbids.
    rows = [circle(1, np.inf, keep_feasible=keep), LinearConstraint([[1]], 3, 3)]
    guard = (lambda x: x[0] < -1) if keep else None
    result = nearest([2], [-2], guard=guard, constraints=rows, tol=1e-3)
    assert result.success != keep
    assert result.x == pytest.approx([-1 if keep else 3], abs=0.05)


@pytest.mark.parametrize("prox", [Sphere(), lambda v, step: v / np.linalg.norm(v)])
def test_a_row_that_the_domain_of_g_breaks_counts_as_violated(prox):
    row, steps = LinearConstraint([1, 0], -np.inf, 0.6), Steps()
    result = nearest([3, 1], [0.3, 0.1], prox, constraints=row, tol=1e-3, callback=steps)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=2e-3)
    assert steps[0].x @ steps[0].x == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("x0", [[0.3, 0.1], [0.3, 0]], ids=["general", "symmetric"])
def test_keep_feasible_holds_where_entering_the_domain_of_g_would_break_it(x0, unit):
    cap = NonlinearConstraint(lambda x: unit * x[0] ** 3, -np.inf, unit * 0.216, keep_feasible=True)
    result = nearest([3, 1], x0, Sphere(), lambda x: x[0] <= 0.6, constraints=cap, maxiter=50)
    assert result.nit == 50 or result.success
    assert result.x @ result.x == pytest.approx(1) and result.x[0] < 0.6


@pytest.mark.parametrize(
    ("prox", "x0", "normal", "limits", "solution"),
    [
        (Sphere(), [0.3, 0.1], [1, 0], (-np.inf, 0.6), [0.6, 0.8]),
        (Sphere(), [0.6, 0.1], [1, 0], (0.59, 0.6), [0.6, 0.8]),
        (Simplex(), [0.2, -0.9], [1, 0], (-np.inf, 0.3), [0.3, 0.7]),
        (Cardinality(1), [5, 0.4], [0, 1], (0.3, np.inf), [0, 1]),
        (Composed(Sphere(), np.eye(2)), [0.3, 0.1], [1, 0], (-np.inf, 0.6), [0.6, 0.8]),
    ],
    ids=["sphere", "thin", "simplex", "another piece", "composed"],
)
def test_a_start_outside_the_domain_of_g_is_solved_under_keep_feasible(
    prox, x0, normal, limits, solution
):
    def inside(x):
        return limits[0] <= x @ normal <= limits[1]

    constraint = LinearConstraint(normal, *limits, keep_feasible=True)
    result = nearest([3, 1], x0, prox, inside, constraints=constraint, tol=1e-3)
    assert result.success
    assert result.x == pytest.approx(solution, abs=3e-3)


def test_keep_feasible_that_misses_the_domain_of_g_is_infeasible():
    far = LinearConstraint([1, 0], -np.inf, -2, keep_feasible=True)
    result = nearest([3, 1], [-3, 1], Sphere(), lambda x: x[0] <= -2, constraints=far)
    assert result.status == Status.INFEASIBLE and "constraints" in result.message


def test_a_composed_term():
    result = nearest([1, 0.8, -2], np.zeros(3), Composed(L1(0.5), np.diff(np.eye(3), axis=0)))
    assert result.success
    assert result.x == pytest.approx([0.65, 0.65, -1.5], abs=1e-4)


class TestWarmStart:
    ROWS = [circle(), LinearConstraint([1, -1, 1], 0.2, 0.2)]

    def solve(self, weight, x0=(0, 0, 0), **keywords):
        return nearest([3, 2, 1], x0, L1(weight), constraints=self.ROWS, tol=1e-3, **keywords)

    def test_the_same_problem_is_solved_at_once(self):
        cold = self.solve(0.5)
        warm = self.solve(0.5, warm_start=cold)
        assert warm.success and warm.njev <= 10 < cold.njev / 20

    def test_a_nearby_problem_is_not_left_to_crawl_along_the_boundary(self):
        cold, warm = self.solve(0.6), self.solve(0.6, warm_start=self.solve(0.5))
        assert warm.success and warm.njev < 5 * cold.njev
        assert warm.x == pytest.approx(cold.x, abs=2e-3)

    def test_the_multiplier_of_an_equality_is_reused(self):
        def near(weight, **keywords):
            return nearest([3, 2, 1], [0, 0, 0], L1(weight), constraints=self.ROWS[1], **keywords)

        warm = near(0.501, warm_start=near(0.5))
        assert warm.success and warm.njev < 0.6 * near(0.501).njev

    def test_from_the_default_method(self):
        earlier = minimize_ip(
            lambda x: np.sum((x - [3, 2, 1]) ** 2) / 2, np.zeros(3), L1(0.5), constraints=self.ROWS
        )
        warm = self.solve(0.5, warm_start=earlier)
        assert warm.success and warm.njev < self.solve(0.5).njev
        assert warm.x == pytest.approx(earlier.x, abs=2e-3)
