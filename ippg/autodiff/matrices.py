"""A Jacobian or a Hessian from products with it, few of them if it is sparse."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.autodiff.patterns import Products, probe_pattern
from ippg.problem.differences.colouring import colour_columns
from ippg.problem.matrices import check_dense_size, row_of_each

#: The library's intermediate arrays take this many times their usual memory.
_BATCH = 32
#: A pattern is incomplete if a random product is off by this share of its terms.
_MISMATCH = 1e-8
#: A pattern holds at most this many times the entries that were last seen.
_MOST_GROWTH = 3

#: The matrix, from its reverse and its forward products.
FromProducts: TypeAlias = Callable[[Products, Products], Matrix]


def from_products(
    pattern: Matrix | None, shape: tuple[int, int], has_forward: bool = True
) -> FromProducts:
    if pattern is None:
        return partial(_dense, shape=shape, has_forward=has_forward)
    return SparseMatrices(pattern, has_forward)


def _dense(
    reverse: Products, forward: Products, shape: tuple[int, int], has_forward: bool
) -> Array:
    """By rows or by columns, whichever are fewer."""
    check_dense_size(shape, "A Jacobian from `autodiff`", "Split the constraint, or give `jac`.")
    m, n = shape
    if m <= n or not has_forward:
        return _unit_products(reverse, m)
    return _unit_products(forward, n).T


def _unit_products(products: Products, count: int) -> Array:
    if count <= _BATCH:
        return products(np.eye(count))
    return np.concatenate([products(seeds) for seeds in _unit_seeds(count)])[:count]


def _unit_seeds(count: int) -> Iterator[Array]:
    """The identity in batches of one shape, so that the last may end in rows of zeros."""
    size = -(-count // -(-count // _BATCH))
    return (np.eye(size, count, first) for first in range(0, count, size))


class Compression:
    """Rows that share no column come from one product, by the method of Curtis, Powell and Reid.

    A full column, such as that of a free final time, would leave no such rows. Each of those
    comes from a forward product of its own.
    """

    def __init__(self, pattern: Matrix, has_forward: bool) -> None:
        self.pattern = pattern = sparse.csr_array(pattern)
        pattern.sort_indices()
        (m, n), columns = pattern.shape, pattern.indices
        rows = row_of_each(pattern)
        # The colours are at least as many as the entries in the fullest column that is left.
        counts = np.bincount(columns, minlength=n)
        fullest = np.argsort(-counts, kind="stable")
        apart = int(np.argmin(2 * np.arange(n + 1) + np.append(counts[fullest], 0)))
        apart = apart if has_forward else 0
        place = np.full(n, -1)
        place[fullest[:apart]] = np.arange(apart)
        self._direct = direct = place[columns] >= 0
        rest = (np.ones(np.count_nonzero(~direct)), (columns[~direct], rows[~direct]))
        colours = colour_columns(sparse.csc_array(rest, shape=(n, m)))
        self._from_forward = place[columns[direct]], rows[direct]
        self._from_reverse = colours[rows[~direct]], columns[~direct]
        self._forward_seeds = 1.0 * (place == np.arange(apart)[:, None])
        self._test = np.random.default_rng(0).uniform(1, 2, m)
        coloured = colours == np.arange(colours.max() + 1)[:, None]
        self._reverse_seeds = np.vstack([coloured, self._test])

    def matrix(self, reverse: Products, forward: Products) -> Matrix | None:
        """None if there is a nonzero outside the pattern."""
        pattern, data = self.pattern, np.empty(self.pattern.nnz)
        compressed = _in_batches(reverse, self._reverse_seeds)
        data[~self._direct] = compressed[self._from_reverse]
        if len(self._forward_seeds):
            data[self._direct] = _in_batches(forward, self._forward_seeds)[self._from_forward]
        matrix = sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)
        with np.errstate(all="ignore"):
            return None if self._misses(matrix, compressed[-1]) else matrix

    def _misses(self, matrix: Matrix, test_product: Array) -> bool:
        terms = self._test @ abs(matrix)
        # An entry that cancels to zero keeps the rounding of terms that the matrix does not show.
        allowed = _MISMATCH * (terms + 1e-4 * np.fmax.reduce(terms, initial=0.0))
        return bool((np.abs(self._test @ matrix - test_product) > allowed).any())


class SparseMatrices:
    """Matrices of one function. The pattern follows it into new branches, and to new `args`."""

    def __init__(self, pattern: Matrix, has_forward: bool = True) -> None:
        self._has_forward = has_forward
        self._compression = Compression(pattern, has_forward)

    def __call__(self, reverse: Products, forward: Products) -> Matrix:
        compression = self._compression  # another thread may replace it
        known, matrix = compression.pattern, compression.matrix(reverse, forward)
        if matrix is None and (found := probe_pattern(reverse, known.shape)) is not None:
            # The union serves branches that alternate, but must not gather every pattern ever seen.
            union = known + found
            pattern = union if union.nnz <= _MOST_GROWTH * found.nnz else found
            self._compression = compression = Compression(pattern, self._has_forward)
            matrix = compression.matrix(reverse, forward)
        return _row_by_row(reverse, known.shape[0]) if matrix is None else matrix


def _row_by_row(reverse: Products, m: int) -> Matrix:
    """For a matrix that has no useful pattern here, but may be too large to be dense."""
    batches = [sparse.csr_array(reverse(seeds)) for seeds in _unit_seeds(m)]
    return sparse.csr_array(sparse.vstack(batches, "csr")[:m])


def _in_batches(products: Products, seeds: Array) -> Array:
    """All batches have one shape, since JAX compiles for each."""
    count = len(seeds)
    if count <= _BATCH:
        return products(seeds)
    batches = -(-count // _BATCH)
    padded = np.pad(seeds, ((0, -count % batches), (0, 0)))
    return np.concatenate([products(batch) for batch in np.split(padded, batches)])[:count]
