import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from ippg.problem.evaluator import Evaluator, least_move
from tests.problem.building import build, strict_constraints

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1.0, jac=lambda x: 2 * x)


def on_disc(known=None, **more):
    problem = build(lambda x: x.sum(), np.zeros(2), constraints=DISC, **more)
    return problem, Evaluator(problem, strict_constraints(problem), known)


@pytest.mark.parametrize("x", [[1.0, 0.0], [1.0, 1.0], [np.nan, 0.0]])
def test_fun_is_not_called_on_the_limit_or_beyond(x):
    problem, evaluator = on_disc()
    assert np.isnan(evaluator.value(evaluator.trial(np.array(x))))
    assert problem.nfev == 0


def test_a_constraint_may_stay_on_a_limit_that_an_iterate_is_on():
    _, evaluator = on_disc(known=np.ones(1))
    assert evaluator.value(evaluator.trial(np.array([1.0, 0.0]))) == 1.0
    assert not evaluator.trial(np.array([1.0, 1e-7])).inside


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_tangent_step_is_corrected_back_inside_without_fun(form):
    problem, evaluator = on_disc()
    trial = evaluator.trial(np.array([1.0, 0.1]))
    corrected = evaluator.corrected(trial, form([[2.0, 0.0]]), np.ones(2))
    assert corrected.inside
    np.testing.assert_allclose(corrected.x, trial.x, atol=0.01)
    assert problem.nfev == 0


def test_a_correction_keeps_the_bounds_and_the_held_variables():
    _, evaluator = on_disc(bounds=[(None, None), (0.0, None)])
    trial = evaluator.trial(np.array([1.2, 0.01]))
    corrected = evaluator.corrected(trial, np.array([[2.4, 0.02]]), np.array([0.0, 1.0]), 3)
    assert not corrected.inside
    assert corrected.x.tolist() == [1.2, 0.0]


def test_the_least_move_takes_dependent_rows():
    normals = np.array([[1.0, 1.0, 0.0], [2e6, 2e6, 0.0], [0.0, 0.0, 0.0]])
    move = least_move(normals, np.array([1.0, 2e6, 0.0]), np.ones(3))
    np.testing.assert_allclose(move, [0.5, 0.5, 0.0], atol=1e-9)
