"""A KKT system whose Hessian is diagonal plus low rank, for very many variables.

It is solved by the Schur complement, as in `saddle.py`, but no matrix with a column per variable is
copied: at a million variables each copy would outweigh the rest of the solve.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.hessians.curvature import Correction
from ippg.kkt import Solve
from ippg.kkt.saddle import factor_schur, lower_right

#: Columns per block, so that a block stays in the processor's cache.
_BLOCK = 4096


def factor(inverse: Array, normals: Array, delta: Array, correction: Correction | None) -> Solve:
    """`inverse` is that of the diagonal, with 0 for a variable that is held still."""
    m, n = normals.shape
    border = np.zeros((0, n)) if correction is None else correction.factor
    corner = lower_right(delta, [] if correction is None else [correction[:2]])
    schur = np.zeros(corner.shape)
    for first in range(0, n, _BLOCK):
        part = slice(first, first + _BLOCK)
        block = np.concatenate((normals[:, part], border[:, part]))
        schur += (block * inverse[part]).dot(block.T)
    solve_small = factor_schur(schur, corner)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        scaled = inverse * a
        weights = solve_small(np.concatenate((normals.dot(scaled) - b, border.dot(scaled))))
        reaction = weights[:m].dot(normals) + weights[m:].dot(border)
        reaction *= inverse
        return np.subtract(scaled, reaction, out=scaled), weights[:m]

    return solve
