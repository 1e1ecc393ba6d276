"""Strict constraints that repeat or touch a bound, a kink or each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from ippg.prox import L1, GroupL2, Simplex
from tests.solver.known import distance_to, guarded, solve

TARGET = np.array([-1.0, 2.0, -3.0, 0.5])
POSITIVE = {"bounds": [(0, None)] * 4}
pytestmark = pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])


def at_least_zero(*functions):
    return [{"type": "ineq", "fun": function} for function in functions]


SIGNS = at_least_zero(lambda x: x)
CASES = {
    "repeated": (POSITIVE, SIGNS, [0, 2, 0, 0.5]),
    "linear": (POSITIVE, LinearConstraint(np.eye(4), 0), [0, 2, 0, 0.5]),
    "curved": (POSITIVE, at_least_zero(lambda x: x + x**3), [0, 2, 0, 0.5]),
    "sums": (POSITIVE, at_least_zero(lambda x: x[0] + x[2], lambda x: 3 * x[0]), [0, 2, 0, 0.5]),
    "vertex": (
        {"bounds": [(0, 1)] * 4},
        at_least_zero(lambda x: x, lambda x: 1 - x[0] - x[1]),
        [0, 1, 0, 0.5],
    ),
    "kinks": ({"prox": L1(0.25)}, SIGNS, [0, 1.75, 0, 0.25]),
    "simplex": ({"prox": Simplex()}, SIGNS, [0, 1, 0, 0]),
    "groups": ({"prox": GroupL2([[0, 2]]), **POSITIVE}, SIGNS, [0, 2, 0, 0.5]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_solve_is_quick_and_ends_exactly_on_the_limits(name, derivatives):
    keywords, constraints, best = CASES[name]
    objective = distance_to(TARGET, derivatives)
    objective["fun"] = guarded(objective["fun"], lambda x: x.min() >= 0)
    result = solve(x0=np.full(4, 0.25), constraints=constraints, **keywords, **objective)
    assert result.success and result.nit <= 8, result.message
    assert_allclose(result.x, best, atol=1e-6)
    assert_array_equal(result.x == 0, np.equal(best, 0))


def test_a_limit_that_the_solution_does_not_need_is_never_touched(derivatives):
    fun = guarded(lambda x: np.sum(50 * x - np.log(x)), lambda x: x.min() > 0)
    jac = (lambda x: 50 - 1 / x) if derivatives else None
    result = solve(fun, np.ones(4), jac=jac, constraints=SIGNS, **POSITIVE)
    assert result.success, result.message
    assert_allclose(result.x, 0.02, rtol=1e-5)
