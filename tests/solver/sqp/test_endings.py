"""A problem without a solution gets its own status, soon, and a message that helps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from ippg.prox import L1, Ball, Cardinality, Simplex
from tests.solver import known
from tests.solver.known import ball, distance_to, equality, row, solve

pytestmark = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])

INFEASIBLE = {
    "half-spaces": {
        "constraints": [LinearConstraint([1, 2, 0], ub=1), LinearConstraint([1, 2, 0], 2)]
    },
    "small-units": {
        "constraints": [LinearConstraint([1e-8, 0, 0], ub=1e-8), LinearConstraint([1, 0, 0], 2)]
    },
    "three-planes": {
        "constraints": [equality([1, -1, 0], 1), equality([0, 1, -1], 1), equality([1, 0, -1], 3)]
    },
    "narrowly": {"constraints": [equality([1, 1, 1], 1), equality([2, 2, 2], 2.0002)]},
    "bounds": {"constraints": [equality([1, 1, 1], 7)], "bounds": [(-2, 2)] * 3},
    "two-balls": {"constraints": [ball(ub=1), ball(ub=1, center=2.0)]},
    "sphere-and-plane": {"constraints": [ball(1, 1), equality([1, 0, 1], 3)]},
    "negative-square": {"constraints": [ball(-1, -1)]},
    "with-L1": {"constraints": [ball(ub=1), LinearConstraint([1, 1, 0], 4)], "prox": L1(0.5)},
    "simplex": {"constraints": [LinearConstraint([1, 2, 3], 3.5)], "prox": Simplex()},
    "ball": {"constraints": [ball(ub=1, center=3.0)], "prox": Ball(1)},
    "cardinality": {
        "constraints": [equality([1, 1, 1], 2.5)],
        "prox": Cardinality(2),
        "bounds": [(0, 1)] * 3,
    },
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_names_the_rows_in_conflict_and_no_other(name, derivatives):
    conflict = INFEASIBLE[name]["constraints"]
    keywords = {
        **INFEASIBLE[name],
        "constraints": [*conflict, LinearConstraint([0, 1, 1], -50, 50)],
    }
    result = solve(x0=[0.3, 0.2, 0.1], **keywords, **distance_to([1, -2, 0.5], derivatives))
    assert result.status == known.INFEASIBLE and "infeasible" in result.message, result.message
    named = [f"constraints[{i}]" in result.message for i in range(len(conflict) + 1)]
    assert named == [True] * len(conflict) + [False]
    assert result.constr_violation > 0 and result.njev <= 150


def test_infeasible_even_though_the_objective_falls_without_end(derivatives):
    result = solve(
        lambda x: x[0],
        [0, 0],
        jac=(lambda x: [1, 0]) if derivatives else None,
        constraints=[LinearConstraint([0, 1], 2), LinearConstraint([0, 1], ub=1)],
    )
    assert result.status == known.INFEASIBLE, result.message


SLOPE = np.array([-3.0, 1.0])
UNBOUNDED = {
    "free": {},
    "cone": {"constraints": LinearConstraint([[1, -2], [-1, 1]], ub=[4, 2])},
    "line": {"constraints": equality([1, -2], 5)},
    "parabola": {"constraints": row(lambda x: x[1] ** 2 - x[0], lambda x: [-1, 2 * x[1]], ub=1)},
    "weak-L1": {"prox": L1(2), "bounds": [(0, None)] * 2},
    "small-units": {"fun": lambda x: 1e-8 * SLOPE @ x, "jac": lambda x: 1e-8 * SLOPE},
    "saddle": {"fun": lambda x: x[0] ** 2 - x[1] ** 2, "jac": lambda x: [2, -2] * x},
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, derivatives):
    keywords = {"fun": lambda x: SLOPE @ x, "jac": lambda x: SLOPE, **UNBOUNDED[name]}
    result = solve(x0=[1, 0.5], **(keywords if derivatives else {**keywords, "jac": None}))
    assert result.status == known.UNBOUNDED and "unbounded" in result.message, result.message
    assert np.isfinite(result.x).all() and result.njev <= 150


def test_an_objective_that_levels_off_along_a_constraint_is_not_called_unbounded(derivatives):
    def gap(x):
        return np.log(x[1]) - 2 * np.log(x[0])

    def gap_slope(x):
        return np.array([-2 / x[0], 1 / x[1]])

    result = solve(
        lambda x: gap(x) + x[0] ** -0.1,
        [1.0, 1.0],
        jac=(lambda x: gap_slope(x) - [0.1 * x[0] ** -1.1, 0]) if derivatives else None,
        bounds=[(1, None)] * 2,
        constraints={"type": "eq", "fun": gap, "jac": gap_slope if derivatives else None},
    )
    assert result.status == known.STALLED and "levels off" in result.message, result.message


def test_a_distant_bound_is_not_mistaken_for_none(derivatives):
    jac = (lambda x: SLOPE) if derivatives else None
    result = solve(lambda x: SLOPE @ x, [1, 0.5], jac=jac, bounds=[(0, 1e12), (0, None)])
    assert result.success, result.message
    assert result.x[0] == 1e12 and result.fun == pytest.approx(-3e12, rel=1e-9)


def test_a_heavy_penalty_is_not_mistaken_for_infeasibility(derivatives):
    result = solve(
        x0=[0, 0], prox=L1(1e7), constraints=equality([1, 2], 2), **distance_to([0, 0], derivatives)
    )
    known.assert_solved(result, [0, 1])


TARGET = np.array([2.0, 0.4, -0.3])
KINKS = {
    "abs": (
        {
            "fun": lambda x: np.sum((x - TARGET) ** 2) / 2 + np.abs(x).sum(),
            "jac": lambda x: x - TARGET + np.sign(x),
        },
        [1, 0, 0],
    ),
    "max": (
        {"fun": lambda x: x @ x / 2 + 3 * x.max(), "jac": lambda x: x + 3 * np.eye(3)[x.argmax()]},
        [-1, -1, -1],
    ),
    "row": (
        {**distance_to(TARGET), "constraints": row(lambda x: np.abs(x).sum(), np.sign, ub=1)},
        [1, 0, 0],
    ),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_solved_or_points_to_prox(name, derivatives):
    keywords, best = KINKS[name]
    result = solve(x0=[0.1, 0.3, 0.2], **(keywords if derivatives else {**keywords, "jac": None}))
    owns_up = result.status == known.STALLED and "prox" in result.message
    assert result.success or owns_up, result.message
    if result.success:
        assert_allclose(result.x, best, atol=1e-5)
    elif name != "row":  # A kink in a row may block the way; one in `fun` only blurs the end.
        assert_allclose(result.x, best, atol=1e-2)


def test_a_minimum_at_the_edge_of_where_fun_is_defined_is_no_success(derivatives):
    result = solve(
        lambda x: x @ x if x[0] > 1 else np.nan,
        [3, 0],
        jac=(lambda x: 2 * x) if derivatives else None,
    )
    assert result.status == known.STALLED and "not finite" in result.message, result.message
    assert_allclose(result.x, [1, 0], atol=1e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("culprit", ["fun", "constraints"])
def test_not_finite_at_the_start(culprit, value, derivatives):
    broken = {"fun": lambda x: value, "constraints": {"type": "eq", "fun": lambda x: value}}
    result = solve(x0=[1, 2], **{**distance_to([0, 0], derivatives), culprit: broken[culprit]})
    assert (result.status, result.nit, result.x.tolist()) == (known.NOT_FINITE, 0, [1, 2])


def test_an_infimum_that_is_never_reached_is_not_called_unbounded(derivatives):
    jac = (lambda x: -1 / (x * np.log(x) ** 2)) if derivatives else None
    result = solve(lambda x: 1 / np.log(x[0]), [3.0], jac=jac, bounds=[(2, None)])
    assert result.status == known.STALLED and "infimum" in result.message


@pytest.mark.parametrize("lb", [1, -np.inf], ids=["circles", "discs"])
def test_touching_circles_are_not_certified_by_huge_multipliers(lb, derivatives):
    circles = [known.ball(lb, 1, np.array([c, 0.0]), derivatives=derivatives) for c in (1, -1)]
    result = solve(x0=[0.3, 1], constraints=circles, **distance_to([0, 2], derivatives))
    assert np.abs(result.x).max() < 1e-4
    assert np.abs(result.y).max() < 1e9 if result.success else "dependent" in result.message


def test_entering_a_set_through_a_hole_is_not_called_infeasible(derivatives):
    outside = known.ball(lb=0.3, derivatives=derivatives)
    keywords = distance_to([0.5, 0.3, 0.2, 0.1], derivatives)
    result = solve(x0=[2, 2, 2.1, 2], prox=Simplex(), constraints=outside, **keywords)
    known.assert_solved(result, [0.475, 0.275, 0.175, 0.075])


def test_bounds_that_miss_a_set_are_named(derivatives):
    keywords = distance_to([1, 2, 3], derivatives)
    result = solve(x0=np.zeros(3), prox=Simplex(), bounds=[(2, 3)] * 3, **keywords)
    assert result.status == known.INFEASIBLE and "within `bounds`" in result.message
