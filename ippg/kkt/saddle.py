"""Factorisations of a symmetric saddle-point system with a low-rank border.

    [diag + matrix   rows.T   border.T] [d]   [a]
    [rows            -delta           ] [y] = [b]
    [border                   core    ] [.]   [0]

A singular system gives NaN, never an exception.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ippg.arrays import Array, Matrix, dense, product
from ippg.kkt import Solve
from ippg.kkt.conjugate import conjugate_gradients
from ippg.kkt.ordering import CHEAP_BLOCK, COSTLY_BLOCK
from ippg.kkt.sparse_lu import SparseLU

#: Up to this order, dense LAPACK beats anything cleverer.
SMALL = 200


Border: TypeAlias = tuple[Array, Array]


class Saddle(NamedTuple):
    diagonal: Array
    matrix: Matrix | None
    rows: Matrix
    delta: Array
    #: Pairs of a border and its core. Each adds -border.T @ inverse(core) @ border to the matrix.
    borders: list[Border]
    scale: Array  # the rough size of the diagonal, for equilibration
    factorer: SparseLU | None = None  # given where many systems share one pattern


def factor(system: Saddle) -> Solve:
    m, n = system.rows.shape
    thin = m <= SMALL or isinstance(system.rows, np.ndarray) or system.rows.nnz > 0.2 * m * n
    if m > 2 * n + 10 and (n <= SMALL or thin):
        return _condensed(system)
    if system.matrix is None and thin and n > m and m * n <= 5e7:
        return _low_rank(system)
    if n + m <= SMALL or isinstance(system.matrix, np.ndarray) or (thin and m >= n):
        return _dense(system)
    return _sparse(system) or _iterative(system)


def lu(matrix: Array, sizes: Array) -> Callable[[Array], Array]:
    """Factor the transpose of `matrix`, which is overwritten. `sizes` are those of its diagonal.

    Only the rows are equilibrated, since the choice of pivots does not depend on the columns.
    """
    if not matrix.size:
        return lambda rhs: rhs
    units = np.where(sizes, sizes, 1.0) ** -0.5
    matrix *= units
    factors, pivots, _ = lapack.dgetrf(matrix.T, 1)
    return lambda rhs: lapack.dgetrs(factors, pivots, units * rhs, 0, 1)[0]


def lower_right(delta: Array, borders: list[Border]) -> Array:
    """The block of the system that the rows and the borders share, with its sign changed."""
    at = delta.size
    size = at + sum(len(core) for _, core in borders)
    block = np.zeros((size, size))
    block.ravel()[: at * (size + 1) : size + 1] = delta
    for _, core in borders:
        part = slice(at, at := at + len(core))
        np.negative(core, block[part, part])
    return block


def stacked(rows: Matrix, borders: list[Border]) -> Array:
    rows = dense(rows)
    return np.concatenate([rows] + [border for border, _ in borders]) if borders else rows


def factor_schur(gram: Array, corner: Array) -> Callable[[Array], Array]:
    """Factor gram + corner. `gram` is overwritten."""
    gram += corner
    return lu(gram, np.abs(gram.diagonal()) + np.abs(corner.diagonal()))


def by_schur_complement(
    inverse: Callable[[Array], Array], rows: Matrix, delta: Array, borders: list[Border]
) -> Solve:
    """Eliminate d, given the product with the inverse of its block."""
    below, m = stacked(rows, borders), delta.size
    images = inverse(below) if len(below) else below
    solve_small = factor_schur(images.dot(below.T), lower_right(delta, borders))

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        rhs = images.dot(a)
        rhs[:m] -= b
        forces = solve_small(rhs)
        return inverse(a - forces.dot(below)), forces[:m]

    return solve


def _low_rank(system: Saddle) -> Solve:
    inverse = partial(np.multiply, 1 / system.diagonal)
    return by_schur_complement(inverse, system.rows, system.delta, system.borders)


def _dense(system: Saddle) -> Solve:
    m, n = system.rows.shape
    below, corner = stacked(system.rows, system.borders), lower_right(system.delta, system.borders)
    size = n + len(below)
    whole = np.zeros((size, size))
    if system.matrix is not None:
        whole[:n, :n] = dense(system.matrix)
    whole.ravel()[: n * (size + 1) : size + 1] += system.diagonal
    whole[n:, :n], whole[:n, n:], whole[n:, n:] = below, below.T, -corner
    own = np.maximum(system.scale, system.diagonal)
    lengths = (below * below).dot(1 / own) + np.abs(corner.diagonal())
    solve_all = lu(whole, np.concatenate((own, lengths)))
    padding = np.zeros(size - n - m)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        solution = solve_all(np.concatenate((a, b, padding)))
        return solution[:n], solution[n : n + m]

    return solve


def _condensed(system: Saddle) -> Solve:
    """Eliminate y: n by n, however many rows there are."""
    rows = system.rows
    lengths = (rows * rows) @ (1 / system.scale)
    # Stiffer rows would round the curvature away; Newton's iteration makes up the difference.
    delta = np.copysign(np.maximum(np.abs(system.delta), 1e-10 * lengths + 1e-300), system.delta)
    weighed = rows * (1 / delta)[:, None]
    matrix = dense(rows.T @ weighed) if sparse.issparse(rows) else product(rows.T, weighed)
    if system.matrix is not None:
        matrix += dense(system.matrix)
    none, scale = np.zeros(0), system.scale + np.abs(matrix.diagonal())
    inner = _dense(system._replace(matrix=matrix, rows=matrix[:0], delta=none, scale=scale))

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        d = inner(a + rows.T @ (b / delta), none)[0]
        return d, (rows @ d - b) / delta

    return solve


def _sparse(system: Saddle) -> Solve | None:
    """Factor the sparse part, unless it fills in. Dense rows join the border."""
    m, n = system.rows.shape
    rows = sparse.csr_array(system.rows)
    counts = np.diff(rows.indptr)
    heavy = counts > max(50, 10 * np.sqrt(n))
    if heavy.sum() > SMALL:
        heavy[:] = False
    light = ~heavy
    rows, apart = (rows[light], rows[heavy]) if heavy.any() else (rows, np.zeros((0, n)))
    solve_sparse = _sparse_lu(system._replace(rows=rows, delta=system.delta[light]))
    if solve_sparse is None:
        return None
    bordered = None
    if apart.shape[0] or system.borders:
        padding = (0, 0), (0, rows.shape[0])
        borders = [(np.pad(border, padding), core) for border, core in system.borders]
        apart = np.pad(dense(apart), padding)
        bordered = by_schur_complement(solve_sparse, apart, system.delta[heavy], borders)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        y, rhs = np.empty(m), np.concatenate((a, b[light]))
        if bordered is None:
            solution = solve_sparse(rhs)
        else:
            solution, y[heavy] = bordered(rhs, b[heavy])
        y[light] = solution[n:]
        return solution[:n], y

    return solve


def _sparse_lu(system: Saddle) -> Callable[[Array], Array] | None:
    m, n = system.rows.shape
    rows, every = system.rows, np.arange(n + m)
    row, column = np.repeat(every[:m], np.diff(rows.indptr)), rows.indices
    i, j = [every, row + n, column], [every, column, row + n]
    values = [np.concatenate((system.diagonal, -system.delta)), rows.data, rows.data]
    if system.matrix is not None:
        matrix = system.matrix.tocoo()
        i, j, values = [*i, matrix.row], [*j, matrix.col], [*values, matrix.data]
    inverse = 1 / np.maximum(system.scale, system.diagonal)
    lengths = np.bincount(row, rows.data**2 * inverse[column], m) + np.abs(system.delta)
    units = np.sqrt(np.concatenate((inverse, 1 / (lengths + (lengths == 0)))))
    at = np.concatenate(i), np.concatenate(j)
    entries = np.concatenate(values) * units[at[0]] * units[at[1]]
    # Products with the Hessian work well, so it has to be cheap to factor. The rows need not be.
    largest_block = COSTLY_BLOCK if system.matrix is None or m > SMALL else CHEAP_BLOCK
    solve = (system.factorer or SparseLU()).factor(entries, *at, n, largest_block)
    return None if solve is None else lambda rhs: solve((rhs * units).T).T * units


def _iterative(system: Saddle) -> Solve:
    """For factors that would fill in: use the matrix by products, or failing that the rows."""
    matrix = system.matrix
    if matrix is None:
        return _by_row_products(system)
    kept = np.abs(matrix.diagonal())
    near = factor(system._replace(diagonal=system.diagonal + kept, matrix=None, factorer=None))
    return conjugate_gradients(near, lambda d: matrix @ d - kept * d)


def _by_row_products(system: Saddle) -> Solve:
    """Conjugate gradients on the Schur complement, scaled by its diagonal."""
    rows, none = system.rows, np.zeros(0)
    alone = _low_rank(system._replace(rows=np.zeros((0, rows.shape[1])), delta=none))
    own = (rows * rows) @ (1 / np.abs(system.diagonal))
    whole = np.abs(own + system.delta) + 1e-300
    solve_schur = conjugate_gradients(
        lambda rhs, _: (rhs / whole, none),
        lambda y: rows @ alone(rows.T @ y, none)[0] + (system.delta - whole) * y,
    )

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        y = solve_schur(rows @ alone(a, none)[0] - b, none)[0]
        return alone(a - rows.T @ y, none)[0], y

    return solve
