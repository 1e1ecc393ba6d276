"""Group the columns of a sparse Jacobian so that one probe serves a whole group."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix


class Colouring:
    """A pattern in column order, with a colour per column. No row holds a colour twice."""

    def __init__(self, pattern: Matrix) -> None:
        self.pattern = sparse.csc_array(pattern)
        self.colours = colour_columns(self.pattern)

    def entries(self, columns: Array) -> tuple[Array, Array]:
        """For each entry of these columns: its place in the pattern, and in `columns`."""
        starts = self.pattern.indptr[columns]
        counts = self.pattern.indptr[columns + 1] - starts
        owners = np.repeat(np.arange(len(columns)), counts)
        return np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners], owners

    def matrix(self, data: Array) -> Matrix:
        pattern = self.pattern
        return sparse.csc_array((data, pattern.indices, pattern.indptr), pattern.shape).tocsr()


def colour_columns(pattern: Matrix) -> Array:
    n = pattern.shape[1]
    by_row = pattern.tocsr()
    by_row.sort_indices()
    counts = np.diff(by_row.indptr)
    if not counts.any():
        return np.zeros(n, dtype=int)
    first, last = by_row.indptr[:-1][counts > 0], by_row.indptr[1:][counts > 0] - 1
    # Columns further apart than the widest row never meet. On a band that is optimal, and the
    # fullest row tells how near it comes otherwise.
    width = int((by_row.indices[last] - by_row.indices[first]).max()) + 1
    banded = np.arange(n) % width
    if width <= 1.5 * counts.max():
        return banded
    general = _independent_sets(pattern.tocoo())
    return general if general.max() < width else banded


def _independent_sets(pattern: Matrix) -> Array:
    """Give each colour a maximal set of columns that share no row, by Luby's rounds."""
    m, n = pattern.shape
    rng = np.random.default_rng(0)
    colours = np.zeros(n, dtype=int)
    left_rows, left_columns = pattern.row, pattern.col
    colour = 0
    while left_columns.size:
        chosen = np.zeros(n, dtype=bool)
        rows, columns = left_rows, left_columns
        while columns.size:
            # A column joins if it outranks every rival in each of its rows. Ranks are drawn
            # afresh, since ones that happen to rise along a chain admit one column per round.
            rank = rng.permutation(n)
            best = np.full(m, -1)
            np.maximum.at(best, rows, rank[columns])
            joins = ~_marked(columns[rank[columns] < best[rows]], n)[columns]
            chosen[columns[joins]] = True
            taken = _marked(rows[joins], m)
            still_free = ~_marked(columns[taken[rows]], n)[columns]
            rows, columns = rows[still_free], columns[still_free]
        colours[chosen] = colour
        waiting = ~chosen[left_columns]
        left_rows, left_columns = left_rows[waiting], left_columns[waiting]
        colour += 1
    return colours


def _marked(indices: Array, size: int) -> Array:
    marks = np.zeros(size, dtype=bool)
    marks[indices] = True
    return marks
