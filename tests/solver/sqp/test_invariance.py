"""The answer does not depend on units, nor on how the rows are written down."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from ippg.prox import L1
from tests.solver.known import assert_solved, plant, row, soft, solve

N, M = 9, 5
# A seed has no simpler neighbour, so shrinking would only cost time.
FEW = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=3,
    phases=[Phase.explicit, Phase.generate],
)
CASES = st.fixed_dictionaries(
    {"seed": st.integers(0, 10_000), "equalities": st.booleans(), "zero_start": st.booleans()}
)
FACTORS = pytest.mark.parametrize("factor", [1e-8, 1e8])
pytestmark = [
    pytest.mark.parametrize("l1", [False, True], ids=["smooth", "L1"]),
    pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"]),
]


def planted(case, l1):
    return plant(n=N, m=M, prox=soft if l1 else None, **case)


def only(index, size, factor):
    return np.where(np.arange(size) == index, factor, 1.0)


def check(problem, result):
    assert_solved(result, problem.x)
    problem.certify(result)
    assert_array_equal(result.x == 0, problem.x == 0)


def check_in_units(problem, l1, derivatives, objective=1.0, rows=1.0, variables=1.0):
    """Solve for u = variables * x, with the objective and rows multiplied too, and convert back."""
    plain = problem.keywords()
    constraint, ones = plain["constraints"], np.ones(N)
    lb, ub = problem.lb * variables, problem.ub * variables

    def to_x(u):
        assert np.all(lb <= u) and np.all(u <= ub)
        return np.clip(u / variables, problem.lb, problem.ub)

    def scaled_rows(u):
        return rows * constraint.fun(to_x(u))

    def checked(u):
        # The promise concerns the rows as the solver sees them, with their own rounding.
        if np.all(problem.row_lb < problem.row_ub):
            c = scaled_rows(u)
            assert np.all(rows * problem.row_lb <= c) and np.all(c <= rows * problem.row_ub)
        return to_x(u)

    result = solve(
        lambda u: objective * problem.fun(checked(u)),
        problem.x0 * variables,
        L1(objective / variables * ones) if l1 else None,
        jac=(lambda u: objective * problem.jac(checked(u)) / variables) if derivatives else None,
        bounds=Bounds(lb, ub),
        constraints=row(
            scaled_rows,
            lambda u: np.outer(rows, ones / variables) * constraint.jac(to_x(u)),
            rows * problem.row_lb,
            rows * problem.row_ub,
            derivatives,
        ),
    )
    converted = OptimizeResult(result, x=to_x(result.x), y=result.y * rows / objective)
    for name in ("jac", "subgradient", "y_bounds"):
        converted[name] = result[name] * variables / objective
    check(problem, converted)


@FEW
@given(case=CASES)
def test_the_planted_point_is_found_with_its_multipliers_and_active_set(case, l1, derivatives):
    problem = planted(case, l1)
    result = solve(prox=L1() if l1 else None, **problem.keywords(derivatives))
    check(problem, result)
    assert result.njev <= 40
    assert_allclose(result.y, problem.y, atol=1e-5)
    assert_array_equal(result.x[:2], problem.x[:2])
    active = problem.y != 0
    assert_allclose(problem.rows(result.x)[active], problem.rows(problem.x)[active], atol=1e-12)


@FACTORS
@FEW
@given(case=CASES)
def test_units_of_the_objective(case, factor, l1, derivatives):
    check_in_units(planted(case, l1), l1, derivatives, objective=factor)


@FACTORS
@FEW
@given(case=CASES, index=st.integers(0, M - 1))
def test_units_of_a_row(case, index, factor, l1, derivatives):
    check_in_units(planted(case, l1), l1, derivatives, rows=only(index, M, factor))


@FACTORS
@pytest.mark.parametrize("from_zero", [False, True], ids=["sized", "from-zero"])
@FEW
@given(case=CASES, index=st.integers(0, N - 1))
def test_units_of_a_variable(case, index, from_zero, factor, l1, derivatives):
    problem = planted({**case, "zero_start": from_zero}, l1)
    if from_zero:
        # A start of 0 says nothing about the size of the variable.
        zeros = np.flatnonzero(problem.x0 == 0)
        index = zeros[index % zeros.size] if zeros.size else index
    check_in_units(problem, l1, derivatives, variables=only(index, N, factor))


@FACTORS
@FEW
@given(case=CASES)
@example(case={"seed": 118, "equalities": False, "zero_start": True})
def test_units_of_every_variable(case, factor, l1, derivatives):
    check_in_units(planted(case, l1), l1, derivatives, variables=factor)


@FEW
@given(case=CASES, repeats=st.lists(st.integers(0, 2), min_size=1, max_size=8), data=st.data())
def test_reordered_and_repeated_rows(case, repeats, data, l1, derivatives):
    problem = planted(case, l1)
    order = data.draw(st.permutations([*range(M), *repeats]))
    fields = ("A", "bend", "row_lb", "row_ub")
    shuffled = replace(problem, **{name: getattr(problem, name)[order] for name in fields})
    result = solve(prox=L1() if l1 else None, **shuffled.keywords(derivatives))
    check(shuffled, result)
    assert_allclose(np.bincount(order, result.y), problem.y, atol=1e-5)


def restated(problem, i, form, derivatives):
    """Row i in one of scipy's forms, as (constraint, the factor that the row has in it) pairs."""
    lb, ub = problem.row_lb[i], problem.row_ub[i]

    def functions(sign, limit=0.0):
        fun = {"fun": lambda x: sign * (problem.rows(x)[i] - limit)}
        return {**fun, "jac": lambda x: sign * problem.rows_jac(x)[i]} if derivatives else fun

    if form in ("linear", "sparse") and not problem.bend[i].any():
        matrix = sparse.csr_array if form == "sparse" else np.array
        return [(LinearConstraint(matrix(problem.A[[i]]), lb, ub), 1)]
    if form == "negated":
        return [(NonlinearConstraint(lb=-ub, ub=-lb, **functions(-1)), -1)]
    if form == "dict" and lb == ub:
        return [({"type": "eq", **functions(1, lb)}, 1)]
    if form in ("dict", "sides"):
        sides = [(sign, limit) for sign, limit in [(1, lb), (-1, ub)] if np.isfinite(limit)]
        return [({"type": "ineq", **functions(*side)}, side[0]) for side in sides]
    return [(NonlinearConstraint(lb=lb, ub=ub, **functions(1)), 1)]


FORMS = st.sampled_from(["dict", "sides", "linear", "sparse", "negated", "nonlinear"])


@settings(FEW, max_examples=4)
@given(case=CASES, forms=st.lists(FORMS, min_size=M, max_size=M))
def test_each_row_in_any_of_scipys_forms(case, forms, l1, derivatives):
    problem = planted(case, l1)
    pieces = [
        (i, constraint, sign)
        for i, form in enumerate(forms)
        for constraint, sign in restated(problem, i, form, derivatives)
    ]
    origins, constraints, signs = zip(*pieces, strict=True)
    # A restated row rounds differently, so the guard leaves it that much room.
    room = 1e-14 * (problem.row_lb < problem.row_ub)
    padded = replace(problem, row_lb=problem.row_lb - room, row_ub=problem.row_ub + room)
    keywords = {**padded.keywords(derivatives), "constraints": constraints}
    result = solve(prox=L1() if l1 else None, **keywords)
    check(problem, OptimizeResult(result, y=np.bincount(origins, signs * result.y)))
