"""Compare a Jacobian and its resolvent with central differences of the prox."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from ippg.jacobians import Diagonal, LowRank


def assert_jacobian(op, v, step):
    n, h = len(v), 1e-6
    moved = [op._prox(v + h * axis, step) - op._prox(v - h * axis, step) for axis in np.eye(n)]
    jacobian = op._linearize(v, step)[1]
    full = jacobian.apply(np.eye(n))
    assert_allclose(full, np.array(moved) / (2 * h), atol=1e-6)
    assert_allclose(full, full.T, atol=1e-12)

    rng = np.random.default_rng(2)
    rows = rng.normal(size=(3, n))
    assert_allclose(jacobian.apply(rows[0]), full @ rows[0], atol=1e-12)
    assert jacobian.apply(rows[:0]).shape == (0, n)
    for a, b in [(0.7, 2.0), (np.full(n, 0.7), np.full(n, 2.0)), rng.uniform(0.5, 2.0, (2, n))]:
        solve = jacobian.resolvent(a, b)
        if solve is None:
            assert np.ptp(a) > 0
            assert not isinstance(jacobian, Diagonal | LowRank)
            continue
        system = np.diag(a * np.ones(n)) + np.diag(b * np.ones(n)) @ full
        assert_allclose(solve(rows) @ system.T, rows, atol=1e-9)
        assert_allclose(system @ solve(rows[0]), rows[0], atol=1e-9)


def assert_low_rank(jacobian):
    """Check that the stated factors give the same products, and return the vectors."""
    vectors = jacobian.vectors
    vectors = vectors.toarray() if sparse.issparse(vectors) else vectors
    rebuilt = np.diag(jacobian.diagonal) + vectors.T * jacobian.weights @ vectors
    assert_allclose(rebuilt, jacobian.apply(np.eye(len(rebuilt))), atol=1e-13)
    return vectors
