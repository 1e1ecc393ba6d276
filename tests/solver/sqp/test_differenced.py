"""Solves without derivatives, where the differences could mislead."""

import numpy as np
import pytest

from tests.solver.known import assert_solved, solve


def test_differences_of_a_quadratic_whose_terms_cancel_at_its_minimum():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, best = rng.normal(size=(5, 5)) * np.geomspace(0.3, 60, 5)[:, None], rng.normal(size=5)
        Q, c = A.T @ A, A.T @ A @ best
        result = solve(lambda x, Q=Q, c=c, k=c @ best: x @ Q @ x - 2 * c @ x + k, np.ones(5))
        assert result.success and np.abs(result.x - best).max() < 1e-2, seed


@pytest.mark.parametrize("weight", [1, 10, 100])
def test_curvature_at_a_zero_start_is_not_taken_for_a_faint_slope(weight):
    def fun(x):
        return 1e6 * (x[0] - 1) ** 2 + weight * (x[1] - x[0] ** 2) ** 2 + (x[1] * (x[1] - 1)) ** 2

    assert_solved(solve(fun, [0, 0]), [1, 1], tol=1e-5)


def test_one_wild_trial_step_does_not_loosen_the_stopping_test():
    units, weights = np.array([1e-3, 1e-3, 1e3]), np.array([1e4, 1, 1e4])
    for last in np.geomspace(0.03, 2, 12):
        best = np.array([0, 0, last])

        def fun(x, best=best):
            return weights @ (np.cosh(np.clip(x / units - best, -50, 50)) - 1)

        tie = {"type": "eq", "fun": lambda x, best=best: np.sum(x / units - best)}
        result = solve(fun, np.zeros(3), constraints=tie)
        assert result.success and np.abs(result.x / units - best).max() < 1e-2, last
