"""The linear system of a Newton step, factored in the way that fits its structure.

Every factorisation here solves, for d and y,

    (B + G) d + A.T y = a,      A d - delta * y = b,

where B is the model's curvature, A holds the active rows, and G is the curvature of g that the
prox's Jacobian P reveals: (inverse(P) - I) / gamma, which is infinite where P is 0, or
(I - P) / gamma for g's Moreau envelope.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, Step, dense, product
from ippg.hessians.curvature import Curvature
from ippg.kkt import Solve, low_rank, saddle
from ippg.kkt.conjugate import conjugate_gradients
from ippg.kkt.saddle import Saddle
from ippg.kkt.sparse_lu import SparseLU
from ippg.prox._jacobians import FEW_VECTORS, Diagonal, Jacobian, LowRank, Product

# The most entries that a dense block of rows may have while P is applied to each of them.
_MOST_PRODUCTS = 2e7
# From this many variables, and this share of them free, picking the free ones out does not pay.
_MANY, _MANY_FREE = 20_000, 0.2


class Linearized(NamedTuple):
    """g near a prox output."""

    jacobian: Jacobian
    gamma: Step
    envelope: bool


def factor(
    curvature: Curvature, g: Linearized, rows: Matrix, delta: Array, scale: Array
) -> Solve | None:
    """`scale` is the rough size of B's diagonal. None means that only the envelope will do."""
    if curvature.is_operator:
        return _matrix_free(curvature, g, rows, delta, scale)
    jacobian, n = g.jacobian, scale.size
    few_rows = rows.shape[0] * n <= _MOST_PRODUCTS and rows.shape[0] <= 2000
    if isinstance(jacobian, Diagonal) and _suits_low_rank(curvature, jacobian, rows):
        p, gamma = jacobian.diagonal, g.gamma
        moving = 1.0 if g.envelope else p
        inverse = moving / (moving * curvature.diagonal + (1 - p) / gamma)
        return low_rank.factor(inverse, rows, delta, curvature.correction)
    if isinstance(jacobian, Diagonal) or (
        isinstance(jacobian, LowRank)
        and not (len(jacobian.weights) > FEW_VECTORS and curvature.matrix is None and few_rows)
    ):
        return _on_free_entries(curvature, g, rows, delta, scale)
    if curvature.matrix is None and few_rows:
        closed_form = _inverse_of_diagonal_part(curvature.diagonal, g)
        if closed_form is not None:
            return saddle.by_schur_complement(closed_form, *_stack(curvature, rows, delta))
    if n <= saddle.SMALL or curvature.is_dense:
        return _with_dense_jacobian(curvature, g, rows, delta)
    if g.envelope:
        return _matrix_free(curvature, g, rows, delta, scale)
    if not few_rows:
        return None
    # With 1 / gamma for B's diagonal, the inverse is gamma * P whatever P is.
    near = Curvature(np.full(n, 1.0) / g.gamma)
    start = factor(near, g, rows, delta, scale)
    assert start is not None
    return conjugate_gradients(start, curvature.plus(-near.diagonal).times)


def factor_smooth(
    curvature: Curvature, rows: Matrix, delta: Array, scale: Array, factorer: SparseLU | None = None
) -> Solve:
    """The system without g."""
    if curvature.is_operator:
        near = factor_smooth(Curvature(scale), rows, delta, scale, factorer)
        return conjugate_gradients(near, curvature.plus(-scale).times)
    border, core = None, None
    if curvature.correction is not None:
        border, core = curvature.correction.factor, -curvature.correction.core
    return saddle.factor(
        Saddle(curvature.diagonal, curvature.matrix, rows, delta, border, core, scale, factorer)
    )


def _suits_low_rank(curvature: Curvature, jacobian: Diagonal, rows: Matrix) -> bool:
    m, n = rows.shape
    if n < _MANY or curvature.matrix is not None or not isinstance(rows, np.ndarray):
        return False
    return m <= saddle.SMALL and np.count_nonzero(jacobian.diagonal) > _MANY_FREE * n


def _stack(curvature: Curvature, rows: Matrix, delta: Array) -> tuple[Array, Array, int]:
    rows = dense(rows)
    if curvature.correction is None:
        return rows, np.diag(delta), delta.size
    border, core, _ = curvature.correction
    return np.concatenate((rows, border)), saddle.join(delta, -core), delta.size


def _inverse_of_diagonal_part(diagonal: Array, g: Linearized) -> Product | None:
    """The product with inverse(diag(diagonal) + G), if it has a closed form."""
    jacobian, gamma = g.jacobian, g.gamma
    if g.envelope:
        return jacobian.resolvent(diagonal + 1 / gamma, -1 / gamma)
    if np.abs(diagonal * gamma - 1).max() < 1e-12:
        return lambda rows: gamma * jacobian.apply(rows)
    return jacobian.through_resolvent(1 / gamma, diagonal - 1 / gamma)


def _on_free_entries(
    curvature: Curvature, g: Linearized, rows: Matrix, delta: Array, scale: Array
) -> Solve:
    """Drop the entries that the prox holds still; P's low-rank part joins the rows."""
    jacobian, n, m = g.jacobian, scale.size, delta.size
    assert isinstance(jacobian, Diagonal | LowRank)
    p, gamma, matrix, diagonal = jacobian.diagonal, g.gamma, curvature.matrix, curvature.diagonal
    vectors = jacobian.vectors if isinstance(jacobian, LowRank) else None
    border, core = None, None
    if curvature.correction is not None:
        border, core = curvature.correction.factor, -curvature.correction.core
    free = None
    if not g.envelope:
        if vectors is not None:
            p = np.where((p == 0) & (abs(vectors).sum(axis=0) > 0), 1e-8, p)
        if np.count_nonzero(p) < n:
            free = (p != 0).nonzero()[0]
            p, diagonal, scale = p[free], diagonal[free], scale[free]
            gamma = gamma[free] if np.ndim(gamma) else gamma
            rows, border, vectors = (saddle.columns(a, free) for a in (rows, border, vectors))
            matrix = None if matrix is None else saddle.columns(matrix[free], free)
    held = 1.0 if g.envelope else p
    diagonal = diagonal + (1 - p) / (gamma * held)
    if vectors is not None and vectors.shape[0]:
        assert isinstance(jacobian, LowRank)
        used = (jacobian.weights != 0).nonzero()[0]
        vectors, weights = vectors[used], jacobian.weights[used]
        # By Woodbury's identity, G gains a term of the same rank. gamma is constant on its rows.
        root = np.sqrt(gamma) * held * np.ones(p.size)
        if sparse.issparse(vectors):
            extra = 1 / weights + (0 if g.envelope else vectors.power(2) @ (1 / p))
            rows = sparse.vstack([sparse.csr_array(rows), vectors.multiply(1 / root)], "csr")
            delta = np.concatenate((delta, -extra))
        else:
            extra = -np.diag(1 / weights) - (0 if g.envelope else (vectors / p) @ vectors.T)
            if border is None or core is None:
                border, core = vectors / root, extra
            else:
                border, core = np.concatenate((border, vectors / root)), saddle.join(core, extra)
    inner = saddle.factor(Saddle(diagonal, matrix, rows, delta, border, core, scale))
    if free is None and delta.size == m:
        return inner

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        if delta.size > m:
            b = np.concatenate((b, np.zeros(delta.size - m)))
        part, y = inner(a if free is None else a[free], b)
        if free is None:
            return part, y[:m]
        d = np.zeros(n)
        d[free] = part
        return d, y[:m]

    return solve


def _with_dense_jacobian(curvature: Curvature, g: Linearized, rows: Matrix, delta: Array) -> Solve:
    """Solve for z with d = P z, which needs no inverse of P."""
    n, rows = curvature.diagonal.size, dense(rows)
    identity = np.eye(n)
    jacobian = g.jacobian.apply(identity)
    lift = identity if g.envelope else jacobian
    top = product(curvature.explicit(), lift) + (identity - jacobian) / g.gamma
    solve_all = saddle.lu(np.block([[top, rows.T], [rows @ lift, -np.diag(delta)]]))

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        solution = solve_all(np.concatenate((a, b)))
        return lift @ solution[:n], solution[n:]

    return solve


def _matrix_free(
    curvature: Curvature, g: Linearized, rows: Matrix, delta: Array, scale: Array
) -> Solve | None:
    """Conjugate gradients on what has only products, preconditioned by all the rest."""
    near = Curvature(scale) if curvature.is_operator else curvature
    remainder = curvature.plus(-scale).times if curvature.is_operator else np.zeros_like
    if isinstance(g.jacobian, Diagonal | LowRank) or not g.envelope:
        start = factor(near, g, rows, delta, scale)
        return None if start is None else conjugate_gradients(start, remainder)
    start = factor_smooth(near, rows, delta, scale)
    return conjugate_gradients(start, lambda d: remainder(d) + (d - g.jacobian.apply(d)) / g.gamma)
