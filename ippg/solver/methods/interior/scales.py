"""The units of the variables and rows, as far as the Jacobian shows them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import Array, Matrix
from ippg.problem.matrices import with_entries

#: A guess of a scale counts as much as this many entries of the Jacobian, if weak and if trusted.
_WEAK, _TRUSTED = 0.1, 1e3
_SWEEPS = 6
#: An entry under this share of the largest may be a rounded 0.
_ROUNDING = 1e-14


def equilibrated(magnitudes: Matrix, guess: Array, is_trusted: Array) -> Array:
    """Scales of the variables in which the entries of each row are alike, by their logarithms.

    This follows Curtis and Reid. A start of zeros says nothing of the variables' units.
    """
    stored = magnitudes if isinstance(magnitudes, np.ndarray) else magnitudes.data
    least = _ROUNDING * stored.max(initial=0.0)
    filled = mapped(magnitudes, lambda entries: 1.0 * (entries > least))
    logs = mapped(magnitudes, lambda entries: np.log(np.where(entries > least, entries, 1.0)))
    (m, n), back, trust = magnitudes.shape, filled.T, np.where(is_trusted, _TRUSTED, _WEAK)
    per_row, per_column = np.maximum(filled @ np.ones(n), 1), back @ np.ones(m) + trust
    columns = np.log(guess)
    of_rows, of_columns = logs @ np.ones(n), logs.T @ np.ones(m) - trust * columns
    for _ in range(_SWEEPS):
        columns = (back @ ((of_rows + filled @ columns) / per_row) - of_columns) / per_column
    return np.exp(columns)


def row_lengths(magnitudes: Matrix, scales: Array) -> Array:
    """How far each row moves when the variables move by their scales, at random; or else 1."""
    squares = mapped(magnitudes, np.square) @ (scales * scales)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def mapped(matrix: Matrix, function: Callable[[Array], Array]) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return function(matrix)
    return with_entries(matrix, function(matrix.data))
