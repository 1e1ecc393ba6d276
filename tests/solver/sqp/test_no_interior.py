"""Feasible constraints that are dependent, or leave no interior, which SQP must solve alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1, Composed
from ippg.solver.driver.choose import forced

N, K = 24, 6


def twins(rng, a, best):
    return [LinearConstraint(a, a @ best), LinearConstraint(3.7 * a, ub=3.7 * a @ best)]


def cycle(rng, a, best):
    closed = np.vstack([a, -rng.uniform(0.5, 2, K) @ a])
    return [LinearConstraint(closed, ub=closed @ best)]


def repeated_equalities(rng, a, best):
    both = np.vstack([a, rng.normal(size=(K, K)) @ a])
    return [LinearConstraint(both, both @ best, both @ best)]


def implied_inequalities(rng, a, best):
    implied = rng.normal(size=(K, K)) @ a
    return [LinearConstraint(a, a @ best, a @ best), LinearConstraint(implied, ub=implied @ best)]


def curved_twins(rng, a, best):
    bend = 0.05 * rng.random((K, N))

    def side(factor, lb, ub):
        return NonlinearConstraint(
            lambda x: factor * (a @ (x - best) + bend @ (x - best) ** 2 + 1),
            lb,
            ub,
            jac=lambda x: factor * (a + 2 * bend * (x - best)),
        )

    return [side(1.0, 1.0, np.inf), side(3.7, -np.inf, 3.7)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weight", [0.0, 0.5], ids=["smooth", "L1"])
@pytest.mark.parametrize(
    "rows", [twins, cycle, repeated_equalities, implied_inequalities, curved_twins]
)
def test_the_solution_comes_with_moderate_multipliers(rows, weight, seed):
    rng = np.random.default_rng(seed)
    a, root, best = rng.normal(size=(K, N)), rng.normal(size=(N, N)), rng.normal(size=N)
    best[-K:] = 0
    hessian = root @ root.T / N + 0.5 * np.eye(N)
    slope = -rng.normal(size=K) @ a - weight * np.sign(best)
    with forced("sqp"):
        result = minimize_ip(
            lambda x: (x - best) @ (slope + hessian @ (x - best) / 2),
            best + 3 * rng.normal(size=N),
            L1(weight) if weight else None,
            jac=lambda x: slope + hessian @ (x - best),
            constraints=rows(rng, a, best),
        )
    assert result.success, result.message
    assert_allclose(result.x, best, atol=1e-5)
    assert result.njev <= 50
    assert np.abs(result.y).max() < 1e3


@pytest.mark.parametrize("seed", range(3))
def test_a_start_that_is_a_rounding_away_from_a_vertex_of_kinks(seed):
    rng = np.random.default_rng(seed)
    deviations = Composed(L1(), rng.normal(size=(25, 3)), offset=rng.normal(size=25))
    with forced("sqp"):
        first = minimize_ip(None, np.ones(3), deviations)
        again = minimize_ip(None, first.x, deviations)
    assert first.success and again.success, again.message
    assert again.nit <= 2
