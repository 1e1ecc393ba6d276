"""Group the columns of a sparse Jacobian so that one probe serves a whole group."""

from __future__ import annotations

from itertools import pairwise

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
    """Each column of a csc pattern in turn takes the first colour that none of its rows holds."""
    starts, rows = pattern.indptr.tolist(), pattern.indices.tolist()
    held, colours = [0] * pattern.shape[0], []  # a row's colours are the bits of an integer
    for start, stop in pairwise(starts):
        own, taken = rows[start:stop], 0
        for row in own:
            taken |= held[row]
        free = ~taken & (taken + 1)
        for row in own:
            held[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, dtype=int)
