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

from ippg.arrays import Array, Matrix, Step, any_of, dense, product
from ippg.hessians.curvature import Curvature
from ippg.jacobians import FEW_VECTORS, Diagonal, Jacobian, LowRank, Product
from ippg.kkt import Solve, low_rank, saddle
from ippg.kkt.conjugate import conjugate_gradients
from ippg.kkt.saddle import Border, Saddle
from ippg.kkt.sparse_lu import SparseLU

# The most entries that a dense block of rows may have while P is applied to each of them.
_MOST_PRODUCTS = 2e7
# From this many variables, and this share of them free, picking the free ones out does not pay.
_MANY, _MANY_FREE = 20_000, 0.2
# The diagonal of P for an entry that only its low-rank part moves.
_NEARLY_HELD = 1e-8


class Linearized(NamedTuple):
    """g near a prox output."""

    jacobian: Jacobian
    gamma: Step
    envelope: bool


def factor(
    curvature: Curvature, g: Linearized, rows: Matrix, delta: Array, scale: Array
) -> Solve | None:
    """`scale` is the rough size of B's diagonal. None means that only the envelope will do."""
    if curvature.matrix is not None and curvature.is_operator:
        return _matrix_free(curvature, g, rows, delta, scale)
    jacobian, n = g.jacobian, scale.size
    few_rows = rows.shape[0] * n <= _MOST_PRODUCTS and rows.shape[0] <= 2000
    if n >= _MANY and isinstance(jacobian, Diagonal) and _suits_low_rank(curvature, jacobian, rows):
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
            return saddle.by_schur_complement(closed_form, rows, delta, _borders(curvature))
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
    return saddle.factor(
        Saddle(
            curvature.diagonal, curvature.matrix, rows, delta, _borders(curvature), scale, factorer
        )
    )


def _suits_low_rank(curvature: Curvature, jacobian: Diagonal, rows: Matrix) -> bool:
    m, n = rows.shape
    if curvature.matrix is not None or not isinstance(rows, np.ndarray):
        return False
    return m <= saddle.SMALL and np.count_nonzero(jacobian.diagonal) > _MANY_FREE * n


def _borders(curvature: Curvature) -> list[Border]:
    return [] if curvature.correction is None else [curvature.correction[:2]]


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
    borders, vectors, free = _borders(curvature), None, None
    if isinstance(jacobian, LowRank):
        vectors, weights = jacobian.vectors, jacobian.weights
        if np.count_nonzero(weights) < weights.size:
            vectors, weights = vectors[weights.nonzero()[0]], weights[weights != 0]
    if not g.envelope and np.count_nonzero(p) < n:
        if vectors is not None and any_of(with_vector := (p == 0) & _support(vectors)):
            p = np.where(with_vector, _NEARLY_HELD, p)
        free = (p != 0).nonzero()[0]
        p, diagonal, scale, rows = p[free], diagonal[free], scale[free], _columns(rows, free)
        gamma = gamma[free] if isinstance(gamma, np.ndarray) else gamma
        borders = [(border.take(free, 1), core) for border, core in borders]
        vectors = None if vectors is None else _columns(vectors, free)
        if matrix is not None:
            matrix = _columns(matrix[free], free)
    steps = gamma if g.envelope else gamma * p
    diagonal = diagonal + (1 - p) / steps
    if vectors is not None and weights.size:
        # By Woodbury's identity, G gains a term of the same rank. gamma is constant on its rows.
        factors = gamma**0.5 / steps
        if isinstance(vectors, np.ndarray):
            core = np.zeros(2 * weights.shape) if g.envelope else (vectors / p).dot(vectors.T)
            core.ravel()[:: weights.size + 1] += 1 / weights
            borders.append((vectors * factors, core))
        else:
            core = 1 / weights + (0 if g.envelope else vectors.power(2) @ (1 / p))
            vectors = vectors.multiply(factors * np.ones(p.size))
            rows = sparse.vstack([sparse.csr_array(rows), vectors], "csr")
            delta = np.concatenate((delta, -core))
    inner = saddle.factor(Saddle(diagonal, matrix, rows, delta, borders, scale))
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


def _support(vectors: Matrix) -> Array:
    if isinstance(vectors, np.ndarray):
        return np.logical_or.reduce(vectors, 0)
    return abs(vectors).sum(axis=0) != 0


def _columns(matrix: Matrix, chosen: Array) -> Matrix:
    return matrix.take(chosen, 1) if isinstance(matrix, np.ndarray) else matrix[:, chosen]


def _with_dense_jacobian(curvature: Curvature, g: Linearized, rows: Matrix, delta: Array) -> Solve:
    """Solve for z with d = P z, which needs no inverse of P."""
    n, rows = curvature.diagonal.size, dense(rows)
    identity = np.eye(n)
    jacobian = g.jacobian.apply(identity)
    lift = identity if g.envelope else jacobian
    top = product(curvature.explicit(), lift) + (identity - jacobian) / g.gamma
    whole = np.block([[top, rows.T], [rows @ lift, -np.diag(delta)]])
    solve_all = saddle.lu(whole.T.copy(), np.abs(whole).max(axis=1))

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
