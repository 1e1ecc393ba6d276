"""A sequence of KKT systems on one pattern, with their inertia.

    [H    J.T   ] [d]   [a]
    [J    -delta] [y] = [b]

A tiny diagonal makes each one quasi-definite, so that dependent constraints and variables without
curvature need no pivoting, and refinement takes it off again. The factors are sparse or dense,
whichever costs less, and a low-rank part of H borders the sparse ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix, length_of
from ippg.cache import Cache, fetch, pattern_key
from ippg.hessians.curvature import Correction, Curvature
from ippg.kkt.condensed import Condensed, condensed_work
from ippg.kkt.ordering import CHEAP_BLOCK, COSTLY_BLOCK, has_small_separators
from ippg.kkt.pattern import compressed, distinct
from ippg.kkt.refinement import refine
from ippg.kkt.sparse_ldl import Factors, SparseLDL, SymmetricPattern
from ippg.problem.matrices import row_of_each, with_entries

#: Relative to a variable's typical curvature, and to the diagonal of the Schur complement.
_PRIMAL_REGULARISATION, _DUAL_REGULARISATION = 1e-9, 1e-12
#: The second changes by this factor, within this range, where refinement fails.
_CHANGE, _LEAST_DUAL, _MOST_DUAL = 30.0, 1e-14, 1e-9
#: What refinement leaves on, so that a singular system still has one solution. The second does not
#: fade as the barrier holds the variables ever more firmly, which keeps the multipliers finite.
_KEPT_PRIMAL, _KEPT_DUAL = 1e-12, 1e-15
#: A sparse H that alone causes a larger dense block is not worth factoring: L-BFGS does better.
_HESSIAN_BLOCK = 2 * CHEAP_BLOCK


class TooMuchFill(Exception):
    """The factors of this pattern would be too costly."""


class Regularisation:
    """That of the constraints: too much hides their smooth modes, too little lets rounding in."""

    def __init__(self) -> None:
        self.dual = self._used = _DUAL_REGULARISATION

    def take(self) -> float:
        self._used = self.dual
        return self.dual

    def note_failure(self, of_variables: float, of_constraints: float) -> None:
        """Rounding shows in the variables' residual, and regularisation in the constraints'."""
        changed = self._used * (1 / _CHANGE if of_constraints > of_variables else _CHANGE)
        self.dual = min(max(changed, _LEAST_DUAL), _MOST_DUAL)


class KKTFactors(NamedTuple):
    """Those of one system. They last until the next one of the sequence is factored."""

    times: Callable[[Array], Array]
    near: Callable[[Array], Array]
    weights: Array  # they bring the diagonals of H and of its Schur complement to about 1
    n: int
    regularisation: Regularisation

    def solve(self, rhs: Array, tolerance: float) -> Array:
        solution, left = refine(self.times, self.near, rhs, tolerance, self.weights)
        if left is not None:
            self.regularisation.note_failure(length_of(left[: self.n]), length_of(left[self.n :]))
        return solution


class _Layout:
    """Where the entries of H and J lie in the whole sparse matrix."""

    def __init__(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        m, n = jacobian.shape
        size, nodes = n + m, np.arange(n + m, dtype=np.intp)
        constraints, variables = row_of_each(jacobian) + n, jacobian.indices.astype(np.intp)
        parts = [constraints * size + variables, variables * size + constraints]
        if hessian is not None:
            parts.append(row_of_each(hessian) * size + hessian.indices)
        keys = np.concatenate(parts)
        everything = distinct(np.concatenate((keys, nodes * (size + 1))))
        self.slots = np.searchsorted(everything, keys)
        self.pattern = SymmetricPattern(compressed(*np.divmod(everything, size), (size, size)))


class KKTSystems:
    """Serves one solve. `largest_block` bounds the order of any dense block in the factors."""

    def __init__(self, largest_block: float, cache: Cache | None = None) -> None:
        self.largest_block, self._cache = largest_block, cache
        self._patterns: tuple[object, object] | None = None
        self._jacobian: Matrix | None = None
        self._sparse: tuple[_Layout, SparseLDL] | None = None
        self._condensed: Condensed | None = None
        self._dense_work = np.inf
        self._regularisation = Regularisation()

    def factor(
        self, hessian: Curvature, jacobian: Matrix, delta: Array, typical: Array
    ) -> KKTFactors | None:
        """None unless H is positive definite along the constraints.

        `typical` is a positive curvature per variable, beside which a tiny one counts as none.
        Sparse matrices are in compressed rows. Raises `TooMuchFill` before any costly work.
        """
        self._prepare(hessian.matrix, jacobian)
        own, primal = hessian.absolute_diagonal(), _PRIMAL_REGULARISATION * typical
        pivots = own + typical
        schur, rigid = self._squares @ (1 / pivots), self._squares @ (1 / typical)
        # A variable without curvature is a tiny pivot, whose rounding its rows must outweigh.
        dual = self._squares.dot(self._regularisation.take() / pivots + EPS / (own + primal))
        added = np.concatenate((primal, -dual))
        kept = _KEPT_PRIMAL * typical, -_KEPT_DUAL * (rigid + (rigid == 0))
        diagonal = np.concatenate((hessian.diagonal + kept[0], kept[1] - delta))
        weights = np.concatenate((pivots, schur - diagonal[pivots.size :])) ** -0.5
        if self._sparse is not None:
            found = self._factor_sparse(hessian, diagonal, added)
        else:
            found = self._factor_dense(hessian, diagonal, added)
        if found is None or found[1].negative > delta.size:
            return None
        return KKTFactors(found[0], found[1].solve, weights, pivots.size, self._regularisation)

    def _prepare(self, matrix: Matrix | None, jacobian: Matrix) -> None:
        patterns, last = (_pattern_of(matrix), _pattern_of(jacobian)), self._patterns
        is_new = last is None or patterns[0] is not last[0] or patterns[1] is not last[1]
        if jacobian is not self._jacobian:
            self._jacobian = jacobian
            if isinstance(jacobian, np.ndarray):
                self._squares = jacobian * jacobian
            else:
                self._squares = with_entries(jacobian, jacobian.data * jacobian.data)
        if is_new:
            self._choose(matrix, jacobian)
            self._patterns = patterns
        elif self._sparse is not None and self._sparse[1].work > self._dense_work:
            self._sparse = None

    def _choose(self, matrix: Matrix | None, jacobian: Matrix) -> None:
        """Dense factors if sparse ones are sure to cost more; else the first of those will tell."""
        m, n = jacobian.shape
        is_dense = isinstance(jacobian, np.ndarray)
        lengths = np.full(m, float(n)) if is_dense else np.diff(jacobian.indptr).astype(float)
        self._sparse = self._condensed = None
        self._dense_work = (
            condensed_work(lengths, n) if n <= min(self.largest_block, COSTLY_BLOCK) else np.inf
        )
        least_work = lengths.sum() ** 2 / (2 * max(m, n))
        if not (isinstance(matrix, np.ndarray) or least_work > self._dense_work):
            layout = self._layout(matrix, _every_entry(m, n) if is_dense else jacobian)
            if layout is not None:
                self._sparse = layout, SparseLDL(layout.pattern)
        if self._sparse is None and self._dense_work == np.inf:
            raise TooMuchFill

    def _layout(self, matrix: Matrix | None, jacobian: Matrix) -> _Layout | None:
        def build() -> _Layout | None:
            layout = _Layout(matrix, jacobian)
            graph, most = layout.pattern.matrix, self.largest_block
            if has_small_separators(graph, min(_HESSIAN_BLOCK, most)):
                return layout
            bare = _Layout(None, jacobian).pattern.matrix
            if matrix is not None and has_small_separators(bare, CHEAP_BLOCK):
                return None
            return layout if has_small_separators(graph, most) else None

        if self._cache is None:
            return build()
        keys = [None if part is None else pattern_key(part) for part in (matrix, jacobian)]
        return fetch(self._cache, ("KKT layout", *keys, self.largest_block), build)

    def _factor_sparse(
        self, hessian: Curvature, diagonal: Array, added: Array
    ) -> tuple[Callable[[Array], Array], Factors] | None:
        assert self._sparse is not None and self._jacobian is not None
        (layout, ldl), jacobian = self._sparse, self._jacobian
        pattern = layout.pattern
        entries = jacobian.ravel() if isinstance(jacobian, np.ndarray) else jacobian.data
        parts = [entries, entries] + ([] if hessian.matrix is None else [hessian.matrix.data])
        values = np.zeros(pattern.rows.size)
        values[layout.slots] = np.concatenate(parts)
        diagonal = diagonal + values.take(pattern.diagonal)
        values[pattern.diagonal] = diagonal + added
        factors = ldl.factor(values)
        if factors is None:
            return None
        values[pattern.diagonal] = diagonal
        times = with_entries(pattern.matrix, values).__matmul__
        if hessian.correction is None:
            return times, factors
        return _bordered(times, factors, hessian.correction, diagonal.size)

    def _factor_dense(
        self, hessian: Curvature, diagonal: Array, added: Array
    ) -> tuple[Callable[[Array], Array], Factors] | None:
        jacobian, n = self._jacobian, hessian.diagonal.size
        assert jacobian is not None
        transposed, kept = jacobian.T, hessian._replace(diagonal=diagonal[:n])
        self._condensed = self._condensed or Condensed(jacobian)
        factors = self._condensed.factor(
            kept.plus(added[:n]).explicit(), jacobian, transposed, -(diagonal + added)[n:]
        )

        def times(v: Array) -> Array:
            d, y = v[:n], v[n:]
            return np.concatenate(
                (kept.times(d) + transposed.dot(y), jacobian.dot(d) + diagonal[n:] * y)
            )

        return None if factors is None else (times, factors)


def _pattern_of(matrix: Matrix | None) -> object:
    """An object that stays the same for as long as the pattern does."""
    return np.ndarray if isinstance(matrix, np.ndarray) else getattr(matrix, "indices", None)


def _every_entry(m: int, n: int) -> Matrix:
    return sparse.csr_array(np.ones((m, n), bool))


def _bordered(
    times: Callable[[Array], Array], factors: Factors, correction: Correction, size: int
) -> tuple[Callable[[Array], Array], Factors] | None:
    """Take in the low-rank part of H by Woodbury's identity."""
    vectors, core, inverse = correction
    border = np.zeros((len(vectors), size))
    border[:, : vectors.shape[1]] = vectors
    images = np.array([factors.solve(vector) for vector in border])
    capacitance = core - border @ images.T
    if not np.isfinite(capacitance).all():
        return None
    balance = 1 / np.sqrt(np.abs(core).max(axis=1))
    values, axes = np.linalg.eigh(capacitance * balance * balance[:, None])
    axes *= balance[:, None]
    negative = np.count_nonzero(values < 0) - np.count_nonzero(np.linalg.eigvalsh(core) < 0)

    def solve(rhs: Array) -> Array:
        first = factors.solve(rhs)
        return first + (axes @ ((border @ first) @ axes / values)) @ images

    def bordered_times(v: Array) -> Array:
        return times(v) - (inverse @ (border @ v)) @ border

    return bordered_times, Factors(solve, factors.negative + int(negative))
