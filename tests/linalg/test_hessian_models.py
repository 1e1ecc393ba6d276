"""The quasi-Newton models of SQP and their convexification, against dense references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ippg.hessians.convexify import convexify, is_definite
from ippg.hessians.curvature import Curvature
from ippg.hessians.limited_bfgs import LimitedBFGS
from ippg.hessians.partitioned_sr1 import PartitionedSR1

N = 7


def definite(rng):
    root = rng.normal(size=(N, N))
    return root @ root.T + 3 * np.eye(N)


def as_curvature(model):
    diagonal, correction = model.parts()
    return Curvature(diagonal, None, correction)


@pytest.mark.parametrize("memory", [3, 10])
def test_the_compact_form_is_the_bfgs_recursion_over_the_stored_pairs(memory):
    rng = np.random.default_rng(0)
    hessian, metric = definite(rng), rng.uniform(0.5, 2, N)
    model = LimitedBFGS(memory, metric, 1.0)
    for step in rng.normal(size=(6, N)):
        model.update(step, hessian @ step)

    reference = model.theta * np.diag(metric)
    for k in range(max(6 - memory, 0), 6):
        step, change = model.ring[2 * (k % memory)] / metric, model.ring[2 * (k % memory) + 1]
        assert_allclose(change, hessian @ step, atol=1e-10)
        image = reference @ step
        reference += np.outer(change, change) / (change @ step)
        reference -= np.outer(image, image) / (image @ step)
    assert_allclose(as_curvature(model).explicit(), reference, atol=1e-9)
    assert_allclose(as_curvature(model).times(metric), reference @ metric, atol=1e-9)


def test_limited_bfgs_stays_definite_under_negative_curvature():
    rng, model = np.random.default_rng(1), LimitedBFGS(4, np.ones(N), 1.0)
    for step in rng.normal(size=(9, N)):
        model.update(step, np.linspace(-2, 1, N) * step)
        assert np.linalg.eigvalsh(as_curvature(model).explicit()).min() > 0


def test_limited_bfgs_is_restored_as_it_was_saved():
    rng, model = np.random.default_rng(2), LimitedBFGS(3, np.ones(N), 1.0)
    hessian = definite(rng)
    for step in rng.normal(size=(5, N)):
        model.update(step, hessian @ step)
    model.rescale(2.0)
    twin = LimitedBFGS(3, np.ones(N), 7.0)
    twin.restore(model.save())
    assert_allclose(as_curvature(twin).explicit(), as_curvature(model).explicit())


def test_sr1_learns_each_quadratic_in_n_steps_whatever_its_signs():
    rng, model = np.random.default_rng(3), PartitionedSR1(2, N)
    hessians = np.array([definite(rng), definite(rng) - 12 * np.eye(N)])
    for step in rng.normal(size=(N, N)):
        model.update(step, hessians @ step, np.zeros(2))
    assert_allclose(model.total(np.array([1.0, -2.5])), hessians[0] - 2.5 * hessians[1], atol=1e-7)


@np.errstate(divide="ignore")  # as in a solve
def test_sr1_meets_a_secant_that_is_orthogonal_to_its_step_and_ignores_noise():
    model, (step, change) = PartitionedSR1(2, N), np.eye(N)[:2]
    model.update(step, np.array([change, change]), np.array([0.0, 2.0]))
    assert_allclose(model.parts[0] @ step, change)
    assert_allclose(model.parts[0], model.parts[0].T)
    assert not model.parts[1].any()


def test_convexification_leaves_the_curvature_on_the_face_alone():
    hessian, normal = np.eye(3) - 1, np.ones(3) / 3**0.5
    convex, weight = convexify(hessian, np.outer(normal, normal), 1e-9, np.inf)
    tangents = np.array([[1.0, -1, 0], [1, 1, -2]])
    assert is_definite(convex) and weight > 0
    assert_allclose(tangents @ convex @ tangents.T, tangents @ hessian @ tangents.T, atol=1e-12)


@pytest.mark.parametrize(("ceiling", "mirrored"), [(np.inf, 3.0), (0.5, 0.5)])
def test_negative_curvature_on_the_face_is_mirrored_up_to_a_ceiling(ceiling, mirrored):
    convex, _ = convexify(np.diag([2.0, -3.0, 0.0]), np.zeros((3, 3)), 1e-3, ceiling)
    assert_allclose(convex, np.diag([2.0, mirrored, 1e-3]), atol=1e-12)
