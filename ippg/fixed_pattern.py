"""Matrices whose entries come as a flat array, in an order that never changes."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.problem.matrices import SMALL_ENTRIES

#: A matrix that is fuller than this takes less memory and time as a dense one.
_FULL = 2 / 3


class FixedPattern:
    """Repeated entries are summed. With `mirrored`, one triangle stands for a symmetric matrix."""

    def __init__(
        self, rows: Array, columns: Array, shape: tuple[int, int], mirrored: bool = False
    ) -> None:
        (m, n), self.shape, self.count = shape, shape, len(rows)
        rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        self._mirrored = np.flatnonzero(rows != columns) if mirrored else np.zeros(0, int)
        self._places = np.append(rows * n + columns, (columns * n + rows)[self._mirrored])
        self._size, self._structure = m * n, None
        if m * n <= SMALL_ENTRIES:
            return
        entries, places = np.unique(self._places, return_inverse=True)
        if len(entries) < _FULL * m * n:
            starts = np.searchsorted(entries, np.arange(m + 1, dtype=np.int64) * n)
            self._structure = sparse.csr_array((np.ones(len(entries)), entries % n, starts), shape)
            self._places, self._size = places, len(entries)

    def matrix(self, values: Array) -> Matrix:
        if self._mirrored.size:
            values = np.concatenate([values, values[self._mirrored]])
        data = np.bincount(self._places, values, self._size).astype(float, copy=False)
        if (structure := self._structure) is None:
            return data.reshape(self.shape)
        return sparse.csr_array((data, structure.indices, structure.indptr), self.shape)
