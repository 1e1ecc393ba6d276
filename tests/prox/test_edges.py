"""Ties, degenerate spectra, vanishing parameters and large sizes."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import brentq

from ippg import prox as P
from ippg.jacobians import Diagonal, LowRank
from tests.prox.checks import assert_jacobian, assert_low_rank

pytestmark = pytest.mark.usefixtures("rng")


def within(op, lb, ub, n):
    return op._within(np.full(n, lb, dtype=float), np.full(n, ub, dtype=float))


@pytest.mark.parametrize(
    ("op", "v", "step", "expected"),
    [
        (P.L0(2), [2, -2, 2.001], 1, [0, 0, 2.001]),
        (P.LHalf(1), [1.5, -1.5], 1, [0, 0]),
        (P.MCP(1, 1), [2, -2, 2.001], 4, [0, 0, 2.001]),
        (P.SCAD(1, 3), [4, -4, 4.001], 4, [0, 0, 4.001]),
        (P.SCAD(1, 3), [3, -3], 2, [1, -1]),
        (P.Cardinality(2), [1, -3, -1, 1], 1, [1, -3, 0, 0]),
        (P.Sphere(2), [0, 0, 0], 1, [2, 0, 0]),
    ],
)
def test_ties_fall_as_documented(op, v, step, expected):
    assert_array_equal(op.prox(v, step), expected)


@pytest.mark.parametrize(
    "op",
    [
        *(make(0) for make in [P.L1, P.L0, P.LHalf, P.SCAD, P.L2Norm, P.LInfNorm]),
        P.MCP(0, 2),
        P.ElasticNet(0, 0),
        P.GroupL2([[0, 1]], 0),
        P.Nuclear((2, 2), 0),
        P.Rank((2, 2), 2),
        P.Cardinality(5),
        P.Box(None, None),
        P.Blocks([]),
    ],
    ids=repr,
)
def test_a_term_that_vanishes_has_the_identity_as_its_prox(op):
    for v in (np.array([0.0, -0.3, 7.1, 1e-30]), np.zeros(4)):
        for step in [0.1, 1e6]:
            point, jacobian = op._linearize(v, step)
            assert_array_equal(point, v)
            assert_array_equal(jacobian.apply(np.eye(4)), np.eye(4))


@pytest.mark.parametrize("op", [P.Ball(0), P.L1Ball(0), P.Cardinality(0), P.Rank((2, 2), 0)])
def test_a_set_of_one_point_holds_every_entry(op):
    point, jacobian = op._linearize(np.array([1.0, -2.0, 0.0, 3.0]), 1.0)
    assert not point.any()
    assert not jacobian.diagonal.any()
    assert op(point) == 0


@pytest.mark.parametrize("shape", [(4, 4), (6, 4), (4, 6)])
def test_spectral_jacobians_at_repeated_and_zero_singular_values(shape, rng):
    left, _, right = np.linalg.svd(rng.normal(size=shape), full_matrices=False)
    for op, spectrum in [
        (P.Nuclear(shape), [2, 2, 0, 0]),
        (P.Nuclear(shape), [3, 0.5, 0.5, 0]),
        (P.Rank(shape, 2), [2, 2, 0, 0]),
        (P.Rank(shape, 1), [2, 1, 1, 0]),
        (P.Stiefel(shape), [2, 2, 1, 1]),
    ]:
        assert_jacobian(op, (left * spectrum @ right).ravel(), 1.0)


def test_the_psd_jacobian_at_repeated_eigenvalues(rng):
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    for spectrum in ([2, 2, -1, -1], [1, 1, 1, 1], [-1, -1, -1, -1]):
        assert_jacobian(P.PSDCone(4), (basis * spectrum @ basis.T).ravel(), 1.0)


def test_a_matrix_is_factored_again_if_the_fast_svd_fails(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    assert_allclose(P.Nuclear((2, 2)).prox([3, 0, 0, 0.5], 1), [2, 0, 0, 0])


@pytest.mark.parametrize(
    ("op", "lb", "ub"),
    [
        (P.Box(0, 1), 2, 3),
        (P.Simplex(), 0, 0.2),
        (P.Simplex(), 0.3, 1),
        (P.Simplex(), [-1, 0, 0, 0], [-0.5, 1, 1, 1]),
        (P.L1Ball(), 0.3, 1),
        (P.Cardinality(2), [1, 1, 1, 0], 2),
        (P.Sphere(), 0, 0),
        (P.Sphere(), 0, 0.9),
        (P.Ball(), 0.1, np.inf),
        (P.L2Norm(), 0, 1),
        (P.GroupL2([[0, 1]]), 0, 1),
        (P.Nuclear((2, 2)), 0, np.inf),
        (P.Shifted(P.Ball(), 1.0), 0.5, np.inf),
        (P.Blocks([([0, 1], P.L1()), ([2, 3], P.LInfNorm())]), 0, 1),
    ],
)
def test_an_empty_or_inexact_joint_is_declined(op, lb, ub):
    assert within(op, lb, ub, 4) is None


@pytest.mark.parametrize(
    ("op", "lb", "ub", "v", "expected"),
    [
        (P.Box(0, 2), [-1, 1, 2], 3, [-5, 0, 5], [0, 1, 2]),
        (P.Sphere(2), [0, 0, -np.inf], [0, np.inf, 0], [0, -3, 1], [0, 0, -2]),
        (P.Sphere(), 0, 1, [3, -1, 4], [0.6, 0, 0.8]),
        (P.Ball(), -1, [1, 1, 0], [-3, 4, 9], [-0.6, 0.8, 0]),
        (P.GroupL2([[0, 1]]), 0, [np.inf, np.inf, 2], [3, -1, 5], [2, 0, 2]),
        (P.Simplex(), 0, 1, [3, 0, 1], [1, 0, 0]),
        (P.Simplex(), 0, 0.1, np.arange(10.0), np.full(10, 0.1)),
        (P.Simplex(), 0, 0.1, np.arange(14.0), np.r_[np.zeros(4), np.full(10, 0.1)]),
        (P.Simplex(), 0.25, 1, [4, 3, 2, 1], np.full(4, 0.25)),
        (P.Blocks([([0, 1], P.LInfNorm())]), [-np.inf, -np.inf, 0], np.inf, [3, 0, -1], [2, 0, 0]),
    ],
)
def test_joints_with_special_boxes(op, lb, ub, v, expected):
    assert_array_equal(within(op, lb, ub, len(v)).prox(v, 1.0), expected)


@pytest.mark.parametrize("cap", [np.inf, 2e-4])
@pytest.mark.parametrize("spread", [1e-5, 1e-2, 10.0])
def test_a_large_simplex_matches_a_root_search(spread, cap, rng):
    v = spread * rng.normal(size=20_000)
    shift = brentq(lambda t: np.clip(v - t, 0, cap).sum() - 1, v.min() - 1, v.max(), xtol=1e-18)
    point = within(P.Simplex(), 0, cap, len(v)).prox(v, 1.0)
    assert_allclose(point, np.clip(v - shift, 0, cap), atol=1e-13)


def test_a_sphere_survives_squares_that_overflow_or_vanish():
    for scale in [1e-300, 1e300]:
        assert_allclose(P.Sphere().prox([3 * scale, 4 * scale], 1), [0.6, 0.8])


def test_a_vertex_of_the_simplex_is_held_still():
    jacobian = P.Simplex()._linearize(np.array([5.0, 0.0, 1.0]), 1.0)[1]
    assert isinstance(jacobian, Diagonal)
    assert not jacobian.diagonal.any()


def test_many_vectors_are_sparse_and_decoupled(rng):
    groups = P.GroupL2(rng.permutation(36).reshape(12, 3), 0.1)
    cones = P.Blocks([(range(start, start + 6), P.SecondOrderCone()) for start in range(0, 36, 6)])
    for op in (groups, cones, P.Blocks([(slice(36), groups), (slice(36, None), cones)])):
        v = rng.normal(size=72)
        jacobian = op._linearize(v, 1.0)[1]
        assert sparse.issparse(jacobian.vectors)
        vectors = assert_low_rank(jacobian)
        coupling = vectors / np.maximum(jacobian.diagonal, 1e-3) @ vectors.T
        assert_allclose(coupling, np.diag(np.diag(coupling)), atol=1e-12)

    jacobian = groups._linearize(v, 1.0)[1]
    plain = LowRank(jacobian.diagonal, jacobian.vectors, jacobian.weights)
    assert_allclose(plain.resolvent(0.5, v**2)(v), jacobian.resolvent(0.5, v**2)(v))


@pytest.mark.parametrize("kind", ["noise", "walk", "periodic", "steps"])
@pytest.mark.parametrize("weight", [1e-3, 0.7, 40.0])
def test_the_prox_of_a_long_variation_meets_its_optimality_conditions(kind, weight, rng):
    n = 3001
    v = {
        "noise": rng.normal(size=n),
        "walk": 1e3 + rng.normal(size=n).cumsum(),
        "periodic": np.sin(np.arange(n) / 5) * np.linspace(1, 2, n),
        "steps": rng.integers(3, size=n // 7 + 1).repeat(7)[:n] * 1.0,
    }[kind]
    x = P.TotalVariation(n, weight).prox(v, 1.0)
    forces, jumps = np.cumsum(x - v), np.sign(np.diff(x))
    assert abs(forces[-1]) < 1e-8
    assert np.abs(forces).max() < weight + 1e-8
    assert np.abs(forces[:-1] - weight * jumps)[jumps != 0].max(initial=0) < 1e-8


def test_long_sorted_weights_give_the_isotonic_fit(rng):
    v, weights = 3 * rng.normal(size=2500), np.sort(rng.uniform(0, 6, 2500))[::-1]
    x = P.SortedL1(weights).prox(v, 1.0)
    # What the prox takes away lies in the dual ball, and attains the norm.
    assert np.all(np.cumsum(np.sort(np.abs(v - x))[::-1]) <= np.cumsum(weights) + 1e-9)
    assert (v - x) @ x == pytest.approx(P.SortedL1(weights)(x), rel=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: P.Rows(P.Simplex(), (k, 3)),
        lambda k: P.Rows(P.L1([1, 2, 3]) + P.L2Norm(), (k, 3)),
        lambda k: P.Rows(P.Blocks([([0, 2], P.Shifted(P.Ball(), [1, 2]))]), (k, 3)),
        lambda k: P.Rows(P.SortedL1([3, 2, 1]), (k, 3)),
        lambda k: P.GroupL2(np.arange(3 * k).reshape(k, 3)),
        lambda k: P.GroupL2([*np.arange(3, 3 * k).reshape(-1, 3).tolist(), [0], [1, 2]]),
    ],
)
def test_many_rows_or_groups_take_no_python_loop(make, rng):
    lines, v = [], rng.normal(size=3 * 20_000)

    def trace(frame, event, argument):
        lines.append(event)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        op = make(20_000)
        value = op(op.prox(v, 0.5))
    finally:
        sys.settrace(before)
    assert np.isfinite(value)
    assert len(lines) < 15_000
