"""The quasi-Newton model and its step, against dense references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.hessians.principal import CompactHessian, DenseHessian
from ippg.hessians.secant_diagonal import SecantDiagonal
from ippg.solver.methods.lbfgs.direction import active_set_step


def definite(rng, n):
    root = rng.normal(size=(2 * n, n))
    return root.T @ root / n


def taught(n, memory, count, moving=None):
    """A model that has seen pairs of several quadratics, and its pairs from the oldest on."""
    rng = np.random.default_rng(n + count)
    model, stored = InverseBFGS(memory, rng.uniform(0.5, 2, n)), []
    for number in range(count):
        step = rng.normal(size=n) * (np.arange(n) < (moving or n))
        assert model.update(step, definite(rng, n) @ step)
        model.solve(step)
        stored.append(model.save()["pairs"][:, number % memory].copy())
    return model, stored[-memory:]


def textbook_inverse(first, pairs):
    inverse = np.diag(first)
    for step, change in pairs:
        keep = np.eye(first.size) - np.outer(change, step) / (step @ change)
        inverse = keep.T @ inverse @ keep + np.outer(step, step) / (step @ change)
    return inverse


SHAPES = pytest.mark.parametrize(
    "n, memory, count",
    [(20, 5, 1), (20, 5, 5), (20, 5, 13), (4, 9, 7), (4, 9, 22), (6, 1, 3)],
)


@SHAPES
def test_every_form_is_the_matrix_of_the_bfgs_recursion(n, memory, count):
    model, pairs = taught(n, memory, count)
    inverse = textbook_inverse(model.first, pairs)
    hessian, vector, part = np.linalg.inv(inverse), np.cos(np.arange(n)), np.arange(1, n, 2)
    form = model.hessian()
    assert isinstance(form, DenseHessian if n == 4 else CompactHessian)
    assert_allclose(model.solve(vector), inverse @ vector, atol=1e-10)
    assert_allclose(form.times(vector), hessian @ vector, atol=1e-9)
    assert_allclose(model.curvature().explicit(), hessian, atol=1e-9)
    reduced = np.linalg.solve(hessian[np.ix_(part, part)], vector[part])
    assert_allclose(form.solve(part, vector[part]), reduced, atol=1e-9)


@pytest.mark.parametrize("moving", [5, 25])
def test_the_model_is_the_same_on_a_working_set(moving):
    model, pairs = taught(40, 6, 9, moving)
    assert model.moved().tolist() == [j < moving for j in range(40)]
    whole = np.linalg.inv(textbook_inverse(model.first, pairs))
    model.cover(np.r_[:moving, 38], np.array([30]))
    index = np.r_[:moving, 38]
    assert model.index.tolist() == [*index, 30]
    for one in (model, InverseBFGS.restored(6, 40, model.save())):
        part = one.curvature().explicit()
        assert_allclose(part[np.ix_(index, index)], whole[np.ix_(index, index)], atol=1e-9)
        assert np.flatnonzero(part[30]).tolist() == [30]


def test_the_last_two_secant_equations_hold_on_a_quadratic():
    rng = np.random.default_rng(0)
    hessian, model, steps = definite(rng, 12), InverseBFGS(5, np.ones(12)), rng.normal(size=(2, 12))
    for step in steps:
        model.update(step, hessian @ step)
    for step in steps:
        assert_allclose(model.solve(hessian @ step), step, atol=1e-10)


def test_the_secant_equation_holds_on_a_face_that_older_steps_left():
    model, _ = taught(10, 8, 4)
    rng, free = np.random.default_rng(1), np.arange(10) < 6
    step = rng.normal(size=10) * free
    change = definite(rng, 10) @ step
    model.update(step, change, free=free)
    assert_allclose(model.solve(change * free, free), step, atol=1e-10)


@pytest.mark.parametrize("change", [[-1.0, 0], [0, 1.0], [np.nan, 1], [np.inf, 0]], ids=str)
def test_a_pair_without_positive_curvature_is_refused(change):
    model = InverseBFGS(3, np.ones(2))
    assert not model.update(np.array([1.0, 0]), np.array(change))
    assert model.count == 0


@SHAPES
@pytest.mark.parametrize("new_memory", [3, 30])
def test_a_saved_model_comes_back_with_its_newest_pairs(n, memory, count, new_memory):
    model, pairs = taught(n, memory, count)
    restored, vector = InverseBFGS.restored(new_memory, n, model.save()), np.cos(np.arange(n))
    expected = textbook_inverse(model.first, pairs[-new_memory:]) @ vector
    assert_allclose(restored.solve(vector), expected, atol=1e-10)


def test_memory_that_does_not_fit_is_ignored():
    saved = taught(5, 3, 2)[0].save()
    assert InverseBFGS.restored(3, 6, saved) is None
    assert InverseBFGS.restored(3, 5, {"ring": np.ones((6, 5))}) is None
    assert InverseBFGS.restored(3, 5, saved | {"first_matrix": np.zeros(5)}) is None


def test_a_measured_hessian_is_taken_whole_in_any_units():
    rng = np.random.default_rng(2)
    hessian, units = definite(rng, 7), 10 ** rng.uniform(-6, 6, 7)
    model = InverseBFGS.of_matrix(3, hessian * units * units[:, None], np.ones(7))
    vector = rng.normal(size=7)
    assert_allclose(model.solve(vector * units) * units, np.linalg.solve(hessian, vector))


def test_negative_curvature_of_a_measured_hessian_is_mirrored():
    model = InverseBFGS.of_matrix(3, np.array([[1.0, 3], [3, 1]]), np.ones(2))
    assert_allclose(model.curvature().explicit(), [[3, 1], [1, 3]])


def estimate_after_pairs(units):
    rng = np.random.default_rng(3)
    hessian = definite(rng, units.size) * units * units[:, None]
    diagonal = SecantDiagonal(np.ones(units.size), 10, guessed=True)
    for _ in range(20):
        step = rng.normal(size=units.size) / units
        estimate = diagonal.update(step, hessian @ step, step @ hessian @ step)
    return estimate * hessian.diagonal(), estimate


def test_the_first_matrix_finds_units_that_span_twelve_decades():
    ratios, _ = estimate_after_pairs(np.logspace(-6, 6, 100))
    assert ratios.min() > 0.1 and ratios.max() < 10


def test_entries_that_never_move_stay_in_scale_with_the_others():
    rng, units = np.random.default_rng(4), np.logspace(-2, 2, 100)
    diagonal = SecantDiagonal(np.ones(100), 10, guessed=True)
    for number in range(300):
        step = rng.normal(size=100) / units * (np.arange(100) < 50)
        change = step * units**2 * (1 if number % 3 else 100)
        estimate = diagonal.update(step, change, step @ change)
    moving, resting = estimate[:50], estimate[50:]
    assert moving.min() / 100 < resting.min() and resting.max() < 100 * moving.max()


def test_the_first_matrix_stays_a_multiple_of_the_identity_for_one_unit():
    _, estimate = estimate_after_pairs(np.full(100, 1e4))
    assert np.ptp(estimate) == 0


@pytest.mark.parametrize("memory", [4, 12], ids=["compact", "dense"])
@pytest.mark.parametrize("seed", range(5))
def test_the_active_set_step_is_the_minimiser_on_the_face_that_it_reaches(memory, seed):
    model, pairs = taught(20, memory, 15 + seed)
    hessian = np.linalg.inv(textbook_inverse(model.first, pairs))
    rng = np.random.default_rng(seed)
    slope, least, most = rng.normal(size=20), -rng.random(20) / 2, rng.random(20) / 2
    step = active_set_step(model.hessian(), slope, least, most, np.arange(20))
    inside = (least < step) & (step < most)
    assert 0 < inside.sum() < 20
    assert_allclose(step, np.clip(step, least, most), rtol=1e-14)
    assert_allclose((slope + hessian @ step)[inside], 0, atol=1e-9)

    root = np.linalg.cholesky(hessian)
    best = lsq_linear(root.T, -np.linalg.solve(root, slope), (least, most), method="bvls").x
    assert step @ (slope + hessian @ step / 2) <= 0.9 * best @ (slope + hessian @ best / 2)
