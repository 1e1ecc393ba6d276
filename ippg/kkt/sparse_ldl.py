"""Symmetric factorisations with a fixed order of pivots, which therefore show the inertia."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ippg.arrays import EPS, Array, Matrix, length_of

#: Added to an equilibrated KKT matrix so that it needs no pivoting; refinement takes them off.
#: A constraint's pivot costs the rounding error over the second in the variables' curvature.
_PRIMAL_REGULARISATION, _DUAL_REGULARISATION = 1e-12, 1e-11
_ROUNDINGS = 100.0
_MOST_REFINEMENTS = 10
#: At this tolerance or a looser one, a small residual is enough.
_ROUGH = 1e-4
#: A relative residual that no refinement improves.
_ROUNDING = 1e-14
#: A step that leaves this share of the residual shows a singular system, or only rounding.
_STAGNATION = 0.9


class Factors(NamedTuple):
    solve: Callable[[Array], Array]  # for a vector or for columns
    negative: int  # how many eigenvalues are


class _Block(NamedTuple):
    """Part of a pattern, in compressed rows."""

    slots: Array
    indices: Array
    starts: Array
    shape: tuple[int, int]

    def matrix(self, values: Array) -> sparse.csr_matrix:
        return sparse.csr_matrix((values[self.slots], self.indices, self.starts), shape=self.shape)


class OrderedPattern:
    """A symmetric pattern in compressed columns, permuted once to reduce fill."""

    def __init__(self, graph: Matrix, order: Array) -> None:
        self.size = graph.shape[0]
        self.order = order
        self.places = np.empty(self.size, np.int64)
        self.places[self.order] = np.arange(self.size)
        entries = graph.tocoo()
        self._keys = np.sort(self._key(entries.row, entries.col))
        self.columns, rows = np.divmod(self._keys, self.size)
        self.rows = rows.astype(np.int32)
        self._starts = np.searchsorted(self.columns, np.arange(self.size + 1)).astype(np.int32)
        self.diagonal = (rows == self.columns).nonzero()[0]
        #: How many of the first pivots are adjacent to none of the others.
        self._leading = k = int(self.columns[rows < self.columns].min(initial=self.size - 1))
        first, rest = range(k), range(k, self.size)
        self._blocks = self._block(first, rest), self._block(rest, first), self._block(rest, rest)

    def slots(self, i: Array, j: Array) -> Array | None:
        """Where these entries of the unpermuted matrix are stored; None if some are not."""
        keys = self._key(i, j)
        slots = np.minimum(np.searchsorted(self._keys, keys), self._keys.size - 1)
        return slots if np.array_equal(self._keys[slots], keys) else None

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of all entries of the unpermuted matrix."""
        return self.order[self.rows], self.order[self.columns]

    def matrix(self, values: Array) -> sparse.csc_matrix:
        """The permuted matrix that has these values in its slots."""
        matrix = sparse.csc_matrix((values, self.rows, self._starts), shape=(self.size, self.size))
        matrix.has_canonical_format = True
        return matrix

    def factor(self, values: Array) -> Factors | None:
        """L D L.T of the permuted matrix. None if a pivot is zero or not finite.

        SuperLU's cost is mostly per column, so the leading diagonal block is eliminated here.
        """
        k = self._leading
        pivots = values[self.diagonal[:k]]
        if not (np.isfinite(pivots).all() and pivots.all()):
            return None
        upper, lower, corner = (block.matrix(values) for block in self._blocks)
        upper.data /= np.repeat(pivots, np.diff(upper.indptr))
        inner = _factor_in_order((corner - lower @ upper).T)
        if inner is None:
            return None

        def solve(rhs: Array) -> Array:
            first = (rhs[:k].T / pivots).T
            rest = inner.solve(rhs[k:] - lower @ first)
            return np.concatenate((first - upper @ rest, rest))

        return Factors(solve, inner.negative + int(np.count_nonzero(pivots < 0)))

    def _block(self, rows: range, columns: range) -> _Block:
        # By symmetry, the compressed columns serve as compressed rows.
        inside = (rows.start <= self.columns) & (self.columns < rows.stop)
        slots = (inside & (columns.start <= self.rows) & (self.rows < columns.stop)).nonzero()[0]
        starts = np.searchsorted(self.columns[slots], np.arange(rows.start, rows.stop + 1))
        shape = len(rows), len(columns)
        return _Block(slots, self.rows[slots] - columns.start, starts.astype(np.int32), shape)

    def _key(self, i: Array, j: Array) -> Array:
        return self.places[j] * self.size + self.places[i]


class Regulariser:
    """Gives the diagonal that makes an equilibrated KKT matrix on n variables quasi-definite."""

    def __init__(self, pattern: OrderedPattern, n: int) -> None:
        self._pattern, is_variable = pattern, pattern.order < n
        self._least = np.where(is_variable, _PRIMAL_REGULARISATION, -_DUAL_REGULARISATION)
        links = is_variable[pattern.columns] & ~is_variable[pattern.rows]
        follows = np.zeros(pattern.size, bool)
        follows[pattern.columns[links & (pattern.rows < pattern.columns)]] = True
        #: The entries of the variables that are eliminated before all their constraints.
        self._early = (links & ~follows[pattern.columns]).nonzero()[0]

    def __call__(self, values: Array) -> Array:
        """An early variable may be a tiny pivot, whose rounding its constraints must outweigh."""
        pattern, early = self._pattern, self._early
        pivots = np.abs(values[pattern.diagonal[pattern.columns[early]]]) + _PRIMAL_REGULARISATION
        growth = np.bincount(pattern.rows[early], values[early] ** 2 / pivots, pattern.size)
        return self._least - _ROUNDINGS * EPS * growth


def _factor_in_order(matrix: sparse.csc_matrix) -> Factors | None:
    """SuperLU with the diagonal as pivots, which a quasi-definite matrix allows in every order."""
    try:
        # Sparse problems have small supernodes, for which SuperLU's default panels are too wide.
        factors = splu(
            matrix, "NATURAL", 0.0, relax=1, panel_size=3, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    pivots = factors.U.diagonal()
    if not (np.isfinite(pivots).all() and np.array_equal(factors.perm_r, factors.perm_c)):
        return None
    return Factors(factors.solve, int(np.count_nonzero(pivots < 0)))


def refine(
    times: Callable[[Array], Array], near: Callable[[Array], Array], rhs: Array, tolerance: float
) -> tuple[Array, float]:
    """Solve times(x) = rhs, given the solver of a system nearby; also the relative residual.

    This is the generalised conjugate residual method. Unlike plain iterative refinement, it
    removes the few directions in which the two systems differ much at one step each. A small
    residual can hide a large error, so it also goes on until its corrections are small.
    """
    size = length_of(rhs)
    if size == 0:
        return np.zeros_like(rhs), 0.0
    solution = near(rhs)
    residual = rhs - times(solution)
    error, settled = length_of(residual), tolerance >= _ROUGH
    basis: list[tuple[Array, Array]] = []
    for _ in range(_MOST_REFINEMENTS):
        if not error > (tolerance if settled else _ROUNDING) * size:
            break
        move = near(residual)
        image = times(move)
        for old_move, old_image in basis:
            overlap = image.dot(old_image)
            move, image = move - overlap * old_move, image - overlap * old_image
        length = length_of(image)
        if not length > 0:
            break
        move, image = move / length, image / length
        basis.append((move, image))
        share = image.dot(residual)
        solution, residual = solution + share * move, residual - share * image
        settled = abs(share) * length_of(move) <= tolerance**0.25 * length_of(solution)
        error, before = length_of(residual), error
        if len(basis) > 1 and error > _STAGNATION * before:
            break
    return solution, error / size
