"""An earlier result saves work, and never changes the answer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ippg.prox import L1
from tests.benchmarks.composite_problems import lasso
from tests.solver.known import assert_solved, ball, equality, plant, soft, solve


# Ten pairs carry over only part of the curvature.
@pytest.mark.parametrize(
    ("options", "share"), [({}, 0.6), ({"maxcor": 10}, 0.8)], ids=["default", "limited"]
)
def test_a_path_of_twenty_weights(options, share):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(80, 40)) + 0.5 * rng.normal(size=(80, 1))
    truth = np.r_[2, -1.5, 1, 1, -0.5, np.zeros(35)]
    response = features @ truth + 0.3 * rng.normal(size=80)

    def loss(x):
        residual = features @ x - response
        return residual @ residual / 160, features.T @ residual / 80

    def fit(weight, earlier=None):
        rows = [equality(np.ones(40), 1), ball(ub=4)]
        keywords = {"jac": True, "constraints": rows, "warm_start": earlier, **options}
        return solve(loss, np.zeros(40), L1(weight), **keywords)

    warm, warm_gradients, cold_gradients = None, 0, 0
    for weight in np.geomspace(1, 0.01, 20):
        cold, warm = fit(weight), fit(weight, warm)
        assert cold.success, cold.message
        assert_solved(warm, cold.x, 2e-6)
        warm_gradients += warm.njev
        cold_gradients += cold.njev
    assert warm.y[1] > 0
    assert warm_gradients <= share * cold_gradients


@pytest.mark.parametrize("prox", [None, L1(), soft], ids=["smooth", "L1", "bare"])
@pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"])
def test_a_warm_start_at_the_solution_ends_at_once(prox, derivatives):
    problem = plant(1, prox=prox and soft)
    keywords = {"prox": prox, **problem.keywords(derivatives)}
    first = solve(**keywords)
    again = solve(warm_start=pickle.loads(pickle.dumps(first)), **keywords)
    assert_solved(again, problem.x, gradients=3 if derivatives else 4)
    problem.certify(again)
    assert again.nit <= 1


def test_a_warm_start_resumes_a_solve_that_was_cut_short():
    problem = plant(2, 36, 10, soft)
    keywords = {"prox": L1(), **problem.keywords()}
    whole = solve(**keywords)
    resumed = solve(warm_start=solve(maxiter=whole.nit - 3, **keywords), **keywords)
    assert_solved(resumed, problem.x, gradients=0.75 * whole.njev)


@pytest.mark.parametrize("units", [1, 1e-8, 1e8])
def test_a_warm_start_from_an_unrelated_problem_does_no_harm(units):
    other, problem = plant(3, prox=soft), plant(4, prox=soft)
    scaled = {"fun": lambda x: units * other.fun(x), "jac": lambda x: units * other.jac(x)}
    earlier = solve(prox=L1(units), **{**other.keywords(), **scaled})
    result = solve(prox=L1(), warm_start=earlier, **problem.keywords())
    assert_solved(result, problem.x, gradients=60)
    assert_allclose(result.y, problem.y, atol=1e-5)


def test_a_path_too_large_for_a_dense_model():
    problem = lasso(300, 0)
    keywords = {"jac": problem.jac, "constraints": problem.constraints}
    warm, counts = None, []
    for weight in problem.term.args[0] * np.geomspace(25, 0.5, 20):
        cold = solve(problem.fun, problem.x0, L1(weight), **keywords)
        warm = solve(problem.fun, problem.x0, L1(weight), warm_start=warm, **keywords)
        assert_solved(warm, cold.x, 1e-5)
        counts.append([warm.njev, cold.njev])
    warm_gradients, cold_gradients = np.sum(counts, axis=0)
    assert warm_gradients <= 0.6 * cold_gradients
