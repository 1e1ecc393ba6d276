"""Each form of the KKT system with a prox's Jacobian, against one dense solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ippg.hessians.curvature import Correction, Curvature
from ippg.kkt import low_rank
from ippg.kkt.systems import Linearized, factor
from ippg.prox import L1, Ball, GroupL2, Nuclear, Simplex

TERMS = {
    "diagonal": lambda n: L1(0.5),
    "rank one": lambda n: Ball(1.0),
    "rank one, some held": lambda n: Simplex(n / 4),
    "groups": lambda n: GroupL2(np.arange(n).reshape(-1, 3).tolist(), 1.2),
    "spectral": lambda n: Nuclear((n // 6, 6), 1.5),
}
HESSIANS = ["diagonal", "limited memory", "dense", "sparse", "operator"]


def correction(rng, n):
    core = np.diag([-2.0, 9.0 * n, -1.0])
    return Correction(rng.normal(size=(3, n)), core, np.linalg.inv(core))


def hessian_of(kind, rng, n):
    diagonal = np.full(n, 2.0)
    band = sparse.csr_array(sparse.diags([0.4, 1.0, 0.4], [-1, 0, 1], shape=(n, n)))
    return {
        "diagonal": Curvature(diagonal),
        "limited memory": Curvature(diagonal, None, correction(rng, n)),
        "dense": Curvature(diagonal, band.toarray()),
        "sparse": Curvature(diagonal, band),
        "operator": Curvature(diagonal, aslinearoperator(band), None, np.ones(n)),
    }[kind]


def dense_solution(hessian, g, normals, delta, a, b):
    """With d = P z, the infinite curvature of what the prox holds never appears."""
    eye = np.eye(a.size)
    matrix, prox = np.array([hessian.times(axis) for axis in eye]), g.jacobian.apply(eye)
    lift = eye if g.envelope else prox
    top = matrix @ lift + (eye - prox) / g.gamma
    solution = np.linalg.solve(
        np.block([[top, normals.T], [normals @ lift, -np.diag(delta)]]), np.r_[a, b]
    )
    return lift @ solution[: a.size], solution[a.size :]


@pytest.mark.parametrize("envelope", [False, True], ids=["exact", "envelope"])
@pytest.mark.parametrize("kind", HESSIANS)
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    ("n", "m", "store"),
    [(12, 0, np.array), (12, 3, np.array), (12, 40, np.array), (210, 30, sparse.csr_array)],
    ids=["free", "few", "condensed", "sparse"],
)
def test_every_form_gives_the_dense_solution(n, m, store, term, kind, envelope):
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(m, n)) * (rng.random((m, n)) < 6 / n)
    hessian, delta = hessian_of(kind, rng, n), np.full(m, 1e-2)
    g = Linearized(TERMS[term](n)._linearize(rng.normal(size=n), 0.7)[1], 0.7, envelope)
    a, b = rng.normal(size=n), rng.normal(size=m)
    found = factor(hessian, g, store(normals), delta, hessian.absolute_diagonal())(a, b)
    for ours, reference in zip(
        found, dense_solution(hessian, g, normals, delta, a, b), strict=True
    ):
        assert_allclose(ours, reference, atol=1e-4 * np.abs(reference).max(initial=0))


@pytest.mark.parametrize("m", [0, 2])
def test_the_form_without_copies_solves_its_system(m):
    rng, n = np.random.default_rng(1), 10_000
    free, normals = rng.random(n) < 0.6, rng.normal(size=(m, n))
    hessian = Curvature(rng.uniform(1, 3, n), None, correction(rng, n))
    a, b, delta = rng.normal(size=n), rng.normal(size=m), np.full(m, 0.1)
    d, y = low_rank.factor(free / hessian.diagonal, normals, delta, hessian.correction)(a, b)
    assert not d[~free].any()
    assert_allclose((hessian.times(d) + y @ normals)[free], a[free], atol=1e-8)
    assert_allclose(normals @ d - delta * y, b, atol=1e-8)
