"""Sparse matrices whose pattern is fixed once, so that each step only fills in their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.problem.matrices import row_of_each, with_entries


class Entries(NamedTuple):
    """Repeated positions add up. `rows` is the same object for as long as the positions stay."""

    rows: Array
    columns: Array
    values: Array


def distinct(keys: Array) -> Array:
    """`np.unique`, which hashes integers and is several times slower on a pattern."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def compressed(rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    """The csr_array of zeros at these positions, which are distinct and sorted by row."""
    starts = np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32)
    return sparse.csr_array((np.zeros(rows.size), columns.astype(np.int32), starts), shape=shape)


def pairs_within_rows(rows: Array) -> tuple[Array, Array]:
    """Each ordered pair of entries that share a row, given the sorted rows of the entries."""
    lengths = np.bincount(rows)
    partners, starts = lengths[rows], (np.cumsum(lengths) - lengths)[rows]
    first = np.repeat(np.arange(rows.size), partners)
    return first, np.arange(first.size) + (starts - np.cumsum(partners) + partners)[first]


class Reader:
    """Reads a sequence of matrices, dense or in compressed rows, as entries."""

    def __init__(self) -> None:
        self._rows = self._columns = self._cells = np.zeros(0, np.intp)
        self._structure: tuple[bytes, bytes] | None = None

    def __call__(self, matrix: Matrix) -> Entries:
        values = self._dense(matrix) if isinstance(matrix, np.ndarray) else self._sparse(matrix)
        return Entries(self._rows, self._columns, values)

    def _sparse(self, matrix: Matrix) -> Array:
        structure = matrix.indptr.tobytes(), matrix.indices.tobytes()
        if structure != self._structure:
            self._rows, self._columns = row_of_each(matrix), matrix.indices.astype(np.intp)
            self._structure = structure
        return matrix.data

    def _dense(self, matrix: Array) -> Array:
        values, filled = matrix.take(self._cells), matrix != 0
        if self._structure or np.count_nonzero(values) != np.count_nonzero(filled):
            np.put(filled, self._cells, True)
            self._cells, self._structure = np.flatnonzero(filled), None
            self._rows, self._columns = np.divmod(self._cells, matrix.shape[1])
            values = matrix.take(self._cells)
        return values


class Assembler:
    """Sums entries into one csr_array. Its `indices` is the same object until a new entry appears.

    Entries come and go as they pass through zero, so it keeps all that it has ever seen.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._keys = self._slots = np.zeros(0, np.intp)
        self._sources: list[Array] = []
        self._template: Matrix | None = None

    def __call__(self, parts: Sequence[Entries]) -> Matrix:
        sources = self._sources
        if len(parts) != len(sources) or any(
            part.rows is not rows for part, rows in zip(parts, sources, strict=True)
        ):
            self._place(parts)
        values = parts[0].values if len(parts) == 1 else np.concatenate([p.values for p in parts])
        total = np.bincount(self._slots, values, self._keys.size).astype(float, copy=False)
        return with_entries(self._template, total)

    def _place(self, parts: Sequence[Entries]) -> None:
        width = self._shape[1]
        keys = np.concatenate([part.rows * width + part.columns for part in parts])
        union = distinct(np.concatenate((self._keys, keys)))
        if self._template is None or union.size > self._keys.size:
            self._keys = union
            self._template = compressed(*np.divmod(union, width), self._shape)
        self._slots = np.searchsorted(self._keys, keys)
        self._sources = [part.rows for part in parts]
