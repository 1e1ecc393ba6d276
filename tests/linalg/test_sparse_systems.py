"""The sparse KKT systems, against dense solves and eigenvalues."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ippg.cache import Cache
from ippg.hessians.curvature import Correction, Curvature
from ippg.kkt import saddle, sequence, sparse_ldl
from ippg.kkt.ordering import graph_of, has_small_separators, minimum_degree_order
from ippg.kkt.pattern import Assembler, Reader
from ippg.kkt.refinement import refine
from ippg.kkt.sequence import KKTSystems, TooMuchFill
from ippg.kkt.sparse_ldl import SparseLDL
from ippg.kkt.sparse_lu import SparseLU

N, M = 300, 120
SHAPES = ["banded", "scattered", "dense-row", "dense-column", "long-rows"]


def scattered(rng, m, n, per_row):
    rows = np.repeat(np.arange(m), per_row)
    places = rows, rng.integers(n, size=rows.size)
    return sparse.csr_array((rng.normal(size=rows.size), places), shape=(m, n))


def jacobian_of(shape, rng):
    if shape in ("scattered", "long-rows"):
        return scattered(rng, M, N, 4 if shape == "scattered" else 45)
    jacobian = np.zeros((M, N))
    for offset in range(4):
        jacobian[np.arange(M), 2 * np.arange(M) + offset] = rng.normal(size=M)
    if shape == "dense-row":
        jacobian[0] = rng.normal(size=N)
    if shape == "dense-column":
        jacobian[:, -1] = rng.normal(size=M)
    return sparse.csr_array(jacobian)


def tridiagonal(rng, middle):
    beside = rng.uniform(-1, 1, N - 1)
    return sparse.csr_array(sparse.diags([beside, np.full(N, middle), beside], [-1, 0, 1]))


def whole(hessian, jacobian, delta):
    rows = jacobian.toarray()
    return np.block([[hessian, rows.T], [rows, -np.diag(delta)]])


def low_rank(rng, n):
    core = np.diag([4.0, -3.0, -5.0]) * n
    return Correction(rng.normal(size=(3, n)), core, np.linalg.inv(core))


def assert_solves(solve, matrix, n, rng, tol=1e-7):
    rhs = rng.normal(size=len(matrix))
    expected = np.linalg.solve(matrix, rhs)
    found = np.concatenate(solve(rhs[:n], rhs[n:]))
    assert_allclose(found, expected, rtol=0, atol=tol * np.abs(expected).max())


@pytest.fixture(params=["qdldl", "SuperLU", "dense"])
def backend(request, monkeypatch):
    if request.param == "qdldl":
        pytest.importorskip("qdldl")
    if request.param == "SuperLU":
        monkeypatch.setattr(sparse_ldl, "fast_library", lambda: None)
    work = 0.0 if request.param == "dense" else 1e300
    monkeypatch.setattr(sequence, "condensed_work", lambda *_: work)


def solver_of(factors):
    return lambda a, b: np.split(factors.solve(np.r_[a, b], 1e-12), [a.size])


@pytest.mark.parametrize("corrected", [False, True], ids=["plain", "low-rank"])
@pytest.mark.parametrize("middle", [2.5, -0.3], ids=["convex", "indefinite"])
@pytest.mark.parametrize("shape", SHAPES)
def test_solution_and_inertia(shape, middle, corrected, backend):
    rng = np.random.default_rng(0)
    jacobian, delta = jacobian_of(shape, rng), rng.choice([0.0, 1e-3, 10.0], M)
    hessian = Curvature(
        np.zeros(N), tridiagonal(rng, middle), low_rank(rng, N) if corrected else None
    )
    factors = KKTSystems(1000).factor(hessian, jacobian, delta, np.full(N, 1e-2))
    assert (factors is not None) == (middle > 0)
    if factors is not None:
        assert_solves(solver_of(factors), whole(hessian.explicit(), jacobian, delta), N, rng)


def test_curvature_counts_only_along_the_constraints(backend):
    hessian, typical = Curvature(np.array([1.0, -1.0, 2.0])), np.ones(3)
    for row, is_minimum in (([0.0, 1.0, 0.0], True), ([1.0, 0.0, 0.0], False)):
        factors = KKTSystems(10).factor(hessian, sparse.csr_array([row]), np.zeros(1), typical)
        assert (factors is not None) == is_minimum


def test_states_without_curvature_and_units_far_apart(backend):
    rng = np.random.default_rng(1)
    steps = sparse.eye(M, M + 1, k=1) - sparse.eye(M, M + 1)
    jacobian = sparse.csr_array(sparse.hstack([steps, -sparse.eye(M) / M]))
    diagonal = np.r_[1.0, np.zeros(M - 1), 1.0, np.full(M, 1 / M)]
    units = 10 ** rng.uniform(-5, 5, diagonal.size)
    scaled, typical = sparse.csr_array(jacobian * units), units**2 / M
    factors = KKTSystems(1000).factor(Curvature(diagonal * units**2), scaled, np.zeros(M), typical)

    def solve(a, b):
        d, y = solver_of(factors)(a * units, b)
        return d * units, y

    assert_solves(solve, whole(np.diag(diagonal), jacobian, np.zeros(M)), diagonal.size, rng, 1e-6)


def test_dependent_constraints_share_their_multipliers(backend):
    rng = np.random.default_rng(3)
    once = jacobian_of("banded", rng)
    twice = sparse.csr_array(sparse.vstack([once, once]))
    factors = KKTSystems(1000).factor(Curvature(np.ones(N)), twice, np.zeros(2 * M), np.ones(N))
    a, b = rng.normal(size=N), rng.normal(size=M)
    d, y = solver_of(factors)(a, np.r_[b, b])
    expected = np.linalg.solve(whole(np.eye(N), once, np.zeros(M)), np.r_[a, b])
    assert_allclose(np.r_[d, y[:M] + y[M:]], expected, atol=1e-8)
    assert np.abs(y).max() < 2 * np.abs(expected[N:]).max()


def test_a_pattern_is_kept_while_entries_come_and_go():
    read, assemble = Reader(), Assembler((2, 2))
    given = [np.eye(2), np.ones((2, 2)), sparse.csr_array(np.eye(2)), np.diag([0.0, 3.0])]
    matrices = [assemble([read(matrix)]) for matrix in given]
    for matrix, expected in zip(matrices, given, strict=True):
        assert_allclose(matrix.toarray(), sparse.csr_array(expected).toarray())
    first, *others = (matrix.indices for matrix in matrices)
    assert first is not others[0] and others[0] is others[1] is others[2]


def test_a_cache_spares_the_analysis_of_a_pattern(monkeypatch):
    rng, cache = np.random.default_rng(4), Cache()
    hessian, jacobian = Curvature(np.ones(N)), jacobian_of("banded", rng)
    KKTSystems(1000, cache).factor(hessian, jacobian, np.zeros(M), np.ones(N))
    monkeypatch.delattr(sequence, "_Layout")
    factors = KKTSystems(1000, cache).factor(hessian, 2 * jacobian, np.zeros(M), np.ones(N))
    assert_solves(solver_of(factors), whole(np.eye(N), 2 * jacobian, np.zeros(M)), N, rng)


def test_a_dense_column_is_eliminated_last():
    entries = whole(np.eye(N), jacobian_of("dense-column", np.random.default_rng(5)), np.ones(M))
    assert minimum_degree_order(graph_of(*entries.nonzero(), N + M))[-1] == N - 1


def grid(side):
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(side, side))
    return sparse.kronsum(line, line).nonzero()


@pytest.mark.parametrize(
    ("edges", "affordable"),
    [
        (grid(64), True),
        ((np.arange(1, 4096), np.arange(4095) // 2), True),
        ((np.arange(4096), np.zeros(4096, int)), True),
        (np.random.default_rng(6).integers(4096, size=(2, 20_000)), False),
    ],
    ids=["grid", "tree", "star", "random"],
)
def test_fill_is_foreseen(edges, affordable):
    assert has_small_separators(graph_of(*edges, 4096), 200) == affordable


def test_hopeless_fill_is_refused_before_any_factorisation(monkeypatch):
    monkeypatch.delattr(SparseLDL, "factor")
    jacobian = scattered(np.random.default_rng(7), 2000, 4000, 8)
    with pytest.raises(TooMuchFill):
        KKTSystems(300).factor(Curvature(np.ones(4000)), jacobian, np.zeros(2000), np.ones(4000))


def test_refinement_removes_a_few_bad_directions():
    diagonal = np.r_[1e-9, 1e-7, np.ones(50)]
    solution, _ = refine(lambda v: diagonal * v, lambda v: v / (diagonal + 1e-6), diagonal, 1e-13)
    assert_allclose(solution, 1.0, rtol=1e-4)


def saddle_system(hessian, jacobian, delta):
    diagonal, matrix, correction, _ = hessian
    borders = [] if correction is None else [correction[:2]]
    return saddle.Saddle(diagonal, matrix, jacobian, delta, borders, np.ones(diagonal.size))


@pytest.mark.parametrize("corrected", [False, True], ids=["plain", "low-rank"])
@pytest.mark.parametrize("middle", [2.5, 0.0], ids=["convex", "no-diagonal"])
@pytest.mark.parametrize("shape", SHAPES)
def test_saddle_factors(shape, middle, corrected):
    rng = np.random.default_rng(8)
    jacobian, delta = jacobian_of(shape, rng), rng.choice([1e-13, -0.5, 10.0], M)
    hessian = Curvature(
        np.zeros(N), tridiagonal(rng, middle), low_rank(rng, N) if corrected else None
    )
    solve = saddle.factor(saddle_system(hessian, jacobian, delta))
    assert_solves(solve, whole(hessian.explicit(), jacobian, delta), N, rng, 1e-6)


@pytest.mark.parametrize("fills", ["hessian", "constraints"])
def test_saddle_uses_products_where_the_factors_would_fill(fills, monkeypatch):
    monkeypatch.setattr(SparseLU, "factor", lambda *_: None)
    rng = np.random.default_rng(9)
    n, m = 600, 5 if fills == "hessian" else 250
    design, jacobian, delta = scattered(rng, 300, n, 5), scattered(rng, m, n, 6), np.full(m, 1e-9)
    gram = sparse.csr_array(design.T @ design) if fills == "hessian" else None
    hessian = Curvature(np.ones(n), gram, low_rank(rng, n))
    solve = saddle.factor(saddle_system(hessian, jacobian, delta))
    assert_solves(solve, whole(hessian.explicit(), jacobian, delta), n, rng, 1e-4)
