"""One small problem for each classic way in which Newton methods fail or crawl."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from tests.solver.known import assert_solved, ball, distance_to, equality, plant, row, solve

DERIVATIVES = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])
HESSIANS = pytest.mark.parametrize("exact", [True, False], ids=["hess", "quasi-newton"])


def linear(cost, derivatives=True):
    cost = np.asarray(cost, dtype=float)
    return {"fun": lambda x: cost @ x, "jac": (lambda x: cost) if derivatives else None}


@pytest.mark.parametrize("x0", [[2, 1e-3], [1e-3, 1e-3], [-1, 0.5]], ids=str)
def test_an_indefinite_hessian_leads_away_from_the_saddle(x0):
    result = solve(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 3) ** 2,
        x0,
        jac=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 3)],
        hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 12]),
    )
    result.x = np.abs(result.x)
    assert_solved(result, [0, np.sqrt(3)], gradients=25)


@pytest.mark.parametrize("limits", [(6, 6), (-np.inf, 6)], ids=["equality", "inequality"])
def test_a_hessian_that_is_positive_only_along_the_row_keeps_newtons_speed(limits):
    hessian = np.eye(3) - 1
    result = solve(
        lambda x: x @ hessian @ x / 2,
        [3, 0.5, 1],
        jac=lambda x: hessian @ x,
        hess=lambda x: hessian,
        constraints=LinearConstraint([1, 1, 1], *limits),
    )
    assert_solved(result, [2, 2, 2], gradients=10)


def test_a_concave_objective_ends_exactly_on_a_corner():
    result = solve(
        lambda x: -x @ x,
        [0.2, -0.1, 0.4],
        jac=lambda x: -2 * x,
        hess=lambda x: -2 * np.eye(3),
        bounds=[(0.1, 2), (-3, 0), (0.3, 0.7)],
    )
    assert_solved(result, [2, -3, 0.7], tol=0, gradients=12)


def test_a_hessian_that_vanishes_at_the_start():
    result = solve(
        lambda x: np.sum(x**4 / 4 - [8, -27] * x),
        [0, 0],
        jac=lambda x: x**3 - [8, -27],
        hess=lambda x: np.diag(3 * x**2),
    )
    assert_solved(result, [2, -3], gradients=20)


@pytest.mark.parametrize("objective", [True, False], ids=["hess", "no-hess"])
@pytest.mark.parametrize("rows", [(), (0,), (0, 1)], ids=["no-row", "one-row", "both-rows"])
def test_exact_and_estimated_curvature_mix(objective, rows):
    # The lowest point of the rim where two balls meet; nearly all curvature is in the rows.
    centers, best = np.array([[0, 0, 3.0], [0, 0, -3.0]]), np.array([2.4, -3.2, 0])
    hess = {"hess": lambda x, v: 2 * v[0] * np.eye(3)}
    result = solve(
        lambda x: x @ x / 20 - [3, -4, 0.5] @ x,
        [-1, 0.5, 0.2],
        jac=lambda x: x / 10 - [3, -4, 0.5],
        hess=(lambda x: np.eye(3) / 10) if objective else None,
        constraints=[ball(ub=25, center=centers[i], **(hess if i in rows else {})) for i in (0, 1)],
    )
    assert_solved(result, best, gradients=30)
    assert (result.nhev > 0) == objective


def test_exact_hessians_converge_in_a_few_steps():
    problem = plant(11, n=45, m=20)
    result = solve(hess=problem.hess, **problem.keywords(hess=problem.rows_hess))
    assert_solved(result, problem.x, gradients=10)


@HESSIANS
@pytest.mark.parametrize("stiffness", [3, 300])
@pytest.mark.parametrize(("angle", "gradients"), [(0.05, 12), (2.5, 50)])
def test_full_steps_along_a_curved_equality(angle, gradients, stiffness, exact):
    # A Newton step raises both the objective and the violation: the Maratos effect.
    hess = {"hess": lambda x, v: 2 * v[0] * np.eye(2)} if exact else {}
    result = solve(
        lambda x: stiffness * (x @ x - 9) - x[1],
        [3 * np.sin(angle), 3 * np.cos(angle)],
        jac=lambda x: 2 * stiffness * x - [0, 1],
        hess=(lambda x: 2 * stiffness * np.eye(2)) if exact else None,
        constraints=ball(9, 9, **hess),
    )
    assert_solved(result, [0, 3], gradients=gradients)


@DERIVATIVES
def test_a_long_way_round_a_steep_parabola(derivatives):
    track = row(
        lambda x: 40 * (x[1] - 2 * x[0] ** 2), lambda x: [-160 * x[0], 40], 0, 0, derivatives
    )
    jac = (lambda x: [2 * (x[0] - 1.5), 0]) if derivatives else None
    result = solve(lambda x: (x[0] - 1.5) ** 2, [-2, 8], jac=jac, constraints=track)
    assert_solved(result, [1.5, 4.5], gradients=50)


@DERIVATIVES
def test_linearised_equalities_that_cannot_be_met_within_the_bounds(derivatives):
    rows = row(
        lambda x: [x[0] ** 2 - x[1], x[0] - x[2]],
        lambda x: [[2 * x[0], -1, 0], [1, 0, -1]],
        [-2, 1.5],
        [-2, 1.5],
        derivatives,
    )
    bounds = [(None, None), (0, None), (0, None)]
    result = solve(x0=[-4, 1, 1], bounds=bounds, constraints=rows, **linear([1, 0, 0], derivatives))
    assert_solved(result, [1.5, 4.25, 0], gradients=40)


@DERIVATIVES
def test_linearised_equalities_that_contradict_each_other(derivatives):
    # On the diagonal the circle's normal is the line's.
    rows = [ball(25, 25, derivatives=derivatives), equality([1, 1], 7)]
    result = solve(x0=[1, 1], constraints=rows, **distance_to([6, 1], derivatives))
    assert_solved(result, [4, 3], gradients=40)


@DERIVATIVES
@pytest.mark.parametrize("x0", [[1, 1, 1], [1.5, 2, 1]], ids=str)
def test_strict_rows_do_not_trap_a_solve_with_equalities(x0, derivatives):
    # The sphere meets the plane in a circle, of which one arc is nonnegative. The corner on
    # the second axis is a local minimum of the violation while the signs are kept.
    normal, target = np.array([3.0, 6, 2]), np.array([3.0, 0, 3])
    center, radius = normal * 18 / 49, np.sqrt(16 - 18**2 / 49)
    along = target - normal * (normal @ target) / 49
    rows = [LinearConstraint(np.eye(3), 0), equality(normal, 18), ball(16, 16)]
    result = solve(x0=x0, constraints=rows, **distance_to(target, derivatives))
    assert_solved(result, center + radius * along / np.linalg.norm(along), gradients=80)


@DERIVATIVES
def test_a_strict_row_that_walls_off_the_equality_is_crossed(derivatives):
    wall = row(lambda x: x[0] ** 2, lambda x: [2 * x[0], 0], 0.25, np.inf, derivatives)
    result = solve(
        x0=[-2, 0.5],
        bounds=[(None, None), (0, 1)],
        constraints=[wall, equality([1, -1], 3)],
        **distance_to([3, 1], derivatives),
    )
    assert_solved(result, [3.5, 0.5], gradients=60)


@DERIVATIVES
@pytest.mark.parametrize("x0", [[0.05, 0.05, 0.05], [0.5, 0.5, 0.5], [9, 9, 9]], ids=str)
def test_the_objective_pulls_to_where_a_violated_row_is_flat(x0, derivatives):
    volume = row(np.prod, lambda x: np.roll(x, 1) * np.roll(x, 2), 1, np.inf, derivatives)
    keywords = linear([10, 20, 40], derivatives)
    result = solve(x0=x0, bounds=[(0, None)] * 3, constraints=volume, **keywords)
    assert_solved(result, [2, 1, 0.5], gradients=80)


@DERIVATIVES
def test_a_start_where_every_gradient_vanishes_is_not_called_infeasible(derivatives):
    jac = (lambda x: [2, 10] * x) if derivatives else None
    shell = ball(4, 4, derivatives=derivatives)
    result = solve(lambda x: [1, 5] @ x**2, [0, 0], jac=jac, constraints=shell)
    result.x = np.abs(result.x)
    assert_solved(result, [2, 0], gradients=60)


@DERIVATIVES
def test_twelve_curved_rows_meet_at_the_answer(derivatives):
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    centers = np.c_[np.cos(angles), np.sin(angles), np.full(12, -2.0)]
    rows = [ball(ub=5, center=center, derivatives=derivatives) for center in centers]
    result = solve(x0=[0.1, 0, -2], constraints=rows, **distance_to([0.2, -0.1, 3], derivatives))
    assert_solved(result, [0, 0, 0], gradients=30)
    assert result.y.min() >= 0
    assert_allclose(-2 * result.y @ centers, [0.2, -0.1, 3], atol=1e-5)


@DERIVATIVES
def test_rows_and_bounds_that_are_active_without_a_multiplier(derivatives):
    result = solve(
        x0=[0.1, 0.2, 0.5],
        bounds=[(None, 3), (None, None), (0, None)],
        constraints=ball(ub=25, derivatives=derivatives),
        **distance_to([3, 4, 0], derivatives),
    )
    assert_solved(result, [3, 4, 0], gradients=30)


@DERIVATIVES
@pytest.mark.parametrize("lb", [0, -np.inf], ids=["equality", "inequality"])
def test_a_complementarity_row(lb, derivatives):
    either = row(np.prod, lambda x: x[::-1], lb, 0, derivatives)
    keywords = distance_to([3, 0.5], derivatives)
    result = solve(x0=[2, 0.3], bounds=[(0, None)] * 2, constraints=either, **keywords)
    assert_solved(result, [3, 0], gradients=40)


@DERIVATIVES
@pytest.mark.parametrize("shift", [1e-2, 1e-4, 0.99, 0.9999])
def test_the_corner_of_two_nearly_parallel_discs(shift, derivatives):
    # Their normals there nearly agree for a small shift, and nearly cancel for a large one.
    rows = [ball(ub=1, center=[side, 0], derivatives=derivatives) for side in (shift, -shift)]
    result = solve(x0=[0.4, -0.3], constraints=rows, **linear([0, -1], derivatives))
    assert_solved(result, [0, np.sqrt(1 - shift**2)], gradients=60)


@HESSIANS
@pytest.mark.parametrize("x0", [[25, 3, -1], [-30, -30, -30]], ids=["steep", "flat"])
def test_curvature_that_changes_by_ten_orders(x0, exact):
    levels = np.array([0.5, 2, 7])

    def grown(x):
        with np.errstate(over="ignore"):
            return np.exp(x)

    result = solve(
        lambda x: grown(x).sum() - levels @ x,
        x0,
        jac=lambda x: grown(x) - levels,
        hess=(lambda x: np.diag(grown(x))) if exact else None,
    )
    assert_solved(result, np.log(levels), gradients=120)


@HESSIANS
def test_a_newton_step_that_overshoots_by_far(exact):
    result = solve(
        lambda x: np.hypot(1, x - 2).sum(),
        [300, -50],
        jac=lambda x: (x - 2) / np.hypot(1, x - 2),
        hess=(lambda x: np.diag(np.hypot(1, x - 2) ** -3)) if exact else None,
    )
    assert_solved(result, [2, 2], gradients=80)


@HESSIANS
def test_a_rotated_valley_with_a_condition_of_a_million(exact):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    root, best = np.logspace(0, 3, 8)[:, None] * rotation, np.linspace(1, 2, 8)
    result = solve(
        lambda x: np.sum((root @ (x - best)) ** 2) / 2,
        np.zeros(8),
        jac=lambda x: root.T @ (root @ (x - best)),
        hess=(lambda x: root.T @ root) if exact else None,
    )
    assert_solved(result, best, 1e-5, gradients=6 if exact else 120)


@DERIVATIVES
@pytest.mark.parametrize("start", ["inside", "outside"])
@pytest.mark.parametrize("size", [1, 1e3])
def test_a_linear_programme_takes_few_gradients(size, start, derivatives):
    rng = np.random.default_rng(3)
    A = rng.uniform(0.1, 1, (20, 12))
    best = size * np.r_[rng.uniform(1, 2, 7), np.zeros(5)]
    y = np.r_[rng.uniform(0.5, 1, 7), np.zeros(13)]
    cost = (best == 0) * rng.uniform(0.5, 1, 12) - A.T @ y
    result = solve(
        x0=np.full(12, 0.1 if start == "inside" else 5 * size),
        bounds=[(0, None)] * 12,
        constraints=LinearConstraint(A, ub=A @ best + size * (y == 0)),
        **linear(cost, derivatives),
    )
    assert_solved(result, best, 1e-9, gradients=15)
    assert_allclose(result.y, y, atol=1e-4)


@pytest.mark.parametrize("maxcor", [None, 10])
def test_a_dense_exact_hessian_keeps_the_limited_memory_of_the_rows(maxcor):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 5, 120)) / 2
    ellipsoids = row(
        lambda x: np.sum((factors @ x) ** 2, axis=1) + x @ x / 100,
        lambda x: 2 * np.einsum("ijk,ij->ik", factors, factors @ x) + x / 50,
        ub=1,
    )
    keywords = distance_to(3 * rng.normal(size=120)) | {"constraints": ellipsoids}
    learnt = solve(x0=np.zeros(120), maxcor=maxcor, **keywords)
    mixed = solve(x0=np.zeros(120), maxcor=maxcor, hess=lambda x: np.eye(120), **keywords)
    assert_solved(mixed, learnt.x, tol=1e-4, gradients=1.5 * learnt.njev)


def test_a_hessian_that_is_infinite_on_a_bound():
    def hess(x):
        with np.errstate(divide="ignore"):
            return np.diag(0.75 / np.sqrt(x))

    cost = np.array([-3.0, 1.0])
    result = solve(
        lambda x: np.sum(x**1.5) + cost @ x,
        [0, 1],
        jac=lambda x: 1.5 * np.sqrt(x) + cost,
        hess=hess,
        bounds=[(0, None)] * 2,
    )
    assert_solved(result, [4, 0], gradients=20)
